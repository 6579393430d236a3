"""Weights for runs at which the basis functions differ in size by decades.

A product of many polynomials is tiny at most points and huge at a few. What is left of a run then has two
parts: noise, which is alike in all runs, and missing terms, which are about as large there as the known ones.
"""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares

TYPICAL_SIZE = 0.1  # of the functions' mean square at the median point; over all points it is 1
_TRIALS = np.linspace(0, 1, 9)


def spans_decades(sizes: Array) -> bool:
    """`sizes` is the functions' mean square at each point."""
    return bool(len(sizes)) and bool(np.median(sizes) < TYPICAL_SIZE)


def _noise_share(sizes: Array, residuals: Array) -> float:
    """The likeliest λ, if each row of `residuals` has a variance in proportion to its size + λ."""
    squares = row_squares(residuals / (np.abs(residuals).max(initial=0) or 1)) + 1e-300
    sizes = sizes + 1e-290
    trials = np.append(np.quantile(sizes, _TRIALS), [sizes.min() / 100, sizes.max() * 100])
    variances = sizes + trials[:, None]
    return float(
        trials[np.argmin(np.log((squares / variances).mean(axis=1)) + np.log(variances).mean(axis=1))]
    )


def run_errors(sizes: Array, residuals: Array) -> Array:
    """The standard deviation of each row of `residuals`, by that model."""
    shape = np.sqrt(sizes + _noise_share(sizes, residuals))
    unit = np.abs(residuals / shape[:, None]).max(initial=0)
    return np.asarray(
        shape * (unit * np.sqrt(row_squares(residuals / shape[:, None] / unit).mean()) if unit else 1)
    )

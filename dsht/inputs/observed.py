"""Inputs for runs that came without any: each is uniform over the range of its column."""

import numpy as np

from dsht.basis.base import Array, Fixed
from dsht.basis.polynomials import Legendre

FEW_LEVELS = 20  # a column with fewer distinct values gets a smaller basis; by judgement


def observed_inputs(points: Array) -> list[object]:
    """One declaration for each column of `(runs, inputs)`. Missing values are passed over."""
    return [_spanning(column[np.isfinite(column)], j) for j, column in enumerate(np.asarray(points, float).T)]


def _spanning(values: Array, column: int) -> object:
    from scipy import stats

    levels = np.unique(values)
    if not len(levels):
        raise ValueError(f"column {column + 1} of the points holds no number, so it has no range")
    low, high = float(levels[0]), float(levels[-1])
    if high - low <= 8 * np.finfo(float).eps * max(abs(low), abs(high)):
        return Fixed(low)
    if len(levels) < FEW_LEVELS:  # on k levels, degrees from k on cannot be told from lower ones
        return Legendre(len(levels), low, high)
    return stats.uniform(low, high - low)

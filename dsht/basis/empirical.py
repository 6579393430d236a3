"""The empirical distribution of a column of measurements."""

from typing import Any

import numpy as np

from dsht.basis.base import Array
from dsht.errors import warn, whole_number

MAX_MEASUREMENTS = 1_000_000


class Empirical:
    """An input that takes each value of `sample` with the same probability. NaN is left out, with a warning.

    So its mean and variance are `numpy.mean(sample)` and `numpy.var(sample)`. A design runs measured values
    only, but its functions are polynomials, so runs between them can be fitted and predicted.
    The methods are those of a SciPy distribution.
    """

    def __init__(self, sample: Any) -> None:
        self.rows = _numbers(sample)  # as given, to compare with other measurements
        self.values, self.counts = np.unique(self.rows[~np.isnan(self.rows)], return_counts=True)
        if len(self.values) < 2:
            raise ValueError(f"every measurement is {self.values[0]:.10g}; declare that fixed value instead")
        self._cumulative = np.append(0, np.cumsum(self.counts)) / self.counts.sum()

    def __repr__(self) -> str:
        return f"Empirical({self.counts.sum():,} values from {self.values[0]:.6g} to {self.values[-1]:.6g})"

    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def cdf(self, x: Array) -> Array:
        return self._cumulative[np.searchsorted(self.values, x, side="right")]

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)

    def ppf(self, u: Array) -> Array:
        return self.values[np.searchsorted(self._cumulative[1:-1], u)]

    def isf(self, u: Array) -> Array:
        return self.ppf(1 - u)


def _numbers(sample: Any) -> Array:
    if np.ma.isMaskedArray(sample):
        sample = np.ma.filled(sample.astype(float), np.nan)
    given = np.asarray(sample, object if isinstance(sample, list | tuple) else None)
    if given.ndim == 0 or given.size != len(given):
        shown = f"of shape {given.shape}" if given.ndim else f"{sample!r:.80}"
        raise TypeError(f"a sample must be one column of numbers, not {shown}")
    whole_number("the number of measurements", len(given), 0, MAX_MEASUREMENTS)
    if given.dtype.kind not in "iuf":
        cells = [np.nan if type(c).__name__ in ("NoneType", "NAType") else c for c in given.ravel().tolist()]
        for k, cell in enumerate(cells):
            if isinstance(cell, str | bool | complex) or not hasattr(cell, "__float__"):
                raise TypeError(f"measurement {k} (counted from 0) is {cell!r:.80}, which is no real number")
        given = np.array(cells, float)
    x = given.astype(float).ravel()
    if np.isinf(x).any():
        raise ValueError(f"measurement {np.argmax(np.isinf(x))} (counted from 0) is infinite; leave it out")
    if (known := np.count_nonzero(~np.isnan(x))) < 2:
        raise ValueError(f"a sample needs at least 2 measurements, but this one has {known}")
    if known < len(x):
        warn(f"{len(x) - known:,} of {len(x):,} measurements are missing (NaN), and were left out")
    return x

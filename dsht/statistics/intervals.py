"""Prediction intervals for new runs.

The base is conformal prediction (Shafer and Vovk, "A Tutorial on Conformal Prediction", JMLR 9): a new miss
is as likely to take any rank among the held-out misses. Three things depart from it, so the level is measured
(`workflows/benchmarks/intervals.py`) and not guaranteed:

- Folds learn from fewer runs than the result, and miss by more. Its misses on its own runs correct that.
- An interval also covers the part of `error` that held-out misses do not show. It is taken as normal,
  and to lie mostly where the terms are large. That profile was chosen with `OWN_WEIGHT`.
- It widens where the terms are larger than at the runs.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.basis.product import batches
from dsht.errors import finite_number, listing
from dsht.inputs import Inputs
from dsht.statistics.accuracy import EXACT, held_out_std
from dsht.surrogate.record import ROUNDING, Parts, relative_errors, root_mean_square

FAR_TAIL = 1e-6  # where an input has no bound, its range ends with this probability beyond
# The weight of the result's misses on its own runs. Set on `workflows/benchmarks/intervals.py --development`.
OWN_WEIGHT = 0.3
MOST_RUNS = 2000  # of those; longer tables are sampled
PROBES = 1000  # random points that stand for the runs, whose own points a result may not hold


class Intervals:
    """The intervals of one result at one level, and the `warnings` that hold for all of them."""

    def __init__(self, parts: Parts, level: float) -> None:
        if not parts.real:
            raise ValueError(
                "complex values have no order, so they have no intervals; learn the output's modulus, or its "
                "real and imaginary parts as two outputs"
            )
        if not 0 < (level := finite_number("level", level)) < 1:
            raise ValueError(f"level ({level:g}) must be above 0 and below 1, such as 0.95")
        self._bases = parts.inputs.bases
        probes = self._bases.draw(np.random.default_rng(0), PROBES)
        self._outputs = {
            name: _Output(parts.select(parts.outputs.columns(name), parts.outputs.only(name)), level, probes)
            for name in parts.outputs.names
        }
        self.warnings = list(self._warnings(level))

    def __call__(self, points: Array) -> Array:
        """`(2, runs, width)`: lower and upper ends."""
        return np.concatenate([output.ends(self._bases, points) for output in self._outputs.values()], axis=2)

    def _warnings(self, level: float) -> Iterator[str]:
        needed, outputs = math.ceil(round(level / (1 - level), 6)), self._outputs.items()
        inexact = [(name, one.fitted) for name, one in outputs if not (one.fitted.errors <= EXACT).all()]
        if few := [
            f"{name} has {len(own.observed):,}" for name, own in inexact if len(own.observed) < needed
        ]:
            yield (
                f"too few held-out runs for intervals at level {level:.10g}: that takes {needed:,}, and "
                f"{listing(few)}. The ends are extrapolated from their misses; lower the level or add runs"
            )
        if blind := [name for name, one in outputs if one.is_blind.any()]:
            yield (
                f"the runs cannot tell how large the error of {listing(blind)} is away from them, so the "
                "intervals are a guess; add runs that are spread over the inputs' whole distribution"
            )


class _Output:
    """Half-widths for one output's columns, in the units of the sum of its terms: y, or log y."""

    def __init__(self, parts: Parts, level: float, probes: Array) -> None:
        bases, fitted = parts.inputs.bases, parts.fitted
        self.fitted, count = fitted, len(fitted.observed)
        sums = fitted
        if fitted.is_log.any():
            logs = np.log(np.maximum([fitted.observed.real, fitted.predicted.real], np.finfo(float).tiny))
            sums = replace(fitted, observed=logs[0], predicted=logs[1])
        seen = relative_errors(fitted.observed, fitted.predicted) if count else np.zeros(len(fitted.errors))
        errors = np.where(np.isfinite(fitted.errors), fitted.errors, 1)
        if "changed inputs" in parts.record.made:  # `error` is then a share of a new, often smaller, spread
            new, old = parts.predict(probes).std(axis=0), held_out_std(fitted)
            errors *= np.divide(new, old, out=np.ones(len(old)), where=(EXACT * old < new) & (new < old))
        unseen = np.sqrt(np.maximum(errors**2 - seen**2, 0))
        # Where the runs cannot tell, `error` was set to 1, whatever the held-out runs say.
        self.is_blind = ~(fitted.errors < 1) & (unseen > seen)
        if count and fitted.is_log.any():  # `error` is that of y: keep its ratio to the held-out misses
            ratio = relative_errors(sums.observed, sums.predicted) / np.maximum(seen, EXACT)
            unseen *= np.where((seen > EXACT) & ~self.is_blind, ratio, 1)
        std, varying = held_out_std(sums), fitted.coefficients[fitted.indices.any(axis=1)]
        if len(varying) and not bases.copula:  # with one, the terms are not orthonormal
            std = np.maximum(std, root_mean_square(varying) * np.sqrt(len(varying)))
        self._std, self._unseen = std, -NormalDist().inv_cdf((1 - level) / 2) * unseen * std
        self._seen = _conformal_quantile(np.abs(sums.observed - sums.predicted), level)
        if len(misses := _own_misses(parts)):
            own = _conformal_quantile(misses, level)
            self._seen = np.maximum(own, OWN_WEIGHT * own + (1 - OWN_WEIGHT) * self._seen)
        sizes = np.concatenate([sizes for _, _, sizes in self._terms(bases, probes)])
        self._typical = np.sqrt(np.mean(sizes**4))
        self._largest = np.quantile(sizes, 1 - 1 / (count + 2))  # about the largest size at a held-out run

    def _terms(self, bases: Product, points: Array) -> Iterator[tuple[slice, Array, Array]]:
        """By batch: the rows, the terms' values, and the RMS of those and the constant, which is about 1."""
        indices = self.fitted.indices
        constant = int(indices.any(axis=1).all())
        for rows in batches(len(points), len(indices) + len(self.fitted.errors)):
            matrix = bases.matrix(points[rows], indices)
            yield rows, matrix, np.sqrt((row_squares(matrix) + constant) / (len(indices) + constant))

    def ends(self, bases: Product, points: Array) -> Array:
        ends = np.empty((2, len(points), len(self.fitted.errors)))
        for rows, matrix, sizes in self._terms(bases, points):
            centre, size = (matrix @ self.fitted.coefficients).real, sizes[:, None]
            half = np.maximum(
                self._seen * np.maximum(size / self._largest, 1),
                self._unseen * np.maximum(size**2 / self._typical, self.is_blind),
            )
            half += ROUNDING * (np.abs(centre) + self._std)
            ends[:, rows] = self.fitted.restored(np.array([centre - half, centre + half]))
        return ends


def _own_misses(parts: Parts) -> Array:
    """Of one output's sum at the scattered runs that it was fitted to. A grid needs none, and holds none."""
    if (runs := parts.record.runs) is None:
        return np.zeros((0, parts.outputs.width))
    rows, fitted = np.flatnonzero(np.isfinite(runs.values).all(axis=1)), parts.fitted
    rows = rows[:: len(rows) // MOST_RUNS + 1]
    values = np.log(runs.values[rows].real) if fitted.is_log.any() else runs.values[rows]
    return np.abs(
        values - parts.inputs.bases.combine(runs.points[rows], fitted.indices, fitted.coefficients).real
    )


def _conformal_quantile(misses: Array, level: float) -> Array:
    """For each column, the miss of rank ⌈(n + 1)·level⌉. Past the largest, the tail is exponential."""
    count = len(misses)
    if not count:
        return np.zeros(misses.shape[1])
    if (rank := max(1, math.ceil(round((count + 1) * level, 9)))) <= count:
        return np.partition(misses, rank - 1, axis=0)[rank - 1]
    return misses.max(axis=0) * -math.log1p(-level) / math.log(count + 1)


def out_of_range(inputs: Inputs, points: Array) -> Array:
    """`(runs, inputs)`: true where a value is outside its input's range, or far in an unbounded tail."""
    tails = np.array([basis.quantile(np.array([FAR_TAIL, 1 - FAR_TAIL])) for basis in inputs.bases])
    ends = np.array([basis.support for basis in inputs.bases])
    low, high = np.where(np.isinf(ends), tails, [-np.inf, np.inf]).T
    return inputs.outside(points) | (points < low) | (points > high)


def range_warnings(inputs: Inputs, points: Array) -> Iterator[str]:
    if (outside := out_of_range(inputs, points)).any():
        names = listing(repr(inputs.names[j]) for j in np.flatnonzero(outside.any(axis=0)))
        yield (
            f"{outside.any(axis=1).sum():,} of {len(points):,} points are outside the range of {names}. "
            "No run shows the error there, so their intervals may be far too narrow; fit with wider ranges"
        )

"""Prediction intervals for new runs.

The base is conformal prediction (Shafer and Vovk, "A Tutorial on Conformal Prediction", JMLR 9): a new
residual is as likely to take any rank among the held-out ones. Three things depart from it, so the level is
measured (`workflows/benchmarks/intervals.py`) and not guaranteed:

- Folds learn from fewer runs than the result, and are less accurate. The result's own residuals correct that.
- An interval also covers the extrapolation error. That is taken as normal, and to lie mostly where the terms
  are large. This profile was chosen together with `OWN_WEIGHT`.
- It widens where the terms are larger than at the runs.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, row_squares
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.statistics.accuracy import EXACT
from dsht.statistics.confidence import normal_quantile
from dsht.surrogate import Chaos, Output, Outputs, Parts, Validation
from dsht.surrogate.scaling import LAST_BITS

FAR_TAIL = 1e-6  # where an input has no bound, its range ends with this probability beyond
# The weight of the result's own residuals. Set on `workflows/benchmarks/intervals.py --development`.
OWN_WEIGHT = 0.3
MOST_RUNS = 2000  # of those; longer tables are sampled
PROBES = 1000  # random points that stand for the runs, whose own points a result may not hold


class Intervals:
    """The intervals of one result at one level, and the `warnings` that hold for all of them."""

    def __init__(self, parts: Parts, level: float) -> None:
        if not parts.is_real:
            raise ValueError(
                "complex values have no order, so they have no intervals; learn the output's modulus, or its "
                "real and imaginary parts as two outputs"
            )
        normal_quantile(level)
        probes = parts.inputs.bases.draw(np.random.default_rng(0), PROBES)
        self._outputs = {name: _pieces(parts.only(name), level, probes) for name in parts.outputs.names}
        self.warnings = list(self._warnings(level))

    def __call__(self, points: Array) -> Array:
        """`(2, runs, width)`: lower and upper ends."""
        return np.concatenate([one.ends(points) for own in self._outputs.values() for one in own], axis=2)

    def _warnings(self, level: float) -> Iterator[str]:
        needed, outputs = math.ceil(round(level / (1 - level), 6)), self._outputs.items()
        inexact = {name: len(one.validation) for name, own in outputs for one in own if not one.is_exact}
        if few := [f"{name} has {count:,}" for name, count in inexact.items() if count < needed]:
            yield (
                f"too few held-out runs for intervals at level {level:.10g}: that takes {needed:,}, and "
                f"{listing(few)}. The ends are extrapolated from their residuals; lower the level or add runs"
            )
        if unknown := [name for name, own in outputs if any(one.is_unknown.any() for one in own)]:
            yield (
                f"the runs cannot tell how large the error of {listing(unknown)} is away from them, so the "
                "intervals are a guess; add runs that are spread over the inputs' whole distribution"
            )


def _pieces(parts: Parts, level: float, probes: Array) -> list["_Columns"]:
    """One output's columns, a few at a time if it has loadings."""
    sizes = _term_sizes(parts.surrogate.latent, probes)
    if not parts.validation.loadings:
        return [_Columns(parts, level, probes, sizes)]
    some = batches(parts.outputs.width, len(parts.validation) // 4)
    return [
        _Columns(parts.select(one, Outputs((Output("y", (one.stop - one.start,)),))), level, probes, sizes)
        for one in some
    ]


class _Columns:
    """Half-widths for some of one output's columns, on the surrogate's latent scale."""

    def __init__(self, parts: Parts, level: float, probes: Array, sizes: Array) -> None:
        (self._surrogate, validation), chaos = parts.fitted, parts.surrogate.latent
        observed, predicted = map(self._surrogate.to_latent, (validation.observed, validation.predicted))
        latent = Validation(observed, predicted, validation.errors)
        self.validation, self.is_unknown = validation, validation.is_unknown
        self.is_exact = (validation.errors <= EXACT).all()
        if "changed inputs" in parts.record.made:  # `error` is then a share of a new, often smaller, spread
            new, old = self._surrogate.predict(probes).std(axis=0), validation.std
            ratio = np.divide(new, old, out=np.ones(len(old)), where=(EXACT * old < new) & (new < old))
            validation = replace(validation, errors=validation.errors * ratio)
            self.is_unknown = self.is_unknown & (validation.extrapolation_errors > validation.held_out_errors)
        # On the latent scale, the extrapolation error keeps its ratio to the held-out error.
        held_out = validation.held_out_errors
        is_scaled = (held_out > EXACT) & ~self.is_unknown & self._surrogate.is_log
        ratio = np.where(is_scaled, latent.held_out_errors / held_out.clip(EXACT), 1)
        self._std = np.maximum(latent.std, chaos.coefficient_std if self._surrogate.is_expansion else 0)
        normal = normal_quantile(level)
        self._extrapolation = normal * validation.extrapolation_errors * ratio * self._std
        self._conformal = _conformal_quantile(np.abs(observed - predicted), level)
        self._conformal = np.hypot(self._conformal, normal * validation.truncation)
        if len(residuals := _own_residuals(parts)):
            own = _conformal_quantile(residuals, level)
            self._conformal = np.maximum(own, OWN_WEIGHT * own + (1 - OWN_WEIGHT) * self._conformal)
        self._typical = np.sqrt(np.mean(sizes**4))
        self._largest = np.quantile(sizes, 1 - 1 / (len(observed) + 2))  # as at any held-out run

    def ends(self, points: Array) -> Array:
        ends = np.empty((2, len(points), len(self._std)))
        sizes = _term_sizes(self._surrogate.latent, points)
        for rows in batches(len(points), len(self._std)):
            centre, size = self._surrogate.predict_latent(points[rows]), sizes[rows, None]
            half = np.maximum(
                self._conformal * np.maximum(size / self._largest, 1),
                self._extrapolation * np.maximum(size**2 / self._typical, self.is_unknown),
            )
            half += LAST_BITS * (np.abs(centre) + self._std)
            ends[:, rows] = self._surrogate.from_latent(np.array([centre - half, centre + half]))
        return ends


def _term_sizes(chaos: Chaos, points: Array) -> Array:
    """At each point, the RMS of the terms and the constant, which is about 1."""
    indices, constant, squares = chaos.indices, int(chaos.indices.any(axis=1).all()), np.empty(len(points))
    for rows in batches(len(points), len(indices)):
        squares[rows] = row_squares(chaos.bases.matrix(points[rows], indices))
    return np.sqrt((squares + constant) / (len(indices) + constant))


def _own_residuals(parts: Parts) -> Array:
    """Their sizes on the latent scale, at the scattered runs that one output was fitted to, if any."""
    if (runs := parts.record.runs) is None:
        return np.zeros((0, parts.outputs.width))
    rows = np.flatnonzero(np.isfinite(runs.values).all(axis=1))
    rows, surrogate = rows[:: len(rows) // MOST_RUNS + 1], parts.surrogate
    return np.abs(surrogate.to_latent(runs.values[rows]) - surrogate.predict_latent(runs.points[rows]))


def _conformal_quantile(residuals: Array, level: float) -> Array:
    """For each column, the residual of rank ⌈(n + 1)·level⌉. Past the largest, the tail is exponential."""
    count = len(residuals)
    if not count:
        return np.zeros(residuals.shape[1])
    if (rank := max(1, math.ceil(round((count + 1) * level, 9)))) <= count:
        return np.partition(residuals, rank - 1, axis=0)[rank - 1]
    return residuals.max(axis=0) * -math.log1p(-level) / math.log(count + 1)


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

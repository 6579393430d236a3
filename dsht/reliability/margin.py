"""A model of how far an output lies past its threshold, with its own uncertainty. Positive values fail.

Several models are fitted, and the one that predicts the runs near the limit best is kept: Gaussian processes
with two kernels and on up to three scales, and the sparse search, which borrows a process's uncertainty.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, row_squares
from dsht.design import Analysis, Tasks
from dsht.regression.folds import Folds
from dsht.regression.pipeline.fit import fit
from dsht.regression.pipeline.problem import Problem
from dsht.surrogate import Surrogate
from dsht.surrogate.gaussian_process import KERNELS, Coordinates, GaussianProcess, inverse_root

MOST_RUNS = 800  # that the model learns from
LEAST_CAUTION = 0.5  # of a process's own uncertainty, if its runs show that to be too large


class Scale(NamedTuple):
    """The runs' margins under an increasing map that keeps 0, and the way back."""

    values: Array
    inverse: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Margin:
    bases: Product
    coordinates: Coordinates
    process: GaussianProcess
    root: Array  # of the inverse of its runs' covariance
    caution: float  # turns the process's standard deviation into that of this model's errors
    misfit: float  # of runs near the limit that it has not seen
    sparse: Surrogate | None = None  # which then gives the mean

    @classmethod
    def fit(cls, bases: Product, points: Array, values: Array, threshold: float, tasks: Tasks) -> "Margin":
        """`values` above the `threshold` fail."""
        kept = _informative(np.abs(values - threshold))
        points, margins, coordinates = points[kept], values[kept] - threshold, Coordinates.of(bases)
        near = np.argsort(np.abs(margins), kind="stable")[: max(len(margins) // 2, 10)]
        x, scales = coordinates(points), list(_scales(margins, threshold))
        trials = [(scale, kernel) for scale in scales for kernel in KERNELS]
        processes, found = tasks.map(_process, x, [(scale.values, kernel) for scale, kernel in trials]), []
        for (scale, _), process in zip(trials, processes, strict=True):
            root = inverse_root(process.settings.covariance(process.kernel, x, x)[0], process.settings.noise)
            unit, spread = process.settings.warp.unit, row_squares(root.T) ** -0.5
            own = unit * np.sqrt(abs(process.weights @ (scale.values / unit - process.mean)) / len(x))
            seen = np.sqrt(np.mean(((process.left_out - scale.values) / spread)[near] ** 2))
            misfit = _typical((scale.inverse(process.left_out) - margins)[near])
            found.append(cls(bases, coordinates, process, root, max(seen, LEAST_CAUTION * own), misfit))
        plain = min(found[: len(KERNELS)], key=lambda one: one.misfit)
        folds, table = Folds.of(bases, points, 0, held_out=len(points)), scales[0].values[:, None]
        sparse, validation = fit(
            Problem(bases, points, table, folds, [1]), tasks, Analysis(quick=True)
        ).fitted
        misfit = _typical((scales[0].inverse(validation.predicted[:, 0]) - margins)[near])
        caution = plain.caution * misfit / plain.misfit
        return min(
            [*found, replace(plain, sparse=sparse, misfit=misfit, caution=caution)],
            key=lambda one: one.misfit,
        )

    def mean(self, scores: Array) -> Array:
        points = self.bases.at_scores(scores)
        return self.sparse.predict(points)[:, 0] if self.sparse else self.process(self.coordinates(points))

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        points, process = self.bases.at_scores(scores), self.process
        x, (mean, variance) = self.coordinates(points), np.empty((2, len(scores)))
        for rows in batches(len(x), 16 * len(process.x)):
            across = self._prior(x[rows], process.x)
            mean[rows] = (across @ process.weights + process.mean) * process.settings.warp.unit
            variance[rows] = 2 + process.settings.linear * row_squares(x[rows]) / x.shape[1]
            variance[rows] -= row_squares(across @ self.root.T)
        mean = self.sparse.predict(points)[:, 0] if self.sparse else mean
        return mean, self.caution * np.sqrt(np.maximum(variance, 1e-13)) + 1e-150

    def covariance(self, points: Array) -> Array:
        """Among these points, up to a factor."""
        x = self.coordinates(points)
        explained = self._prior(x, self.process.x) @ self.root.T
        return self._prior(x, x) - explained @ explained.T

    def _prior(self, x: Array, other: Array) -> Array:
        return self.process.settings.covariance(self.process.kernel, x, other)[0]


def _informative(distances: Array) -> Array:
    """Runs in random order. Of too many, half are those nearest to the limit."""
    rng = np.random.default_rng(0)
    priority = rng.random(len(distances))
    priority[np.argsort(distances, kind="stable")[: MOST_RUNS // 2]] = -1
    return rng.permutation(np.argsort(priority, kind="stable")[:MOST_RUNS])


def _scales(margins: Array, threshold: float) -> Iterator[Scale]:
    """As they are; with the largest drawn in; and as the logarithm of the output, if that has one sign."""
    unit = np.quantile(np.abs(margins), 0.75) or np.abs(margins).max() or 1.0
    yield Scale(margins / unit, lambda t: unit * t)
    yield Scale(np.arcsinh(3 * margins / unit), lambda t: unit / 3 * np.sinh(np.clip(t, -50, 50)))
    if threshold and (margins / threshold > -1).all():
        sign = np.sign(threshold)
        yield Scale(
            sign * np.log1p(margins / threshold), lambda t: threshold * np.expm1(np.minimum(sign * t, 50))
        )


def _process(x: Array, task: tuple[Array, str]) -> GaussianProcess:
    return GaussianProcess.fit(x, *task, warped=False)


def _typical(residuals: Array) -> float:
    """A size in which a few large ones count for little."""
    return float(np.mean(np.sqrt(np.abs(residuals))) ** 2) + 1e-300

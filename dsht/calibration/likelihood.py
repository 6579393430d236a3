"""How likely the measurements are, given the inputs: normal noise, plus the surrogate's own error.

That error has the correlations of the held-out residuals, and the size of those of the runs that came
closest to the measurements. A few runs tell that size only roughly, so a factor on it is inferred too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, root_mean_square, row_squares
from dsht.calibration.measurements import Measured
from dsht.surrogate import Parts
from dsht.surrogate.scaling import LAST_BITS

NEAREST = 20  # held-out runs
ERROR_SPREAD = 0.6  # the prior std of the logarithm of that factor; by judgement
# An unknown noise is likely from a thousandth to ten times the output's std.
USUAL_NOISE, NOISE_SPREAD = 0.1, 2.3


class Sensors:
    """One output's surrogate at its measured places."""

    def __init__(self, parts: Parts, measured: Measured) -> None:
        ends = np.array([np.floor(measured.places), np.ceil(measured.places)], int)
        entries, which = np.unique(ends, return_inverse=True)
        self._which, self._share, self.measured = which.reshape(ends.shape), measured.places % 1, measured
        self.fitted = parts.fitted.select(parts.outputs.columns(measured.output.name)).take(entries)

    def of(self, table: Array) -> Array:
        """From values at the entries around them."""
        return table[..., self._which[0]] * (1 - self._share) + table[..., self._which[1]] * self._share

    def __call__(self, points: Array) -> Array:
        return self.of(self.fitted.surrogate.predict(points))

    def residuals(self, prior_std: Array) -> tuple[Array, Array]:
        """Held-out ones, scaled to the whole error near the measurements; and the std that they lack."""
        (surrogate, validation), values = self.fitted, self.measured.values
        errors = self.of(np.nan_to_num(validation.errors, nan=1))
        held_out = self.of(validation.held_out_errors)
        observed, predicted = self.of(validation.observed), self.of(validation.predicted)
        if len(observed) < 3 or validation.is_unknown.any():
            return np.zeros((0, len(values))), errors * prior_std
        table, truncation = observed - predicted, self.of(validation.truncation)
        if surrogate.is_log.any():  # whose errors are relative
            table, truncation = np.log(observed / predicted) * values, truncation * np.abs(values)
        distances = row_squares((observed - values) / np.where(prior_std > 0, prior_std, np.inf))
        sizes = row_squares(table / (root_mean_square(table) + 1e-300))
        local = np.sqrt(sizes[np.argsort(distances)[:NEAREST]].mean() / (sizes.mean() or 1))
        # What held-out runs do not show is in proportion to what they do, unless they show nothing.
        ratio = np.clip(errors / (held_out + 1e-300), 1, 10)
        rest = np.maximum(errors - ratio * held_out, 0) * prior_std
        return table * local * ratio, np.hypot(truncation, rest)


class Block(NamedTuple):
    """Measurements whose noise is given, or one output's whose noise is not, along independent directions."""

    columns: Array
    directions: Array  # along each, the noise has variance 1, or the unknown noise's
    variances: Array  # of the surrogate's error
    inferred: Measured | None
    scale: float  # the prior standard deviation of what is measured


class Likelihood:
    """Its `extra` parameters follow the inputs, as normal scores: the error's factor, and unknown noises."""

    def __init__(self, parts: Parts, measured: list[Measured], prior_points: Array) -> None:
        self._sensors = [Sensors(parts, one) for one in measured]
        self.measured, self.values = measured, np.concatenate([one.values for one in measured])
        prior = self.predict(prior_points)
        spread = root_mean_square(prior - prior.mean(axis=0))
        stops = np.cumsum([len(one.values) for one in measured])
        self.columns = np.split(np.arange(stops[-1]), stops[:-1])
        self.std = np.concatenate([one.std for one in measured])
        self.covariance = self._covariance(spread)
        self.blocks = list(self._blocks(spread))
        self.extra = 1 + sum(block.inferred is not None for block in self.blocks)

    def _covariance(self, spread: Array) -> Array:
        pairs = zip(self._sensors, self.columns, strict=True)
        tables, lacking = zip(*(one.residuals(spread[columns]) for one, columns in pairs), strict=True)
        covariance = np.zeros((len(spread), len(spread)))
        for count in set(map(len, tables)) - {0}:  # outputs with the same held-out runs
            same = [k for k, table in enumerate(tables) if len(table) == count]
            columns = np.concatenate([self.columns[k] for k in same])
            table = np.hstack([tables[k] for k in same])
            own = table.T @ table / count
            # So few runs cannot show every direction that the error may take.
            unseen = len(own) / (len(own) + count)
            covariance[np.ix_(columns, columns)] = own + unseen * np.diag(own.diagonal())
        rest = np.concatenate(lacking)
        return covariance + np.diag(rest**2 + (100 * LAST_BITS * self.values) ** 2)

    def _blocks(self, spread: Array) -> Iterator[Block]:
        from scipy.linalg import eigh

        pairs = list(zip(self.measured, self.columns, strict=True))
        groups: list[tuple[Measured | None, Array]] = [pair for pair in pairs if pair[0].is_inferred]
        if given := [columns for one, columns in pairs if not one.is_inferred]:
            groups.append((None, np.concatenate(given)))
        # Blocks are taken as independent, each with errors as much larger as covers what they share.
        sizes = np.sqrt(self.covariance.diagonal()) + 1e-150
        correlation, apart = self.covariance / np.outer(sizes, sizes), 1e-9 * np.eye(len(sizes))
        for _, columns in groups:
            apart[np.ix_(columns, columns)] += correlation[np.ix_(columns, columns)]
        shared = eigh(correlation, apart, eigvals_only=True)[-1] if len(groups) > 1 else 1
        for inferred, columns in groups:
            std = self.std[columns]
            variances, vectors = np.linalg.eigh(
                self.covariance[np.ix_(columns, columns)] / np.outer(std, std)
            )
            scale = float(root_mean_square(spread[columns, None])[0]) or 1.0
            yield Block(columns, vectors / std[:, None], shared * variances.clip(min=0), inferred, scale)

    def predict(self, points: Array) -> Array:
        return np.hstack([one(points) for one in self._sensors])

    def noises(self, extra: Array) -> list[Array]:
        """For each block, `(points,)`."""
        return [
            block.scale * USUAL_NOISE * np.exp(NOISE_SPREAD * extra[:, k])
            if block.inferred
            else np.ones(len(extra))
            for k, block in enumerate(self.blocks, 1)
        ]

    def misfits(self, points: Array, extra: Array) -> tuple[Array, Array]:
        """χ² of the means at the places, and minus twice the whole log likelihood."""
        residuals, factor = self.predict(points) - self.values, np.exp(2 * ERROR_SPREAD * extra[:, :1])
        squares, others = np.zeros((2, len(points)))
        for block, noise in zip(self.blocks, self.noises(extra), strict=True):
            variances = noise[:, None] ** 2 + factor * block.variances
            squares += np.sum((residuals[:, block.columns] @ block.directions) ** 2 / variances, axis=1)
            others += np.log(variances).sum(axis=1)
            if block.inferred:
                others += block.inferred.scatter / noise**2 + 2 * block.inferred.repeats * np.log(noise)
        return squares, squares + others

    def __call__(self, points: Array, extra: Array) -> Array:
        with np.errstate(all="ignore"):
            parts = [self.misfits(points[k], extra[k])[1] for k in batches(len(points), 8 * len(self.values))]
        return np.nan_to_num(-np.concatenate(parts) / 2, nan=-1e300, neginf=-1e300)

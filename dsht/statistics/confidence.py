"""Confidence intervals for the model's own moments, from the surrogate's and its held-out residuals.

The model is f = s + r. The surrogate s is a control variate: its figures are known, and only those of the
residual r are averages over the runs. So a standard error is about `error` over the root of the runs.
The residual's own variance, error², may belong to any input or to none. The widenings below were set with
`workflows/benchmarks/confidence.py --development`.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import squared
from dsht.errors import finite_number
from dsht.surrogate import Parts, Validation
from dsht.surrogate.notes import FAILING_REGION, NO_SAMPLE

# Of the standard errors. The runs miss the residual's rarest values, and a sparse fit shrinks its terms.
MEAN_WIDENING, VARIANCE_WIDENING = 1.45, 1.5
BLIND_MISS = 2  # by judgement: the RMS of r where runs fail, in standard deviations
MOST_SAMPLED = 512  # entries, which stand for all those of a field with loadings


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of an interval at this level."""
    if not 0 < (level := finite_number("level", level)) < 1:
        raise ValueError(f"level ({level:g}) must be above 0 and below 1, such as 0.95")
    return -NormalDist().inv_cdf((1 - level) / 2)


class Residuals(NamedTuple):
    """What the held-out runs say of r. All are by column, and all but `unit` are shares of it."""

    unit: Array  # about the model's standard deviation
    error: Array  # the RMS of r
    unseen: Array  # the part of that which lies where no run does, and so may all add to the variance
    runs: Array  # that its averages rest on; 0 where they are no sample of the inputs
    blind: Array  # the probability of a region where runs fail, so that r is unknown
    overlap: Array  # the RMS of s·r over `error`, which is 1 if the two are independent
    swing: Array  # the RMS of 2·s·r + r², by which f² exceeds s², over `error`

    @classmethod
    def of(cls, parts: Parts, mean: Array, std: Array) -> "Residuals":
        """`mean` and `std` are the surrogate's."""
        record, validation, outputs = parts.record, parts.validation, parts.outputs
        is_changed, shapes = "changed inputs" in record.made, np.empty((2, outputs.width))
        unit = np.where(is_changed & (std > 0), std, np.maximum(std, validation.std))
        runs = np.repeat([record.counts.get(name, record.done) for name in outputs.names], outputs.widths)
        blind = np.zeros(outputs.width)
        for name in outputs.names:
            columns = outputs.columns(name)
            own = validation.select(columns)
            warned = " ".join(note.text for note in record.notes if name in (note.outputs or [name]))
            if FAILING_REGION in warned and not is_changed:  # `under` allows for where no run lies
                blind[columns] = 1 - runs[columns] / (record.done + len(record.failures))
            if NO_SAMPLE in warned:
                runs[columns] = 0
            if own.loadings:
                some = np.unique(np.linspace(0, len(own.errors) - 1, MOST_SAMPLED).astype(int))
                found = _shapes(own.take(some), mean[columns][some], unit[columns][some])
                shapes[:, columns] = np.sqrt(np.mean(found**2, axis=1, keepdims=True))
            else:
                shapes[:, columns] = np.hstack(
                    [_shapes(b, mean[columns][k], unit[columns][k]) for k, b in own.blocks()]
                )
            if record.design.get("kind") in ("grid", "reliability"):  # few of their runs lie at random
                runs[columns] = np.minimum(runs[columns], len(own))
        errors = np.where(np.isfinite(validation.errors), validation.errors, 1)
        runs = np.where(is_changed | validation.is_unknown, 0, runs)
        return cls(unit, errors, validation.extrapolation_errors * (runs > 0), runs, blind, *shapes)

    def pooled(self, weights: Array, error: float) -> "Residuals":
        """Of all columns together, which have these shares of the variance."""
        shares = weights * self.error**2 + 1e-300
        shapes = (np.sqrt([shares @ one**2 / shares.sum()]) for one in (self.overlap, self.swing))
        runs, blind = self.runs.min(keepdims=True), self.blind.max(keepdims=True)
        return Residuals(np.ones(1), np.array([error]), np.zeros(1), runs, blind, *shapes)

    @property
    def whole_error(self) -> Array:
        """With what r may be where runs fail."""
        return np.hypot(self.error, BLIND_MISS * np.sqrt(self.blind))

    def _average(self, size: Array | float, z: float, bound: Array | float) -> Array:
        """How far a mean over the inputs may be from 0, if its terms have this RMS over `error`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sampling = self.error * np.fmin(z * size / np.sqrt(self.runs), bound)
        return sampling + size * BLIND_MISS * self.blind

    def mean_reach(self, z: float) -> Array:
        return self.unit * self._average(MEAN_WIDENING, z, np.where(self.runs > 0, np.inf, max(z, 1)))

    def std_ends(self, std: Array, z: float) -> Array:
        """`(2, columns)`."""
        own = squared(std / np.where(self.unit > 0, self.unit, 1))
        reach = self._average(VARIANCE_WIDENING * self.swing, z, np.where(self.runs > 0, np.inf, 2))
        return self.unit * np.sqrt(
            [np.maximum(own - reach, 0), own + self.whole_error**2 + reach + 2 * self.unseen]
        )

    def turn(self, z: float) -> Array:
        """The angle by which r may turn s towards or away from any one subspace."""
        return np.arcsin(np.minimum(self._average(np.sqrt(np.maximum(self.overlap, 1)), z, 1), 1))


def _shapes(validation: Validation, mean: Array, unit: Array) -> Array:
    """The last two fields of `Residuals`. Without residuals, they are those of normal ones."""
    unit, predicted = np.where(unit > 0, unit, 1), validation.predicted
    s, r = np.nan_to_num((predicted - mean) / unit), np.nan_to_num((validation.observed - predicted) / unit)
    size, product = np.sqrt(squared(r).sum(axis=0)), (s * r.conj()).real
    found = np.linalg.norm([product, 2 * product + squared(r)], axis=1)
    return np.where(size > 0, found / np.where(size > 0, size, 1), [[1], [2]])

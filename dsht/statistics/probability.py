"""The model's own probability of exceeding a threshold, as far as its held-out runs correct the surrogate's.

Two intervals hold it, and the result is their overlap. One moves the threshold by the surrogate's error. The
other *matches* the threshold, so that as many held-out predictions exceed it as runs do, and counts the runs
that are still on the wrong side. The second serves where the first fails, as at a kink that many runs share.
"""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.statistics.confidence import Residuals, normal_quantile
from dsht.statistics.draws import Draws
from dsht.statistics.tails import ENOUGH, exceedances
from dsht.surrogate import Parts

CONTRADICTION = 3  # standard errors of McNemar's test, from which the runs overrule the surrogate
SIMULATION_ERROR = 0.1  # about the relative standard error of a probability from subset simulation


class Matched(NamedTuple):
    """All are `(thresholds, columns)`."""

    low: Array  # the highest held-out prediction that the matched threshold does not count
    high: Array  # and the lowest that it does
    wrong: Array  # runs on the other side than their predictions, after matching
    runs: Array
    is_contradicted: Array  # the runs refute the surrogate's probability at the threshold itself

    @classmethod
    def of(cls, parts: Parts, thresholds: Array) -> "Matched":
        found = np.empty((5, len(thresholds), parts.outputs.width))
        for columns, block in parts.validation.blocks():
            observed, predicted = block.observed, block.predicted
            ends = np.full((1, observed.shape[1]), np.inf)
            falling = np.vstack(
                [ends, -np.sort(-np.where(np.isnan(observed), -np.inf, predicted), axis=0), -ends]
            )
            for row, threshold in zip(found.swapaxes(0, 1), thresholds, strict=True):
                above, count = observed > threshold, np.count_nonzero(observed > threshold, axis=0)
                high, low = np.take_along_axis(falling, np.array([count, count + 1]), axis=0)
                missed = (above & ~(predicted > threshold)).sum(0)
                false = (~above & (predicted > threshold)).sum(0)
                is_contradicted = np.abs(missed - false) > CONTRADICTION * np.sqrt(missed + false)
                wrong = np.count_nonzero(above != (predicted > low), axis=0)
                runs = np.count_nonzero(~np.isnan(observed), axis=0)
                row[:, columns] = low, high, wrong, runs, is_contradicted
        return cls(found[0], found[1], found[2], found[3], found[4] > 0)

    def thresholds(self, given: Array) -> Array:
        """The matched ones where the runs refute the `given` ones."""
        with np.errstate(invalid="ignore"):
            middle = np.where(
                np.isinf(self.high),
                self.low,
                np.where(np.isinf(self.low), self.high, self.low / 2 + self.high / 2),
            )
        return np.where(self.is_contradicted, middle, given[:, None])


def probabilities(draws: Draws, thresholds: Array) -> tuple[Array, list[str]]:
    """P(output > threshold), `(len(thresholds), columns)`, and warnings."""
    matched, outputs = Matched.of(draws.parts, thresholds), draws.parts.outputs
    found, notes = exceedances(draws, matched.thresholds(thresholds))
    if names := [name for name in outputs.names if matched.is_contradicted[:, outputs.columns(name)].any()]:
        notes.append(
            f"the surrogate of {listing(names)} puts many held-out runs on the wrong side of this "
            "threshold, as at a kink, so the probability was matched to the runs; see its interval"
        )
    return found, notes


def probability_intervals(
    draws: Draws, thresholds: Array, residuals: Residuals, mean: Array, level: float
) -> Array:
    """`(2, len(thresholds), columns)`. `mean` is the surrogate's."""
    z, matched, given = normal_quantile(level), Matched.of(draws.parts, thresholds), thresholds[:, None]
    # Residuals grow in the tails, about as the square of the distance.
    distance = np.where(np.isfinite(given), given - mean, 0) / np.where(residuals.unit > 0, residuals.unit, 1)
    shift = z * residuals.error * residuals.unit * np.maximum(np.minimum(np.abs(distance), 1e6) ** 2 / 2, 1)
    estimate = matched.thresholds(thresholds)
    raised, lowered = np.maximum(given, estimate) + shift, np.minimum(given, estimate) - shift
    levels = np.array([raised, lowered, matched.high, matched.low, estimate])
    found = exceedances(draws, levels.reshape(-1, levels.shape[-1]))[0].reshape(levels.shape)
    reach = np.where(residuals.runs > 0, z * np.sqrt(matched.wrong + 1) / np.maximum(matched.runs, 1), 1)
    low = np.minimum(np.maximum(found[0], found[2] - reach), found[4])
    high = np.maximum(np.minimum(found[1], found[3] + reach), found[4])
    # A region that no run has met may hold anything. If runs are no sample, the error bounds its size.
    runs = np.maximum(np.where(residuals.runs > 0, residuals.runs, matched.runs), 1)
    unseen = (1 - ((1 - level) / 2) ** (1 / runs)) * np.isfinite(given)
    loose = residuals.blind + np.where(residuals.runs > 0, 0, np.minimum(residuals.error**2, 1))
    low, high = low - z * _sampling_error(low, draws) - loose, high + z * _sampling_error(high, draws) + loose
    return np.clip([np.minimum(low, 1 - unseen), np.maximum(high, unseen)], 0, 1)


def _sampling_error(chances: Array, draws: Draws) -> Array:
    tails = np.minimum(chances, 1 - chances).clip(min=0)
    return np.where(
        (tails * draws.samples < ENOUGH) & (draws.reach > 0),
        SIMULATION_ERROR * tails,
        np.sqrt((tails * (1 - tails) + (draws.reach == 0) / draws.samples) / draws.samples),
    )

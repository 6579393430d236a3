"""How a fit of the scattered runs is getting on."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.grid.samples import LEADING
from dsht.statistics.accuracy import pooled_error, reported
from dsht.surrogate import Fitted, Outputs, Surrogate

STALLED = 0.5  # a lower rate than Monte Carlo's
SMALL_SHARE = 0.3  # of the error: a term or a spike below it is not what limits a fit


class Progress(NamedTuple):
    surrogate: Surrogate
    errors: Array  # of each column, or of the field that it is in
    rates: Array  # the α of each, if its error falls as runs^-α

    @classmethod
    def of(cls, outputs: Outputs, now: Fitted, from_half: Fitted) -> "Progress":
        errors = np.full((2, outputs.width), 1e-300)
        for _, columns in reported(outputs):
            errors[:, columns] += [[pooled_error(one.select(columns))] for one in (now, from_half)]
        return cls(now.surrogate, errors[0], np.log2(errors[1] / errors[0]))

    @property
    def slowest(self) -> int:
        """The column that a sweep is for: the worst of those that have stalled, or else of all."""
        return int(np.argmax(self.errors * np.where(self.rates < STALLED, 1, 1e-6)))

    @property
    def error(self) -> float:
        return float(self.errors[self.slowest])

    @property
    def rate(self) -> float:
        return float(self.rates[self.slowest])

    @property
    def is_stalled(self) -> bool:
        return self.rate < STALLED

    @property
    def columns(self) -> Array:
        """That one, and some others that have stalled."""
        order = np.argsort(-self.errors, kind="stable")
        others = order[(self.rates[order] < STALLED) & (self.errors[order] > 1e-3 * self.error)]
        return np.union1d(self.slowest, others[:: len(others) // LEADING + 1])

    def large_terms(self) -> Array:
        indices, shares = self._shares()
        return indices[(np.abs(shares) > SMALL_SHARE * self.errors[self.columns]).any(axis=1)]

    def curvatures(self) -> Array:
        """For each input, about the mean square of the second derivative."""
        indices, shares = self._shares()
        return row_squares(shares) @ indices.astype(float) ** 4

    def _shares(self) -> tuple[Array, Array]:
        indices, coefficients = self.surrogate.latent.terms.varying.select(self.columns)
        return indices, coefficients / (np.linalg.norm(coefficients, axis=0) + 1e-300)

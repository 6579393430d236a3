"""How well a surrogate predicts, as far as its runs can tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, root_mean_square
from dsht.basis.polynomials import larger
from dsht.surrogate.base import Chaos, Exponential, Surrogate
from dsht.surrogate.scaling import LAST_BITS, is_constant
from dsht.surrogate.terms import Terms

UNKNOWN = 1.0  # the error that is reported where the runs cannot tell: that of guessing the mean


@dataclass(frozen=True, eq=False)
class Validation:
    """Errors are root mean squares over the standard deviation, one for each column.

    The whole error has two orthogonal parts: what the held-out runs show, and the extrapolation error, which
    is expected elsewhere in the inputs' distribution. Stores hold the whole, so the parts follow from it.
    """

    observed: Array  # (held-out runs, columns), NaN where a row belongs to other outputs
    predicted: Array  # at the same runs, by fits that did not see them
    errors: Array

    @classmethod
    def of(cls, observed: Array, predicted: Array) -> "Validation":
        """With the held-out error alone."""
        return cls(observed, predicted, relative_errors(observed, predicted))

    @classmethod
    def side_by_side(cls, parts: Sequence[tuple[Array, "Validation"]], width: int) -> "Validation":
        """Each part comes with the numbers of its columns, and keeps held-out runs of its own."""
        errors, stops = np.full(width, np.nan), np.cumsum([len(part.observed) for _, part in parts])
        kind = np.result_type(float, *{a.dtype for _, part in parts for a in (part.observed, part.predicted)})
        observed, predicted = np.full((2, stops[-1], width), np.nan, kind)
        for (columns, part), stop in zip(parts, stops, strict=True):
            rows, errors[columns] = slice(stop - len(part.observed), stop), part.errors
            observed[rows, columns], predicted[rows, columns] = part.observed, part.predicted
        return cls(observed, predicted, errors)

    @cached_property
    def held_out_errors(self) -> Array:
        if not len(self.observed):
            return np.zeros(len(self.errors))
        return relative_errors(self.observed, self.predicted)

    @property
    def extrapolation_errors(self) -> Array:
        errors = np.where(np.isfinite(self.errors), self.errors, UNKNOWN)
        return np.sqrt(np.maximum(errors**2 - self.held_out_errors**2, 0))

    @property
    def is_unknown(self) -> Array:
        """Where nothing confirms the surrogate, although the held-out runs do not refute it."""
        return ~(self.errors < UNKNOWN) & (self.extrapolation_errors > self.held_out_errors)

    @cached_property
    def std(self) -> Array:
        """Each column's standard deviation over its held-out runs, which includes what no term explains."""
        std, observed = np.zeros(len(self.errors)), self.observed
        for columns in batches(len(std) if len(observed) else 0, len(observed)):
            block, known = observed[:, columns], ~np.isnan(observed[:, columns])
            counts = np.maximum(known.sum(axis=0), 1)
            centred = np.where(known, block - np.nansum(block, axis=0) / counts, 0)
            std[columns] = root_mean_square(centred) * np.sqrt(len(observed) / counts)
        return std

    def at_least(self, errors: Array | float) -> "Validation":
        """With further evidence on the whole error."""
        return replace(self, errors=np.maximum(self.errors, errors))

    def unknown_in(self, columns: Array) -> "Validation":
        """With the finding that the runs cannot tell the error of the `columns` of a mask."""
        return self.at_least(np.where(columns, UNKNOWN, 0))

    def select(self, columns: slice) -> "Validation":
        """Some columns, without the held-out runs that belong only to the others."""
        own = ~np.isnan(self.observed[:, columns]).all(axis=1)
        rows = slice(None) if own.all() else own  # a slice copies nothing
        return Validation(self.observed[rows, columns], self.predicted[rows, columns], self.errors[columns])


class Fitted(NamedTuple):
    """A surrogate and its validation."""

    surrogate: Surrogate
    validation: Validation

    @classmethod
    def side_by_side(cls, parts: Sequence[tuple[Array, "Fitted"]], width: int) -> "Fitted":
        """Fits of different outputs on different runs, each with the numbers of its columns, as one."""
        if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(width)):
            return parts[0][1]
        is_log = np.zeros(width, bool)
        for columns, part in parts:
            is_log[columns] = part.surrogate.is_log
        terms = Terms.side_by_side([(columns, part.surrogate.latent.terms) for columns, part in parts], width)
        validation = Validation.side_by_side([(columns, part.validation) for columns, part in parts], width)
        products = [part.surrogate.latent.bases for _, part in parts]
        bases = Product([reduce(larger, own) for own in zip(*products, strict=True)], products[0].copula)
        chaos = Chaos(bases, terms, np.isrealobj(validation.observed))
        return cls(Exponential.of(chaos, is_log), validation)

    @property
    def errors(self) -> Array:
        return self.validation.errors

    def select(self, columns: slice) -> "Fitted":
        return Fitted(self.surrogate.select(columns), self.validation.select(columns))


def relative_errors(observed: Array, predicted: Array) -> Array:
    """RMS error over standard deviation for each column. A constant has error 0 if it is met, else 1."""
    residual = root_mean_square(observed - predicted)
    spread = root_mean_square(observed - observed.mean(axis=0))
    constant = is_constant(observed)
    is_wrong = residual > 100 * LAST_BITS * np.abs(observed[0])
    return np.where(constant, is_wrong.astype(float), residual / np.where(constant, 1, spread))

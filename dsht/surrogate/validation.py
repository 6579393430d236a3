"""How well a surrogate predicts, as far as its runs can tell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, root_mean_square
from dsht.basis.polynomials import larger
from dsht.surrogate.base import LARGEST_LOG, Chaos, Exponential, Surrogate
from dsht.surrogate.loadings import Block, Loadings
from dsht.surrogate.reduced import REDUCTIONS, Reduced
from dsht.surrogate.scaling import LAST_BITS, is_constant
from dsht.surrogate.stacked import Stacked
from dsht.surrogate.terms import Terms

UNKNOWN = 1.0  # the error that is reported where the runs cannot tell: that of guessing the mean


@dataclass(frozen=True, eq=False)
class Validation:
    """Errors are root mean squares over the standard deviation, one for each column.

    The whole error has two orthogonal parts: what the held-out runs show, and the extrapolation error, which
    is expected elsewhere in the inputs' distribution. Stores hold the whole, so the parts follow from it.

    A long field's runs are kept as scores, which leave out a part of them. So what those cannot give was
    `measured` on the runs themselves.
    """

    observed_scores: Array  # (held-out runs, components), NaN where a row belongs to other outputs
    predicted_scores: Array  # at the same runs, by fits that did not see them
    errors: Array
    loadings: Loadings = field(default_factory=Loadings)
    measured: Array | None = None  # (3, columns): std, held-out error, and the RMS that the scores leave out
    reductions: Array | None = None  # (held-out runs, blocks of the loadings, REDUCTIONS), as observed

    @classmethod
    def of(cls, observed: Array, predicted: Array) -> "Validation":
        """With the held-out error alone."""
        return cls(observed, predicted, relative_errors(observed, predicted))

    @classmethod
    def side_by_side(cls, parts: Sequence[tuple[Array, "Validation"]], width: int) -> "Validation":
        """Each part comes with the numbers of its columns, and keeps held-out runs of its own."""
        loadings, places = Loadings.side_by_side(
            [(c, v.loadings, len(v.observed_scores.T)) for c, v in parts]
        )
        errors, stops = np.full(width, np.nan), np.cumsum([len(part) for _, part in parts])
        tables = [table for _, part in parts for table in (part.observed_scores, part.predicted_scores)]
        observed, predicted = np.full(
            (2, stops[-1], sum(map(len, places))), np.nan, np.result_type(0.0, *tables)
        )
        for (columns, part), own, stop in zip(parts, places, stops, strict=True):
            rows, errors[columns] = slice(stop - len(part), stop), part.errors
            observed[rows, own], predicted[rows, own] = part.observed_scores, part.predicted_scores
        if not loadings:
            return cls(observed, predicted, errors)
        measured, starts = np.zeros((3, width)), [block.start for block in loadings.blocks]
        reductions = np.full((stops[-1], len(starts), len(REDUCTIONS)), np.nan)
        for (columns, part), stop in zip(parts, stops, strict=True):
            measured[:, columns] = part.std, part.held_out_errors, part.truncation
            blocks = [starts.index(columns[block.start]) for block in part.loadings.blocks]
            if part.reductions is not None:
                reductions[stop - len(part) : stop, blocks] = part.reductions
        return cls(observed, predicted, errors, loadings, measured, reductions)

    def __len__(self) -> int:
        """The number of held-out runs."""
        return len(self.observed_scores)

    @property
    def observed(self) -> Array:
        """`(held-out runs, columns)`. Of a long field, take the `blocks` one by one."""
        return self._values(self.observed_scores)

    @property
    def predicted(self) -> Array:
        return self._values(self.predicted_scores)

    def _values(self, scores: Array) -> Array:
        values = self.loadings(scores)
        for own in (values[:, block.start : block.stop] for block in self.loadings.blocks if block.is_log):
            own[:] = np.exp(np.minimum(own.real, LARGEST_LOG))
        return values

    def blocks(self) -> Iterator[tuple[slice, "Validation"]]:
        """Few enough columns at a time to multiply them out."""
        return ((part, self._part(part, slice(None))) for part in batches(len(self.errors), len(self)))

    @cached_property
    def extremes(self) -> Array:
        """`(2, columns)`: the lowest and the highest held-out value, of real ones."""
        tables = (own.observed for _, own in self.blocks())
        return np.hstack(
            [[np.fmin.reduce(t, initial=np.inf), np.fmax.reduce(t, initial=-np.inf)] for t in tables]
        )

    @cached_property
    def held_out_errors(self) -> Array:
        if self.measured is not None:
            return self.measured[1]
        return relative_errors(self.observed, self.predicted) if len(self) else np.zeros(len(self.errors))

    @property
    def truncation(self) -> Array:
        """For each column, the RMS of what `observed` lacks, on the latent scale."""
        return np.zeros(len(self.errors)) if self.measured is None else self.measured[2]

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
        if self.measured is not None:
            return self.measured[0]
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
        components = self.loadings.select(columns, self.observed_scores.shape[1])[0]
        own = np.asarray(~np.isnan(self.observed_scores[:, components]).all(axis=1))
        return self._part(columns, slice(None) if own.all() else own)  # a slice copies nothing

    def _part(self, columns: slice, rows: Array | slice) -> "Validation":
        components, loadings = self.loadings.select(columns, self.observed_scores.shape[1])
        observed, predicted = self.observed_scores[rows, components], self.predicted_scores[rows, components]
        measured, reductions = None if self.measured is None else self.measured[:, columns], None
        start, stop, _ = columns.indices(len(self.errors))
        whole = [
            k for k, block in enumerate(self.loadings.blocks) if start <= block.start < block.stop <= stop
        ]
        if self.reductions is not None and len(whole) == len(loadings.blocks) > 0:
            reductions = self.reductions[rows][:, whole]
        return Validation(observed, predicted, self.errors[columns], loadings, measured, reductions)

    def take(self, entries: Array) -> "Validation":
        """Any columns of a single output."""
        errors, measured = self.errors[entries], None if self.measured is None else self.measured[:, entries]
        for _, matrix, is_log in self.loadings.blocks:
            loadings = Loadings((Block(0, matrix[:, entries], is_log),))
            return Validation(self.observed_scores, self.predicted_scores, errors, loadings, measured)
        return Validation(self.observed[:, entries], self.predicted[:, entries], errors, measured=measured)

    def describe(self) -> dict[str, Array]:
        """Plain arrays, without the loadings, which are the surrogate's."""
        arrays = {"observed": self.observed_scores, "predicted": self.predicted_scores, "errors": self.errors}
        optional = {"measured": self.measured, "reductions": self.reductions}
        return arrays | {name: array for name, array in optional.items() if array is not None}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], surrogate: Surrogate) -> "Validation":
        loadings = Loadings() if isinstance(surrogate, Reduced) else surrogate.latent.loadings
        tables = arrays["observed"], arrays["predicted"], arrays["errors"]
        return cls(*tables, loadings, arrays.get("measured"), arrays.get("reductions"))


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
        chaoses = [(columns, part.surrogate.latent) for columns, part in parts]
        loadings, places = Loadings.side_by_side(
            [(c, o.loadings, len(o.scores.coefficients.T)) for c, o in chaoses]
        )
        scores = [(own, chaos.scores) for own, (_, chaos) in zip(places, chaoses, strict=True)]
        terms = Terms.side_by_side(scores, sum(map(len, places)))
        validation = Validation.side_by_side([(columns, part.validation) for columns, part in parts], width)
        products = [part.surrogate.latent.bases for _, part in parts]
        bases = Product([reduce(larger, own) for own in zip(*products, strict=True)], products[0].copula)
        chaos = Chaos(bases, terms, np.isrealobj(validation.observed_scores), loadings)
        surrogates = [(columns, part.surrogate) for columns, part in parts]
        return cls(Stacked.side_by_side(Exponential.of(chaos, is_log), surrogates), validation)

    @property
    def errors(self) -> Array:
        return self.validation.errors

    def select(self, columns: slice) -> "Fitted":
        return Fitted(self.surrogate.select(columns), self.validation.select(columns))

    def take(self, entries: Array) -> "Fitted":
        return Fitted(self.surrogate.take(entries), self.validation.take(entries))


def relative_errors(observed: Array, predicted: Array) -> Array:
    """RMS error over standard deviation for each column. A constant has error 0 if it is met, else 1."""
    residual = root_mean_square(observed - predicted)
    spread = root_mean_square(observed - observed.mean(axis=0))
    constant = is_constant(observed)
    is_wrong = residual > 100 * LAST_BITS * np.abs(observed[0])
    return np.where(constant, is_wrong.astype(float), residual / np.where(constant, 1, spread))

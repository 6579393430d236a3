"""Compression: from the outputs to the few columns that are searched. A field gets principal components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, largest, row_squares, squared
from dsht.design import Tasks
from dsht.regression.search.dictionary import Dictionary, TrainingSet
from dsht.regression.search.gradient_rows import SiteGradients
from dsht.regression.search.models import free_selection
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import MOST_TERMS, quick_fit
from dsht.surrogate import Terms
from dsht.surrogate.scaling import ROUNDING, Scaling

SHORT = 8  # the entries of an array up to this length are searched one by one
MOST_NUMBERS = 64  # more named numbers than this are taken for a field with a name for each entry
MOST_ALONE = 1000  # entries of a field that are searched one by one, which takes a second each
# A fit can tell about one component from so many runs. Entries go alone if a pilot fit of each leaves less
# than this share of what those components miss; or than its cube, where there are too many for all.
RUNS_PER_COMPONENT, UNSHARED, TRIALS = 6, 0.3, 5
RANKS = (32, 128, 512)  # that the randomised SVD tries in turn
MOST_LOADINGS = 2**24  # components times columns
BANDS = (0, 1, 2, 4, 8, 16, 48)  # where the components that share a search begin
FEWER_BANDS = (0, 1, 4, 16)  # the same for a field that is split, so that it takes about as many searches
# A field is split where a pilot fit's error is this many times below its worst. Of the three settings tried
# on eight curves (decays, pulses, fronts, waves), none was best on all; (10, 1000) splits more often.
EASIER = (20, 2000)
SMALL_ERROR = 1e-8  # pilot errors below this count as equal
PILOT_RUNS = 500


class Pilot(NamedTuple):
    """A few runs at distinct points, for quick fits."""

    dictionary: Dictionary
    table: Array  # (factors, runs)
    runs: Array
    tasks: Tasks


class Band(NamedTuple):
    """Components of similar size, which share their terms."""

    scores: Array  # (sites, components)
    offset: Array  # (components,): what centring took from the scores
    rounding: float  # the size of their rounding errors
    gradients: SiteGradients | None
    trend: Terms | None  # a coarse model of them

    def part(self, which: slice, rounding: float) -> "Band":
        gradients = self.gradients and self.gradients._replace(values=self.gradients.values[..., which])
        trend = self.trend and self.trend.select(which)
        return Band(self.scores[:, which], self.offset[which], rounding, gradients, trend)


@dataclass(frozen=True, eq=False)
class Components:
    """Columns whose standardised values are `scores @ loadings`. A number is its own only component."""

    columns: Array
    scores: Array  # (runs, components), the largest component first
    loadings: Array  # (components, columns), with orthonormal rows
    rounding: Array  # (components,), in the units of the scores
    starts: tuple[int, ...] = BANDS
    has_unshared: bool = False  # columns that would be better off alone

    @property
    def bands(self) -> list[slice]:
        count = len(self.loadings)
        return [slice(*ends) for ends in pairwise([*(k for k in self.starts if k < count), count])]

    def of(self, table: Array, scaling: Scaling) -> Array:
        """The components of a `table` `(..., all columns)` that is linear in the values, like a gradient."""
        return table[..., self.columns] / scaling.spread[self.columns] @ self.loadings.conj().T


def compress(values: Array, scaling: Scaling, widths: Sequence[int], pilot: Pilot) -> list[Components]:
    """Every column that varies is in one set of components. `widths` are the lengths of the named outputs."""
    return [
        group
        for columns in _named_columns(scaling, widths)
        for group in _split(values, scaling, columns, pilot)
    ]


def _named_columns(scaling: Scaling, widths: Sequence[int]) -> list[Array]:
    """The columns of each output that vary."""
    outputs = np.split(np.arange(len(scaling.spread)), np.cumsum(widths)[:-1])
    outputs = [columns[scaling.spread[columns] > 0] for columns in outputs]
    if sum(map(len, numbers := [one for one in outputs if len(one) <= SHORT])) > MOST_NUMBERS:
        return [np.concatenate(numbers), *(one for one in outputs if len(one) > SHORT)]
    return outputs


def _split(values: Array, scaling: Scaling, columns: Array, pilot: Pilot) -> list[Components]:
    fields = []
    if len(columns) > SHORT:
        field = _compressed(values, scaling, columns)
        # A column with a component to itself gains nothing from the others, and its noise would spoil them.
        strong = row_squares(field.scores.T) > 0.05 * len(values)
        alone = row_squares(field.loadings[strong].T) > 0.8
        alone &= alone.sum() <= MOST_NUMBERS
        unshared = _unshared(values, scaling, field, pilot) if (~alone).sum() > SHORT else columns[:0]
        alone[unshared] = True
        field = replace(field, has_unshared=len(columns) > MOST_ALONE and len(unshared) > 0)
        if (~alone).sum() > SHORT:
            parts = _by_difficulty(values, scaling, columns[~alone], pilot)
            if len(parts) == 1 and not alone.any():
                return [field]
            bands = BANDS if len(parts) == 1 else FEWER_BANDS
            fields = [
                replace(_compressed(values, scaling, part), starts=bands, has_unshared=field.has_unshared)
                for part in parts
            ]
            columns = columns[alone]
    return fields + [
        Components(one, scaling.standard(values, one), np.ones((1, 1)), scaling.rounding[one])
        for one in columns[:, None]
    ]


def _unshared(values: Array, scaling: Scaling, field: Components, pilot: Pilot) -> Array:
    """The positions of the columns that have too little in common for a few components to hold them.

    Noise does not compress either, so what tells them apart is a pilot fit of each column alone.
    """
    rest = slice(len(pilot.runs) // RUNS_PER_COMPONENT, None)
    missed = np.sqrt(row_squares(field.scores.T[rest]) @ squared(field.loadings[rest]) / len(values))
    bars = missed * (UNSHARED if len(missed) <= MOST_ALONE else UNSHARED**3)

    def winners(some: Array) -> Array:
        own = scaling.standard(values, field.columns[some])[pilot.runs]
        errors = pilot.tasks.map(error_alone, (pilot.dictionary, pilot.table), list(own.T[:, :, None]))
        return some[np.array(errors) < bars[some]]

    tried = largest(np.where(missed > 1e3 * SMALL_ERROR, missed, -np.inf), MOST_ALONE)
    few = tried[:: len(tried) // TRIALS + 1]
    return winners(tried) if 2 * len(winners(few)) > len(few) else tried[:0]


def error_alone(pilot: tuple[Dictionary, Array], values: Array) -> float:
    """Of a quick fit to standardised `values` `(runs, 1)`, given a dictionary and its table."""
    sample = TrainingSet.of(*pilot, values, ROUNDING)
    return free_selection(sample, CoefficientPrior(sample.dictionary)).strict.error


def _by_difficulty(values: Array, scaling: Scaling, columns: Array, pilot: Pilot) -> list[Array]:
    """Up to three sets of a field's columns that can be fitted about equally well.

    Components mix the columns, so one that is hard to fit, such as a curve's decayed tail or a moving front,
    would pass its error on to the others. Pilot fits tell them apart: by total degree, and by the terms that
    suit the column of the largest variance and the easiest column.
    """
    dictionary, table = pilot.dictionary, pilot.table

    def errors_with(terms: Array) -> Array:
        basis = np.linalg.qr(dictionary.functions(table, terms).T)[0]
        parts = (columns[part] for part in batches(len(columns), len(basis)))
        blocks = ((values[np.ix_(pilot.runs, c)] - scaling.mean[c]) / scaling.spread[c] for c in parts)
        return np.concatenate([_least_errors(basis, block) for block in blocks])

    errors = errors_with(dictionary.lowest(min(MOST_TERMS, len(pilot.runs) // 2 + 1)))
    for k in {int(scaling.spread[columns].argmax()), int(errors.argmin())}:
        if errors[k] > SMALL_ERROR:
            own = scaling.standard(values, columns[[k]])[pilot.runs]
            sample = TrainingSet.of(dictionary, table, own, float(scaling.rounding[columns[k]]))
            errors = np.minimum(errors, errors_with(quick_fit(sample).found.terms))
    errors = np.maximum(errors, SMALL_ERROR)
    sets = np.digitize(errors.max() / errors, EASIER)
    return [columns[sets == k] for k in np.unique(sets)]


def _least_errors(basis: Array, values: Array) -> Array:
    """For each column, the least leave-one-out error of fits by ever more of the orthonormal `basis`."""
    errors, free, start = np.ones(values.shape[1]), np.ones(len(basis)), 0
    for stop in np.unique(np.geomspace(1, basis.shape[1], 6).round().astype(int)):
        block, start = basis[:, start:stop], stop
        values, free = values - block @ (block.conj().T @ values), free - row_squares(block)
        errors = np.minimum(errors, np.sqrt(np.maximum(free, 1e-8) ** -2 @ squared(values) / len(basis)))
    return errors


def _compressed(values: Array, scaling: Scaling, columns: Array) -> Components:
    """Principal components above rounding level, by a randomised SVD (Halko, Martinsson and Tropp, 2011)."""
    runs, rounding, rng = len(values), scaling.rounding[columns], np.random.default_rng(0)
    most = min(runs, len(columns), max(RANKS[0], MOST_LOADINGS // max(runs, len(columns))))
    parts = list(batches(len(columns), max(runs, most)))
    for rank in sorted({min(rank, most) for rank in RANKS}):
        blocks = (scaling.standard(values, columns[part]) for part in parts)
        span = np.linalg.qr(sum(block @ rng.standard_normal((block.shape[1], rank)) for block in blocks))[0]
        small = np.hstack([span.conj().T @ scaling.standard(values, columns[part]) for part in parts])
        left, sizes, loadings = np.linalg.svd(small, full_matrices=False)
        noise = np.sqrt(np.maximum(row_squares(loadings * rounding), rounding @ rounding / runs))
        kept = sizes > noise * np.sqrt(runs)
        kept[0] = True
        if kept.sum() < rank - 4:
            break
    return Components(columns, span @ (left * sizes)[:, kept], loadings[kept], noise[kept])

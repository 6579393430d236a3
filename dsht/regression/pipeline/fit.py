"""An expansion from scattered runs: a search on all of them, and the same search on folds to measure it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import squared
from dsht.basis.product import batches
from dsht.design import Gradients
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import PILOT_RUNS, Group, Pilot, grouped
from dsht.regression.search.dictionary import Dictionary, Sum, aligned, joined
from dsht.regression.search.gradient_rows import MOST_ROWS, Slopes, steps
from dsht.regression.search.models import Task, Trial, run_search, stack
from dsht.surrogate.record import Fitted, root_mean_square
from dsht.surrogate.scaling import Scaling

NEGLIGIBLE = 0.1  # of the error: what all pruned terms may come to together, which adds 0.5% to it
MOST_VALUES = 2**24  # terms times columns

Map: TypeAlias = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]


def serial(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    return [function(shared, item) for item in items]


def fit_terms(
    bases: Product,
    points: Array,
    values: Array,
    *,
    folds: Folds | None = None,
    widths: Sequence[int] | None = None,
    map: Map = serial,
    gradients: Gradients | None = None,
    coarse: Fitted | None = None,
) -> Fitted:
    """Terms and coefficients for finite `values` `(runs, columns)`, with their cross-validated errors.

    `widths` are the lengths of the named outputs, which are kept apart. `map` runs the searches.
    `coarse` has terms in the same bases and columns, to build on.
    """
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    validation = CrossValidation(bases, points, values, folds or Folds.of(bases, points, 0))
    dictionary, table = validation.dictionary, validation.dictionary.table(validation.sites)
    pilot = Pilot(dictionary, table[:, :PILOT_RUNS], validation.searched[:PILOT_RUNS])
    groups = grouped(values, validation.scaling, widths or [values.shape[1]], pilot)
    tasks = [task for group in groups for task in validation.tasks(group, gradients, coarse)]
    trials = iter(map(run_search, (dictionary, table), tasks) if tasks else [])
    sums = [validation.combine(group, trials) for group in groups]
    indices, coefficients = in_units(dictionary, validation.scaling, groups, sums)
    observed = values.view() if len(validation.held_out) == len(values) else values[validation.held_out]
    return Fitted(indices, coefficients, validation.errors, observed, validation.predicted)


class CrossValidation:
    """The runs and their folds. It hands out searches, and gathers errors and predictions from them."""

    def __init__(self, bases: Product, points: Array, values: Array, folds: Folds) -> None:
        self._points, self._values, self._folds = points, values, folds
        self._splits = [self._folds.fold == k for k in [-1, *range(self._folds.count)]]  # none is in fold -1
        self.searched = self._folds.first_run[: len(self._folds.fold)]  # a run at each site that is searched
        self.sites = points[self.searched]
        self.dictionary = Dictionary(bases, self.sites, real=np.isrealobj(values))
        self.scaling, self.held_out = Scaling.of(values), self._folds.held_out
        # These are right for a constant column as they stand.
        self.errors = np.zeros(values.shape[1])
        self.predicted = np.tile(self.scaling.mean, (len(self.held_out), 1))

    def tasks(self, group: Group, gradients: Gradients | None, coarse: Fitted | None) -> list[Task]:
        slopes = self._slopes(group, gradients) if gradients else None
        scores = self._folds.averaged(group.scores)[: len(self.sites)]
        return [
            Task(scores[:, band], float(group.rounding[band].max()), split, own, trend)
            for band in group.bands
            for own in [slopes._replace(values=slopes.values[..., band]) if slopes else None]
            for trend in [self._trend(coarse, group, band) if coarse else None]
            for split in self._splits
        ]

    def _slopes(self, group: Group, gradients: Gradients) -> Slopes | None:
        """The gradients of a group's components, from one run at each searched site that has any."""
        points, sites = self._points[gradients.rows], self._folds.site[gradients.rows]
        values = gradients.values[..., group.columns] / self.scaling.spread[group.columns]
        values = values @ group.loadings.conj().T * steps(self.dictionary.bases, points)[..., None]
        known = np.asarray(np.isfinite(values).all(axis=2))
        usable = np.flatnonzero(known.any(axis=1) & (sites < len(self.sites)))
        rows = usable[np.unique(sites[usable], return_index=True)[1]][:MOST_ROWS]
        return Slopes(sites[rows], points[rows], values[rows]) if len(rows) else None

    def _trend(self, coarse: Fitted, group: Group, band: slice) -> Sum | None:
        """A coarse model's terms for some of a group's components, if it has any."""
        table = coarse.coefficients[:, group.columns] / self.scaling.spread[group.columns]
        table = table @ group.loadings[band].conj().T
        is_real = np.isrealobj(self._values) and self.dictionary.bases.dtype.kind != "c"
        trend = self.dictionary.sum_of(coarse.indices, table.real if is_real else table)
        return trend if trend.coefficients[1:].any() else None

    def combine(self, group: Group, trials: Iterator[Trial]) -> Sum:
        """The sum for a group's components, from the outcomes of its tasks, which are next in `trials`."""
        dictionary, folds, scores = self.dictionary, self._folds, self._folds.averaged(group.scores)
        stacks = []
        for band in group.bands:
            whole, *others = (next(trials) for _ in self._splits)
            stacks.append(stack(dictionary, scores[: len(self.sites), band], others, whole))
        guesses = np.hstack([mix.predicted for mix in stacks])[folds.site[self.held_out]]
        held_out = self._compare(group, self.held_out, guesses, record=True)

        least = np.maximum(
            held_out * max(mix.error_ratio for mix in stacks), self.scaling.rounding[group.columns]
        )
        found = pruned(side_by_side(dictionary, [mix.found for mix in stacks]), group, least)
        if len(scores) > len(self.sites):
            noise = float(squared(guesses - group.scores[self.held_out]).mean())
            found = refined(dictionary, found, self._points[folds.first_run], scores, noise)

        # Held-out runs can miss a rare event, and the tails. The first shows in the result's residual on
        # all runs, and the second in how far the result moves when a fold is taken away.
        fitted = dictionary.bases.combine(self._points, *dictionary.expansion(*found))
        residual = self._compare(group, slice(None), fitted, record=False)
        instability = np.sqrt(np.concatenate([mix.instability for mix in stacks]) @ squared(group.loadings))
        self.errors[group.columns] = np.max([held_out, residual, instability], axis=0)
        return found

    def _compare(self, group: Group, runs: Array | slice, scores: Array, *, record: bool) -> Array:
        """The relative error of each of a group's columns, given `scores` for `runs`."""
        errors = []
        for part in batches(len(group.columns), len(self._values)):
            columns = group.columns[part]
            guess = (scores.real if np.isrealobj(self._values) else scores) @ group.loadings[:, part]
            errors.append(root_mean_square(guess - self.scaling.standard(self._values, columns)[runs]))
            if record:
                self.predicted[:, columns] += guess * self.scaling.spread[columns]
        return np.concatenate(errors)


def side_by_side(dictionary: Dictionary, sums: list[Sum]) -> Sum:
    """One sum with the columns of all."""
    terms = dictionary.distinct(*(found.terms for found in sums))
    return Sum(terms, np.hstack([aligned(dictionary, [found], terms)[0] for found in sums]))


def pruned(found: Sum, group: Group, errors: Array) -> Sum:
    """Without the smallest terms, as long as they are negligible beside each column's `errors`."""
    used = np.union1d(0, np.flatnonzero(found.coefficients.any(axis=1)))
    terms, coefficients = found.terms[used], found.coefficients[used]
    worth = np.zeros(len(terms))
    for part in batches(len(errors), len(terms)):
        shares = coefficients @ (group.loadings[:, part] / np.minimum(errors[part], 1))
        worth = np.maximum(worth, squared(shares).max(axis=1))
    worth[0] = np.inf
    order = np.argsort(worth)
    kept = order[np.cumsum(worth[order]) > NEGLIGIBLE**2]
    kept = np.sort(kept[-max(100, MOST_VALUES // len(errors)) :])
    return Sum(joined(terms[kept]), coefficients[kept])


def refined(dictionary: Dictionary, found: Sum, points: Array, values: Array, noise: float) -> Sum:
    """The same terms fitted to all runs, a batch at a time.

    A coefficient is expected to move by about its own size, which regularises those that the runs leave open.
    """
    terms, coefficients = found
    scale = np.sqrt(squared(coefficients).mean(axis=1, keepdims=True) + noise / len(points))
    gram, pull = np.zeros((len(terms), len(terms)), dictionary.dtype), np.zeros_like(coefficients)
    for runs in batches(len(points), max(len(terms), len(dictionary))):
        rows = dictionary.functions(dictionary.table(points[runs]), terms)
        gram += rows.conj() @ rows.T
        pull += rows.conj() @ (values[runs] - rows.T @ coefficients)
    gram *= scale * scale.T
    gram[np.diag_indices_from(gram)] += noise + 1e-12 * gram.diagonal().real + 1e-300
    return Sum(terms, coefficients + scale * np.linalg.solve(gram, scale * pull))


def in_units(
    dictionary: Dictionary, scaling: Scaling, groups: list[Group], sums: list[Sum]
) -> tuple[Array, Array]:
    """Index vectors and coefficients of all columns, lowest degrees first. Those at rounding level are 0."""
    terms = dictionary.distinct(np.zeros((1, 1), int), *(found.terms for found in sums))
    table = np.zeros((len(terms), len(scaling.mean)), np.result_type(dictionary.dtype, scaling.mean))
    for group, found in zip(groups, sums, strict=True):
        rows = dictionary.find(found.terms, terms)
        for part in batches(len(group.columns), len(rows)):
            columns = group.columns[part]
            block = found.coefficients @ group.loadings[:, part]
            table[np.ix_(rows, columns)] = block * scaling.spread[columns]
    table[0] += scaling.mean
    indices, table = dictionary.expansion(terms, table)
    for part in batches(len(table), table.shape[1]):
        table[part][np.abs(table[part]) < scaling.rounding * scaling.spread / 2] = 0
    used = np.flatnonzero(table.any(axis=1)) if table.any() else np.zeros(1, int)
    order = used[np.lexsort([*-indices[used].T[::-1], np.abs(indices[used]).sum(axis=1)])]
    return indices[order], table[order]

"""An expansion from scattered runs: a search on all of them, and the same search on folds to measure it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.product import batches
from dsht.expansion.record import Fitted, root_mean_square
from dsht.scatter.blend import Trial, blend
from dsht.scatter.columns import Group, Scaling, grouped
from dsht.scatter.dictionary import Dictionary
from dsht.scatter.finish import in_units, pruned, refined, stacked
from dsht.scatter.folds import Folds
from dsht.scatter.sample import Sample, Sum, squared
from dsht.scatter.search import search

Map: TypeAlias = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]


@dataclass(frozen=True, eq=False)
class Task:
    """A search for the terms of `values` `(sites, columns)`, without the sites that are `held_out`."""

    values: Array
    rounding: float
    held_out: Array


def serial(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    return [function(shared, item) for item in items]


def fit_terms(
    bases: Product,
    points: Array,
    values: Array,
    *,
    seed: int = 0,
    widths: Sequence[int] | None = None,
    map: Map = serial,
) -> Fitted:
    """Terms and coefficients for finite `values` `(runs, columns)`, with their cross-validated errors.

    `widths` are the lengths of the named outputs, which are kept apart. `map` runs the searches.
    """
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    study = Study(bases, points, values, seed)
    groups = grouped(values, study.scaling, widths or [values.shape[1]])
    tasks = [task for group in groups for task in study.tasks(group)]
    trials = iter(
        map(run_search, (study.dictionary, study.dictionary.table(study.sites)), tasks) if tasks else []
    )
    sums = [study.conclude(group, trials) for group in groups]
    indices, coefficients = in_units(study.dictionary, study.scaling, groups, sums)
    observed = values.view() if len(study.held_out) == len(values) else values[study.held_out]
    return Fitted(indices, coefficients, study.errors, observed, study.predicted)


class Study:
    """The runs and their folds. It hands out searches, and gathers errors and predictions from them."""

    def __init__(self, bases: Product, points: Array, values: Array, seed: int) -> None:
        self._points, self._values, self._folds = points, values, Folds.of(bases, points, seed)
        self._splits = [self._folds.fold == k for k in [-1, *range(self._folds.count)]]  # none is in fold -1
        self.sites = points[self._folds.first_run[: len(self._folds.fold)]]  # those that are searched
        self.dictionary = Dictionary(bases, self.sites, real=np.isrealobj(values))
        self.scaling, self.held_out = Scaling.of(values), self._folds.held_out
        # These are right for a constant column as they stand.
        self.errors = np.zeros(values.shape[1])
        self.predicted = np.tile(self.scaling.mean, (len(self.held_out), 1))

    def tasks(self, group: Group) -> list[Task]:
        scores = self._folds.averaged(group.scores)[: len(self.sites)]
        return [
            Task(scores[:, band], float(group.rounding[band].max()), split)
            for band in group.bands
            for split in self._splits
        ]

    def conclude(self, group: Group, trials: Iterator[Trial]) -> Sum:
        """The sum for a group's components, from the outcomes of its tasks, which are next in `trials`."""
        dictionary, folds, scores = self.dictionary, self._folds, self._folds.averaged(group.scores)
        blends = []
        for band in group.bands:
            whole, *others = (next(trials) for _ in self._splits)
            blends.append(blend(dictionary, scores[: len(self.sites), band], others, whole))
        guesses = np.hstack([mix.predicted for mix in blends])[folds.site[self.held_out]]
        held_out = self._compare(group, self.held_out, guesses, record=True)

        least = np.maximum(held_out * max(mix.hope for mix in blends), self.scaling.rounding[group.columns])
        found = pruned(stacked(dictionary, [mix.found for mix in blends]), group, least)
        if len(scores) > len(self.sites):
            noise = float(squared(guesses - group.scores[self.held_out]).mean())
            found = refined(dictionary, found, self._points[folds.first_run], scores, noise)

        # Held-out runs can miss a rare event, and the tails. The first shows in the result's residual on
        # all runs, and the second in how far the result moves when a fold is taken away.
        fitted = dictionary.bases.combine(self._points, *dictionary.expansion(*found))
        residual = self._compare(group, slice(None), fitted, record=False)
        drift = np.sqrt(np.concatenate([mix.drift for mix in blends]) @ squared(group.loadings))
        self.errors[group.columns] = np.max([held_out, residual, drift], axis=0)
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


def run_search(shared: tuple[Dictionary, Array], task: Task) -> Trial:
    """One task, given the dictionary and its table at all searched sites."""
    dictionary, table = shared
    scale = np.sqrt(squared(task.values).mean()) or 1.0
    values = np.ascontiguousarray(task.values / scale, np.result_type(dictionary.dtype, task.values))
    kind = values.dtype  # real functions fit the two parts of complex values as two columns
    sample = Sample(dictionary, table, values.view(dictionary.dtype), task.rounding / scale)
    contenders = search(sample.part(~task.held_out))
    unseen = sample.part(task.held_out)

    def restored(array: Array) -> Array:
        return np.ascontiguousarray(scale * array, dictionary.dtype).view(kind)

    return Trial(
        [Sum(found.terms, restored(found.coefficients)) for found in contenders],
        np.flatnonzero(task.held_out),
        np.array([restored(unseen.predict(found)) for found in contenders]),
    )

"""An expansion from scattered runs: a search on all of them, and the same search on folds to measure it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.product import batches
from dsht.expansion.record import Fitted, root_mean_square
from dsht.scatter.blend import Trial, blend
from dsht.scatter.columns import Group, Scaling, grouped
from dsht.scatter.dictionary import Dictionary
from dsht.scatter.finish import pruned, refined, stacked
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
    folds, scaling = Folds.of(bases, points, seed), Scaling.of(values)
    searched = points[folds.first_run[: len(folds.fold)]]
    dictionary = Dictionary(bases, searched, real=np.isrealobj(values))
    groups = grouped(values, scaling, widths or [values.shape[1]])
    targets = [folds.averaged(group.scores) for group in groups]
    splits = [folds.fold == k for k in [-1, *range(folds.count)]]
    tasks = [
        Task(target[: len(searched), band], float(group.rounding[band].max()), split)
        for group, target in zip(groups, targets, strict=True)
        for band in group.bands
        for split in splits
    ]
    trials = iter(map(run_search, (dictionary, dictionary.table(searched)), tasks) if tasks else [])

    held_out = folds.held_out
    predicted = np.tile(scaling.mean, (len(held_out), 1))
    errors, sums = np.zeros(values.shape[1]), []
    for group, target in zip(groups, targets, strict=True):
        blends = []
        for band in group.bands:
            whole, *others = (next(trials) for _ in splits)
            blends.append(blend(dictionary, target[: len(searched), band], others, whole))
        guesses = np.hstack([mix.predicted for mix in blends])[folds.site[held_out]]
        errors[group.columns] = _errors(values, scaling, group, held_out, guesses, predicted)
        found = stacked(dictionary, [mix.found for mix in blends])
        least = np.maximum(errors * max(mix.hope for mix in blends), scaling.rounding)
        found = pruned(found, group, least[group.columns])
        if len(target) > len(searched):
            noise = float(squared(guesses - group.scores[held_out]).mean())
            found = refined(dictionary, found, points[folds.first_run], target, noise)
        # An event too rare for the held-out runs still shows in what the result misses on all runs.
        scores = bases.combine(points, *dictionary.expansion(*found))
        missed = _errors(values, scaling, group, np.arange(len(points)), scores)
        drift = np.sqrt(np.concatenate([mix.drift for mix in blends]) @ squared(group.loadings))
        errors[group.columns] = np.max([errors[group.columns], missed, drift], axis=0)
        sums.append(found)
    indices, coefficients = _in_units(dictionary, scaling, groups, sums)
    observed = values.view() if len(held_out) == len(values) else values[held_out]
    return Fitted(indices, coefficients, errors, observed, predicted)


def run_search(shared: tuple[Dictionary, Array], task: Task) -> Trial:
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


def _errors(
    values: Array, scaling: Scaling, group: Group, runs: Array, scores: Array, out: Array | None = None
) -> Array:
    """The relative error of each of a group's columns, given `scores` for `runs`. `out` gets the values."""
    errors = []
    for part in batches(len(group.columns), len(values)):
        columns = group.columns[part]
        guess = (scores.real if np.isrealobj(values) else scores) @ group.loadings[:, part]
        errors.append(root_mean_square(guess - scaling.standard(values, columns)[runs]))
        if out is not None:
            out[:, columns] += guess * scaling.spread[columns]
    return np.concatenate(errors)


def _in_units(
    dictionary: Dictionary, scaling: Scaling, groups: list[Group], sums: list[Sum]
) -> tuple[Array, Array]:
    """Index vectors and coefficients of all columns, lowest degrees first, without rounding's leavings."""
    terms = dictionary.distinct(np.zeros((1, 1), int), *(found.terms for found in sums))
    table = np.zeros((len(terms), len(scaling.mean)), np.result_type(dictionary.dtype, scaling.mean))
    for group, found in zip(groups, sums, strict=True):
        rows = dictionary.find(found.terms, terms)
        for part in batches(len(group.columns), len(rows)):
            columns = group.columns[part]
            table[np.ix_(rows, columns)] = (
                found.coefficients @ group.loadings[:, part] * scaling.spread[columns]
            )
    table[0] += scaling.mean
    indices, table = dictionary.expansion(terms, table)
    for part in batches(len(table), table.shape[1]):
        table[part][np.abs(table[part]) < scaling.rounding * scaling.spread / 2] = 0
    order = np.lexsort([*-indices.T[::-1], np.abs(indices).sum(axis=1)])
    order = order[table.any(axis=1)[order]] if table.any() else order[:1]
    return indices[order], table[order]

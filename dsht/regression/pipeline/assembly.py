"""From the stacks of all components to one chaos, and the error of each column."""

from collections.abc import Callable

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, root_mean_square, squared
from dsht.design import Tasks
from dsht.regression.large.blocks import block_count
from dsht.regression.pipeline.caps import SPLIT, Cap
from dsht.regression.pipeline.compression import Components
from dsht.regression.pipeline.problem import Component, Problem
from dsht.surrogate import Chaos, Fitted, Stacked, Terms, Validation
from dsht.surrogate.stacked import Learner

NEGLIGIBLE = 0.1  # of the error: what all pruned terms may come to together, which adds 0.5% to it
MOST_COEFFICIENTS = 2**24  # terms times columns
TASK_VALUES = 10**9  # runs times terms, from which predictions take seconds, and are tasks


def assembled(
    problem: Problem, groups: list[Components], fits: list[list[Component]], tasks: Tasks
) -> tuple[Fitted, list[Cap]]:
    """The terms and errors of all columns. Only here are components multiplied by their loadings."""
    values, folds, scaling = problem.values, problem.folds, problem.scaling
    errors, predicted = np.zeros(values.shape[1]), np.tile(scaling.mean, (len(folds.held_out), 1))
    parts = [(np.arange(len(errors)), Terms.constant(len(problem.bases), scaling.mean))]
    caps, learners, weights = list[Cap](), list[Learner](), list[Array]()
    place = np.searchsorted(folds.tested, folds.site[folds.held_out])
    for group, components in zip(groups, fits, strict=True):
        scores = np.hstack([one.stack.predicted for one in components])[place]
        held_out = _errors(problem, group, folds.held_out, scores, predicted)
        terms, lost = _pruned(problem, group, components, held_out)
        if lost > 1:
            caps.append(
                Cap(group.columns, f"a field of this size keeps {term_limit(group):,} terms; {SPLIT}")
            )
        # Held-out runs can miss a rare event, and the tails. The first shows in the residual on all runs, and
        # the second in the instability.
        at_runs = _at_all_runs(problem, terms, tasks)
        for k, (weight, learner) in ((k, pair) for k, one in enumerate(components) for pair in one.learners):
            at_runs[:, k] += weight * learner(problem.coordinates(problem.points))
            learners.append(learner)
            weights.append(np.zeros(len(errors)))
            weights[-1][group.columns] = weight * group.loadings[k] * scaling.spread[group.columns]
        residual = _errors(problem, group, slice(None), at_runs)
        squares = np.array([(one.stack.instability[0], one.expansion_error**2) for one in components])
        instability, expansion = np.sqrt(squares.T @ squared(group.loadings))
        errors[group.columns] = np.maximum(np.hypot(np.maximum(held_out, instability), expansion), residual)
        parts.append((group.columns, terms.times(group.loadings * scaling.spread[group.columns])))
    terms = Terms.side_by_side(parts, len(errors))
    for rows in batches(*terms.coefficients.shape):
        terms.coefficients[rows][np.abs(terms.coefficients[rows]) < scaling.rounding * scaling.spread / 2] = 0
    terms = terms.select().by_degree() if terms.coefficients.any() else terms.only([0])
    observed = values.view() if len(folds.held_out) == len(values) else values[folds.held_out]
    chaos = Chaos(problem.bases, terms, np.isrealobj(values))
    surrogate = Stacked(chaos, problem.coordinates, tuple(learners), np.array(weights)) if learners else chaos
    return Fitted(surrogate, Validation(observed, predicted, errors)), caps


def _errors(
    problem: Problem, group: Components, runs: Array | slice, scores: Array, predicted: Array | None = None
) -> Array:
    """Of each of a group's columns, given its `scores` at `runs`. Any `predicted` gains their values."""
    errors, values, scaling = [], problem.values, problem.scaling
    for part in batches(len(group.columns), len(values)):
        columns = group.columns[part]
        standard = (scores.real if np.isrealobj(values) else scores) @ group.loadings[:, part]
        errors.append(root_mean_square(standard - scaling.standard(values, columns)[runs]))
        if predicted is not None:
            predicted[:, columns] += standard * scaling.spread[columns]
    return np.concatenate(errors)


def _pruned(
    problem: Problem, group: Components, components: list[Component], held_out: Array
) -> tuple[Terms, float]:
    """The components' terms, without those that are negligible beside the error of every column.

    It also gives the squares that had no place, over the squared error.
    """
    parts = []
    for k, one in enumerate(components):
        terms = one.searched.mixed(problem.dictionary, one.stack.weights)
        parts.append((np.array([k]), terms.plus(one.added) if one.added else terms))
    terms = Terms.side_by_side(parts, len(components))
    share = np.linalg.norm([one.likely_error for one in components]) / (np.linalg.norm(held_out) + 1e-300)
    errors = np.clip(held_out * min(share, 1), problem.scaling.rounding[group.columns], 1)
    squares = np.zeros(len(terms.indices))
    for part in batches(len(errors), len(squares)):
        shares = terms.coefficients @ (group.loadings[:, part] / errors[part])
        squares = np.maximum(squares, squared(shares).max(axis=1))
    # With far more runs than terms, the error is noise, and the terms are known better than it suggests.
    loss = NEGLIGIBLE**2 * min(1, 10 * len(squares) / len(problem.values))
    return terms.pruned(squares, loss, term_limit(group)), float(np.sort(squares)[: -term_limit(group)].sum())


def term_limit(group: Components) -> int:
    return max(100, MOST_COEFFICIENTS // len(group.columns))


def _at_all_runs(problem: Problem, terms: Terms, tasks: Tasks) -> Array:
    runs = np.arange(len(problem.points))
    if len(runs) * len(terms.indices) < TASK_VALUES:
        return problem.bases.combine(problem.points, *terms)
    blocks = np.array_split(runs, block_count(len(runs)))
    return np.vstack(Tasks(tasks.schedule).map(_predict, (problem.bases, terms, problem.reader), blocks))


def _predict(shared: tuple[Product, Terms, Callable[[Array], Array]], runs: Array) -> Array:
    bases, terms, read = shared
    return bases.combine(read(runs), *terms)

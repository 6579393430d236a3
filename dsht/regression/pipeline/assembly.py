"""From the stacks of all components to one chaos, and the error of each column."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, root_mean_square, squared
from dsht.regression.pipeline.compression import Components
from dsht.regression.pipeline.problem import Component, Problem
from dsht.regression.search.dictionary import Sum
from dsht.surrogate import Chaos, Fitted, Terms, Validation

NEGLIGIBLE = 0.1  # of the error: what all pruned terms may come to together, which adds 0.5% to it
MOST_COEFFICIENTS = 2**24  # terms times columns


def assembled(problem: Problem, groups: list[Components], fits: list[list[Component]]) -> Fitted:
    """The terms and errors of all columns. Only here are components multiplied by their loadings."""
    values, folds, scaling = problem.values, problem.folds, problem.scaling
    errors, predicted = np.zeros(values.shape[1]), np.tile(scaling.mean, (len(folds.held_out), 1))
    parts = [(np.arange(len(errors)), Terms.constant(len(problem.bases), scaling.mean))]
    for group, components in zip(groups, fits, strict=True):
        scores = np.hstack([one.stack.predicted for one in components])[folds.site[folds.held_out]]
        held_out = _errors(problem, group, folds.held_out, scores, predicted)
        terms = _pruned(problem, group, components, held_out)
        if len(folds.first_run) > len(folds.searched):
            terms = _refitted(problem, group, terms, squared(scores - group.scores[folds.held_out]).mean())
        # Held-out runs can miss a rare event, and the tails. The first shows in the residual on all runs, and
        # the second in the instability.
        residual = _errors(problem, group, slice(None), problem.bases.combine(problem.points, *terms))
        squares = np.array([(one.stack.instability[0], one.expansion_error**2) for one in components])
        instability, expansion = np.sqrt(squares.T @ squared(group.loadings))
        errors[group.columns] = np.maximum(np.hypot(np.maximum(held_out, instability), expansion), residual)
        parts.append((group.columns, terms.times(group.loadings * scaling.spread[group.columns])))
    terms = Terms.side_by_side(parts, len(errors))
    for rows in batches(*terms.coefficients.shape):
        terms.coefficients[rows][np.abs(terms.coefficients[rows]) < scaling.rounding * scaling.spread / 2] = 0
    terms = terms.select().by_degree() if terms.coefficients.any() else terms.only([0])
    observed = values.view() if len(folds.held_out) == len(values) else values[folds.held_out]
    return Fitted(Chaos(problem.bases, terms, np.isrealobj(values)), Validation(observed, predicted, errors))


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


def _pruned(problem: Problem, group: Components, components: list[Component], held_out: Array) -> Terms:
    """The components' terms, without those that are negligible beside the error of every column."""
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
    return terms.pruned(squares, NEGLIGIBLE**2, term_limit(group))


def term_limit(group: Components) -> int:
    return max(100, MOST_COEFFICIENTS // len(group.columns))


def _refitted(problem: Problem, group: Components, terms: Terms, noise: float) -> Terms:
    """The same terms fitted to all runs, if the search could not read them all.

    A coefficient is expected to move by about its own size, which regularises those that the runs leave open.
    """
    dictionary, points = problem.dictionary, problem.points[problem.folds.first_run]
    chaos = Chaos(problem.bases, terms, np.isrealobj(problem.values))
    residual, own = problem.folds.averaged(group.scores) - chaos.predict(points), dictionary.sum_of(terms)
    gram, moments = np.zeros((len(own.terms),) * 2, dictionary.dtype), 0 * own.coefficients
    for runs in batches(len(points), max(len(own.terms), len(dictionary))):
        rows = dictionary.functions(dictionary.table(points[runs]), own.terms)
        gram += rows.conj() @ rows.T
        moments += rows.conj() @ residual[runs]
    scale = np.sqrt(squared(own.coefficients).mean(axis=1, keepdims=True) + noise / len(points))
    gram *= scale * scale.T
    gram[np.diag_indices_from(gram)] += noise + 1e-12 * gram.diagonal().real + 1e-300
    return terms.plus(dictionary.expansion(Sum(own.terms, scale * np.linalg.solve(gram, scale * moments))))

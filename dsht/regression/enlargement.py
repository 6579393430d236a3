"""Bases that are too small for a fit: default ones grow, and the others are named in a warning."""

from dataclasses import replace

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, squared
from dsht.basis.polynomials import resized
from dsht.design import Analysis, Tasks
from dsht.regression.pipeline.fit import Outcome, fit
from dsht.regression.pipeline.problem import Problem
from dsht.statistics.accuracy import EXACT
from dsht.surrogate import Fitted

# Of the squared error. With a jump, the highest quarter of the degrees holds a third of what lies beyond.
IN_USE = 0.15
WORTHWHILE = 0.9  # of the error, for some output; larger bases that leave more are the last


def enlarged_fit(
    problem: Problem, parts: list[slice], tasks: Tasks, analysis: Analysis
) -> tuple[Problem, Outcome]:
    """The fit, in default bases that are doubled for as long as their highest degrees are in use."""
    outcome = fit(problem, tasks, analysis)
    while True:
        is_full = at_top(problem, outcome.fitted, parts).any(axis=0)
        pairs = zip(problem.bases, is_full & ~is_cut_short(problem), strict=True)
        bases = Product(
            [resized(one, 2 * one.size) if full else one for one, full in pairs], problem.bases.copula
        )
        if all(one.size == old.size for one, old in zip(bases, problem.bases, strict=True)):
            return problem, outcome
        larger = replace(problem, bases=bases)
        trial = fit(larger, tasks, analysis)
        new, old = (np.log(one.fitted.errors + EXACT) for one in (trial, outcome))
        changes = np.array([(new - old)[columns].mean() for columns in parts])
        if changes.sum() < 0:
            problem, outcome = larger, trial
        if changes.sum() >= 0 or changes.min() > np.log(WORTHWHILE):
            return problem, outcome


def at_top(problem: Problem, fitted: Fitted, parts: list[slice]) -> Array:
    """`(parts, inputs)`: whether the highest degrees that the search had hold much, beside the error."""
    (indices, coefficients), errors = fitted.surrogate.latent.terms, fitted.errors
    is_top = np.abs(indices) > np.minimum(0.75 * _highest(problem), _highest(problem) - 2).clip(min=0)
    is_top &= ~np.array([basis.is_discrete for basis in problem.bases])
    terms, shares = np.flatnonzero(is_top.any(axis=1)), np.zeros((len(errors), len(problem.bases)))
    sizes = np.where((errors > EXACT) & (problem.scaling.spread > 0), errors * problem.scaling.spread, np.inf)
    for columns in batches(len(errors), len(terms)):
        shares[columns] = squared(coefficients[terms, columns] / sizes[columns]).T @ is_top[terms]
    return np.array([np.minimum(shares[columns], 1).mean(axis=0) > IN_USE for columns in parts])


def is_cut_short(problem: Problem) -> Array:
    """For each input, whether the search had only some of its functions."""
    ends = [max(-basis.first, basis.first + basis.size - 1) for basis in problem.bases]
    return np.asarray(_highest(problem) < ends)


def _highest(problem: Problem) -> Array:
    dictionary, highest = problem.dictionary, np.zeros(len(problem.bases), int)
    np.maximum.at(highest, dictionary.input[1:], np.abs(dictionary.entry[1:]))
    return highest

"""The fit of scattered runs: compress the outputs, make candidates on folds, stack them, and expand.

A source of candidates only has to say how its models did on the folds (see `Candidates`). The search comes
first. Gaussian processes cost more, so they are tried only on the components where it leaves room.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.design import Analysis, Tasks
from dsht.regression.folds import Folds
from dsht.regression.pipeline.assembly import assembled, term_limit
from dsht.regression.pipeline.caps import Cap, caps_met, process_cap
from dsht.regression.pipeline.compression import PILOT_RUNS, SHORT, Band, Components, Pilot, compress
from dsht.regression.pipeline.problem import Component, Problem, Searched
from dsht.regression.pipeline.processes import Mix, Offer, Processes
from dsht.regression.pipeline.reexpansion import SIZES
from dsht.regression.pipeline.searches import searched
from dsht.regression.pipeline.stacking import stack
from dsht.regression.pipeline.unexpanded import with_learners
from dsht.regression.search.gradient_rows import SiteGradients
from dsht.surrogate import Fitted, Terms

# By judgement.
GOOD_ENOUGH = 1e-4  # a smaller error is beyond a Gaussian process, whose equations lose half of the digits
LARGE_SHARE = 0.25  # of a field's error, which a component must hold to get Gaussian processes
WORTHWHILE = 0.97  # of the search's error; that of the stack with Gaussian processes must be less


class Outcome(NamedTuple):
    fitted: Fitted
    caps: list[Cap]
    unexpanded: Fitted | None = None  # if that is better. Unless it was asked for, it only shows the gain.


def fit(problem: Problem, tasks: Tasks, analysis: Analysis) -> Outcome:
    """With `quick`, the search is the only source of candidates."""
    folds, scaling, dictionary = problem.folds, problem.scaling, problem.dictionary
    tasks = tasks.given(problem.points, folds, dictionary.entry, dictionary.offered)
    few = problem.sites[:PILOT_RUNS]
    pilot = Pilot(dictionary, dictionary.table(few), folds.first_run[: len(few)], tasks)
    groups = compress(problem.values, scaling, problem.widths, pilot)
    bands = [_bands(problem, group) for group in groups]
    fits = [
        [one for band, found in zip(*both, strict=True) for one in _stacked(band, found, folds)]
        for both in zip(bands, searched(problem, bands, tasks), strict=True)
    ]
    free, unexpanded = dict[Component, Component](), None
    is_open = not analysis.quick and np.isrealobj(problem.values)
    if is_open and Processes.suit(problem.bases, len(problem.sites)) and (chosen := _with_room(groups, fits)):
        source = Processes(problem, tasks)
        offers = source.candidates([one.band for one, _ in chosen], [one.error for one, _ in chosen])
        _stack_with_processes(problem, source, chosen, offers)
        offered = {one: offer for (one, _), offer in zip(chosen, offers, strict=True)}
        free = with_learners(problem, source, offered, _scales(groups, fits), is_wanted=not analysis.expand)
    fitted, caps = assembled(problem, groups, fits, tasks)
    for group, components in zip(groups, fits, strict=True):
        caps += caps_met(problem, group, components, fitted.errors[group.columns])
    if free:
        fits = [[free.get(one, one) for one in components] for components in fits]
        unexpanded = assembled(problem, groups, fits, tasks)[0]
    return Outcome(fitted, caps, unexpanded)


def _bands(problem: Problem, group: Components) -> list[Band]:
    folds, scaling, gradients, trend = problem.folds, problem.scaling, None, None
    if problem.gradients:
        rows, values = problem.gradients
        gradients = SiteGradients.of(problem.bases, folds, problem.points, rows, group.of(values, scaling))
    if problem.coarse:
        table = group.of(problem.coarse.coefficients, scaling)
        is_real = np.isrealobj(problem.values) and problem.bases.dtype.kind != "c"
        trend = Terms(problem.coarse.indices, table.real if is_real else table)
    scores = folds.averaged(group.scores)
    whole = Band(scores, group.of(scaling.mean, scaling), 0, gradients, trend)
    return [whole.part(band, float(group.rounding[band].max())) for band in group.bands]


def _stacked(band: Band, found: Searched, folds: Folds) -> Iterator[Component]:
    """The components of a band share their weights."""
    shared = stack(found.candidates, band.scores, folds)
    by_fold = shared.held_out.sum(axis=1) + 1e-300
    typical = 0 if found.is_exact else min(1, np.median(by_fold) / by_fold.mean())  # one fold may be unlucky
    for k in range(band.scores.shape[1]):
        own = shared.component(k)
        likely = np.sqrt(typical * own.held_out.mean())
        yield Component(band.part(slice(k, k + 1), band.rounding), found.component(k), own, likely)


def _scales(groups: list[Components], fits: list[list[Component]]) -> dict[Component, float]:
    """The error in each component that would make its whole output's error 1, if all had as much."""
    pairs = zip(groups, fits, strict=True)
    return {one: np.sqrt(len(group.columns) / len(some)) for group, some in pairs for one in some}


def _with_room(groups: list[Components], fits: list[list[Component]]) -> list[tuple[Component, int]]:
    """The components that hold most of the error, each with the number of terms that it may get."""
    found = []
    for group, components in zip(groups, fits, strict=True):
        errors, width = np.array([one.error for one in components]), len(group.columns)
        bar = max(GOOD_ENOUGH * np.sqrt(width), LARGE_SHARE * float(np.linalg.norm(errors)))
        found += [
            (components[k], min(term_limit(group), SIZES[-1])) for k in np.flatnonzero(errors[:SHORT] > bar)
        ]
    return found


def _stack_with_processes(
    problem: Problem, source: Processes, chosen: list[tuple[Component, int]], offers: list[Offer]
) -> None:
    """Stacks each component again, and keeps that if it is better even after its expansion."""
    better, mixes = [], []
    for (component, most_terms), offer in zip(chosen, offers, strict=True):
        again, processes = offer.stacked(component, problem.folds), offer.learners
        weights, error = again.weights[len(component.searched.models) :], again.errors[0]
        if weights.any() and error < WORTHWHILE * component.error:
            # The folds' error may be far above that of the whole fit, and the leave-one-out error far below.
            likely = np.sqrt(error * min(error, *(one.left_out_error for one in processes)))
            weighted = [pair for pair in zip(weights, processes, strict=True) if pair[0]]
            better.append((component, again, likely))
            mixes.append(Mix(weighted, component.band.scores.std(), likely, most_terms))
    for (component, again, likely), mix, (terms, lost) in zip(
        better, mixes, source.expanded(mixes), strict=True
    ):
        weight = sum(weight for weight, _ in mix.weighted)
        component.cap = process_cap(
            problem, weight, again.errors[0], lost, len(terms.indices), mix.most_terms
        )
        if np.hypot(again.errors[0], lost) < component.error:
            component.stack, component.likely_error = again, np.hypot(likely, lost)
            component.added, component.expansion_error = terms, lost

"""From scattered runs to a surrogate and its warnings: the fit, and then its diagnosis."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.design import Analysis, Gradients, Tasks
from dsht.inputs import Inputs
from dsht.regression.diagnostics.caps import cap_warnings, with_caps
from dsht.regression.diagnostics.causes import Column, likely_cause, suspect_values
from dsht.regression.diagnostics.coverage import MOST_SITES, effects, over_distribution, regrouped
from dsht.regression.diagnostics.gradients import misfit_warnings, screened
from dsht.regression.diagnostics.identifiability import gaps
from dsht.regression.diagnostics.points import point_warnings
from dsht.regression.enlargement import enlarged_fit
from dsht.regression.folds import ENOUGH_HELD_OUT, Folds
from dsht.regression.pipeline.compression import MOST_NUMBERS
from dsht.regression.pipeline.fit import fit
from dsht.regression.pipeline.problem import Problem
from dsht.regression.pipeline.projection import projection
from dsht.statistics.accuracy import ACCURATE, USABLE, held_out_error, pooled_error, reported
from dsht.statistics.logarithm import exponentiated
from dsht.surrogate import Chaos, Fitted, Note, Outputs, Terms
from dsht.surrogate.base import logarithms
from dsht.surrogate.notes import about
from dsht.version import __version__

MOST_DIAGNOSED = 6  # outputs, the least accurate first
HELPFUL = 0.8  # of the error; `expand=False` is suggested if it leaves less


class Observations(NamedTuple):
    """Runs in the user's units."""

    inputs: Inputs
    outputs: Outputs
    points: Array
    values: Array  # (runs, outputs.width), all finite
    numbers: Array  # of the runs, for messages
    gradients: Gradients | None = None
    is_designed: bool = False  # `Scatter` drew all the points
    is_covering: bool = False  # it drew enough of them to cover the inputs' distribution
    stored: Callable[[Array], Array] | None = None  # gives tasks some rows of `points`, from the store
    held_out: int = ENOUGH_HELD_OUT


def analyse(
    runs: Observations,
    analysis: Analysis,
    seed: int,
    tasks: Tasks,
    coarse: Terms | None = None,
    offered: Array | None = None,
) -> tuple[Fitted, list[Note], Callable[[str], str]]:
    """The fit, its warnings, and advice by output. `coarse` is a cheaper model, on the scale of the fit."""
    inputs, outputs, points = runs.inputs, runs.outputs, runs.points
    is_log, gradients = analysis.is_log(outputs), runs.gradients
    values = logarithms(runs.values, is_log)
    notes = about((), point_warnings(inputs, points, designed=runs.is_designed or runs.is_covering))
    if gradients:
        gradients = Gradients(
            gradients.rows, gradients.values / np.where(is_log, runs.values[gradients.rows], 1)[:, None]
        )
        gradients, faults = screened(inputs, outputs, points, values, gradients)
        notes += faults
    tasks = tasks.given(__version__, repr(inputs.describe()))
    problem = Problem(
        inputs.bases,
        points,
        values,
        Folds.of(inputs.bases, points, seed, held_out=runs.held_out),
        outputs.widths,
        gradients,
        coarse,
        offered,
        runs.stored,
    )
    parts, reasons = [columns for _, columns in reported(outputs)], list[tuple[slice, str]]()
    problem, (fitted, caps, unexpanded) = enlarged_fit(problem, parts, tasks, analysis)
    if not runs.is_designed:
        parts = parts if len(parts) <= MOST_NUMBERS else [slice(None)]
        sites, sizes = points[problem.folds.first_run[:MOST_SITES]], effects(fitted, parts)
        varying = np.flatnonzero([basis.size > 1 for basis in inputs.bases])
        found = gaps(inputs.bases, sites, varying[np.argsort(-sizes[varying], kind="stable")])
        if not any(found) and (
            folds := regrouped(points, seed, problem.folds, fitted.surrogate.latent, sizes > 1)
        ):
            problem = replace(problem, folds=folds)
            fitted, caps, unexpanded = fit(problem, tasks, analysis)
    if gradients:
        notes += misfit_warnings(inputs, outputs, points, values, gradients, fitted)
    suspects, remedies = _causes(runs, problem, fitted, is_log)
    kept, errors = None if analysis.expand else unexpanded, fitted.errors
    suspects += [] if kept else cap_warnings(inputs.names, outputs, problem, fitted, caps)
    remedies = with_caps(remedies, inputs.names, outputs, problem, fitted, analysis.quick)
    if unexpanded and analysis.expand:
        remedies |= _where_better(outputs, unexpanded, fitted)
    if not runs.is_designed:
        validation, reasons = over_distribution(inputs, sites, fitted, parts, found)
        fitted = Fitted(_projected(problem, fitted.surrogate.latent, validation.errors > USABLE), validation)
    for columns, reason in reasons:
        names = outputs.names_in(columns)
        suspects.append(Note(reason, names))
        spread = "add runs that are spread over the inputs' whole distribution"
        remedies |= {one.name: spread for name in names for one, _ in reported(outputs.only(name))}
    if kept:  # what the runs' layout adds to the error is the same for it
        whole = np.sqrt(kept.errors**2 + np.maximum(fitted.errors**2 - errors**2, 0))
        fitted = kept._replace(
            validation=kept.validation.at_least(whole).unknown_in(fitted.validation.is_unknown)
        )
    fitted = exponentiated(fitted, outputs, is_log, points)
    more = _more_runs(runs)
    return fitted, [*notes, *suspects], lambda name: remedies.get(name, more)


def _where_better(outputs: Outputs, unexpanded: Fitted, fitted: Fitted) -> dict[str, str]:
    return {
        output.name: f"on the same folds, a surrogate that is no polynomial has about {error:.2g}; keep that "
        "with expand=False (`expand` in [analysis]; `dsht fit --no-expand`)"
        for output, part in reported(outputs)
        if (error := pooled_error(unexpanded.select(part))) < HELPFUL * pooled_error(fitted.select(part))
    }


def _more_runs(runs: Observations) -> str:
    return "raise runs" if runs.is_designed else "add more runs"


def _causes(
    runs: Observations, problem: Problem, fitted: Fitted, is_log: Array
) -> tuple[list[Note], dict[str, str]]:
    """Warnings on values that look wrong, and advice for the least accurate outputs by their names."""
    notes, remedies = [], {}
    weakest = {output.name: _weakest(fitted, columns) for output, columns in reported(runs.outputs)}
    for name in sorted(weakest, key=lambda name: -weakest[name][0])[:MOST_DIAGNOSED]:
        error, held_out, k = weakest[name]
        own = fitted.select(slice(k, k + 1))
        column = Column(runs.points, problem.values[:, k], runs.values[:, k], is_log[k], problem.folds, own)
        if error > ACCURATE and (
            text := suspect_values(column, name, runs.inputs, runs.numbers, designed=runs.is_designed)
        ):
            notes.append(Note(text, runs.outputs.names_in(slice(k, k + 1))))
            remedies[name] = "first check the values that the other warning names"
        elif error > USABLE:
            remedies[name] = likely_cause(column, held_out, _more_runs(runs))
    return notes, remedies


def _weakest(fitted: Fitted, columns: slice) -> tuple[float, float, int]:
    """An output's error, the same on its held-out runs alone, and the column that adds most to it."""
    own = fitted.select(columns)
    worst = int(np.argmax(own.errors * own.validation.std))
    return pooled_error(own), held_out_error(own), columns.start + worst


def _projected(problem: Problem, chaos: Chaos, is_poor: Array) -> Chaos:
    """On a Gauss grid, the columns that no regression fits get their spectral projection."""
    poor, others = np.flatnonzero(is_poor), np.flatnonzero(~is_poor)
    if not len(poor) or not (terms := projection(problem.bases, problem.points, problem.values[:, poor])):
        return chaos
    parts = [(poor, terms), (others, chaos.terms.select(others))]
    return replace(chaos, scores=Terms.side_by_side(parts, chaos.width).select().by_degree())

"""From scattered runs to an expansion and its warnings. Tables and campaigns both go through here."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.design import FEWEST_RUNS, Analysis, Gradients
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.regression.diagnostics.causes import Column, likely_cause, suspect_values
from dsht.regression.diagnostics.extrapolation import away_from_runs, between_levels
from dsht.regression.diagnostics.gradients import misfit_warnings, screened
from dsht.regression.diagnostics.identifiability import Gaps, gaps
from dsht.regression.diagnostics.points import point_warnings
from dsht.regression.folds import Folds, alike
from dsht.regression.pipeline.compression import MOST_ALONE
from dsht.regression.pipeline.fit import Map, fit_terms
from dsht.regression.pipeline.projection import projected
from dsht.regression.pipeline.stages import with_first_stages
from dsht.regression.search.trend import on_residual
from dsht.statistics.accuracy import ACCURATE, USABLE, held_out_std, pooled_error, reported
from dsht.surrogate.outputs import Outputs
from dsht.surrogate.record import Fitted

UNKNOWN = 1.0  # the error where the runs cannot tell: that of guessing the mean
MOST_DIAGNOSED = 6  # outputs, the least accurate first
MOST_SITES = 2000  # longer tables are sampled, to test their design
RUNS_PER_TERM = 5  # by judgement: with more distinct runs than this, a fit cannot interpolate them


def analyse(
    inputs: Inputs,
    outputs: Outputs,
    points: Array,
    values: Array,
    *,
    analysis: Analysis,
    seed: int,
    numbers: Array,
    designed: bool,
    filled: bool = False,
    map: Map,
    gradients: Gradients | None = None,
) -> tuple[Fitted, list[str], str]:
    """The fit of finite `values` `(runs, outputs.width)`, warnings on the runs, and a remedy for errors.

    `numbers` are the rows' run numbers, for messages. `designed` says that `Scatter` drew all the points,
    and `filled` that it drew enough of them to cover the inputs' distribution.
    """
    bases, more = inputs.bases, "raise runs" if designed else "add more runs"
    judged = {output.name: columns for output, columns in reported(outputs)}
    parts = list(judged.values()) if len(judged) <= MOST_ALONE else [slice(None)]
    folds, faults = Folds.of(bases, points, seed), list[str]()
    if gradients:
        gradients, faults = screened(inputs, outputs, points, values, gradients)
    search = partial(
        fit_terms,
        bases,
        points,
        values,
        widths=outputs.widths,
        map=map,
        gradients=gradients,
        coarse=analysis.coarse,
    )
    fitted = search(folds=folds)
    notes = point_warnings(inputs, points, designed=designed or filled) + faults

    if not designed:
        sites, effects = points[folds.first_run[:MOST_SITES]], _effects(fitted, parts)
        varying = np.flatnonzero([basis.size > 1 for basis in bases])
        found = gaps(bases, sites, varying[np.argsort(-effects[varying], kind="stable")])
        if not any(found) and (regrouped := _regrouped(bases, points, seed, folds, fitted, effects > 1)):
            folds = regrouped
            fitted = search(folds=folds)

    if not analysis.quick and (designed or not any(found)):
        improve = partial(with_first_stages, bases, points, folds=folds, widths=outputs.widths, map=map)
        if analysis.coarse:
            fitted = on_residual(bases, points, values, folds.held_out, fitted, analysis.coarse, improve)
        fitted = improve(values, fitted, gradients=gradients)

    if gradients:
        notes += misfit_warnings(inputs, outputs, points, values, gradients, fitted)
    remedies, weakest = {}, {name: _weakest(fitted, columns) for name, columns in judged.items()}
    for name in sorted(weakest, key=lambda name: -weakest[name][0])[:MOST_DIAGNOSED]:
        error, k = weakest[name]
        column = Column(bases, points, values[:, k], folds, fitted.select(slice(k, k + 1)))
        if error > ACCURATE and (note := suspect_values(column, name, numbers, designed=designed)):
            notes.append(note)
            remedies[name] = "first check the values that the other warning names"
        elif error > USABLE:
            remedies[name] = likely_cause(column, more)

    if not designed:
        errors, note = _over_distribution(inputs, sites, fitted, parts, found)
        fitted = projected(
            bases, points, values, replace(fitted, errors=errors), np.flatnonzero(errors > USABLE)
        )
        if note:
            notes.append(note)
            remedies = {"": "add runs that are spread over the inputs' whole distribution"}
    return fitted, notes, _one_remedy(remedies) or more


def _shares(fitted: Fitted) -> tuple[Array, Array]:
    """The terms that vary, and their shares of the variance of the runs, or of the surrogate if more."""
    terms = fitted.indices.any(axis=1)
    sizes, std = fitted.coefficients[terms], held_out_std(fitted)
    peak = max(np.abs(sizes).max(initial=0), std.max()) or 1
    squares = row_squares(sizes / peak)
    return fitted.indices[terms], squares / (max(squares.sum(), row_squares(std / peak)) or 1)


def _effects(fitted: Fitted, parts: list[slice]) -> Array:
    """For each input, its largest total Sobol index in any output, over that output's squared error."""
    effects = np.zeros(fitted.indices.shape[1])
    for own in map(fitted.select, parts):
        indices, shares = _shares(own)
        effects = np.maximum(
            effects, shares @ (indices != 0) / np.clip(pooled_error(own), ACCURATE, USABLE) ** 2
        )
    return effects


def _regrouped(
    bases: Product, points: Array, seed: int, folds: Folds, fitted: Fitted, effective: Array
) -> Folds | None:
    """Other folds, if runs that differ only in inputs without effect have predicted each other.

    That matters only if the effective inputs come in few combinations for the number of terms.
    """
    if all(basis.is_discrete for basis, counts in zip(bases, effective, strict=True) if counts):
        return None
    sites = folds.first_run[:MOST_SITES]
    combinations = len(alike(points[np.ix_(sites, effective)])[0])
    if not FEWEST_RUNS <= combinations <= min(len(sites) / 2, RUNS_PER_TERM * len(fitted.indices)):
        return None
    with suppress(ValueError):  # they may differ in their last digits only
        return Folds.of(bases, points, seed, effective)
    return None


def _weakest(fitted: Fitted, columns: slice) -> tuple[float, int]:
    """An output's error, and the column that adds most to it."""
    if columns.stop - columns.start == 1:
        return float(fitted.errors[columns.start]), columns.start
    own = fitted.select(columns)
    return pooled_error(own), columns.start + int(np.argmax(own.errors * held_out_std(own)))


def _one_remedy(remedies: dict[str, str]) -> str:
    distinct = list(dict.fromkeys(remedies.values()))
    if len(distinct) == 1:
        return distinct[0]
    return "; ".join(
        f"for {listing(name for name in remedies if remedies[name] == remedy)}, {remedy}"
        for remedy in distinct
    )


def _over_distribution(
    inputs: Inputs, sites: Array, fitted: Fitted, parts: list[slice], found: Gaps
) -> tuple[Array, str]:
    """Errors that hold under the inputs' distribution, and a warning if the `sites` cannot tell."""
    bases, errors = inputs.bases, np.maximum(fitted.errors, UNKNOWN * any(found))
    coarse, unexplored = set(found.alone), set[int]()
    for columns in [] if any(found) else parts:
        own = fitted.select(columns)
        indices, shares = _shares(own)
        error = pooled_error(own)
        for blamed, unseen in (
            (coarse, between_levels(bases, sites, indices, shares)),
            (unexplored, away_from_runs(bases, sites, indices, shares, error)),
        ):
            if unseen.error > max(USABLE, error):
                blamed.update(unseen.inputs)
                errors[columns] = np.maximum(errors[columns], UNKNOWN)
            elif unseen.error > error:
                errors[columns] = np.maximum(errors[columns], unseen.error)

    reasons = [_coverage(inputs, sites, sorted(coarse))] if coarse else []
    if found.together:
        reasons.append(
            f"the runs cannot tell the effects of {_named(inputs, found.together)} apart, since these do not "
            "vary independently, or only in a few combinations; add runs that vary all of them at random"
        )
    elif unexplored and not coarse:
        reasons.append(
            f"the runs cannot tell how {_named(inputs, sorted(unexplored))} act away from them, since they "
            "hold few or clustered values of these; add runs at new values from the inputs' distributions"
        )
    return errors, ". Also, ".join(reasons) + bool(reasons) * (
        f". A model can match every run and be far off elsewhere, so `error` is set to at least {UNKNOWN:g}. "
        "To have the gaps filled, `dsht add` these runs to a campaign of more runs, and `dsht run` it"
    )


def _coverage(inputs: Inputs, sites: Array, columns: list[int]) -> str:
    """What is wrong with the values of single inputs."""
    spans = []
    for j in columns:
        levels = np.unique(sites[:, j])
        span = f"{len(levels):,} values from {levels[0]:.4g} to {levels[-1]:.4g}"
        spans.append(f"{inputs.names[j]!r} ({span if len(levels) > 1 else 'one value'})")
    return (
        f"the runs cannot tell what happens between or beyond their values of {listing(spans)}; add runs at "
        "other values, drawn from the inputs' distributions, or declare the only values that can occur"
    )


def _named(inputs: Inputs, columns: list[int]) -> str:
    return listing((repr(inputs.names[j]) for j in columns), 12)

"""Whether a table's runs cover the inputs' distribution, and what its error is where they do not.

Folds measure the error where the runs are, while moments and indices are for the whole distribution.
"""

from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import distinct_rows, row_squares
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.regression.diagnostics.gradients import FEWEST_RUNS
from dsht.regression.diagnostics.identifiability import Gaps
from dsht.regression.folds import Folds
from dsht.statistics.accuracy import ACCURATE, USABLE, pooled_error
from dsht.surrogate import Chaos, Fitted, Validation
from dsht.surrogate.posterior import Posterior
from dsht.surrogate.validation import UNKNOWN

MOST_SITES = 2000  # longer tables are sampled, to test their design
MOST_POSTERIOR_RUNS = 1000
RUNS_PER_TERM = 5  # by judgement: with more distinct runs than this, a fit cannot interpolate them
# Set on the development part of `workflows/benchmarks/honesty.py`.
MARGIN = 2  # times the error that random runs would leave, from which the design is the cause


class Extrapolation(NamedTuple):
    """An error that cross-validation does not show, as a share of the standard deviation."""

    error: float
    inputs: list[int]  # the positions of those that most of it depends on

    @classmethod
    def of(cls, square: float, by_input: Array) -> "Extrapolation":
        return cls(float(np.sqrt(square)), np.flatnonzero(by_input > 0.1 * by_input.max()).tolist())


def effects(fitted: Fitted, parts: list[slice]) -> Array:
    """For each input, its largest total Sobol index in any output, over that output's squared error."""
    found = np.zeros(len(fitted.surrogate.latent.bases))
    for own in map(fitted.select, parts):
        indices, shares = _shares(own)
        found = np.maximum(found, shares @ (indices != 0) / np.clip(pooled_error(own), ACCURATE, USABLE) ** 2)
    return found


def regrouped(points: Array, seed: int, folds: Folds, chaos: Chaos, effective: Array) -> Folds | None:
    """Other folds, if runs that differ only in inputs without effect have predicted each other.

    That matters only if the effective inputs come in few combinations for the number of terms.
    """
    if all(basis.is_discrete for basis in compress(chaos.bases, effective)):
        return None
    sites = folds.first_run[:MOST_SITES]
    combinations = len(distinct_rows(points[np.ix_(sites, effective)])[0])
    if not FEWEST_RUNS <= combinations <= min(len(sites) / 2, RUNS_PER_TERM * len(chaos.terms.indices)):
        return None
    with suppress(ValueError):  # they may differ in their last digits only
        return Folds.of(chaos.bases, points, seed, effective)
    return None


def over_distribution(
    inputs: Inputs, sites: Array, fitted: Fitted, parts: list[slice], found: Gaps
) -> tuple[Validation, list[tuple[slice, str]]]:
    """Errors that hold under the inputs' distribution, and the reasons why the `sites` cannot tell some."""
    errors, is_unknown = np.zeros(len(fitted.errors)), np.full(len(fitted.errors), any(found))
    reasons = [(slice(None), _reason(inputs, sites, found, []))] if any(found) else []
    for columns in [] if any(found) else parts:
        own = fitted.select(columns)
        (indices, shares), error = _shares(own), pooled_error(own)
        both = (
            _between_levels(inputs.bases, sites, indices, shares),
            _away_from_runs(inputs.bases, sites, indices, shares, error),
        )
        few_levels, unexplored = (one.inputs if one.error > max(USABLE, error) else [] for one in both)
        if few_levels or unexplored:
            is_unknown[columns] = True
            reasons.append((columns, _reason(inputs, sites, Gaps(few_levels, []), unexplored)))
        elif (expected := max(one.error for one in both)) > error:
            errors[columns] = expected
    return fitted.validation.at_least(errors).unknown_in(is_unknown), reasons


def _shares(fitted: Fitted) -> tuple[Array, Array]:
    """The terms that vary, and their shares of the variance of the runs, or of the surrogate if more."""
    (indices, sizes), std = fitted.surrogate.latent.terms.varying, fitted.validation.std
    peak = max(np.abs(sizes).max(initial=0), std.max()) or 1
    squares = row_squares(sizes / peak)
    return indices, squares / (max(squares.sum(), row_squares(std / peak)) or 1)


def _between_levels(bases: Product, points: Array, indices: Array, shares: Array) -> Extrapolation:
    """On k values of an input, degrees from k on look like lower ones. The last two stand for their size."""
    tails = np.zeros(len(bases))
    for j in np.flatnonzero(indices.any(axis=0)).tolist():
        levels = len(np.unique(points[:, j]))
        if levels <= len(points) / 2 and not bases[j].is_discrete:
            highest = (levels - 1) // 2 if bases.is_fourier[j] else levels - 2
            tails[j] = shares[np.abs(indices[:, j]) >= max(highest, 1)].sum()
    return Extrapolation.of(tails.sum(), tails)


def _away_from_runs(
    bases: Product, points: Array, indices: Array, shares: Array, error: float
) -> Extrapolation:
    """The error that the posterior expects, if random runs would do far better.

    That weighs each small singular value of the sampled terms by the likely size of those terms.
    """
    if not shares.any():
        return Extrapolation(0, [])
    points, rng = points[:MOST_POSTERIOR_RUNS], np.random.default_rng(0)
    posterior = Posterior(bases, indices, shares, points, error**2)
    variances = posterior.coefficient_variances
    randoms = (Posterior(bases, indices, shares, bases.draw(rng, len(points)), error**2) for _ in range(4))
    if variances.sum() <= error**2 or any(
        variances.sum() < MARGIN**2 * random.coefficient_variances.sum() for random in randoms
    ):
        return Extrapolation(0, [])
    return Extrapolation.of(variances.sum(), variances @ (posterior.indices != 0))


def _reason(inputs: Inputs, sites: Array, found: Gaps, unexplored: list[int]) -> str:
    def named(columns: list[int]) -> str:
        return listing((repr(inputs.names[j]) for j in columns), 12)

    def values_of(j: int) -> str:
        levels = np.unique(sites[:, j])
        span = f"{len(levels):,} values from {levels[0]:.4g} to {levels[-1]:.4g}"
        return f"{inputs.names[j]!r} ({span if len(levels) > 1 else 'one value'})"

    reasons = []
    if found.alone:
        reasons.append(
            f"the runs cannot tell what happens between or beyond their values of "
            f"{listing(map(values_of, found.alone))}; add runs at other values, drawn from the inputs' "
            "distributions, or declare the only values that can occur"
        )
    if found.together:
        reasons.append(
            f"the runs cannot tell the effects of {named(found.together)} apart, since these do not vary "
            "independently, or only in a few combinations; add runs that vary all of them at random"
        )
    if not reasons:
        reasons.append(
            f"the runs cannot tell how {named(unexplored)} act away from them, since they hold few or "
            "clustered values of these; add runs at new values from the inputs' distributions"
        )
    return (
        f"{'. Also, '.join(reasons)}. A model can match every run and be far off elsewhere, so `error` is "
        f"set to at least {UNKNOWN:g}. To have the gaps filled, `dsht add` these runs to a campaign of more "
        "runs, and `dsht run` it"
    )

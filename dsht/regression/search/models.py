"""One search gives several candidate models. Stacking (Breiman, 1996) mixes them by their held-out errors."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import largest, row_squares, squared
from dsht.basis.product import batches
from dsht.regression.pipeline.reexpansion import weighted_points
from dsht.regression.search.dictionary import Dictionary, Sample, Sum, aligned
from dsht.regression.search.gradient_rows import GradientSample, Slopes
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import FIRST_SIZE, Selection, best, low_degree, pursue, refitted, select
from dsht.regression.search.sparse_bayes import Fit, bayesian_fits
from dsht.regression.search.trend import corrected

SELECTING_RUNS = 1500  # picking terms one by one is slow, and more runs would hardly change the picks
RUNS_PER_TERM = 40  # from which needless terms cost about 1% of the noise, so that shrinking them is no use
# Hand-set; docs/method.md says how much each matters.
EARLY, LATE = 6, 12  # steps of sparse Bayesian learning; the early fit is the smoother one
WEAK_PRIOR, STRONG_PRIOR = 0.3, 3  # the prior's weight in the free and in the guided selection
INSTABILITY_WEIGHT = 0.7  # beside a model's held-out error, in stacking
PROBES = 3000  # points of correlated inputs, at which two sums are compared
GRADIENT_MODELS = 4  # that `gradient_search` gives
LEAST_WEIGHT = 0.05  # of the largest; a model with less is not worth the terms that it brings


class Task(NamedTuple):
    """A search for the terms of `values` `(sites, columns)`, without the sites that are `held_out`."""

    values: Array
    rounding: float
    held_out: Array
    slopes: Slopes | None = None
    trend: Sum | None = None  # of a coarse model, for the same columns


class Trial(NamedTuple):
    """One search, and what each of its models predicts for the sites that it did not see."""

    models: list[Sum]
    sites: Array
    predicted: Array  # (models, sites, columns)

    @property
    def is_exact(self) -> bool:
        return len(self.models) == 1


class Stacked(NamedTuple):
    found: Sum  # from all sites
    predicted: Array  # (sites, columns), where they were held out
    instability: Array  # (columns,): the mean squared distance of the folds' sums from `found`
    error_ratio: float  # how far the error of `found` may be below the held-out one, as a ratio


def run_search(shared: tuple[Dictionary, Array], task: Task) -> Trial:
    """One task, given the dictionary and its table at all searched sites."""
    dictionary, table = shared
    scale = np.sqrt(squared(task.values).mean()) or 1.0
    kind = np.result_type(dictionary.dtype, task.values)
    sample = Sample.of(dictionary, table, task.values / scale, task.rounding / scale)
    models = search(sample.part(~task.held_out))
    if task.slopes is not None and len(models) > 1:
        sites, points, values = (part[~task.held_out[task.slopes.sites]] for part in task.slopes)
        rows, slopes = np.cumsum(~task.held_out)[sites] - 1, Slopes(sites, points, values / scale)
        if len(rows):
            more = gradient_search(GradientSample.beside(sample.part(~task.held_out), rows, slopes))
            models = more if len(more) == 1 else models + more
        else:  # the only gradients are held out
            models += models[-GRADIENT_MODELS:]
    if task.trend and len(models) > 1:
        terms = np.ascontiguousarray(task.trend.coefficients / scale, kind).view(dictionary.dtype)
        more = corrected(sample.part(~task.held_out), Sum(task.trend.terms, terms), search)
        models = more if len(more) == 1 else models + more
    unseen = sample.part(task.held_out)

    def restored(array: Array) -> Array:
        return np.ascontiguousarray(scale * array, dictionary.dtype).view(kind)

    return Trial(
        [Sum(found.terms, restored(found.coefficients)) for found in models],
        np.flatnonzero(task.held_out),
        np.array([restored(unseen.predict(found)) for found in models]),
    )


def search(sample: Sample, prior: CoefficientPrior | None = None) -> list[Sum]:
    """The constant, a low degree, selections and Bayesian fits; or else one exact fit."""
    constant, prior = sample.constant(), prior or CoefficientPrior(sample.dictionary)
    few = sample.part(slice(SELECTING_RUNS))
    low = refitted(sample, low_degree(few))
    if low.exact or len(sample.dictionary) == 1:
        return [low.found]
    # One selection is nearly free of the prior, and one keeps to low degrees.
    free = pursue(few, prior, constant, FIRST_SIZE, prior_weight=WEAK_PRIOR, far=True)
    low_terms = select(
        few, prior, sample.dictionary.lowest(2 * len(few)), min(len(few) // 2 + 1, 60), prior_weight=1
    )
    plain = refitted(sample, best(free.strict, low_terms.strict))
    if plain.exact:
        return [plain.found]

    # If few terms leave only noise in many runs, the Bayesian fit would be slow and find nothing.
    simple = best(low, plain)
    if (
        len(sample) > max(SELECTING_RUNS, RUNS_PER_TERM * len(simple.found.terms))
        and sample.values.shape[1] == 1
    ):
        children = Children.near(sample, simple.found.terms)
        if children.see_only_noise(simple.residual, prior):
            return [constant, low.found, plain.found, *[simple.found] * 4]

    steps = list(islice(bayesian_fits(sample, prior, low), LATE))
    early, late = steps[EARLY - 1].found, steps[LATE - 1].found
    loose, strict = _guided(few, prior, steps[LATE - 1])
    guided = refitted(sample, loose)
    if guided.exact:
        return [guided.found]
    return [constant, low.found, plain.found, refitted(sample, strict).found, early, late, guided.found]


def _guided(sample: Sample, prior: CoefficientPrior, fit: Fit) -> tuple[Selection, Selection]:
    """The Bayesian fit stalls near seven digits and has no zeros. A selection by its prior fixes both."""
    size = round(0.7 * fit.effective) + 8
    leading = np.union1d(0, largest(row_squares(fit.found.coefficients), 2 * size))
    start = Sum(fit.found.terms[leading], fit.found.coefficients[leading])
    return pursue(sample, prior, start, size, prior_weight=STRONG_PRIOR, far=False)


def gradient_search(sample: GradientSample) -> list[Sum]:
    """Selections and Bayesian fits on values and gradients together; or else one exact fit."""
    prior = CoefficientPrior(sample.dictionary)
    free = pursue(sample, prior, sample.constant(), FIRST_SIZE, prior_weight=WEAK_PRIOR, far=True).strict
    if _is_confirmed(sample, free):
        return [free.found]
    steps = list(islice(bayesian_fits(sample, prior, free._replace(error=max(free.error, 1e-3))), LATE))
    guided = _guided(steps[-1].sample, prior, steps[-1])[0]
    if _is_confirmed(sample, guided):
        return [guided.found]
    return [free.found, steps[EARLY - 1].found, steps[-1].found, guided.found]


def _is_confirmed(sample: Sample, selection: Selection) -> bool:
    """Whether a fit is exact, and would be without any one row.

    Counting rows is not enough: the derivatives by an input without effect confirm nothing about the others.
    """
    if not selection.exact:
        return False
    return bool(row_squares(np.linalg.qr(sample.functions(selection.found.terms).T)[0]).max() < 1 - 1e-9)


def stack(dictionary: Dictionary, values: Array, folds: list[Trial], whole: Trial) -> Stacked:
    """A fold is predicted with weights from the other folds, so that even this last choice is held out."""
    terms = dictionary.distinct(*(found.terms for trial in [whole, *folds] for found in trial.models))
    final = aligned(dictionary, whole.models, terms)
    losses, orthonormal = {}, _orthonormal(dictionary, terms)
    for k, fold in enumerate(folds):
        if not fold.is_exact:
            miss = _factor(fold.predicted - values[fold.sites]) / np.sqrt(len(fold.sites))
            # A polynomial can fit every run and be far off where there is none. Held-out runs rarely see
            # that, but the coefficients of two searches show their distance under the whole distribution.
            instability = _factor(orthonormal(aligned(dictionary, fold.models, terms) - final))
            losses[k] = np.vstack([miss, INSTABILITY_WEIGHT * instability])
    weights = _weights(whole, list(losses.values()))
    coefficients = np.tensordot(weights, final, 1)
    predicted, errors, instabilities = np.zeros(values.shape, final.dtype), [], []
    for k, fold in enumerate(folds):
        # A single fold has 1,000 runs or more, too many for seven weights to overfit.
        others = [loss for other, loss in losses.items() if other != k or len(folds) == 1]
        own = _weights(fold, others)
        predicted[fold.sites] = np.tensordot(own, fold.predicted, 1)
        mix = np.tensordot(own, aligned(dictionary, fold.models, terms), 1)
        instabilities.append(squared(orthonormal(mix - coefficients)).sum(axis=0))
        errors.append(squared(predicted[fold.sites] - values[fold.sites]).mean() + 1e-300)
    error_ratio = 0 if whole.is_exact else np.sqrt(min(1, np.median(errors) / np.mean(errors)))
    return Stacked(Sum(terms, coefficients), predicted, np.mean(instabilities, axis=0), error_ratio)


def _orthonormal(dictionary: Dictionary, terms: Array) -> Callable[[Array], Array]:
    """A map of coefficients `(..., terms, columns)` to numbers whose norm is the RMS of their sum."""
    if not dictionary.bases.copula:
        return lambda coefficients: coefficients
    points, weights = weighted_points(dictionary.bases, np.random.default_rng(0), PROBES)
    parts = (dictionary.table(points[rows]) for rows in batches(PROBES, len(dictionary)))
    values = np.hstack([dictionary.functions(table, terms) for table in parts]) * np.sqrt(weights / PROBES)
    return lambda coefficients: values.T @ coefficients


def _factor(errors: Array) -> Array:
    """A small real matrix R for which |R·w| is the norm of the models' `errors` mixed by w."""
    flat = np.ascontiguousarray(errors.reshape(len(errors), -1)).view(float)
    return np.asarray(np.linalg.qr(flat.T, mode="r"))


def _weights(trial: Trial, losses: list[Array]) -> Array:
    if trial.is_exact or not losses:  # where other searches were exact, the last selection comes closest
        return np.eye(len(trial.models))[-1]
    return stacking_weights(np.vstack(losses))


def stacking_weights(loss: Array) -> Array:
    """The weights, none negative and adding up to 1, that make |loss·w| least."""
    from scipy.optimize import nnls

    sizes = np.linalg.norm(loss, axis=0) + 1e-150
    shares = sizes.min() / sizes
    # Non-negative least squares with a last row for the sum finds the right weights, up to a common factor.
    system = np.vstack([loss / sizes, shares])
    weights = shares * nnls(system, np.append(np.zeros(len(loss)), 1), maxiter=500)[0]
    weights[weights < LEAST_WEIGHT * weights.max()] = 0
    return weights / weights.sum()

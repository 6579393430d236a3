"""One search gives several models, since no single one suits every output. Stacking mixes them later."""

from itertools import islice

import numpy as np

from dsht.basis.linalg import largest, row_squares
from dsht.regression.search.dictionary import Sum, TrainingSet
from dsht.regression.search.gradient_rows import WithGradients
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import FIRST_SIZE, Cuts, Selection, best, low_degree, pursue, refitted
from dsht.regression.search.sparse_bayes import BayesianFit, bayesian_fits

SELECTING_RUNS = 1500  # picking terms one by one is slow, and more runs would hardly change the picks
RUNS_PER_TERM = 40  # from which needless terms cost about 1% of the noise, so that shrinking them is no use
# Set by hand on the first two seeds of `workflows/benchmarks/scatter_accuracy.py`.
EARLY, LATE = 6, 12  # steps of sparse Bayesian learning; the early fit is smoother in unbounded tails
WEAK_PRIOR, STRONG_PRIOR = 0.3, 3  # the prior's weight in the free and in the guided selection
GRADIENT_MODELS = 4  # that `gradient_search` gives


def search(sample: TrainingSet, prior: CoefficientPrior | None = None) -> list[Sum]:
    """The constant, a low degree, selections and Bayesian fits; or else one exact fit."""
    constant, prior = sample.constant(), prior or CoefficientPrior(sample.dictionary)
    few = sample.part(slice(SELECTING_RUNS))
    low = refitted(sample, low_degree(few))
    if low.exact or len(sample.dictionary) == 1:
        return [low.found]
    free = free_selection(few, prior)
    plain = refitted(sample, free.strict)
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
            return [constant, low.found, plain.found, *[simple.found] * 3]

    steps = list(islice(bayesian_fits(sample, prior, low), LATE))
    early, late = steps[EARLY - 1].found, steps[LATE - 1].found
    guided = refitted(sample, _guided(few, prior, steps[LATE - 1]))
    if guided.exact:
        return [guided.found]
    return [constant, low.found, plain.found, early, late, guided.found]


def free_selection(sample: TrainingSet, prior: CoefficientPrior) -> Cuts:
    """One that the prior hardly guides, which finds a few isolated terms."""
    return pursue(sample, prior, sample.constant(), FIRST_SIZE, prior_weight=WEAK_PRIOR, far=True)


def _guided(sample: TrainingSet, prior: CoefficientPrior, fit: BayesianFit) -> Selection:
    """The Bayesian fit stalls near seven digits and has no zeros. A selection by its prior fixes both."""
    size = round(0.7 * fit.effective) + 8
    leading = np.union1d(0, largest(row_squares(fit.found.coefficients), 2 * size))
    start = Sum(fit.found.terms[leading], fit.found.coefficients[leading])
    return pursue(sample, prior, start, size, prior_weight=STRONG_PRIOR, far=False).loose


def gradient_search(sample: WithGradients) -> list[Sum]:
    """Selections and Bayesian fits on values and gradients together; or else one exact fit."""
    prior = CoefficientPrior(sample.dictionary)
    free = free_selection(sample, prior).strict
    if _is_confirmed(sample, free):
        return [free.found]
    steps = list(islice(bayesian_fits(sample, prior, free._replace(error=max(free.error, 1e-3))), LATE))
    guided = _guided(steps[-1].sample, prior, steps[-1])
    if _is_confirmed(sample, guided):
        return [guided.found]
    return [free.found, steps[EARLY - 1].found, steps[-1].found, guided.found]


def _is_confirmed(sample: TrainingSet, selection: Selection) -> bool:
    """Whether a fit is exact, and would be without any one row.

    Counting rows is not enough: the derivatives by an input without effect confirm nothing about the others.
    """
    if not selection.exact:
        return False
    return bool(row_squares(np.linalg.qr(sample.functions(selection.found.terms).T)[0]).max() < 1 - 1e-9)

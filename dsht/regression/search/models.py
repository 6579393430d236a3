"""One search gives several models, since no single one suits every output. Stacking mixes them later."""

import numpy as np

from dsht.basis.linalg import largest, row_squares
from dsht.regression.search.dictionary import Sum, TrainingSet
from dsht.regression.search.gradient_rows import WithGradients
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import FIRST_SIZE, Selection, best, low_degree, pursue, refitted
from dsht.regression.search.sparse_bayes import BayesianFit, bayesian_fit

SELECTING_RUNS = 1500  # picking terms one by one is slow, and more runs would hardly change the picks
RUNS_PER_TERM = 40  # from which needless terms cost about 1% of the noise, so that shrinking them is no use
# Set by hand on the first two seeds of `workflows/benchmarks/scatter_accuracy.py`.
BAYESIAN_STEPS = 12
WEAK_PRIOR, STRONG_PRIOR = 0.3, 3  # the prior's weight in the free and in the guided selection
GRADIENT_MODELS = 3  # that `gradient_search` gives


def search(sample: TrainingSet, prior: CoefficientPrior | None = None) -> list[Sum]:
    """The constant, a low degree, two selections and a Bayesian fit; or else one exact fit."""
    constant, prior = sample.constant(), prior or CoefficientPrior(sample.dictionary)
    few = sample.part(slice(SELECTING_RUNS))
    low = refitted(sample, low_degree(few))
    if low.exact or len(sample.dictionary) == 1:
        return [low.found]
    plain = refitted(
        sample, pursue(few, prior, constant, FIRST_SIZE, prior_weight=WEAK_PRIOR, far=True).strict
    )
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
            return [constant, low.found, plain.found, simple.found, simple.found]

    bayesian = bayesian_fit(sample, prior, low, BAYESIAN_STEPS)
    guided = refitted(sample, _guided(few, prior, bayesian))
    return (
        [guided.found] if guided.exact else [constant, low.found, plain.found, bayesian.found, guided.found]
    )


def _guided(sample: TrainingSet, prior: CoefficientPrior, fit: BayesianFit) -> Selection:
    """The Bayesian fit stalls near seven digits and has no zeros. A selection by its prior does not."""
    size = round(0.7 * fit.effective) + 8
    leading = np.union1d(0, largest(row_squares(fit.found.coefficients), 2 * size))
    start = Sum(fit.found.terms[leading], fit.found.coefficients[leading])
    return pursue(sample, prior, start, size, prior_weight=STRONG_PRIOR, far=False).loose


def gradient_search(sample: WithGradients) -> list[Sum]:
    """Two selections and a Bayesian fit, on values and gradients together; or else one exact fit."""
    prior = CoefficientPrior(sample.dictionary)
    free = pursue(sample, prior, sample.constant(), FIRST_SIZE, prior_weight=WEAK_PRIOR, far=True).strict
    if _is_confirmed(sample, free):
        return [free.found]
    bayesian = bayesian_fit(sample, prior, free._replace(error=max(free.error, 1e-3)), BAYESIAN_STEPS)
    guided = _guided(bayesian.sample, prior, bayesian)
    return [guided.found] if _is_confirmed(sample, guided) else [free.found, bayesian.found, guided.found]


def _is_confirmed(sample: TrainingSet, selection: Selection) -> bool:
    """Whether a fit is exact, and would be without any one row.

    Counting rows is not enough: the derivatives by an input without effect confirm nothing about the others.
    """
    if not selection.exact:
        return False
    return bool(row_squares(np.linalg.qr(sample.functions(selection.found.terms).T)[0]).max() < 1 - 1e-9)

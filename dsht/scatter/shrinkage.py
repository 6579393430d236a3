"""Many terms, each shrunk towards its likely size: the contender for rough, noisy and dense outputs.

A coefficient is normal with the variance that the decay law gives it, times a random *luck* that lets single
terms be absent or far larger. The law, the odds of each luck and the noise are all learned from the runs.
"""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array
from dsht.scatter.candidates import Children
from dsht.scatter.decay import Decay
from dsht.scatter.posterior import Pool, Posterior
from dsht.scatter.sample import Sample, Sum, largest, squared
from dsht.scatter.selection import Selection

MOST_TERMS = 3000
MOST_BYTES = 2**28  # of the terms' values at the runs
LUCK = np.array([-9, -6, -3, -1.5, 0, 1.5, 3, 6, 9, 13, 18])  # logarithms of factors on a variance
USUAL_ODDS = np.exp(-0.75 * np.abs(LUCK)) / np.exp(-0.75 * np.abs(LUCK)).sum()
USUAL_WEIGHT = 20  # the number of terms whose evidence the usual odds are worth
SPARE = 5  # terms in the pool for each one that the runs pin down
DAMPING = 0.15  # terms that stand in for each other would all overshoot together


def shrink(sample: Sample, decay: Decay, start: Selection) -> Iterator[tuple[Sum, float]]:
    """Ever better sums, without end, each with its effective number of terms. `decay` learns on the way."""
    most = min(MOST_TERMS, MOST_BYTES // sample.functions(sample.constant().terms).nbytes)
    pool, variances, odds = Pool(sample), np.ones(1), USUAL_ODDS
    noise, residual, size = 0.1, sample.values, max(100, 3 * len(sample.dictionary.bases))
    if start.error < 0.5:  # good enough to save the first steps
        pool.renew(np.zeros(1, int), start.found.terms[1:])
        noise, residual = start.error**2 / 10, start.residual
        variances = np.append(1, squared(start.found.coefficients[1:]).mean(axis=1) + noise / len(sample))
        size = max(size, 3 * len(variances))
    while True:
        size = min(size, most)
        variances = _renew(sample, pool, decay, variances, residual, size)
        fit = pool.posterior(variances, noise)
        effective, noise, residual = float(fit.known.sum()), fit.noise, fit.residual
        yield Sum(pool.terms, fit.coefficients), effective
        if len(variances) == size:  # what a full pool leaves out acts as noise, about as its smallest third
            noise = max(noise, np.sort(variances)[: size // 3].sum())
        variances, odds = _reweigh(pool.terms, fit, variances, decay, odds)
        size = int(np.clip(SPARE * effective, size, 2 * size))


def _renew(sample: Sample, pool: Pool, decay: Decay, variances: Array, residual: Array, size: int) -> Array:
    """Fill the pool with the `size` most promising terms, and return their variances."""
    dictionary, count = sample.dictionary, len(variances)
    promise = np.maximum(np.log(variances), decay(pool.terms))
    children = Children.near(sample, pool.terms[largest(promise, max(60, count // 6, (size - count) // 2))])
    evident = children.evident(residual, size // 8)
    terms = dictionary.distinct(pool.terms, evident, children.likely(decay, size), dictionary.lowest(size))
    expected = np.minimum(decay(terms[count:]), 0)
    promise = np.concatenate([promise, expected])
    promise[0] = promise[dictionary.find(evident, terms)] = np.inf
    chosen = np.sort(largest(promise, size))
    pool.renew(chosen[chosen < count], terms[chosen[chosen >= count]])
    return np.concatenate([variances, np.exp(np.maximum(expected, -90))])[chosen]


def _reweigh(
    terms: Array, fit: Posterior, variances: Array, decay: Decay, odds: Array
) -> tuple[Array, Array]:
    """New variances and odds, and a step of `decay`, from what the runs say about each term."""
    known, energies = fit.known[1:], squared(fit.coefficients).sum(axis=0) + 1e-100
    # Columns are repeated evidence on a term's size, but only a little: their large terms differ.
    repeats = min(4, energies.sum() ** 2 / (energies @ energies) * (1 + np.iscomplexobj(fit.coefficients)))
    # Without its own prior, a term would be estimated with this square and this variance of error.
    estimate = squared(fit.coefficients[1:]).mean(axis=1) / known**2
    blur = variances[1:] * fit.unknown[1:] / known
    traits = decay.traits(terms[1:])
    for last in (False, False, True):
        prior = np.exp(np.clip(decay.sizes(traits), -90, 0)) * np.exp(LUCK)[:, None]
        total = prior + blur
        surprise = estimate / total
        likelihood = -repeats / 2 * (np.log(total) + surprise)
        chance = np.exp(np.maximum(likelihood - likelihood.max(axis=0), -300)) * odds[:, None]
        chance /= chance.sum(axis=0)
        passed = chance * prior / total  # the share of the estimate that survives shrinking
        weight = passed.sum(axis=0)
        if not last:
            decay.learn(traits, repeats / 2 * (passed * (surprise - 1)).sum(axis=0), repeats / 4 * weight)
            odds = chance @ weight + USUAL_WEIGHT * USUAL_ODDS
            odds /= odds.sum()
    matched = weight / (chance / total).sum(axis=0)  # the one variance that shrinks as much
    return np.append(1, np.minimum(matched ** (1 - DAMPING) * variances[1:] ** DAMPING, 10)), odds

"""Sparse Bayesian learning (Tipping, 2001): ridge regression in which each term has its own prior variance.

Tipping's variances are free. Here each is the one of `CoefficientPrior`, times a factor from a scale mixture
(Stephens, 2017), which lets single terms be absent or far larger. The prior, the mixture's weights and the
noise are all learned from the runs. This suits rough, noisy and dense outputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, inverse_cholesky, largest, row_squares, squared
from dsht.regression.search.dictionary import Sum, TrainingSet, joined
from dsht.regression.search.gradient_rows import WithGradients
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import Selection

MOST_TERMS = 3000
MOST_BYTES = 2**28  # of the terms' values at the runs
LOG_SCALES = np.array([-9, -6, -3, -1.5, 0, 1.5, 3, 6, 9, 13, 18])  # the mixture's factors on a variance
# Set by hand on the first two seeds of `workflows/benchmarks/scatter_accuracy.py`.
MIXTURE_DECAY = 0.75  # before any evidence, a factor's weight is exp(-this·|log scale|)
MIXTURE_COUNT = 20  # the number of terms whose evidence those first weights are worth
SPARE = 5  # terms in the pool for each one that the runs determine
DAMPING = 0.15  # of the variances' updates; without it, terms that are alike overshoot together


class PoolPosterior(NamedTuple):
    coefficients: Array  # (terms, columns)
    known: Array  # for each term, the share of its prior variance that the runs remove
    unknown: Array  # 1 - known, with its own digits
    residual: Array  # (runs, columns)
    noise: float  # the variance that the residual suggests
    freedom: Array | None  # 1 - each row's leverage, if the rows' weights are to be learned


class BayesianFit(NamedTuple):
    found: Sum
    effective: float  # number of terms
    sample: TrainingSet  # with the weights that were learned for its gradients


class Pool:
    """Terms and their values at the runs. What is known of a term that stays is not worked out again."""

    def __init__(self, sample: TrainingSet) -> None:
        self._sample = sample
        self.terms = sample.constant().terms
        self._rows = sample.functions(self.terms)
        self._gram: Array | None = None

    def renew(self, kept: Array, added: Array) -> None:
        """Keep the terms at the positions `kept`, and put `added` behind them."""
        self.terms, count = joined(self.terms[kept], added), len(kept)
        rows = np.empty((len(self.terms), len(self._sample)), self._rows.dtype)
        np.take(self._rows, kept, axis=0, out=rows[:count], mode="clip")
        self._rows = rows
        rows[count:] = self._sample.functions(added)
        if self._gram is None or len(rows) >= len(self._sample):
            self._gram = None
            return
        gram = np.empty((len(rows), len(rows)), rows.dtype)
        gram[:count, :count] = self._gram[kept][:, kept]
        gram[count:] = rows[count:].conj() @ rows.T
        gram[:count, count:] = gram[count:, :count].conj().T
        self._gram = gram

    def posterior(self, variances: Array, noise: float) -> PoolPosterior:
        """Through a matrix over the terms or one over the runs, whichever is smaller."""
        from scipy.linalg import get_blas_funcs

        rows, values, scale = self._rows, self._sample.values, np.sqrt(variances)[:, None]
        if len(rows) < len(values):
            if self._gram is None:
                self._gram = rows.conj() @ rows.T
            root, noise = _regularised_root(scale * self._gram * scale.T, noise)
            coefficients = scale * adjoint_times(root, root @ (scale * adjoint_times(rows.T, values)))
            unknown = noise * row_squares(root.T)
            known, residual = 1 - unknown, values - rows.T @ coefficients
            free, freedom = len(values) - known.sum(), None
            if isinstance(self._sample, WithGradients):
                freedom = np.maximum(1 - row_squares(rows.T @ (root * scale.T).conj().T), 1e-12)
        else:
            scaled = scale * rows
            root, noise = _regularised_root(scaled.T @ scaled.conj(), noise)
            dual = adjoint_times(root, root @ values)
            coefficients = variances[:, None] * adjoint_times(rows.T, dual)
            times = get_blas_funcs("trmm", (root,))
            known = row_squares(times(1.0, root.T, scaled.T, trans_a=1, overwrite_b=True).T)
            unknown, residual = 1 - known, noise * dual
            freedom = noise * row_squares(root.T)
            free = freedom.sum()
        noise = float(row_squares(residual.T).mean() / free)
        known, unknown = np.clip(known, 1e-12, 1), np.clip(unknown, 1e-15, 1)
        return PoolPosterior(coefficients, known, unknown, residual, noise, freedom)


def _regularised_root(matrix: Array, ridge: float) -> tuple[Array, float]:
    """The inverse Cholesky factor of `matrix` + ridge·I, and the ridge, raised if rounding demands it."""
    diagonal = matrix.diagonal().real.copy()
    ridge = max(ridge, 1e-15 * diagonal.sum())
    while np.isfinite(ridge):
        np.fill_diagonal(matrix, diagonal + ridge)
        try:
            return inverse_cholesky(matrix), ridge
        except np.linalg.LinAlgError:
            ridge *= 100
    raise ValueError("the functions of the bases overflow at these points")


def first_mixture() -> Array:
    weights = np.exp(-MIXTURE_DECAY * np.abs(LOG_SCALES))
    return weights / weights.sum()


def bayesian_fits(sample: TrainingSet, prior: CoefficientPrior, start: Selection) -> Iterator[BayesianFit]:
    """The fit after each step. `prior` is updated on the way."""
    most = min(MOST_TERMS, MOST_BYTES // sample.functions(sample.constant().terms).nbytes)
    pool, variances, mixture = Pool(sample), np.ones(1), first_mixture()
    noise, residual, size = 0.1, sample.values, max(100, 3 * len(sample.dictionary.bases))
    if start.error < 0.5:  # good enough to save the first steps
        pool.renew(np.zeros(1, int), start.found.terms[1:])
        noise, residual = start.error**2 / 10, start.residual
        variances = np.append(1, squared(start.found.coefficients[1:]).mean(axis=1) + noise / len(sample))
        size = max(size, 3 * len(variances))
    while True:
        size = min(size, most)
        variances = _renew(sample, pool, prior, variances, residual, size)
        fit = pool.posterior(variances, noise)
        effective, noise, residual = float(fit.known.sum()), fit.noise, fit.residual
        if isinstance(sample, WithGradients) and fit.freedom is not None:
            terms, (sample, noise) = pool.terms, sample.reweighted(residual, fit.freedom)
            pool = Pool(sample)
            pool.renew(np.zeros(1, int), terms[1:])
        yield BayesianFit(Sum(pool.terms, fit.coefficients), effective, sample)
        if len(variances) == size:  # what a full pool leaves out acts as noise, about as its smallest third
            noise = max(noise, np.sort(variances)[: size // 3].sum())
        variances, mixture = _reweigh(pool.terms, fit, variances, prior, mixture)
        size = int(np.clip(SPARE * effective, size, 2 * size))


def _renew(
    sample: TrainingSet, pool: Pool, prior: CoefficientPrior, variances: Array, residual: Array, size: int
) -> Array:
    """Fill the pool with the `size` terms of the largest prior variance, and return their variances."""
    dictionary, count = sample.dictionary, len(variances)
    log_variances = np.maximum(np.log(variances), prior(pool.terms))
    children = Children.near(
        sample, pool.terms[largest(log_variances, max(60, count // 6, (size - count) // 2))]
    )
    evident = children.evident(residual, size // 8)
    terms = dictionary.distinct(
        pool.terms, evident, children.likely(prior, size), dictionary.lowest(size), dictionary.offered
    )
    expected = np.minimum(prior(terms[count:]), 0)
    log_variances = np.concatenate([log_variances, expected])
    log_variances[0] = log_variances[dictionary.find(evident, terms)] = np.inf
    chosen = np.sort(largest(log_variances, size))
    pool.renew(chosen[chosen < count], terms[chosen[chosen >= count]])
    return np.concatenate([variances, np.exp(np.maximum(expected, -90))])[chosen]


def _reweigh(
    terms: Array, fit: PoolPosterior, variances: Array, prior: CoefficientPrior, mixture: Array
) -> tuple[Array, Array]:
    """New variances and mixture weights, from what the runs say about each term."""
    known = fit.known[1:]
    matched, mixture = learned_variances(
        terms[1:],
        squared(fit.coefficients[1:]).mean(axis=1) / known**2,
        variances[1:] * fit.unknown[1:] / known,
        repeats_in(fit.coefficients),
        prior,
        mixture,
    )
    return np.append(1, np.minimum(matched ** (1 - DAMPING) * variances[1:] ** DAMPING, 10)), mixture


def repeats_in(coefficients: Array) -> float:
    """Several columns count as at most four observations of a term's size, since their large terms differ."""
    energies = squared(coefficients).sum(axis=0) + 1e-100
    return float(min(4, energies.sum() ** 2 / (energies @ energies) * (1 + np.iscomplexobj(coefficients))))


def learned_variances(
    terms: Array,
    estimate: Array,
    sampling_variance: Array,
    repeats: float,
    prior: CoefficientPrior,
    mixture: Array,
) -> tuple[Array, Array]:
    """The terms' prior variances and the mixture's weights, after a step of `prior`.

    Without its own prior, a term would be estimated with the square `estimate`, and `sampling_variance`.
    """
    features = prior.features(terms)
    for last in (False, False, True):
        scaled = np.exp(np.clip(prior.sizes(features), -90, 0)) * np.exp(LOG_SCALES)[:, None]
        total = scaled + sampling_variance
        ratio = estimate / total
        likelihood = -repeats / 2 * (np.log(total) + ratio)
        membership = np.exp(np.maximum(likelihood - likelihood.max(axis=0), -300)) * mixture[:, None]
        membership /= membership.sum(axis=0)
        passed = membership * scaled / total  # the share of the estimate that survives shrinking
        weight = passed.sum(axis=0)
        if not last:
            prior.learn(features, repeats / 2 * (passed * (ratio - 1)).sum(axis=0), repeats / 4 * weight)
            mixture = membership @ weight + MIXTURE_COUNT * first_mixture()
            mixture /= mixture.sum()
    return weight / (membership / total).sum(axis=0), mixture  # the one variance that shrinks as much

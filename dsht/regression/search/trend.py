"""A coarse model as a trend: y = ρ·coarse + a correction, as in Kennedy and O'Hagan, Biometrika 87 (2000).

Here the correction is an expansion too. Its terms are expected to be large where the coarse model's are.
"""

from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import largest, squared
from dsht.regression.search.dictionary import Sum, TrainingSet
from dsht.regression.search.models import search
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import quick_fit

MOST_RUNS, MOST_TERMS = 1000, 3000  # of the ridge regression
# The likelihood chooses among these: the power of a coarse coefficient's square that is the correction's
# prior variance, and the noise as a share of the correction's variance.
POWERS, NOISES = (1, 0.75, 0.5), np.logspace(-8, 1, 19)


def ridge_fit(sample: TrainingSet, trend: Sum) -> tuple[Array, Sum]:
    """ρ for each column, by generalised least squares, and the correction on the trend's own terms."""
    sample, sizes = sample.part(slice(MOST_RUNS)), squared(trend.coefficients[1:]).mean(axis=1)
    kept = np.sort(largest(sizes, MOST_TERMS))
    rows, coarse, fits = sample.functions(trend.terms[1:][kept]), sample.predict(trend), []
    for power in POWERS:
        variances = sizes[kept] ** power / (sizes[kept] ** power).sum()
        spectrum, axes = np.linalg.eigh((rows.T * variances) @ rows.conj())
        one, x, y = (axes.conj().T @ v for v in (np.ones((len(sample), 1)), coarse, sample.values))
        for noise in NOISES:
            weights = 1 / (np.maximum(spectrum, 0) + noise)
            known = weights @ squared(one)
            x_mean, y_mean = (weights @ (one.conj() * v) / known for v in (x, y))
            spread = weights @ squared(x - one * x_mean) + 1e-300
            rho = weights @ ((x - one * x_mean).conj() * y) / spread
            residual = y - one * y_mean - rho * (x - one * x_mean)
            # The restricted likelihood, which allows for the fitted mean and ρ.
            loss = (len(sample) - 2) * np.log((weights @ squared(residual)).sum() + 1e-300)
            loss += np.log(known[0]) + np.log(spread.sum()) - np.log(weights).sum()
            fits.append((loss, rho, y_mean - rho * x_mean, variances, axes, weights[:, None] * residual))
    _, rho, mean, variances, axes, dual = min(fits, key=lambda fit: fit[0])
    coefficients = np.vstack([mean, variances[:, None] * (rows.conj() @ (axes @ dual))])
    return rho, Sum(trend.terms[np.append(0, kept + 1)], coefficients)


def corrections(sample: TrainingSet, trend: Sum) -> list[Sum]:
    """Models that build on a `trend`: the ridge fit and three of the `search`; or else one exact fit."""
    dictionary, coarse = sample.dictionary, sample.predict(trend)
    rho, ridge = ridge_fit(sample, trend)
    if exact := _exact(sample, trend, coarse, rho):
        return [exact]
    residual = sample.values - rho * coarse - ridge.coefficients[0]
    mean, scale = residual.mean(axis=0), np.sqrt(squared(residual - residual.mean(axis=0)).mean()) or 1.0
    prior, sizes = CoefficientPrior(dictionary), squared(trend.coefficients[1:]).mean(axis=1)
    prior.learn_sizes(trend.terms[1:], np.log(sizes / sizes.sum() + 1e-30))
    found = search(
        replace(sample, values=(residual - mean) / scale, rounding=sample.rounding / scale), prior.restarted()
    )
    constant = Sum(trend.terms[:1], (mean + ridge.coefficients[0])[None])
    parts = [
        [ridge],
        *([constant, Sum(one.terms, scale * one.coefficients)] for one in (3 * found)[-3:]),
    ]
    return [dictionary.added(Sum(trend.terms, rho * trend.coefficients), *own) for own in parts]


def _exact(sample: TrainingSet, trend: Sum, coarse: Array, rho: Array) -> Sum | None:
    """A sparse correction shows only once ρ is exact, so the two are fitted in turn."""
    sample, coarse, terms = sample.part(slice(MOST_RUNS)), coarse[:MOST_RUNS], trend.terms[:1]
    for attempt in range(3):
        if attempt:
            residual = sample.values - rho * coarse
            found = quick_fit(replace(sample, values=residual / (residual.std() or 1))).found
            terms = found.terms[: len(sample) // 3]
        rows = sample.functions(terms).T
        x, y = (v - rows @ np.linalg.lstsq(rows, v)[0] for v in (coarse, sample.values))
        joint = (x.conj() * y).sum(axis=0) / (squared(x).sum(axis=0) + 1e-20)
        if np.sqrt(squared(y - joint * x).mean()) < 10 * sample.rounding:
            correction = Sum(terms, np.linalg.lstsq(rows, sample.values - joint * coarse)[0])
            return sample.dictionary.added(Sum(trend.terms, joint * trend.coefficients), correction)
        rho = joint if attempt else rho
    return None

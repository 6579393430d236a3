"""The expansion of a function that is cheap to evaluate, by least squares on as many points as it takes.

Terms and points double together. With four points to a term, the sampled basis is close enough to orthonormal
for a few steps of conjugate gradients. New terms are the neighbours of large ones that stand out in the
residual, or that the coefficient prior expects to be large. Single precision halves the time and the memory.
"""

from collections.abc import Callable
from itertools import zip_longest

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, conjugate_gradients, largest, row_squares, single
from dsht.regression.search.dictionary import Dictionary, Sum, TrainingSet, joined
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.surrogate import Terms

SIZES = (125, 250, 500, 1000, 2000, 4000)  # terms; the last takes 256 MB
POINTS_PER_TERM, FEWEST_POINTS, TEST_POINTS = 4, 2000, 4000
_STEPS = 12  # of conjugate gradients
_DEPENDENT_STEPS = 48  # for correlated inputs, under which the terms are not orthonormal; by judgement
_KEPT = 0.7  # of the terms, at each doubling; 0.6 and 0.9 did about as well
_LEAST_GAIN = 1e-4  # of the first squared residual: if a step cannot gain more, the solution is good enough
_MEAN_CLIPPED = 0.72  # about the mean of `clipped` for the square of a normal score
_STALLED = 0.93  # twice the terms leave this share of the error: more are no use
_WIDENING = 6  # shared among the variances of the inputs' normal scores; bounded inputs get half


def weighted_points(bases: Product, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Points that favour the ends of the ranges, where polynomials are large; and weights that undo that."""
    from scipy.special import ndtr

    scores = rng.standard_normal((count, len(bases)))
    unbounded = ~bases.is_bounded
    varies = np.array([basis.size > 1 for basis in bases])
    more = np.where(unbounded, _WIDENING / (1 + unbounded.sum()), varies * _WIDENING / (2 + 2 * varies.sum()))
    weights = np.exp(-(scores**2) @ more / 2)
    scores *= np.sqrt(1 + more)
    return bases.quantile(ndtr(np.clip(scores, -7.5, 7.5))), weights / weights.mean()


def reexpand(
    bases: Product, function: Callable[[Array], Array], goal: float, most: int
) -> tuple[Terms, float]:
    """Of a real function whose variance is near 1, to an RMS error of `goal` if `most` terms allow that.

    Gives the terms, and their error at other points.
    """
    points, weights = weighted_points(
        bases, np.random.default_rng(0), TEST_POINTS + POINTS_PER_TERM * SIZES[-1]
    )
    dictionary, roots = Dictionary(bases, points, real=True), single(np.sqrt(weights))
    table, values = np.zeros((len(dictionary), 0), np.float32), np.zeros(0, np.float32)
    prior, terms = CoefficientPrior(dictionary), dictionary.lowest(max(SIZES[0] // 2, len(bases) + 1))
    coefficients, test = np.zeros(len(terms), np.float32), slice(TEST_POINTS)
    best = Terms.constant(len(bases), np.zeros(1)), np.inf
    sizes = sorted({min(size, most) for size in SIZES})
    steps = _DEPENDENT_STEPS if bases.copula else _STEPS
    for size, larger in zip_longest(sizes, sizes[1:]):
        train = slice(TEST_POINTS, TEST_POINTS + max(FEWEST_POINTS, POINTS_PER_TERM * size))
        new = points[len(values) : train.stop]
        parts = (single(dictionary.table(new[rows])) for rows in batches(len(new), len(dictionary)))
        table = np.hstack([table, *parts])
        values = np.append(values, single(function(new)) * roots[len(values) : train.stop])
        coefficients, residual = _least_squares(
            _rows(dictionary, table[:, train], terms, roots[train]), values[train], coefficients, steps
        )
        residuals = coefficients @ _rows(dictionary, table[:, test], terms, roots[test]) - values[test]
        error, before = float(np.sqrt(np.mean(residuals**2))), best[1]
        if error < before:
            best = dictionary.expansion(Sum(terms, coefficients[:, None].astype(float))), error
        if not larger or error <= goal or (size > 500 and not error < _STALLED * before):
            break
        sample = TrainingSet(dictionary, table[:, train], (residual * roots[train])[:, None], 0.0)
        terms, coefficients = _grown(sample, prior, Sum(terms, coefficients), larger)
    return best


def _rows(dictionary: Dictionary, table: Array, terms: Array, roots: Array) -> Array:
    table, rows = np.ascontiguousarray(table), np.empty((len(terms), len(roots)), np.float32)
    for part in batches(len(terms), 16 * len(roots)):
        rows[part] = dictionary.products(table, joined(terms[part])) * roots
    return rows


def _least_squares(rows: Array, values: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """Coefficients and the residual, from the normal equations."""
    residual, norms = values - start @ rows, np.maximum(row_squares(rows), len(values))
    tolerance = _LEAST_GAIN * float(residual @ residual)
    step = conjugate_gradients(lambda x: rows @ (x @ rows), rows @ residual, norms, tolerance, steps)
    return start + step, residual - step @ rows


def _grown(sample: TrainingSet, prior: CoefficientPrior, found: Sum, size: int) -> Sum:
    """Up to `size` terms, and coefficients to start from. The sample's values are the residual."""
    dictionary, terms, squares = sample.dictionary, found.terms, found.coefficients[1:].astype(float) ** 2
    noise = float(np.mean(sample.values**2)) / len(sample) + 1e-30  # the variance of an estimate
    features = prior.features(terms[1:])
    # Newton steps on the likelihood of estimates that scatter by the prior plus the noise. Were the noise
    # left out, the prior would learn that all high degrees are as large as it.
    for _ in range(3):
        expected = np.exp(np.clip(prior.sizes(features), -60, 0))
        shrinkage, ratio = expected / (expected + noise), squares / (expected + noise)
        clipped = np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1))  # a lone large term counts for little
        prior.learn(features, shrinkage * (clipped - _MEAN_CLIPPED) / 2, shrinkage**2 / 4 + shrinkage / 8)
    posterior = np.maximum(shrinkage * (shrinkage * squares + noise), squares - 12 * noise)
    sizes = np.append(np.inf, np.log(posterior))
    kept = np.sort(largest(sizes, round(_KEPT * len(terms))))
    children = Children.near(sample, terms[largest(sizes, size // 4)])
    offered = (
        children.evident(sample.values, size // 4),
        children.likely(prior, 2 * size),
        dictionary.lowest(size),
    )
    terms = dictionary.distinct(terms[kept], *offered)[:size]
    return Sum(joined(terms), np.pad(found.coefficients[kept], (0, len(terms) - len(kept))))

"""Whether the runs can tell simple functions apart, and so represent the inputs' whole distribution.

Cross-validation measures the error where the runs are. A function that is near zero on the runs and large
elsewhere could be added to the model unnoticed. Such a function exists in a space whose orthonormal basis,
sampled at the runs, has a small singular value (Cohen, Davenport and Leviatan, 2013). Few random runs have
small ones too, and cross-validation allows for those, so each value is compared with random designs.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis, Choice, Legendre, Product
from dsht.basis.linalg import row_squares, squared

# Set on the development part of `workflows/benchmarks/honesty.py`.
SMALL = 0.05  # a singular value above this is never held against a design; an ideal design has 1
MARGIN = 3  # and one below it must be this many times below those of random designs
JOINT_MARGIN = 10  # the same for several inputs; at 3, some pairs of a short Sobol' sequence fail
DEGREE = 5

ZERO = 1e-6  # singular values come from Gram matrices, which cannot resolve smaller ones
FALSE_ALARM = 0.03  # the quantile of random designs that the worst single input is compared with
DESIGNS = 15  # random ones, for the spaces of several inputs
MOST_INPUTS = 1000  # of the linear space; the most important come first
MOST_FUNCTIONS = 250  # of any other space
PAIRED_INPUTS = 12  # the most important, of which every pair is tested


class Gaps(NamedTuple):
    """The inputs that the runs leave open, by position."""

    alone: list[int]  # their values are too few, or cover too little
    together: list[int]  # they do not vary independently


def gaps(bases: Product, points: Array, ranking: Array) -> Gaps:
    """For distinct `points`. `ranking` lists the inputs that vary, most important first."""
    moving = ranking[np.ptp(points[:, ranking], axis=0) > 0][:MOST_INPUTS]
    ranked = points.copy()  # the likeliest label first, so that the order of declaration does not count
    for j, basis in enumerate(bases):
        if isinstance(basis, Choice):
            ranked[:, j] = np.argsort(basis.ranked)[basis.positions(points[:, j])]
    tied = _tied(bases.subset(moving.tolist()), ranked[:, moving]) if len(moving) > 1 else []
    ordered = np.sort(ranking[~bases.is_choice[ranking]])  # a label without a run has a warning of its own
    return Gaps(_uncovered(bases, points, ordered), sorted(moving[tied].tolist()))


def _uncovered(bases: Product, points: Array, inputs: Array) -> list[int]:
    """The inputs of which a polynomial nearly vanishes on the runs.

    For a continuous input the polynomials are in its probability F(x), so that tails count by their mass,
    and all such inputs share their random designs.
    """
    runs, uniform, found = len(points), Legendre(DEGREE + 1, 0, 1), []
    degrees = sorted({min(degree, runs - 2) for degree in (2, DEGREE)})
    limits: dict[int, Array] = {}
    for j in inputs.tolist():
        basis, x = bases[j], points[:, j]
        basis, x = (basis, x) if basis.is_discrete else (uniform, basis.cdf(x))
        values = _one_input(basis, x[None], degrees)[:, 0]
        if values.min() < SMALL:
            if id(basis) not in limits:
                draws = np.random.default_rng(0).random((int(np.clip(10**5 // runs, 50, 1000)), runs))
                random = _one_input(basis, basis.quantile(draws), degrees)
                limits[id(basis)] = np.quantile(random, FALSE_ALARM / len(inputs), axis=1) / MARGIN
            if (values < np.minimum(limits[id(basis)], SMALL)).any():
                found.append(j)
    return found


def _one_input(basis: Basis, x: Array, degrees: list[int]) -> Array:
    """Least singular values `(degrees, designs)`, for the values `x` `(designs, runs)`."""
    table = basis.evaluate(x.ravel(), basis.indices[: degrees[-1] + 1]).reshape(*x.shape, -1)
    gram = table.conj().mT @ table / x.shape[1]
    return np.array([_least(gram[:, : degree + 1, : degree + 1]) for degree in degrees])


def _least(grams: Array) -> Array:
    return np.sqrt(np.maximum(np.linalg.eigvalsh(grams)[..., 0], ZERO**2))


def _tied(bases: Product, points: Array) -> list[int]:
    """The columns of a function of several inputs that nearly vanishes on the runs.

    Each factor is orthonormal over its own column, so this test sees only how the columns go together.
    """
    rng, discrete = np.random.default_rng(0), [basis.is_discrete for basis in bases]
    # Few random runs of discrete inputs alias terms by chance. A fractional factorial does so by design.
    is_balanced = all(np.ptp(np.unique(x, return_counts=True)[1]) == 0 for x in points.T)
    own = {by_rank: _polynomials(points, by_rank) for by_rank in (False, True)}

    def random(by_rank: bool) -> Array:
        """Discrete inputs keep their values, in another order, unless the inputs are correlated."""
        if bases.copula:
            drawn = bases.draw(rng, len(points))
            return _polynomials(np.where(np.ptp(drawn, axis=0) > 0, drawn, points), by_rank)
        drawn = rng.random(points.shape) if by_rank else bases.draw(rng, len(points))
        return _polynomials(np.where(discrete, rng.permuted(points, axis=0), drawn), by_rank)

    for by_rank, grams_of, spaces in _spaces(*points.shape):
        grams, members = grams_of(own[by_rank], spaces)
        least = _least(grams)
        if least.min() >= SMALL:
            continue
        randoms = (_least(grams_of(random(by_rank), spaces)[0]).min() for _ in range(DESIGNS))
        if (is_balanced and least.min() < 2 * ZERO) or all(k > JOINT_MARGIN * least.min() for k in randoms):
            weights, blamed = np.zeros(len(bases)), MARGIN * least.min()
            for gram, factors in zip(grams[least < blamed], members[least < blamed], strict=True):
                squares, vectors = np.linalg.eigh(gram)
                shares = row_squares(vectors[:, squares < blamed**2])[:, None]
                np.add.at(weights, factors % len(bases), shares * (factors >= len(bases)))
            return np.flatnonzero(weights > 0.02 * weights.max()).tolist()
    return []


def _polynomials(points: Array, by_rank: bool) -> Array:
    """`(degrees, inputs, runs)`, orthonormal over each column's values; 0 where those are too few.

    The values themselves show exact ties such as a sum of 1. Ranks keep higher degrees well conditioned.
    """
    from scipy.stats import rankdata

    points, degree = (rankdata(points, axis=0), DEGREE) if by_rank else (points, 2)
    t = points.T - points.mean(axis=0)[:, None]
    t /= np.abs(t).max(axis=1, keepdims=True)
    table = np.zeros((degree + 1, *t.shape))
    table[0] = 1
    for n in range(1, degree + 1):
        used = slice(None if n == 1 else MOST_FUNCTIONS // 2)  # no space has higher degrees of later inputs
        row = t[used] * table[n - 1, used]
        for lower in table[max(0, n - 2) : n, used]:
            row -= lower * (row * lower).mean(axis=1, keepdims=True)
        size = np.sqrt(squared(row).mean(axis=1, keepdims=True))
        table[n, used] = row / np.where(size > ZERO, size, np.inf)
    return table


def _spaces(runs: int, count: int) -> Iterator[tuple[bool, Callable[..., tuple[Array, Array]], Array]]:
    """Families of spaces, simplest first, each with whether it is in the columns' ranks.

    A family is `(spaces, functions, factors)`. The factor of degree n in input j is `n·count + j`, and those
    of degree 0 pad. No space has as many functions as runs, since it would always be singular.
    """
    most = min(runs // 2, MOST_FUNCTIONS)

    def term(inputs: tuple[int, ...]) -> list[int]:
        return [inputs.count(j) * count + j for j in set(inputs)] + [0] * (3 - len(set(inputs)))

    def additive(inputs: int, degree: int) -> list[list[int]]:
        return [term(()), *(term((j,) * n) for j in range(inputs) for n in range(1, degree + 1))]

    def complete(inputs: tuple[int, ...], degree: int) -> list[list[int]]:
        return [term(c) for n in range(degree + 1) for c in combinations_with_replacement(inputs, n)]

    pairs = list(combinations(range(min(count, PAIRED_INPUTS)), 2))
    yield False, _grams, np.array([additive(min(count, runs * 3 // 4 - 1), 1)])[:, :, :1]
    if most >= 6:
        linear = additive(min(count, most - 2, 2 * PAIRED_INPUTS), 1)
        yield False, _grams, np.array([[*linear, term(pair)] for pair in pairs])
        yield False, _grams, np.array([additive(min(count, (most - 1) // 2), 2)])
        leading = max(k for k in range(min(count, most) + 1) if comb(k + 2, 2) <= most)
        yield False, _grams, np.array([complete(tuple(range(leading)), 2)])
        degree = max(n for n in range(DEGREE + 1) if comb(n + 2, 2) <= most)
        yield True, _grams, np.array([complete(pair, degree) for pair in pairs])
    triples = combinations(range(min(count, PAIRED_INPUTS - 2)), 3)
    yield True, _closest_pairs, np.array([[*additive(count, 1), *map(term, [*pairs, *triples])]])


def _grams(table: Array, spaces: Array) -> tuple[Array, Array]:
    """The Gram matrix of each space, and the spaces. A function with a missing factor is left out."""
    factors = table.reshape(-1, table.shape[2])
    terms, places = np.unique(spaces.reshape(-1, spaces.shape[2]), axis=0, return_inverse=True)
    rows, places = factors[terms[:, 0]], places.reshape(len(spaces), -1)
    for column in terms.T[1:]:
        rows[column > 0] *= factors[column[column > 0]]
    missing = (row_squares(factors) == 0)[terms].any(axis=1)
    if len(terms) ** 2 < 20 * places.size * spaces.shape[1]:  # the spaces overlap: one product is cheaper
        grams = (rows @ rows.T)[places[:, :, None], places[:, None, :]]
    else:
        grams = rows[places] @ rows[places].mT
    return grams / table.shape[2] + missing[places][:, None] * np.eye(spaces.shape[1]), spaces


def _closest_pairs(table: Array, spaces: Array) -> tuple[Array, Array]:
    """Each function of one long list with the one that is most like it, as in an alias table."""
    [gram], [terms] = _grams(table, spaces)
    sizes = np.sqrt(gram.diagonal()) + ZERO**2
    likeness = np.abs(gram / sizes / sizes[:, None]) - 2 * np.eye(len(gram))
    pairs = np.column_stack([np.arange(len(gram)), likeness.argmax(axis=1)])
    return gram[pairs[:, :, None], pairs[:, None, :]], terms[pairs]

"""The error away from the runs, judged from the terms that were found and from their next neighbours."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import inverse_cholesky, largest, row_squares

# Set on the development part of `workflows/benchmarks/honesty.py`.
NEIGHBOUR = 0.1  # a neighbour's prior variance, as a share of the square of the term that it extends
MARGIN = 2  # times the error that random runs would leave, from which the design is the cause

MOST_RUNS = 1000  # longer tables are sampled
MOST_TERMS = 100
MOST_NEIGHBOURS = 150
LEADING_INPUTS = 8  # by which terms are extended


class Unseen(NamedTuple):
    """An error that cross-validation does not show, as a share of the standard deviation."""

    error: float
    inputs: list[int]  # the positions of those that most of it depends on


def between_levels(bases: Product, points: Array, indices: Array, shares: Array) -> Unseen:
    """On k values of an input, degrees from k on look like lower ones. The last two stand for their size.

    `shares` are the terms' shares of the variance.
    """
    tails = np.zeros(len(bases))
    for j in np.flatnonzero(indices.any(axis=0)).tolist():
        levels = len(np.unique(points[:, j]))
        if levels <= len(points) / 2 and not bases[j].is_discrete:
            highest = (levels - 1) // 2 if bases.is_fourier[j] else levels - 2
            tails[j] = shares[np.abs(indices[:, j]) >= max(highest, 1)].sum()
    return _unseen(tails.sum(), tails)


def away_from_runs(bases: Product, points: Array, indices: Array, shares: Array, error: float) -> Unseen:
    """The error that a Bayesian fit of the terms and their neighbours expects, if random runs do far better.

    Under the inputs' distribution its square is the trace of the coefficients' posterior covariance. That
    weighs each small singular value of the sampled terms by the size that those terms are likely to have.
    """
    points, kept = points[:MOST_RUNS], largest(np.where(shares > 0, shares, -np.inf), MOST_TERMS)
    if not len(kept):
        return Unseen(0, [])
    used = np.flatnonzero(indices[kept].any(axis=0))
    own = bases.subset(used.tolist())
    terms, variances = _with_neighbours(own, indices[np.ix_(kept, used)], shares[kept])

    def posterior(x: Array) -> Array:
        matrix = own.matrix(x, terms) * np.sqrt(variances)
        gram = matrix.conj().T @ matrix
        noise = error**2 + 1e-13 * gram.trace().real
        return noise * variances * row_squares(inverse_cholesky(gram + noise * np.eye(len(gram))).T)

    left, rng = posterior(points[:, used]), np.random.default_rng(0)
    if left.sum() <= error**2 or any(
        left.sum() < MARGIN**2 * posterior(own.draw(rng, len(points))).sum() for _ in range(4)
    ):
        return Unseen(0, [])
    by_input = np.zeros(len(bases))
    by_input[used] = left @ (terms != 0)
    return _unseen(left.sum(), by_input)


def _with_neighbours(bases: Product, indices: Array, shares: Array) -> tuple[Array, Array]:
    """The constant, the terms, and those one or two degrees higher in one input; with prior variances."""
    first, size = np.array([(basis.first, basis.size) for basis in bases]).T
    leading = np.argsort(-shares @ (indices != 0), kind="stable")[:LEADING_INPUTS]
    steps = np.eye(len(bases), dtype=int)[leading] * np.where(indices < 0, -1, 1)[:, None]
    raised = np.concatenate(
        [indices[:, None] + steps, indices[:, None] + 2 * steps * (indices != 0)[:, None]], 1
    )
    terms = np.vstack([0 * indices[:1], indices, raised.reshape(-1, len(bases))])
    variances = np.concatenate([[1], shares, np.repeat(NEIGHBOUR * shares, raised.shape[1])])
    order = np.flatnonzero(((terms == 0) | ((first <= terms) & (terms < first + size))).all(axis=1))
    # Terms come largest first, so a neighbour of several gets the variance of the largest.
    order = np.sort(list({terms[k].tobytes(): k for k in order[::-1].tolist()}.values()))
    order = order[: 1 + len(indices) + MOST_NEIGHBOURS]
    return terms[order], variances[order]


def _unseen(square: float, by_input: Array) -> Unseen:
    return Unseen(float(np.sqrt(square)), np.flatnonzero(by_input > 0.1 * by_input.max()).tolist())

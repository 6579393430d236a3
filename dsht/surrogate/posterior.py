"""The posterior variance of a chaos away from its runs, by a Bayesian linear model.

The model has the chaos's largest terms, each with its own square as its prior variance, and their next
neighbours, which stand for the terms that the runs could not find.
"""

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, distinct_rows, inverse_cholesky, largest, row_squares

# Set on the development part of `workflows/benchmarks/honesty.py`.
NEIGHBOUR_SHARE = 0.1  # a neighbour's prior variance, over that of the term that it extends
MOST_TERMS, MOST_NEIGHBOURS = 100, 150
LEADING_INPUTS = 8  # in which terms are extended


class Posterior:
    """For terms that have these `shares` of the variance, given runs at `points` with this `noise` variance.

    Variances are shares of the output's. At least one term must have a share.
    """

    def __init__(self, bases: Product, indices: Array, shares: Array, points: Array, noise: float) -> None:
        kept = largest(np.where(shares > 0, shares, -np.inf), MOST_TERMS)
        self.indices, self._prior = _with_neighbours(bases, indices[kept], shares[kept])
        self._bases, self._points = bases, points
        matrix = self._matrix(points)
        gram = matrix.conj().T @ matrix
        self._noise = noise + 1e-13 * gram.trace().real  # which keeps the matrix positive definite
        self._root = inverse_cholesky(gram + self._noise * np.eye(len(gram)))

    def _matrix(self, points: Array) -> Array:
        return self._bases.matrix(points, self.indices) * np.sqrt(self._prior)

    def _leverage(self, points: Array) -> Array:
        parts = (self._matrix(points[rows]) for rows in batches(len(points), len(self.indices)))
        return np.concatenate([row_squares(matrix @ self._root.conj().T) for matrix in parts])

    @property
    def coefficient_variances(self) -> Array:
        """Of each of the `indices`. Their sum is the expected squared error over independent inputs."""
        return self._noise * self._prior * row_squares(self._root.T)

    def variances(self, points: Array) -> Array:
        """Of the residual of a new run at each point."""
        return self._noise * (1 + self._leverage(points))

    @property
    def left_out_variances(self) -> Array:
        """The same at each of the given runs, had it been left out."""
        return self._noise / np.maximum(1 - self._leverage(self._points), 1e-12)


def _with_neighbours(bases: Product, indices: Array, shares: Array) -> tuple[Array, Array]:
    """The constant, the terms, and those one or two degrees higher in one input; with prior variances."""
    leading = np.argsort(-shares @ (indices != 0), kind="stable")[:LEADING_INPUTS]
    leading = leading[indices[:, leading].any(axis=0)]
    steps = (np.arange(len(bases)) == leading[:, None]) * np.where(indices < 0, -1, 1)[:, None]
    raised = indices[:, None] + np.concatenate([steps, 2 * steps * (indices != 0)[:, None]], axis=1)
    terms = np.vstack([0 * indices[:1], indices, raised.reshape(-1, len(bases))])
    variances = np.concatenate([[1], shares, np.repeat(NEIGHBOUR_SHARE * shares, raised.shape[1])])
    allowed = np.flatnonzero(bases.holds(terms))
    # Terms come largest first, so a neighbour of several gets the variance of the largest.
    kept = allowed[distinct_rows(terms[allowed])[0]][: 1 + len(indices) + MOST_NEIGHBOURS]
    return terms[kept], variances[kept]

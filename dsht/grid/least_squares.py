"""Least squares through the Gram matrix, which a greedy search can grow and shrink cheaply."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, batches, inverse_cholesky, invert_lower, row_squares

DEPENDENT = 1e-11  # a column with a smaller squared share outside the others' span adds nothing


class Solution(NamedTuple):
    """For the independent columns, `kept`, of a matrix."""

    kept: Array
    coefficients: Array  # (kept, right-hand sides)
    inverse: Array  # of the Gram matrix's lower Cholesky factor

    @property
    def variances(self) -> Array:
        """Of the coefficients, for unit noise."""
        return row_squares(self.inverse.T)

    @property
    def gains(self) -> Array:
        """How much the squared residual would grow without each column."""
        return row_squares(self.coefficients) / self.variances

    def apply(self, moments: Array) -> Array:
        """The Gram matrix's inverse, times `moments`."""
        return adjoint_times(self.inverse, self.inverse @ moments)


def gram(matrix: Array) -> Array:
    """Aᴴ·A."""
    if matrix.dtype.kind != "c" or min(matrix.shape) < 100:
        return matrix.conj().T @ matrix
    # In real parts, for half the work of a general product. SciPy's herk would hold the GIL.
    real, mixed = np.zeros((2, matrix.shape[1], matrix.shape[1]))
    for rows in batches(*matrix.shape):
        parts = np.concatenate([matrix[rows].real, matrix[rows].imag])
        real += parts.T @ parts
        mixed += parts[: len(parts) // 2].T @ parts[len(parts) // 2 :]
    return real + 1j * (mixed - mixed.T)


def solve_normal(products: Array, moments: Array) -> Solution:
    """From Aᴴ·A and Aᴴ·y."""
    norms = np.sqrt(np.maximum(products.diagonal().real, 1e-300))
    if not len(norms):
        return Solution(np.zeros(0, int), moments, products)
    scaled = products / norms / norms[:, None]
    try:
        kept, inverse = np.arange(len(norms)), inverse_cholesky(scaled)
        is_sound = inverse.diagonal().real.max() <= DEPENDENT**-0.5
    except np.linalg.LinAlgError:
        is_sound = False
    if not is_sound:
        factor, order, rank, _ = get_lapack_funcs("pstrf", (scaled,))(scaled, tol=DEPENDENT, lower=True)
        kept, inverse = order[:rank] - 1, invert_lower(np.tril(factor[:rank, :rank]))
    inverse /= norms[kept]
    return Solution(kept, adjoint_times(inverse, inverse @ moments[kept]), inverse)


def extended(solution: Solution, products: Array, moments: Array) -> Solution:
    """`solve_normal`, given the solution for the first columns, whose part of the factor stays as it is."""
    old, inverse = len(solution.kept), np.zeros_like(products)
    inside = solution.inverse @ products[:old, old:]
    norms = np.sqrt(np.maximum(products.diagonal()[old:].real, 1e-300))
    try:
        new = inverse_cholesky((products[old:, old:] - gram(inside)) / norms / norms[:, None])
    except np.linalg.LinAlgError:
        return solve_normal(products, moments)
    if not new.diagonal().real.max() <= (1e3 * DEPENDENT) ** -0.5:
        return solve_normal(products, moments)
    inverse[:old, :old], inverse[old:, old:] = solution.inverse, new / norms
    inverse[old:, :old] = -(inverse[old:, old:] @ inside.conj().T) @ solution.inverse
    return Solution(np.arange(len(products)), adjoint_times(inverse, inverse @ moments), inverse)


def solve(matrix: Array, values: Array, products: Array | None = None) -> tuple[Solution, Array]:
    """The solution and its residual."""
    solution = solve_normal(gram(matrix) if products is None else products, adjoint_times(matrix, values))
    return refined(columns(matrix, solution.kept), values, solution)


def refined(matrix: Array, values: Array, solution: Solution) -> tuple[Solution, Array]:
    """One step of refinement wins back the digits that Aᴴ·A costs. `matrix` has only the kept columns."""
    first = solution.coefficients
    coefficients = first + solution.apply(adjoint_times(matrix, values - matrix @ first))
    return solution._replace(coefficients=coefficients), values - matrix @ coefficients


def strongest(products: Array, moments: Array, count: int) -> tuple[Array, Solution]:
    """Backward elimination down to `count` columns, in a few steps."""
    kept = np.arange(len(products))
    step = max(1, (len(kept) - count + 3) // 4)
    while True:
        solution = solve_normal(products[np.ix_(kept, kept)], moments[kept])
        kept = kept[solution.kept]
        if len(kept) <= count:
            return kept, solution
        kept = kept[np.argsort(-solution.gains, kind="stable")[: max(count, len(kept) - step)]]


def columns(matrix: Array, kept: Array) -> Array:
    """`matrix[:, kept]`, without a copy if that is all of it."""
    return matrix if np.array_equal(kept, np.arange(matrix.shape[1])) else matrix[:, kept]


def row_weights(matrix: Array) -> Array:
    """What brings each row to unit norm, shape `(rows, 1)`. Rows may be too small to square."""
    peaks = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
    peaks = np.where(peaks > 1e-290, peaks, 1)
    return 1 / (peaks * np.sqrt(np.maximum(row_squares(matrix / peaks), 1))[:, None])

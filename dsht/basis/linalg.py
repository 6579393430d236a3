"""Array arithmetic that the grid and the regression share, for real and complex values."""

from collections.abc import Callable, Iterator

import numpy as np

from dsht.basis.base import Array

BATCH_VALUES = 2**21  # entries of one slice of a matrix that is too large to hold
_LAPACK_SIZE = 64  # triangles up to this size are inverted by LAPACK


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, each small enough to hold with `width` columns."""
    step = max(1, BATCH_VALUES // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def squared(values: Array) -> Array:
    """|values|², without the square root that `abs` takes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def row_squares(rows: Array) -> Array:
    """The squared norm of each row."""
    return np.vecdot(rows, rows).real


def adjoint_times(matrix: Array, other: Array) -> Array:
    """Aᴴ·B, where B is the smaller."""
    return (matrix.T @ other.conj()).conj()


def single(values: Array) -> Array:
    """In single precision."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def largest(scores: Array, count: int) -> Array:
    """Flat positions of the `count` highest finite scores, highest first."""
    flat = scores.ravel()
    # `argpartition` would do, but it is very slow where many scores are equal.
    bar = np.partition(flat, -count)[-count] if 0 < count < len(flat) else -np.inf
    places = np.flatnonzero(flat > bar)
    places = places[np.argsort(-flat[places], kind="stable")]
    if bar > -np.inf:
        places = np.append(places, np.flatnonzero(flat == bar)[:count])
    return places[:count]


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, where L·Lᴴ = `matrix`. Raises LinAlgError unless the matrix is positive definite."""
    return invert_lower(np.linalg.cholesky(matrix.T.conj()))  # the same matrix, in LAPACK's order


def invert_lower(factor: Array) -> Array:
    """In place and by halves, so that the work is in matrix products. SciPy's routine would hold the GIL."""
    from scipy.linalg import get_lapack_funcs

    if (half := len(factor) // 2) > _LAPACK_SIZE // 2:
        upper, lower = invert_lower(factor[:half, :half]), invert_lower(factor[half:, half:])
        factor[half:, :half] = -(lower @ (factor[half:, :half] @ upper))
    elif len(factor):
        factor[:] = get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
    return factor


def root_mean_square(values: Array) -> Array:
    """Of each column. It is safe for values whose squares would overflow or vanish."""
    peak = np.abs(values).max(axis=0, initial=0)
    return peak * np.sqrt(np.mean(np.abs(values / np.where(peak > 0, peak, 1)) ** 2, axis=0))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The position of the first of each set of equal rows, in rising order; and the set of each row."""
    whole = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which]


def added_up(rows: Array, places: Array, count: int) -> Array:
    """`count` sums, to which each row is added at its place."""
    sums = np.zeros((count, *rows.shape[1:]), rows.dtype)
    np.add.at(sums, places, rows)
    return sums


def conjugate_gradients(
    product: Callable[[Array], Array], right: Array, diagonal: Array, tolerance: float, steps: int
) -> Array:
    """The x with `product(x) = right`, for a positive definite matrix that has this `diagonal`.

    It stops after `steps`, or once the sum of the squared residuals over the diagonal is below `tolerance`.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    scale = diagonal**-0.5
    scaled = LinearOperator((len(right),) * 2, lambda x: scale * product(scale * x), dtype=right.dtype)
    return scale * cg(scaled, scale * right, rtol=0, atol=tolerance**0.5, maxiter=steps)[0]


def rms_norm(rows: Array) -> float:
    """The root mean square of the rows' norms."""
    unit = np.abs(rows).max(initial=0)
    return float(unit * np.sqrt(row_squares(rows / unit).mean())) if unit else 0.0

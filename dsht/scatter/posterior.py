"""Ridge regression in which every term has a prior variance of its own."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import joined
from dsht.scatter.sample import Sample, row_squares


class Posterior(NamedTuple):
    coefficients: Array  # (terms, columns)
    known: Array  # for each term, the share of its prior variance that the runs remove
    unknown: Array  # 1 - known, with its own digits
    residual: Array  # (runs, columns)
    noise: float  # the variance that the residual suggests


class Pool:
    """Terms and their values at the runs. What is known of a term that stays is not worked out again."""

    def __init__(self, sample: Sample) -> None:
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

    def posterior(self, variances: Array, noise: float) -> Posterior:
        """Through a matrix over the terms or one over the runs, whichever is smaller."""
        from scipy.linalg import get_blas_funcs

        rows, values, scale = self._rows, self._sample.values, np.sqrt(variances)[:, None]
        if len(rows) < len(values):
            if self._gram is None:
                self._gram = rows.conj() @ rows.T
            root, noise = _inverse_root(scale * self._gram * scale.T, noise)
            coefficients = scale * _solve(root, scale * (rows @ values.conj()).conj())
            unknown = noise * row_squares(root.T)
            known, residual = 1 - unknown, values - rows.T @ coefficients
            free = len(values) - known.sum()
        else:
            scaled = scale * rows
            root, noise = _inverse_root(scaled.T @ scaled.conj(), noise)
            dual = _solve(root, values)
            coefficients = variances[:, None] * (rows @ dual.conj()).conj()
            times = get_blas_funcs("trmm", (root,))
            known = row_squares(times(1.0, root, scaled.T, lower=True, overwrite_b=True).T)
            unknown, residual = 1 - known, noise * dual
            free = noise * row_squares(root.T).sum()
        noise = float(row_squares(residual.T).mean() / free)
        return Posterior(coefficients, np.clip(known, 1e-12, 1), np.clip(unknown, 1e-15, 1), residual, noise)


def _inverse_root(matrix: Array, ridge: float) -> tuple[Array, float]:
    """The inverse Cholesky factor of `matrix` + ridge·I, and the ridge, raised if rounding demands it."""
    from scipy.linalg import get_lapack_funcs

    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    diagonal = matrix.diagonal().real.copy()
    ridge = max(ridge, 1e-15 * diagonal.sum())
    while np.isfinite(ridge):
        np.fill_diagonal(matrix, diagonal + ridge)
        factor, failed = factorise(matrix.T.conj(), lower=True)
        if not failed:
            return invert(factor, lower=True, overwrite_c=True)[0], ridge
        ridge *= 100
    raise ValueError("the functions of the bases overflow at these points")


def _solve(root: Array, right: Array) -> Array:
    return (root.T @ (root @ right).conj()).conj()

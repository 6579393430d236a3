"""Orthonormal polynomials from their three-term recurrence (Gautschi, *Orthogonal Polynomials*, 2004)."""

from dataclasses import dataclass

import numpy as np

from dsht.basis.base import Array


@dataclass(frozen=True, eq=False)
class Recurrence:
    """b[n+1]·P[n+1] = (t - a[n])·P[n] - b[n]·P[n-1], with P[0] = 1. `b[0]` is not used."""

    a: Array
    b: Array

    @classmethod
    def legendre(cls, size: int) -> "Recurrence":
        n = np.arange(size)
        return cls(np.zeros(size), n / np.sqrt(np.abs(4.0 * n**2 - 1)))

    @classmethod
    def hermite(cls, size: int) -> "Recurrence":
        return cls(np.zeros(size), np.sqrt(np.arange(size)))

    @classmethod
    def of_measure(cls, t: Array, weights: Array, size: int) -> "Recurrence":
        """Stieltjes's procedure on a discrete measure. It stops short of `size` where rounding takes over."""
        rows = [np.sqrt(weights / weights.sum())]
        a, b = [t @ rows[0] ** 2], [0.0]
        for n in range(1, min(size, len(t))):
            row = (t - a[-1]) * rows[-1] - (b[-1] * rows[-2] if n > 1 else 0)
            norm = float(np.linalg.norm(row))
            if not 0 < norm < np.inf or np.abs(np.array(rows) @ row).max() > 1e-9 * norm:
                break
            rows.append(row / norm)
            a.append(t @ rows[-1] ** 2)
            b.append(norm)
        return cls(np.array(a), np.array(b))

    def _table(self, t: Array, count: int) -> Array:
        if len(t) == 1:  # as at a grid's anchor, where NumPy's cost for each call would dominate
            x, column = float(t[0]), [0.0, 1.0]
            for a, b, next_b in zip(
                self.a[: count - 1].tolist(), self.b.tolist(), self.b[1:].tolist(), strict=False
            ):
                column.append(((x - a) * column[-1] - b * column[-2]) / next_b)
            return np.array(column[1:])[:, None]
        table = np.ones((count, len(t)))
        for n in range(1, count):
            row = (t - self.a[n - 1]) * table[n - 1]
            if n > 1:
                row -= self.b[n - 1] * table[n - 2]
            np.divide(row, self.b[n], out=table[n])
        return table

    def evaluate(self, t: Array, degrees: Array) -> Array:
        return self._table(t, degrees.max(initial=0) + 1)[degrees].T

    def derivative(self, t: Array, degrees: Array) -> Array:
        table = self._table(t, degrees.max(initial=0) + 1)
        derivatives = np.zeros_like(table)
        for n in range(1, len(table)):
            before = self.b[n - 1] * derivatives[n - 2] if n > 1 else 0
            derivatives[n] = (table[n - 1] + (t - self.a[n - 1]) * derivatives[n - 1] - before) / self.b[n]
        return derivatives[degrees].T

    def gauss_nodes(self) -> Array:
        """The eigenvalues of the Jacobi matrix (Golub and Welsch, 1969)."""
        return np.linalg.eigvalsh(np.diag(self.a) + np.diag(self.b[1:], -1))

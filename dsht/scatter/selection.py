"""Least squares on the first few of an ordered list of terms, and the plainest list: by total degree."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import joined
from dsht.scatter.sample import Sample, Sum, row_squares, squared


class Selection(NamedTuple):
    found: Sum
    residual: Array
    error: float  # what the cut made least; not held out, so only for comparisons
    exact: bool


def low_degree(sample: Sample) -> Selection:
    """Every term up to the total degree that the runs can carry, with no search."""
    terms = sample.dictionary.lowest(len(sample))
    rows = sample.functions(terms)
    basis, triangle = np.linalg.qr(rows.T)
    independent = np.abs(triangle.diagonal()) > 1e-6 * np.sqrt(row_squares(rows)) + 1e-9
    if not independent.all():
        terms, rows = terms[independent], rows[independent]
        basis = np.linalg.qr(rows.T)[0]
    path = Path(sample, terms, rows, basis.T)
    return path.exact() if path.is_exact else path.cut(path.errors)


class Path:
    """The fits by the first 1, 2, 3, … of some terms.

    `rows` are the terms' values, and the orthonormal rows of `basis` span them one after the other.
    """

    def __init__(self, sample: Sample, terms: Array, rows: Array, basis: Array) -> None:
        from scipy.linalg import solve_triangular

        self._sample, self._terms, self._rows = sample, terms, rows
        values, runs = sample.values, len(sample)
        self._along = basis.conj() @ values
        self._inverse = solve_triangular(basis.conj() @ rows.T, np.eye(len(terms)), check_finite=False)
        misses = np.zeros(basis.shape)
        for column, weights in zip(values.T, self._along.T, strict=True):
            misses += squared(column - np.cumsum(basis * weights[:, None], axis=0)) / values.shape[1]
        free = 1 - np.cumsum(squared(basis), axis=0)
        # A run that alone pins a term down is met exactly, and would be missed by anything without itself.
        left_out = np.where(free > 1e-8, misses / np.maximum(free, 1e-8) ** 2, 1)
        # The factor of Chapelle, Vapnik and Bengio grows where the runs pin a term down badly.
        spare = np.maximum(runs - np.arange(1, len(terms) + 1), 0.5)
        correction = runs / spare * (1 + np.cumsum(squared(self._inverse).sum(axis=0)))
        self.errors = np.sqrt(left_out.mean(axis=1) * correction)  # corrected leave-one-out
        self.residuals = np.sqrt(misses.mean(axis=1))
        self.is_exact = bool(self.residuals[-1] <= sample.rounding and len(terms) < runs)

    def cut(self, costs: Array) -> Selection:
        """The fit of least cost. `costs` may end early."""
        count = int(np.argmin(costs)) + 1
        coefficients = self._inverse[:count, :count] @ self._along[:count]
        return self._selection(np.arange(count), coefficients, float(costs[count - 1]), exact=False)

    def exact(self) -> Selection:
        """Without the wrong turns on the way, which have cancelled as far as conditioning lets one see."""
        rounding = self._sample.rounding
        count = int(np.argmax(self.residuals <= rounding)) + 1
        inverse = self._inverse[:count, :count]
        noise = rounding * np.maximum(0.5, 3 * np.sqrt(row_squares(inverse)))
        kept = np.union1d(0, np.flatnonzero(np.abs(inverse @ self._along[:count]).max(axis=1) > noise))
        return self._selection(
            kept, np.linalg.lstsq(self._rows[kept].T, self._sample.values)[0], 0, exact=True
        )

    def _selection(self, kept: Array, coefficients: Array, cost: float, exact: bool) -> Selection:
        residual = self._sample.values - self._rows[kept].T @ coefficients
        return Selection(Sum(joined(self._terms[kept]), coefficients), residual, cost, exact)


def refitted(sample: Sample, chosen: Selection) -> Selection:
    """A selection from a part of `sample`, with coefficients from all of it."""
    if len(chosen.residual) == len(sample):
        return chosen
    rows = sample.functions(chosen.found.terms)
    step = np.linalg.lstsq(
        rows.conj() @ rows.T, rows.conj() @ (sample.values - sample.predict(chosen.found))
    )[0]
    coefficients = chosen.found.coefficients + step
    residual = sample.values - rows.T @ coefficients
    exact = bool(squared(residual).mean() <= (2 * sample.rounding) ** 2)
    return Selection(Sum(chosen.found.terms, coefficients), residual, chosen.error, exact)

"""Values for the few gaps of an output, from the other outputs of the same runs.

Many numbers that are the entries of one field are fitted together. Without this, each one that lacks a value
would need a fit of its own.
"""

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares, squared
from dsht.regression.pipeline.compression import PILOT_RUNS, SMALL_ERROR, error_alone
from dsht.regression.search.dictionary import Dictionary
from dsht.surrogate.scaling import Scaling

MOST_PREDICTORS = 500  # columns; more are sampled


class Imputation:
    """Regression on the principal components of the `complete` columns."""

    def __init__(self, bases: Product, points: Array, complete: Array) -> None:
        complete = complete[:, :: complete.shape[1] // MOST_PREDICTORS + 1]
        scaling = Scaling.of(complete)
        standard = scaling.standard(complete, np.flatnonzero(scaling.spread))
        left = np.linalg.svd(standard, full_matrices=False)[0]
        self._predictors = np.column_stack([np.ones(len(points)), left[:, : len(points) // 2]])
        self._points = points
        self._dictionary = Dictionary(bases, points[:PILOT_RUNS], real=np.isrealobj(complete))

    def __call__(self, column: Array) -> Array | None:
        """`column` without its NaNs, if the other outputs predict it better than the inputs do."""
        known = np.flatnonzero(~np.isnan(column))
        scaling = Scaling.of(column[known, None])
        if not scaling.spread[0]:
            return None
        values = scaling.standard(column[known, None], np.zeros(1, int))
        basis = np.linalg.qr(self._predictors[known])[0]
        residuals = values - np.cumsum(basis * (basis.conj().T @ values).T, axis=1)
        free = np.maximum(1 - np.cumsum(squared(basis), axis=1), 1e-8)
        errors = np.sqrt(row_squares((residuals / free).T) / len(known))  # leave-one-out, by the number used
        if errors.min() > SMALL_ERROR:
            table = self._dictionary.table(self._points[known[:PILOT_RUNS]])
            if errors.min() > error_alone((self._dictionary, table), values[:PILOT_RUNS]):
                return None
        used = self._predictors[:, : errors.argmin() + 1]
        guesses = scaling.mean + scaling.spread * (used @ np.linalg.lstsq(used[known], values[:, 0])[0])
        return np.where(np.isnan(column), guesses, column)

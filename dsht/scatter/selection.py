"""Least squares on the first few of an ordered list of terms, and the plainest list: by total degree."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import Dictionary, joined
from dsht.scatter.sample import Sample, Sum, row_squares, squared

TOP_DEGREE = 3


class Selection(NamedTuple):
    found: Sum
    residual: Array
    error: float  # corrected leave-one-out; too hopeful after a free choice of terms, so only for comparisons
    exact: bool


def low_degree(sample: Sample) -> Selection:
    """Every term up to the total degree that the runs can carry, with no search."""
    terms = _total_degree(sample.dictionary, len(sample))
    rows = sample.functions(terms)
    basis, triangle = np.linalg.qr(rows.T)
    independent = np.abs(triangle.diagonal()) > 1e-6 * np.sqrt(row_squares(rows)) + 1e-9
    if not independent.all():
        terms, rows = terms[independent], rows[independent]
        basis = np.linalg.qr(rows.T)[0]
    return cut(sample, terms, rows, basis.T, len(terms), searched=False)


def cut(sample: Sample, terms: Array, rows: Array, basis: Array, most: int, *, searched: bool) -> Selection:
    """Keep the first terms, `most` at most, up to where the corrected leave-one-out error is lowest.

    `rows` are the terms' values, and the orthonormal rows of `basis` span them one after the other.
    """
    from scipy.linalg import solve_triangular

    values, runs, counts = sample.values, len(sample), np.arange(1, len(terms) + 1)
    along = basis.conj() @ values
    inverse = solve_triangular(basis.conj() @ rows.T, np.eye(len(terms)), check_finite=False)
    misses = np.zeros(basis.shape)
    for column, weights in zip(values.T, along.T, strict=True):
        misses += squared(column - np.cumsum(basis * weights[:, None], axis=0)) / values.shape[1]
    free = np.maximum(1 - np.cumsum(squared(basis), axis=0), 1e-9)
    # The factor of Chapelle, Vapnik and Bengio (2002) grows where the runs pin a term down badly.
    correction = runs / np.maximum(runs - counts, 0.5) * (1 + np.cumsum(squared(inverse).sum(axis=0)))
    errors = np.sqrt((misses / free**2).mean(axis=1) * correction)
    left = np.sqrt(misses.mean(axis=1))
    # With nearly as many terms as runs, a search explains anything; but step by step, not with one leap.
    credible = not searched or len(terms) <= most or left[-2] > 1e7 * sample.rounding
    exact = bool(left[-1] <= sample.rounding and credible and len(terms) < runs)
    count = int(np.argmax(left <= sample.rounding) if exact else np.argmin(errors[:most])) + 1
    inverse = inverse[:count, :count]
    kept, coefficients = np.arange(count), inverse @ along[:count]
    if exact:  # wrong turns on the way have been cancelled, as far as their conditioning lets one see
        noise = sample.rounding * np.maximum(0.5, 3 * np.sqrt(row_squares(inverse)))
        kept = np.union1d(0, np.flatnonzero(np.abs(coefficients).max(axis=1) > noise))
        coefficients = np.linalg.lstsq(rows[kept].T, values)[0]
    residual = values - rows[kept].T @ coefficients
    return Selection(Sum(joined(terms[kept]), coefficients), residual, float(errors[count - 1]), exact)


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


def _total_degree(dictionary: Dictionary, most: int) -> Array:
    """All terms of degree 0, 1, 2, …, as long as they are no more than `most`."""
    shells = [np.zeros((1, 1), int)]
    for degree in range(1, TOP_DEGREE + 1):
        parts = []
        for lower, parents in enumerate(shells):
            factors = np.flatnonzero(dictionary.level == degree - lower)
            # A term's first factor is that of its last input, so each term is made once.
            parent, factor = np.nonzero(dictionary.input[parents[:, :1]] < dictionary.input[factors])
            parts.append(np.column_stack([factors[factor], parents[parent]]))
        if sum(map(len, shells + parts)) > most:
            break
        shells.append(joined(*parts))
    return dictionary.with_twins(joined(*shells))

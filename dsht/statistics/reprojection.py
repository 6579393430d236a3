"""The same sum of terms in other systems, one input at a time."""

import numpy as np

from dsht.basis import Array, Basis, Choice, Fixed
from dsht.basis.linalg import largest, row_squares
from dsht.statistics.integration.tail_rule import nodes_for

NEGLIGIBLE = 1e-13  # of a function's size: a smaller coefficient is rounding
LEAST_WEIGHT = 1e-40  # of a node; polynomials of the usual degrees add nothing to their norms beyond it
UNSEEN = 1e-9  # the probability with which a function may be undefined, such as log x below 0
MOST_TERMS = 20_000  # the largest are kept; the caller measures what that loses


def reprojected(indices: Array, coefficients: Array, j: int, old: Basis, new: Basis) -> tuple[Array, Array]:
    """Terms whose factors in input j are functions of `new`. Exact if those span the ones in use."""
    has = indices[:, j] != 0
    if not has.any():
        return indices, coefficients
    entries, which = np.unique(indices[has, j], return_inverse=True)
    weights = _projection(old, entries, new)[which]
    terms, places = np.nonzero(weights)
    raised = indices[has][terms]
    raised[:, j] = new.indices[places]
    merged, rows = np.unique(np.vstack([0 * indices[:1], indices[~has], raised]), axis=0, return_inverse=True)
    parts = np.vstack([coefficients[~has], coefficients[has][terms] * weights[terms, places, None]])
    table, sizes = (
        np.zeros((len(merged), parts.shape[1]), parts.dtype),
        np.zeros((len(merged), parts.shape[1])),
    )
    np.add.at(table, rows.ravel()[1:], parts)
    np.add.at(sizes, rows.ravel()[1:], np.abs(parts))
    table[np.abs(table) < NEGLIGIBLE * sizes] = 0  # what cancels
    varying = np.count_nonzero(merged, axis=1) > 0
    peaks = np.abs(table[varying]).max(axis=0, initial=0)
    worth = np.full(len(merged), np.inf)
    worth[varying] = row_squares(table[varying] / np.where(peaks > 0, peaks, 1))
    kept = largest(worth, MOST_TERMS)
    kept = kept[worth[kept] > 0]
    kept = kept[np.lexsort([*-merged[kept].T[::-1], np.abs(merged[kept]).sum(axis=1)])]
    return merged[kept], table[kept]


def in_coordinates(x: Array, of: Basis, to: Basis) -> Array:
    """Values of one system as those of another. Two choices may list a label in different places."""
    if isinstance(of, Choice) and isinstance(to, Choice):
        return to.encoded(np.array(of.values, object))[of.positions(x)]
    return x


def _projection(old: Basis, entries: Array, new: Basis) -> Array:
    """`(entries, new.size)`, by least squares on the nodes of a quadrature for `new`."""
    if isinstance(new, Fixed):
        x, weights = np.array([float(new.value)]), np.ones(1)
    else:
        x, weights = nodes_for(new, int(max(np.abs(entries).max(), np.abs(new.indices).max())))
    with np.errstate(all="ignore"):
        values = old.evaluate(in_coordinates(x, new, old), entries)
    is_defined = np.asarray(np.isfinite(values).all(axis=1))
    if weights[~is_defined].sum() > UNSEEN:
        likeliest = x[np.argmax(weights * ~is_defined)]
        raise ValueError(
            f"its functions, those of {old}, are not defined at {likeliest:.4g}; "
            "keep it within its old range, or learn the model again"
        )
    kept = is_defined & (weights > LEAST_WEIGHT)
    roots = np.sqrt(weights[kept])[:, None]
    table, values = new.evaluate(x[kept], new.indices) * roots, values[kept] * roots
    found = np.linalg.lstsq(table, values)[0]
    return np.where(np.abs(found) > NEGLIGIBLE * np.linalg.norm(values, axis=0), found, 0).T

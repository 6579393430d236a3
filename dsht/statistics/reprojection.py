"""The same sum of terms in other systems, one input at a time."""

import numpy as np

from dsht.basis import Array, Basis, Choice, Fixed
from dsht.basis.linalg import row_squares
from dsht.statistics.integration.tail_rule import nodes_for
from dsht.surrogate import Terms

NEGLIGIBLE = 1e-13  # of a function's size: a smaller coefficient is rounding
LEAST_WEIGHT = 1e-40  # of a node; polynomials of the usual degrees add nothing to their norms beyond it
MAY_BE_UNDEFINED = 1e-9  # the probability with which a function may be undefined, such as log x below 0
MOST_TERMS = 20_000  # the largest are kept; the caller measures what that loses


def reprojected(terms: Terms, j: int, old: Basis, new: Basis) -> Terms:
    """Terms whose factors in input j are functions of `new`. Exact if those span the ones in use."""
    has_input = terms.indices[:, j] != 0
    if not has_input.any():
        return terms
    own, others = terms.only(has_input), terms.only(~has_input)
    entries, which = np.unique(own.indices[:, j], return_inverse=True)
    weights = _projection(old, entries, new)[which]
    rows, places = np.nonzero(weights)
    raised = own.indices[rows]
    raised[:, j] = new.indices[places]
    indices = np.vstack([0 * terms.indices[:1], others.indices, raised])
    parts = np.vstack(
        [0 * own.coefficients[:1], others.coefficients, own.coefficients[rows] * weights[rows, places, None]]
    )
    terms, sizes = Terms.collected(indices, parts), Terms.collected(indices, np.abs(parts)).coefficients
    terms.coefficients[np.abs(terms.coefficients) < NEGLIGIBLE * sizes] = 0  # what cancels
    peaks = np.abs(terms.varying.coefficients).max(axis=0, initial=0)
    squares = row_squares(terms.coefficients / np.where(peaks > 0, peaks, np.inf))
    return terms.pruned(squares, 0, MOST_TERMS).by_degree()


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
    if weights[~is_defined].sum() > MAY_BE_UNDEFINED:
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

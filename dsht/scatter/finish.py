"""The last steps from blended searches to one sum: joining, pruning, refining, and the user's units."""

import numpy as np

from dsht.basis import Array
from dsht.basis.product import batches
from dsht.scatter.columns import Group, Scaling
from dsht.scatter.dictionary import Dictionary, joined
from dsht.scatter.sample import Sum, aligned, squared

NEGLIGIBLE = 0.1  # of the error: what all pruned terms may come to together
MOST_VALUES = 2**24  # terms times columns


def stacked(dictionary: Dictionary, sums: list[Sum]) -> Sum:
    """One sum with the columns of all."""
    terms = dictionary.distinct(*(found.terms for found in sums))
    return Sum(terms, np.hstack([aligned(dictionary, [found], terms)[0] for found in sums]))


def pruned(found: Sum, group: Group, errors: Array) -> Sum:
    """Without the smallest terms, as far as none of the group's columns, with these `errors`, feels it."""
    used = np.union1d(0, np.flatnonzero(found.coefficients.any(axis=1)))
    terms, coefficients = found.terms[used], found.coefficients[used]
    worth = np.zeros(len(terms))
    for part in batches(len(errors), len(terms)):
        shares = coefficients @ (group.loadings[:, part] / np.minimum(errors[part], 1))
        worth = np.maximum(worth, squared(shares).max(axis=1))
    worth[0] = np.inf
    order = np.argsort(worth)
    kept = order[np.cumsum(worth[order]) > NEGLIGIBLE**2]
    kept = np.sort(kept[-max(100, MOST_VALUES // len(errors)) :])
    return Sum(joined(terms[kept]), coefficients[kept])


def refined(dictionary: Dictionary, found: Sum, points: Array, values: Array, noise: float) -> Sum:
    """The same terms fitted to all runs, a batch at a time.

    A coefficient is expected to move by about its own size, which holds those that the runs leave open.
    """
    terms, coefficients = found
    scale = np.sqrt(squared(coefficients).mean(axis=1, keepdims=True) + noise / len(points))
    gram, pull = np.zeros((len(terms), len(terms)), dictionary.dtype), np.zeros_like(coefficients)
    for runs in batches(len(points), max(len(terms), len(dictionary))):
        rows = dictionary.functions(dictionary.table(points[runs]), terms)
        gram += rows.conj() @ rows.T
        pull += rows.conj() @ (values[runs] - rows.T @ coefficients)
    gram *= scale * scale.T
    gram[np.diag_indices_from(gram)] += noise + 1e-12 * gram.diagonal().real + 1e-300
    return Sum(terms, coefficients + scale * np.linalg.solve(gram, scale * pull))


def in_units(
    dictionary: Dictionary, scaling: Scaling, groups: list[Group], sums: list[Sum]
) -> tuple[Array, Array]:
    """Index vectors and coefficients of all columns, lowest degrees first, without rounding's leavings."""
    terms = dictionary.distinct(np.zeros((1, 1), int), *(found.terms for found in sums))
    table = np.zeros((len(terms), len(scaling.mean)), np.result_type(dictionary.dtype, scaling.mean))
    for group, found in zip(groups, sums, strict=True):
        rows = dictionary.find(found.terms, terms)
        for part in batches(len(group.columns), len(rows)):
            columns = group.columns[part]
            block = found.coefficients @ group.loadings[:, part]
            table[np.ix_(rows, columns)] = block * scaling.spread[columns]
    table[0] += scaling.mean
    indices, table = dictionary.expansion(terms, table)
    for part in batches(len(table), table.shape[1]):
        table[part][np.abs(table[part]) < scaling.rounding * scaling.spread / 2] = 0
    used = np.flatnonzero(table.any(axis=1)) if table.any() else np.zeros(1, int)
    order = used[np.lexsort([*-indices[used].T[::-1], np.abs(indices[used]).sum(axis=1)])]
    return indices[order], table[order]

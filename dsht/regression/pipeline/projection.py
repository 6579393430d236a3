"""Spectral projection, for runs that lie on a tensor grid of Gauss points."""

import itertools
import math

import numpy as np

from dsht.basis import Array, Basis, Product
from dsht.basis.linalg import added_up
from dsht.surrogate import Terms

MOST_TERMS = 3000
NODE_TOLERANCE = 2e-3  # of a node's distance to the next one: tables may hold only four digits


def projection(bases: Product, points: Array, values: Array) -> Terms | None:
    """The interpolating polynomial, whose moments are those of the quadrature. None for other points.

    Such a grid has no run to spare. A fit that held-out runs fail to confirm is shrunk towards a constant,
    while the quadrature is still exact for polynomials of twice the degree.
    """
    levels, cells = list[Array](), np.zeros(len(points), int)
    for basis, x in zip(bases, points.T, strict=True):
        nodes, which = np.unique(x, return_inverse=True)
        levels, cells = [*levels, nodes], cells * len(nodes) + which
        if math.prod(map(len, levels)) > min(len(points), MOST_TERMS) or not _are_gauss_points(basis, nodes):
            return None
    counts = np.bincount(cells, minlength=math.prod(map(len, levels)))
    if not counts.all() or len(counts) == 1:
        return None
    table: Array = added_up(values, cells, len(counts)) / counts[:, None]
    for basis, nodes in zip(bases, levels, strict=True):  # each input moves from the front to the back
        own = np.linalg.solve(basis.evaluate(nodes, np.arange(len(nodes))), table.reshape(len(nodes), -1))
        table = own.reshape(len(nodes), -1, values.shape[1]).swapaxes(0, 1).reshape(table.shape)
    table[np.abs(table) < 1e-13 * np.abs(table).max(axis=0)] = 0
    return Terms(np.array(list(itertools.product(*(range(len(nodes)) for nodes in levels)))), table)


def _are_gauss_points(basis: Basis, nodes: Array) -> bool:
    """Those are the roots of the next polynomial, so its sign changes close to each. One node will do."""
    if len(nodes) == 1:
        return True
    if basis.is_complex or basis.is_discrete or len(nodes) >= basis.size:
        return False
    reach = NODE_TOLERANCE * np.gradient(nodes)
    below, above = (basis.evaluate(nodes + side, np.array([len(nodes)])) for side in (-reach, reach))
    return bool((below * above <= 0).all())

"""Spectral projection, for runs that lie on a tensor grid of Gauss points."""

import math
from dataclasses import replace

import numpy as np

from dsht.basis import Array, Product
from dsht.surrogate.record import Fitted

MOST_TERMS = 3000
NODE_TOLERANCE = 2e-3  # of a node's distance to the next one: tables may hold only four digits


def projected(bases: Product, points: Array, values: Array, fitted: Fitted, columns: Array) -> Fitted:
    """On a Gauss grid, `columns` get the interpolating polynomial, whose moments are those of the quadrature.

    Such a grid has no run to spare. A fit that held-out runs fail to confirm is shrunk towards a constant,
    while the quadrature is still exact for polynomials of twice the degree.
    """
    if not len(columns):
        return fitted
    levels = []
    for basis, x in zip(bases, points.T, strict=True):
        levels.append(np.unique(x, return_inverse=True))
        if math.prod(len(nodes) for nodes, _ in levels) > min(len(points), MOST_TERMS):
            return fitted
        if len(nodes := levels[-1][0]) > 1:
            if basis.is_complex or basis.is_discrete or len(nodes) >= basis.size:
                return fitted
            # Gauss points are the roots of the next polynomial: its sign changes close to each of them.
            reach = NODE_TOLERANCE * np.gradient(nodes)
            below, above = (basis.evaluate(nodes + side, np.array([len(nodes)])) for side in (-reach, reach))
            if (below * above > 0).any():
                return fitted
    indices, cells = np.zeros((1, len(bases)), int), np.zeros(len(points), int)
    for j, (nodes, which) in enumerate(levels):
        indices, cells = np.repeat(indices, len(nodes), axis=0), cells * len(nodes) + which
        indices[:, j] = np.arange(len(indices)) % len(nodes)
    counts = np.bincount(cells, minlength=len(indices))
    if not counts.all() or len(indices) == 1:
        return fitted
    table = np.zeros((len(indices), len(columns)), values.dtype)
    np.add.at(table, cells, values[:, columns] / counts[cells, None])
    for j, (nodes, _) in enumerate(levels):  # one input at a time, each moving from the front to the back
        if len(nodes) > 1:
            own = np.linalg.solve(
                bases[j].evaluate(nodes, np.arange(len(nodes))), table.reshape(len(nodes), -1)
            )
            table = own.reshape(len(nodes), -1, len(columns)).swapaxes(0, 1).reshape(table.shape)
    table[np.abs(table) < 1e-13 * np.abs(table).max(axis=0)] = 0
    place = {index.tobytes(): k for k, index in enumerate(indices)}
    rows = [place.setdefault(index.tobytes(), len(place)) for index in fitted.indices]  # a stage's go further
    indices = np.concatenate([indices, fitted.indices[np.greater_equal(rows, len(indices))]])
    coefficients = np.zeros((len(indices), values.shape[1]), fitted.coefficients.dtype)
    coefficients[rows] = fitted.coefficients
    coefficients[:, columns] = np.pad(table, [(0, len(indices) - len(table)), (0, 0)])
    order = np.argsort(indices.sum(axis=1), kind="stable")
    order = order[coefficients[order].any(axis=1)]
    return replace(fitted, indices=indices[order], coefficients=coefficients[order])

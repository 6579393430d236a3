"""How much of a domain each node or cell stands for, and the triangles of a mesh's surface."""

import math

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.mesh.cells import shape_of
from dsht.mesh.mesh import Geometry, LabelledGrid, Mesh

_FLAT = 1e-9  # of a cloud's largest extent: it has no dimension in which it is thinner
_SIMPLEX_KINDS = {2: 3, 3: 5, 4: 10}  # by their corners


def volumes(mesh: Mesh, on: str) -> Array:
    """Of each cell, or each node's share of its cells'. Cells of a lower dimension than others have none."""
    shaped = [(s, cells, nodes) for kind, cells, nodes in mesh.alike() if (s := shape_of(kind, len(nodes.T)))]
    if not shaped:
        return cloud_volumes(mesh.places(on))
    found, corners = np.zeros(mesh.count(on)), max(len(shape.simplices[0]) for shape, _, _ in shaped)
    for shape, cells, nodes in (one for one in shaped if len(one[0].simplices[0]) == corners):
        own = np.sum([_simplex_volumes(mesh.points, nodes[:, one]) for one in shape.simplices], axis=0)
        if on == "cells":
            found[cells] = own
        else:
            found += np.bincount(nodes.ravel(), np.repeat(own / nodes.shape[1], nodes.shape[1]), len(found))
    return found


def _simplex_volumes(points: Array, simplices: Array) -> Array:
    found = np.empty(len(simplices))
    for rows in batches(len(simplices), 16):
        edges = points[simplices[rows, 1:]] - points[simplices[rows, :1]]
        found[rows] = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))
    return found / math.factorial(simplices.shape[1] - 1)


def cloud_volumes(points: Array) -> Array:
    """Each point's share of the convex hull, by a Delaunay triangulation."""
    from scipy.spatial import Delaunay

    centred = points - points.mean(axis=0)
    x, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    x = (x * sizes)[:, sizes > _FLAT * sizes[0]]
    if not x.size:
        return np.ones(len(points))
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0])
        simplices = np.column_stack([order[:-1], order[1:]])
    else:  # the points of a lattice lie on common spheres, which makes Qhull slow unless they are shaken
        shaken = x + 1e-7 * np.ptp(x, axis=0) * np.random.default_rng(0).standard_normal(x.shape)
        simplices = Delaunay(shaken).simplices
    return volumes(Mesh.of(x, [(_SIMPLEX_KINDS[simplices.shape[1]], simplices)]), "nodes")


def surface(mesh: Mesh) -> tuple[Array, Array]:
    """Triangles `(count, 3)` of the solid cells' outer faces and of the flat cells; and the cell of each."""
    triangles, owners = [np.zeros((0, 3), int)], [np.zeros(0, int)]
    faces, solids = [np.zeros((0, 4), int)], [np.zeros(0, int)]
    for kind, cells, nodes in mesh.alike():
        shape = shape_of(kind, nodes.shape[1])
        if shape and shape.faces:
            faces.append(nodes[:, shape.faces].reshape(-1, 4))
            solids.append(np.repeat(cells, len(shape.faces)))
        elif shape and len(shape.simplices[0]) == 3:
            triangles.append(nodes[:, shape.simplices].reshape(-1, 3))
            owners.append(np.repeat(cells, len(shape.simplices)))
    quads, cells = np.concatenate(faces), np.concatenate(solids)
    is_quad = quads[:, 2] != quads[:, 3]
    # An inner face is listed twice. The sum of a random number for each of its corners finds the pair.
    marks = np.random.default_rng(0).integers(2**60, size=len(mesh.points))
    keys = marks[quads[:, 0]] + marks[quads[:, 1]] + marks[quads[:, 2]] + is_quad * marks[quads[:, 3]]
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    outer = first[counts == 1]
    halves = outer[is_quad[outer]]
    triangles += [quads[outer, :3], quads[halves][:, [0, 2, 3]]]
    return np.concatenate(triangles), np.concatenate([*owners, cells[outer], cells[halves]])


def has_map(mesh: Geometry | None) -> bool:
    """Whether it extends in at least two dimensions."""
    if isinstance(mesh, LabelledGrid):
        return sum(size > 1 for size in mesh.shape) in (2, 3)
    return mesh is not None and len(extended_axes(mesh.points)) > 1


def extended_axes(points: Array) -> Array:
    extents = np.ptp(points, axis=0)
    return np.flatnonzero(extents > _FLAT * extents.max())

"""The kinds of cell, by VTK's numbers and in its order of nodes. A curved cell counts by its corners."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.basis import Array


class Shape(NamedTuple):
    """Each part is a list of corners."""

    simplices: list[list[int]]  # that fill the cell
    faces: list[list[int]]  # of a solid cell; a triangle repeats its last corner


_LINE, _TRIANGLE = Shape([[0, 1]], []), Shape([[0, 1, 2]], [])
_QUADRILATERAL = Shape([[0, 1, 2], [0, 2, 3]], [])
_TETRAHEDRON = Shape([[0, 1, 2, 3]], [[0, 2, 1, 1], [0, 1, 3, 3], [1, 2, 3, 3], [2, 0, 3, 3]])
_PYRAMID = Shape(
    [[0, 1, 2, 4], [0, 2, 3, 4]], [[0, 3, 2, 1], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]]
)
_WEDGE = Shape(
    [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    [[0, 1, 2, 2], [3, 5, 4, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
)
_HEXAHEDRON = Shape(
    [[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]],
    [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
)
VERTEX, LINE, POLYGON, QUADRILATERAL, HEXAHEDRON, CONVEX_HULL = 1, 3, 7, 9, 12, 41

# By VTK's number: meshio's name, and the shape.
KINDS: dict[int, tuple[str, Shape | None]] = {
    VERTEX: ("vertex", None),
    LINE: ("line", _LINE),
    5: ("triangle", _TRIANGLE),
    POLYGON: ("polygon", None),
    QUADRILATERAL: ("quad", _QUADRILATERAL),
    10: ("tetra", _TETRAHEDRON),
    HEXAHEDRON: ("hexahedron", _HEXAHEDRON),
    13: ("wedge", _WEDGE),
    14: ("pyramid", _PYRAMID),
    21: ("line3", _LINE),
    22: ("triangle6", _TRIANGLE),
    23: ("quad8", _QUADRILATERAL),
    24: ("tetra10", _TETRAHEDRON),
    25: ("hexahedron20", _HEXAHEDRON),
    26: ("wedge15", _WEDGE),
    27: ("pyramid13", _PYRAMID),
    28: ("quad9", _QUADRILATERAL),
    29: ("hexahedron27", _HEXAHEDRON),
    32: ("wedge18", _WEDGE),
    34: ("triangle7", _TRIANGLE),
    68: ("VTK_LAGRANGE_CURVE", _LINE),
    69: ("VTK_LAGRANGE_TRIANGLE", _TRIANGLE),
    70: ("VTK_LAGRANGE_QUADRILATERAL", _QUADRILATERAL),
    71: ("VTK_LAGRANGE_TETRAHEDRON", _TETRAHEDRON),
    72: ("VTK_LAGRANGE_HEXAHEDRON", _HEXAHEDRON),
    73: ("VTK_LAGRANGE_WEDGE", _WEDGE),
}
SOLIDS = [kind for kind, (_, shape) in KINDS.items() if shape and shape.faces]


def shape_of(kind: int, nodes: int) -> Shape | None:
    """None for a point, and for a cell that is known only by its nodes, such as a polyhedron."""
    if kind == POLYGON:
        return Shape([[0, k, k + 1] for k in range(1, nodes - 1)], [])
    return KINDS.get(kind, ("", None))[1]


def lattice_cells(shape: tuple[int, ...]) -> tuple[int, Array]:
    """The kind and the nodes of the cells between points that are numbered in C order."""
    numbers = np.arange(np.prod(shape)).reshape(shape).squeeze()

    def corners(steps: Iterator[tuple[int, ...]]) -> Array:
        ends = ([slice(1, None) if far else slice(-1) for far in step] for step in steps)
        return np.column_stack([numbers[tuple(end)].ravel() for end in ends])

    square = ((0, 0), (0, 1), (1, 1), (1, 0))
    if numbers.ndim == 3:
        return HEXAHEDRON, corners((level, *step) for level in (0, 1) for step in square)
    if numbers.ndim == 2:
        return QUADRILATERAL, corners(iter(square))
    return LINE, np.column_stack([numbers.ravel()[:-1], numbers.ravel()[1:]])

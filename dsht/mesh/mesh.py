"""Where a field's entries lie: on the nodes or cells of a mesh, or on a grid with labelled axes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from dsht.basis import Array
from dsht.basis.digest import array_digest
from dsht.errors import optional
from dsht.mesh.cells import KINDS, VERTEX, lattice_cells

_SAME_PLACE = 2.0**-20  # of a mesh's extent: coordinates are rounded to this before they are compared
_WEDGE_ORDER = [0, 2, 1, 3, 5, 4]  # between meshio's and VTK's, both ways


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cell k is of VTK's type `kinds[k]`, and has the nodes `connectivity[offsets[k]:offsets[k + 1]]`."""

    points: Array  # (nodes, 3)
    kinds: Array
    offsets: Array
    connectivity: Array
    is_moving: bool = False  # its nodes lie elsewhere in other runs, so only its cells identify it

    @classmethod
    def of(cls, points: Array, blocks: Iterable[tuple[int, Array]] = ()) -> "Mesh":
        """From points in up to three dimensions, and blocks of a kind of cell and `(cells, nodes)`."""
        blocks, none = list(blocks), np.zeros(0, int)
        counts = [len(nodes) for _, nodes in blocks]
        kinds, sizes = np.repeat(
            [[k for k, _ in blocks], [n.shape[1] for _, n in blocks]], counts or 0, axis=1
        )
        return cls(
            np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])]),
            kinds.astype(int),
            np.append(0, np.cumsum(sizes, dtype=int)),
            np.concatenate([none, *(nodes.ravel() for _, nodes in blocks)], dtype=int),
        )

    @classmethod
    def from_meshio(cls, mesh: Any) -> "Mesh":
        numbers, blocks = {name: kind for kind, (name, _) in KINDS.items()}, []
        for block in mesh.cells:
            if block.type not in numbers:
                raise ValueError(f"the mesh has cells of the type {block.type!r}, which dsht does not know")
            nodes = np.asarray(block.data)
            blocks.append((numbers[block.type], nodes[:, _WEDGE_ORDER] if block.type == "wedge" else nodes))
        return cls.of(np.reshape(mesh.points, (len(mesh.points), -1)), blocks)

    def to_meshio(self, on_nodes: Mapping[str, Array], on_cells: Mapping[str, Array]) -> Any:
        cells, parts = [], []
        for kind, part, nodes in self.blocks():
            if kind not in KINDS:
                raise ValueError(
                    f"meshio has no cells of VTK's type {kind}; export the fields as a .vtu file"
                )
            name = KINDS[kind][0]
            cells.append((name, nodes[:, _WEDGE_ORDER] if name == "wedge" else nodes.copy()))
            parts.append(part)
        by_block = {name: [values[part] for part in parts] for name, values in on_cells.items()}
        return optional("meshio", "mesh").Mesh(self.points.copy(), cells, dict(on_nodes), by_block)

    def blocks(self) -> Iterator[tuple[int, slice, Array]]:
        """Neighbouring cells of one kind and size: the kind, their numbers, and `(cells, nodes)`."""
        changes = np.flatnonzero((np.diff(self.kinds) != 0) | (np.diff(self.offsets, 2) != 0)) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(self.kinds)] if len(self.kinds) else []):
            nodes = self.connectivity[self.offsets[start] : self.offsets[stop]]
            yield int(self.kinds[start]), slice(start, stop), nodes.reshape(stop - start, -1)

    def alike(self) -> Iterator[tuple[int, Array, Array]]:
        """The same for all cells of one kind and size, wherever they stand."""
        sizes = np.diff(self.offsets)
        keys = self.kinds + 256 * sizes
        for size, kind in (divmod(key, 256) for key in np.unique(keys).tolist()):
            cells = np.flatnonzero(keys == kind + 256 * size)
            yield kind, cells, self.connectivity[self.offsets[cells, None] + np.arange(size)]

    def count(self, on: str) -> int:
        return len(self.kinds if on == "cells" else self.points)

    def places(self, on: str) -> Array:
        """The nodes, or the means of each cell's."""
        if on != "cells":
            return self.points
        sums = np.add.reduceat(self.points[self.connectivity], self.offsets[:-1])
        return sums / np.diff(self.offsets)[:, None]

    @property
    def with_cells(self) -> "Mesh":
        """A viewer shows only cells, so bare points become vertices."""
        return self if len(self.kinds) else Mesh.of(self.points, [(VERTEX, np.c_[: len(self.points)])])

    def describe(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in ("points", "kinds", "offsets", "connectivity")}
        return arrays | {"is_moving": np.array([self.is_moving], np.int64)}

    @cached_property
    def digest(self) -> str:
        places = np.array(self.points.shape) if self.is_moving else rounded(self.points)
        return array_digest(places, self.kinds, self.offsets, self.connectivity)


@dataclass(frozen=True, eq=False)
class LabelledGrid:
    """The dimensions of an array, as xarray and NetCDF name them, and the coordinates along each."""

    axes: dict[str, Array]

    @staticmethod
    def numbers(labels: Array) -> Array:
        """An axis's coordinates. Texts and dates are counted."""
        is_numeric = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
        return (labels if is_numeric else np.arange(len(labels))).astype(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def spatial_names(self) -> list[str]:
        """Along x, y and z. Axes of those names keep them; else the last runs along x, as in an image."""
        names = [name for name, values in self.axes.items() if len(values) > 1]
        return sorted(names, key=str.lower) if set(map(str.lower, names)) <= set("xyz") else names[::-1]

    @property
    def with_cells(self) -> Mesh:
        names = self.spatial_names
        if len(names) > 3:
            raise ValueError(
                f"a grid of {len(names)} dimensions is no mesh; export it as NetCDF, to a .nc file"
            )
        grids = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        return Mesh.of(np.column_stack([grids[name].ravel() for name in names]), [lattice_cells(self.shape)])

    def describe(self) -> dict[str, Array]:
        numbered = {f"axis_{k}": values for k, values in enumerate(self.axes.values())}
        return {"axes": np.array(list(self.axes), "T")} | numbered

    @cached_property
    def digest(self) -> str:
        return array_digest(np.array(list(repr(list(self.axes)).encode())), *map(rounded, self.axes.values()))


Geometry: TypeAlias = Mesh | LabelledGrid


def restore_geometry(arrays: Mapping[str, Array]) -> Geometry:
    if "axes" in arrays:
        return LabelledGrid({name: arrays[f"axis_{k}"] for k, name in enumerate(arrays["axes"].tolist())})
    return Mesh(**{**arrays, "is_moving": bool(arrays["is_moving"][0])})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class OnMesh:
    """Values with a row for each of a mesh's "nodes" or "cells"; or in the shape of a labelled grid."""

    values: Array
    mesh: Geometry
    on: str = "nodes"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)


def fields_of(mesh: Any) -> dict[str, OnMesh]:
    """The arrays of a meshio mesh, without the tags of its own formats, such as `gmsh:physical`."""
    own = Mesh.from_meshio(mesh)
    found = {name: OnMesh(np.concatenate(parts), own, "cells") for name, parts in mesh.cell_data.items()}
    found |= {name: OnMesh(np.asarray(values), own) for name, values in mesh.point_data.items()}
    return {name: one for name, one in found.items() if not name.startswith(("gmsh:", "medit:", "skfem:"))}


def is_meshio(thing: Any) -> bool:
    return type(thing).__module__.startswith("meshio.")


def rounded(coordinates: Array) -> Array:
    """Whole numbers that a solver's rounding errors do not change. The shifts keep ties off round numbers."""
    extent = np.ptp(coordinates, axis=0).max() or 1.0
    step = _SAME_PLACE * 2.0 ** np.floor(np.log2(extent) + 0.1234)
    return np.floor(coordinates / step + 0.5432).astype(np.int64)

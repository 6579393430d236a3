"""Reading arrays and meshes from solvers' files, by the library that suits each format."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from dsht.errors import listing, optional
from dsht.mesh.mesh import Mesh, OnMesh

Arrays = Mapping[str, Callable[[], Any]]  # by name, a function that reads each: an array, or an `OnMesh`

# By the function that reads them: the library that it needs, and the endings of their names.
FORMATS = {
    "arrays.numpy_arrays": ("numpy", ".npy .npz"),
    "arrays.hdf5_arrays": ("h5py", ".h5 .hdf5 .hdf .he5"),
    "arrays.netcdf_arrays": ("netCDF4", ".nc .nc4 .cdf"),
    "frd.frd_arrays": ("numpy", ".frd"),
    "vtk.vtk_arrays": (
        "vtkmodules",
        ".vtk .vtu .vti .vtr .vts .vtp .pvtu .pvti .pvtr .pvts .pvtp .vtm .pvd .vtkhdf",
    ),
    "vtk.xdmf_arrays": ("vtkmodules", ".xdmf .xmf"),
    "vtk.exodus_arrays": ("vtkmodules", ".exo .e .ex2 .exii .g .gen"),
}
ENDINGS = {ending: reader for reader, (_, endings) in FORMATS.items() for ending in endings.split()}


def library_for(name: str) -> str | None:
    """None if the name is no array or mesh file's."""
    reader = ENDINGS.get(os.path.splitext(name)[1].lower())
    return reader and FORMATS[reader][0]


def read_arrays(path: Path, step: int | None = None) -> tuple[Arrays, Mesh | None]:
    """A file's arrays and its mesh. A `step` counts from 1, or from -1 at the end. Raises ValueError."""
    if not path.stat().st_size:
        raise ValueError("it is empty")
    module, name = ENDINGS[path.suffix.lower()].split(".")
    return guarded(getattr(import_module(f"{__name__}.{module}"), name), path, step)


def guarded(read: Callable[..., Any], *arguments: Any) -> Any:
    """Each library has its own errors for a damaged file."""
    try:
        return read(*arguments)
    except (UnreadableError, ImportError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise UnreadableError(
            f"it is cut off or damaged ({str(error)[:200] or type(error).__name__})"
        ) from None


class UnreadableError(ValueError):
    """With a reason that needs no further words."""


def step_number(step: int | None, count: int) -> int:
    """From 0. The last is the default."""
    if step is not None and abs(step) > count:
        raise UnreadableError(
            f"it has {count:,} time step{'' if count == 1 else 's'}, so there is no step {step}"
        )
    return count - 1 if step is None else step % count if step < 0 else step - 1


def choose(arrays: Arrays, name: str | None) -> Any:
    """The array of that name, or the only one."""
    found = name if name in arrays else name and name.strip("/")
    if name is None and len(arrays) == 1:
        found = next(iter(arrays))
    if found is None or found not in arrays:
        lack = (
            "it holds several arrays, so name one with array" if name is None else f"it has no array {name!r}"
        )
        raise ValueError(
            f"{lack}; it holds {listing(map(repr, arrays), 30)}" if arrays else "it holds no arrays"
        )
    return guarded(arrays[found])


def read_mesh(path: Path) -> Mesh:
    """From any of those formats, or another that meshio reads; or bare points, from an array or a text."""
    if not path.is_file():
        raise ValueError("there is no such file")
    if path.suffix.lower() in (".txt", ".dat", ".csv", ".xyz"):
        points = _points_in_table(path)
    elif library_for(path.name):
        arrays, mesh = read_arrays(path)
        if mesh:
            return mesh
        found = choose(arrays, None)
        points = np.asarray(found.values if isinstance(found, OnMesh) else found, float)
    else:
        return guarded(lambda: Mesh.from_meshio(optional("meshio", "mesh").read(path)))
    points = points.reshape(len(points), -1)
    if points.shape[1] > 3:
        raise ValueError(f"it has {points.shape[1]:,} columns, but points have 1 to 3 coordinates")
    return Mesh.of(points)


def _points_in_table(path: Path) -> np.ndarray:
    """The columns x, y and z; or else all but the nodes' numbers, if a header names those."""
    from dsht.tables.parsing.formats import read_table

    table = read_table(path)
    axes = [column for column in map(table.find, "xyz") if column is not None]
    others = [k for k, label in enumerate(table.labels) if not (any(table.labels) and table.is_index(k))]
    points = table.numbers(axes or others or [0])
    if (lacking := np.asarray(~np.isfinite(points).all(axis=1))).any():
        raise ValueError(f"a coordinate is missing in {table.where(lacking)}")
    return points

"""Files of plain arrays: NumPy's, HDF5 and NetCDF. A `step` is a place along an array's first axis."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import optional
from dsht.mesh.formats import Arrays, UnreadableError, step_number
from dsht.mesh.mesh import LabelledGrid, OnMesh


def _at_step(array: Any, step: int | None) -> Array:
    """Only that step is read."""
    if array.dtype is str or array.dtype.kind not in "biufc":
        raise UnreadableError(f"the array holds {array.dtype}, not numbers")
    values = array[...] if step is None else array[step_number(step, array.shape[0] if array.shape else 0)]
    return np.ma.filled(np.ma.asarray(values).astype(complex if array.dtype.kind == "c" else float), np.nan)


def numpy_arrays(path: Path, step: int | None) -> tuple[Arrays, None]:
    def read(name: str | None) -> Array:
        try:
            with path.open("rb") as file:
                found = np.load(file, allow_pickle=False)
                return _at_step(found if name is None else found[name], step)
        except ValueError as error:
            if "pickle" in str(error):
                raise UnreadableError(
                    "it holds Python objects or no array at all, and dsht runs no pickle"
                ) from None
            raise

    if path.suffix.lower() == ".npy":
        return {path.stem: partial(read, None)}, None
    with zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy"): partial(read, name) for name in archive.namelist()}, None


def hdf5_arrays(path: Path, step: int | None) -> tuple[Arrays, None]:
    h5py, names = optional("h5py", "mesh"), []

    def read(name: str) -> Array:
        with h5py.File(path, "r", locking=False) as file:
            return _at_step(file[name], step)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    return {name: partial(read, name) for name in names}, None


def open_netcdf(path: Path) -> Any:
    """From disk, the library takes what is cut off a classic file for zeros. From memory, it raises."""
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    contents = path.read_bytes() if is_classic else None
    return optional("netCDF4", "mesh").Dataset(path.name if is_classic else path, memory=contents)


def netcdf_arrays(path: Path, step: int | None) -> tuple[Arrays, None]:
    """Fill values become NaN. Dimensions and their coordinates become a labelled grid."""

    def names(group: Any) -> list[str]:
        own = [f"{group.path}/{name}".strip("/") for name in group.variables if name not in group.dimensions]
        return own + [name for inner in group.groups.values() for name in names(inner)]

    def axis(dimension: Any) -> Array:
        variable = dimension.group().variables.get(dimension.name)
        has_labels = variable is not None and variable.dimensions == (dimension.name,)
        return LabelledGrid.numbers(np.asarray(variable[:]) if has_labels else np.arange(len(dimension)))

    def read(name: str) -> Any:
        with open_netcdf(path) as file:
            values, dimensions = _at_step(file[name], step), file[name].get_dims()[step is not None :]
            return (
                OnMesh(values, LabelledGrid({one.name: axis(one) for one in dimensions}))
                if dimensions
                else values
            )

    with open_netcdf(path) as file:
        return {name: partial(read, name) for name in names(file)}, None

"""VTK's formats, XDMF and Exodus, by VTK's own readers.

Those report a fault in a global window and go on, with whatever they have. So any message fails the file.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dsht.basis import Array
from dsht.errors import optional
from dsht.mesh.cells import CONVEX_HULL, HEXAHEDRON, QUADRILATERAL
from dsht.mesh.formats import Arrays, UnreadableError, step_number
from dsht.mesh.formats.arrays import open_netcdf
from dsht.mesh.mesh import Mesh, OnMesh

_PIXEL, _VOXEL, _POLYHEDRON = 8, 11, 42
_GHOSTS, _HIDDEN = "vtkGhostType", {"nodes": 2, "cells": 32}  # the array of flags, and those of blanking


def _vtk(module: str) -> Any:
    return optional(f"vtkmodules.{module}", "mesh")


@contextmanager
def _listening() -> Iterator[None]:
    core = _vtk("vtkCommonCore")
    window, earlier = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(earlier)
    for line in window.GetOutput().splitlines():
        if line.strip() and ", line " not in line[-12:]:
            message = re.sub(r"^.*0x[0-9a-f]+.: ", "", line)
            raise UnreadableError(f"it is cut off or damaged ({message[:200]})")


def vtk_arrays(path: Path, step: int | None) -> tuple[Arrays, Mesh]:
    return _contents(_datasets(path, step))


def _datasets(path: Path, step: int | None) -> list[Any]:
    ending = path.suffix.lower()
    if ending == ".pvd":  # ParaView's list of files by time
        by_time: dict[float, list[Path]] = {}
        for one in ElementTree.parse(path).iter("DataSet"):
            by_time.setdefault(float(one.get("timestep") or 0), []).append(path.parent / one.attrib["file"])
        files = by_time[sorted(by_time)[step_number(step, len(by_time))]]
        return [dataset for file in files for dataset in _datasets(file, None)]
    if ending == ".vtk":
        reader = _vtk("vtkIOLegacy").vtkGenericDataObjectReader()
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    elif ending == ".vtkhdf":
        reader = _vtk("vtkIOHDF").vtkHDFReader()
    else:
        with path.open("rb") as file:
            tag = re.search(rb"<VTKFile[^>]*\stype=.(?:vtk)?(\w+)", file.read(4096))
            file.seek(max(file.seek(0, 2) - 4096, 0))
            if tag is None or b"</VTKFile>" not in file.read():
                raise UnreadableError(
                    "it is cut off, or no VTK file: it must begin and end with a VTKFile tag"
                )
        reader = getattr(_vtk("vtkIOXML"), f"vtkXML{tag[1].decode().removesuffix('Set')}Reader")()
    return _read(reader, path, step)


def xdmf_arrays(path: Path, step: int | None) -> tuple[Arrays, Mesh]:
    ElementTree.parse(path)  # VTK's reader crashes on some broken XML
    return _contents(_read(_vtk("vtkIOXdmf2").vtkXdmfReader(), path, step))


def exodus_arrays(path: Path, step: int | None) -> tuple[Arrays, Mesh]:
    """With the nodes as the file has them: undeformed, and shared by its blocks."""
    with open_netcdf(path) as file:  # which tells whether a classic file is whole
        for variable in file.variables.values():
            variable[(slice(-1, None),) * variable.ndim]
    reader = _vtk("vtkIOExodus").vtkExodusIIReader()
    reader.SetFileName(str(path))
    with _listening():
        reader.UpdateInformation()
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    reader.SetApplyDisplacements(0)
    reader.SetSqueezePoints(False)
    reader.SetGenerateObjectIdCellArray(0)
    return _contents(_read(reader, path, step))


def _read(reader: Any, path: Path, step: int | None) -> list[Any]:
    """The datasets of one time step."""
    reader.SetFileName(str(path))
    with _listening():
        reader.UpdateInformation()
        key = _vtk("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
        times = reader.GetOutputInformation(0).Get(key) or [None]
        if (time := times[step_number(step, len(times))]) is None:
            reader.Update()
        else:
            reader.UpdateTimeStep(time)
    if (whole := reader.GetOutputDataObject(0)) is None or not whole.IsA("vtkCompositeDataSet"):
        return [whole] if whole else []
    found, place = [], whole.NewIterator()
    while not place.IsDoneWithTraversal():
        found.append(place.GetCurrentDataObject())
        place.GoToNextItem()
    return found


def _contents(datasets: list[Any]) -> tuple[Arrays, Mesh]:
    """The pieces as one mesh. An array is NaN on those that lack it."""
    if not (datasets := [one for one in datasets if one.IsA("vtkDataSet") and one.GetNumberOfPoints()]):
        raise UnreadableError("it holds no mesh")
    meshes = list(map(_mesh, datasets))
    share_nodes = all(np.array_equal(one.points, meshes[0].points) for one in meshes[1:])
    sizes = [0 if share_nodes else len(one.points) for one in meshes]
    mesh = Mesh(
        meshes[0].points if share_nodes else np.concatenate([one.points for one in meshes]),
        np.concatenate([one.kinds for one in meshes]),
        np.append(0, np.cumsum(np.concatenate([np.diff(one.offsets) for one in meshes]))),
        np.concatenate(
            [one.connectivity + k for one, k in zip(meshes, np.cumsum([0, *sizes]), strict=False)]
        ),
    )

    def read(name: str, on: str) -> OnMesh:
        parts = [_values(one, name, on) for one in datasets]
        known = next(part for part in parts if part is not None)
        if on == "nodes" and share_nodes:
            return OnMesh(known, mesh)
        blanks = (np.full((one.count(on), *known.shape[1:]), np.nan) for one in meshes)
        tables = [blank if part is None else part for part, blank in zip(parts, blanks, strict=True)]
        return OnMesh(np.concatenate(tables), mesh, on)

    arrays = {}
    for on in ("nodes", "cells"):
        held = [_attributes(one, on) for one in datasets]
        names = {
            array.GetName(): 0
            for one in held
            for k in range(one.GetNumberOfArrays())
            if (array := one.GetArray(k))
        }
        for name in (name for name in names if name != _GHOSTS):
            arrays[f"cells/{name}" if name in arrays else name] = partial(read, name, on)
    return arrays, mesh


def _attributes(dataset: Any, on: str) -> Any:
    return dataset.GetCellData() if on == "cells" else dataset.GetPointData()


def _as_numpy(array: Any) -> Array:
    return _vtk("util.numpy_support").vtk_to_numpy(array)


def _values(dataset: Any, name: str, on: str) -> Array | None:
    if (array := _attributes(dataset, on).GetArray(name)) is None:
        return None
    values = _as_numpy(array).astype(float)
    if ghosts := _attributes(dataset, on).GetArray(_GHOSTS):
        values[_as_numpy(ghosts) & _HIDDEN[on] > 0] = np.nan
    return values


def _mesh(dataset: Any) -> Mesh:
    if not dataset.IsA("vtkUnstructuredGrid"):
        bare, append = dataset.NewInstance(), _vtk("vtkFiltersCore").vtkAppendFilter()
        bare.CopyStructure(dataset)
        for on in ("nodes", "cells"):  # or blanked cells would be dropped
            _attributes(bare, on).RemoveArray(_GHOSTS)
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.AddInputData(bare)
        append.Update()
        dataset = append.GetOutput()
    points = _as_numpy(dataset.GetPoints().GetData()).astype(float)
    if not dataset.GetNumberOfCells():
        return Mesh.of(points)
    try:
        types = dataset.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = dataset.GetCellTypesArray()
    cells = dataset.GetCells()
    kinds, offsets, nodes = (
        _as_numpy(one).astype(int) for one in (types, cells.GetOffsetsArray(), cells.GetConnectivityArray())
    )
    for kind, plain, swapped in (
        (_PIXEL, QUADRILATERAL, [2]),
        (_VOXEL, HEXAHEDRON, [2, 6]),
        (_POLYHEDRON, CONVEX_HULL, []),
    ):
        places = (offsets[:-1][kinds == kind, None] + np.array(swapped, int)).ravel()
        nodes[places], nodes[places + 1], kinds[kinds == kind] = nodes[places + 1], nodes[places], plain
    if not 0 <= nodes.min() <= nodes.max() < len(points):
        raise UnreadableError("it is damaged: its cells refer to nodes that it lacks")
    return Mesh(points, kinds, offsets, nodes)

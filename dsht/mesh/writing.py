"""Writing arrays with their mesh: for a solver to read, or for ParaView and xarray."""

import base64
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import quoteattr

import numpy as np

from dsht.basis import Array
from dsht.errors import optional
from dsht.mesh.mesh import Geometry, LabelledGrid, Mesh, OnMesh

_PLAIN = (".npy", ".txt", ".dat", ".csv")
MESH_FORMATS = {".vtu": "", ".vtk": "vtk42", ".xdmf": "xdmf", ".exo": "exodus", ".msh": "gmsh22"}  # meshio's


def require_writable(ending: str) -> None:
    if ending.lower() not in (*_PLAIN, *MESH_FORMATS):
        raise ValueError(f"file must end in one of {', '.join((*_PLAIN, *MESH_FORMATS))}, not {ending!r}")
    if MESH_FORMATS.get(ending.lower()):
        optional("meshio", "mesh")


def write_field(path: Path, name: str, field: OnMesh) -> None:
    """Text has one value a line."""
    if path.suffix.lower() not in _PLAIN:
        write_mesh(path, {name: field}, path.suffix)
    elif path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, field.values)
    else:
        path.write_text("".join(f"{value!r}\n" for value in field.values.tolist()))


def _by_place(fields: Mapping[str, OnMesh]) -> tuple[Mesh, dict[str, Array], dict[str, Array]]:
    """Their common mesh; and tables `(count,)` or `(count, components)` on its nodes, and on its cells."""
    mesh, tables = next(iter(fields.values())).mesh.with_cells, {"nodes": {}, "cells": dict[str, Array]()}
    for name, field in fields.items():
        table = field.values.reshape(mesh.count(field.on), -1)
        tables[field.on][name] = table[:, 0] if table.shape[1] == 1 else table
    return mesh, tables["nodes"], tables["cells"]


def as_meshio(fields: Mapping[str, OnMesh]) -> Any:
    mesh, on_nodes, on_cells = _by_place(fields)
    return mesh.to_meshio(on_nodes, on_cells)


def write_mesh(path: Path, fields: Mapping[str, OnMesh], ending: str) -> None:
    """Fields on one mesh. meshio writes names as they are, so it only gets plain ones."""
    if form := MESH_FORMATS[ending.lower()]:
        plain = dict(
            zip(_distinct([re.sub(r"[^\w.-]", "_", name) for name in fields]), fields.values(), strict=True)
        )
        return as_meshio(plain).write(path, form)
    mesh, on_nodes, on_cells = _by_place(fields)
    cells = {
        "connectivity": mesh.connectivity,
        "offsets": mesh.offsets[1:],
        "types": mesh.kinds.astype(np.uint8),
    }
    with path.open("wb") as file:
        file.write(
            b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
            b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % (len(mesh.points), len(mesh.kinds))
        )
        parts = {
            "PointData": on_nodes,
            "CellData": on_cells,
            "Points": {"Points": mesh.points},
            "Cells": cells,
        }
        for tag, tables in parts.items():
            _write_arrays(file, tag, tables)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_arrays(file: IO[bytes], tag: str, tables: Mapping[str, Array]) -> None:
    file.write(f"<{tag}>\n".encode())
    for name, table in tables.items():
        kind = {"f": "Float64", "i": "Int64", "u": "UInt8"}[table.dtype.kind]
        packed = table.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        label = quoteattr("".join(c if c.isprintable() else "?" for c in name))
        size = f' NumberOfComponents="{table.shape[1]}"' if table.ndim > 1 else ""
        file.write(f'<DataArray type="{kind}" Name={label}{size} format="binary">'.encode())
        file.write(base64.b64encode(len(packed).to_bytes(8, "little") + packed) + b"</DataArray>\n")
    file.write(f"</{tag}>\n".encode())


def write_netcdf(path: Path, fields: Mapping[str, OnMesh], attributes: Mapping[str, str]) -> None:
    """A grid keeps its dimensions. A mesh's nodes or cells get one, with the coordinates x, y and z."""
    with optional("netCDF4", "mesh").Dataset(path, "w") as file:
        file.setncatts(attributes)
        names = _distinct(list(map(_netcdf_name, fields)))
        known = dict[tuple[str, str], tuple[list[str], list[str]]]()

        def variable(name: str, values: Array, dimensions: list[str] | None = None) -> str:
            """Under a free name. Without `dimensions`, it is a dimension's own coordinate."""
            name = _distinct([*names, *file.variables, *file.dimensions, _netcdf_name(name)])[-1]
            if dimensions is None:
                file.createDimension(name, len(values))
            file.createVariable(name, values.dtype, dimensions or [name])[:] = values
            return name

        def located(mesh: Geometry, on: str) -> tuple[list[str], list[str]]:
            if isinstance(mesh, LabelledGrid):
                return [variable(name, values) for name, values in mesh.axes.items()], []
            along = [variable(on[:-1], np.arange(mesh.count(on)))]
            return along, [variable(name, x, along) for name, x in zip("xyz", mesh.places(on).T, strict=True)]

        for name, field in zip(names, fields.values(), strict=True):
            if (key := (field.mesh.digest, field.on)) not in known:
                known[key] = located(field.mesh, field.on)
            dimensions, coordinates = known[key]
            for size in field.values.shape[len(dimensions) :]:
                dimensions = [*dimensions, f"component_{len(dimensions)}_of_{size}"]
                if dimensions[-1] not in file.dimensions:
                    file.createDimension(dimensions[-1], size)
            file.createVariable(name, "f8", dimensions, fill_value=np.nan)[:] = field.values
            file[name].setncatts({"coordinates": " ".join(coordinates)} if coordinates else {})


def _netcdf_name(name: str) -> str:
    return re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name)


def _distinct(names: list[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)

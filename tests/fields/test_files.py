"""Array and mesh files, as their own libraries write them."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import xarray
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import (
    vtkImageData,
    vtkMultiBlockDataSet,
    vtkRectilinearGrid,
    vtkStructuredGrid,
)
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOParallelXML import vtkXMLPUnstructuredGridWriter

import dsht
from dsht.mesh import Mesh, OnMesh
from dsht.mesh.formats import read_mesh
from dsht.mesh.geometry import surface, volumes
from dsht.mesh.writing import write_field
from dsht.models.command.decoder import Decoder
from dsht.models.python.function import ChildFunction, PickledFunction
from dsht.models.readers.arrays import read_outputs

SHAPE = (5, 4, 3)  # points along x, y and z
PLACES = np.array([(x / 2, y / 2, z / 2) for z in range(3) for y in range(4) for x in range(5)])
CELLS = 4 * 3 * 2


def temperature(places):
    return 1 + places @ [1, 10, 100]


@pytest.fixture(scope="module")
def read():
    """An output and the reason for its absence, as a `Command` reads it: in another process."""
    child = ChildFunction(PickledFunction(read_outputs), timeout=60)

    def read(path, **keys):
        outputs, reason = Decoder.of({"u": {"file": path.name, **keys}}).read(
            path.parent, lambda r: child(r, 0)
        )
        return outputs.get("u"), reason

    yield read
    child.stop()


def with_arrays(dataset):
    for data, name, values in (
        (dataset.GetPointData(), "T", temperature(PLACES)),
        (dataset.GetPointData(), "v", 2 * PLACES),
        (dataset.GetCellData(), "p", np.arange(CELLS) + 0.5),
    ):
        data.AddArray(array := numpy_to_vtk(values, deep=True))
        array.SetName(name)
    return dataset


def image():
    grid = vtkImageData()
    grid.SetDimensions(SHAPE)
    grid.SetSpacing(0.5, 0.5, 0.5)
    return with_arrays(grid)


def rectilinear():
    grid = vtkRectilinearGrid()
    grid.SetDimensions(SHAPE)
    for axis, size in zip("XYZ", SHAPE, strict=True):
        getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(size) / 2, deep=True))
    return with_arrays(grid)


def structured():
    grid, points = vtkStructuredGrid(), vtkPoints()
    grid.SetDimensions(SHAPE)
    points.SetData(numpy_to_vtk(PLACES, deep=True))
    grid.SetPoints(points)
    return with_arrays(grid)


def unstructured():
    (append := vtkAppendFilter()).AddInputData(structured())
    append.Update()
    return append.GetOutput()


def blocks():
    (whole := vtkMultiBlockDataSet()).SetBlock(0, unstructured())
    return whole


def by_vtk(kind, make, *settings):
    def write(path):
        writer = kind()
        writer.SetFileName(str(path))
        writer.SetInputData(make())
        for setting in settings:
            getattr(writer, setting)()
        writer.Write()

    return write


def as_meshio():
    nodes = vtk_to_numpy(unstructured().GetCells().GetConnectivityArray()).reshape(-1, 8).copy()
    arrays = {"T": temperature(PLACES), "v": 2 * PLACES}
    return meshio.Mesh(PLACES, [("hexahedron", nodes)], arrays, {"p": [np.arange(CELLS) + 0.5]})


WRITERS = {
    "ascii.vtu": by_vtk(vtkIOXML.vtkXMLUnstructuredGridWriter, unstructured, "SetDataModeToAscii"),
    "raw.vtu": by_vtk(vtkIOXML.vtkXMLUnstructuredGridWriter, unstructured, "EncodeAppendedDataOff"),
    "u.pvtu": by_vtk(vtkXMLPUnstructuredGridWriter, unstructured),
    "u.vti": by_vtk(vtkIOXML.vtkXMLImageDataWriter, image),
    "u.vtr": by_vtk(vtkIOXML.vtkXMLRectilinearGridWriter, rectilinear),
    "u.vts": by_vtk(vtkIOXML.vtkXMLStructuredGridWriter, structured),
    "u.vtm": by_vtk(vtkIOXML.vtkXMLMultiBlockDataWriter, blocks),
    "ascii.vtk": by_vtk(vtkIOLegacy.vtkDataSetWriter, image),
    "binary.vtk": by_vtk(vtkIOLegacy.vtkDataSetWriter, unstructured, "SetFileTypeToBinary"),
    "u.vtkhdf": by_vtk(vtkHDFWriter, unstructured),
    "u.exo": by_vtk(vtkExodusIIWriter, unstructured),
    **dict.fromkeys(["meshio.vtu", "meshio.vtk", "meshio.xdmf"], lambda path: as_meshio().write(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_mesh_file_gives_its_arrays_and_its_mesh_unless_it_is_cut_off(read, tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    found, vector, cells = (read(path, array=array)[0] for array in "Tvp")
    assert np.allclose(found.values, temperature(found.mesh.points)) and len(found.values) == len(PLACES)
    assert np.allclose(vector.values, 2 * found.mesh.points)
    assert (cells.on, cells.values.tolist()) == ("cells", (np.arange(CELLS) + 0.5).tolist())
    assert volumes(found.mesh, "cells") == pytest.approx(np.full(CELLS, 1 / 8))
    assert len(surface(found.mesh)[0]) == 4 * (4 * 3 + 3 * 2 + 2 * 4)
    assert all(f"'{array}'" in read(path, array="S")[1] for array in "STvp")
    whole = path.read_bytes()
    for share in (0, 0.1, 0.5, 0.9, 0.98):
        path.write_bytes(whole[: int(share * len(whole))])
        for array, truth in zip("Tvp", (found, vector, cells), strict=True):
            value, reason = read(path, array=array)
            assert reason if value is None else np.array_equal(value.values, truth.values), (share, array)


def time_series(folder, ending):
    mesh, path = as_meshio(), folder / f"u{ending}"
    steps = {time: time * temperature(PLACES) for time in (0.5, 2.0, 10.0)}
    if ending == ".xdmf":
        with meshio.xdmf.TimeSeriesWriter(path, data_format="XML") as writer:
            writer.write_points_cells(mesh.points, mesh.cells)
            for time, values in steps.items():
                writer.write_data(time, {"T": values})
    elif ending == ".pvd":
        for time, values in steps.items():
            meshio.Mesh(mesh.points, mesh.cells, {"T": values}).write(folder / f"u{time}.vtu")
        rows = "".join(f'<DataSet timestep="{time}" file="u{time}.vtu"/>' for time in steps)
        path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')
    else:
        WRITERS["u.exo"](path)
        with netCDF4.Dataset(path, "a") as file:
            number = netCDF4.chartostring(np.ma.filled(file["name_nod_var"][:], b"")).tolist().index("T") + 1
            for k, (time, values) in enumerate(steps.items()):
                file["time_whole"][k], file[f"vals_nod_var{number}"][k] = time, values
    return path


@pytest.mark.parametrize("ending", [".xdmf", ".pvd", ".e"])
def test_the_last_time_step_is_read_unless_another_is_chosen(read, tmp_path, ending):
    path = time_series(tmp_path, ending)
    for keys, time in (({}, 10), ({"step": 1}, 0.5), ({"step": -2}, 2)):
        assert read(path, array="T", **keys)[0].values == pytest.approx(time * temperature(PLACES))
    assert "3 time steps" in read(path, array="T", step=4)[1]


def test_pieces_are_joined_and_hidden_cells_are_masked(read, tmp_path):
    whole, other = blocks(), image()
    other.SetOrigin(5, 0, 0)
    other.BlankCell(3)
    whole.SetBlock(1, other)
    by_vtk(vtkIOXML.vtkXMLMultiBlockDataWriter, lambda: whole)(tmp_path / "u.vtm")
    found = read(tmp_path / "u.vtm", array="p")[0]
    assert np.flatnonzero(np.isnan(found.values)).tolist() == [CELLS + 3]
    assert found.mesh.places("cells")[CELLS] == pytest.approx([5.25, 0.25, 0.25])


TABLE = np.arange(24.0).reshape(2, 3, 4)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["step/u"], file["label"] = TABLE.astype(">f4"), "text"


def write_netcdf(form):
    data = xarray.Dataset(
        {"u": (("time", "lat", "lon"), TABLE), "w": ("time", [1, 2])}, {"lat": [10, 20, 40]}
    )
    return lambda path: data.to_netcdf(path, format=form, engine="netcdf4")


ARRAYS = {
    "u.npy": (lambda path: np.save(path, np.asfortranarray(TABLE)), {}),
    "u.npz": (lambda path: np.savez_compressed(path, u=TABLE, w=[1]), {"array": "u"}),
    "u.h5": (write_hdf5, {"array": "/step/u"}),
    "classic.nc": (write_netcdf("NETCDF3_64BIT"), {"array": "u"}),
    "u.nc": (write_netcdf("NETCDF4"), {"array": "u"}),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_an_array_file_keeps_its_shape_unless_it_is_cut_off(read, tmp_path, name):
    (write, keys), path = ARRAYS[name], tmp_path / name
    write(path)
    assert np.array_equal(read(path, **keys)[0], TABLE)
    assert np.array_equal(read(path, step=-1, **keys)[0], TABLE[1])
    assert read(path, reduce="rms", **keys)[0] == pytest.approx(np.sqrt(np.mean(TABLE**2)))
    assert "it holds '" in read(path, array="v")[1]
    whole = path.read_bytes()
    for share in (0, 0.2, 0.6, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        value, reason = read(path, **keys)
        assert value is None and ("cut off" in reason or "empty" in reason), share


def test_netcdf_gives_its_axes_and_its_mask(read, tmp_path):
    data = xarray.Dataset(
        {"u": (("lat", "lon"), [[1, np.nan], [3, 4]]), "w": ("lat", [5, 6])}, {"lat": [10, 40]}
    )
    data.to_netcdf(tmp_path / "u.nc", encoding={"u": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}})
    found = read(tmp_path / "u.nc", array="u")[0]
    assert np.array_equal(found.values, data.u, equal_nan=True)
    assert {name: x.tolist() for name, x in found.mesh.axes.items()} == {"lat": [10, 40], "lon": [0, 1]}
    assert read(tmp_path / "u.nc", array="w")[0].axis.values == (10, 40)


def test_reading_runs_no_code(read, tmp_path):
    class Bomb:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "u.npy", np.array([Bomb()]))
    assert "no pickle" in read(tmp_path / "u.npy")[1] and not (tmp_path / "ran").exists()


def test_a_rule_may_name_a_mesh_a_component_and_one_of_several_files(read, tmp_path):
    as_meshio().write(tmp_path / "mesh.vtu")
    for time in ("0.5", "9", "10"):
        np.save(tmp_path / f"u{time}.npy", np.full((CELLS, 2), [0, float(time)]))
    found = read(tmp_path / "u*.npy", pick="last", mesh="mesh.vtu", column=2)[0]
    assert (found.on, found.values.tolist()) == ("cells", [10] * CELLS)
    assert "3 files match" in read(tmp_path / "u*.npy")[1]
    with pytest.raises(ValueError, match="array goes with an array or mesh file"):
        dsht.Command([sys.executable], outputs={"u": {"file": "u.txt", "array": "T"}})


@pytest.mark.parametrize("ending", [".vtu", ".vtk", ".xdmf", ".exo", ".msh"])
def test_a_field_is_written_for_a_solver(tmp_path, ending):
    mesh = Mesh.from_meshio(as_meshio())
    write_field(path := tmp_path / f"k{ending}", "k", OnMesh(temperature(PLACES), mesh))
    assert meshio.read(path, "gmsh" if ending == ".msh" else None).point_data["k"] == pytest.approx(
        temperature(PLACES)
    )
    assert volumes(read_mesh(path), "nodes").sum() == pytest.approx(3)


CUBE = """*NODE, NSET=ALL
{nodes}
*ELEMENT, TYPE=C3D20, ELSET=CUBE
1, {first}
{second}
*MATERIAL, NAME=M
*ELASTIC
1000., 0.
*SOLID SECTION, ELSET=CUBE, MATERIAL=M
{steps}"""
STEP = "*STEP\n*STATIC\n*BOUNDARY\n{}\n*NODE FILE\nU\n*EL FILE\nS\n*END STEP\n"


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_calculix_results_in_two_steps(read, tmp_path):
    corners = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
    edges = [(k + z, (k + 1) % 4 + z) for z in (0, 4) for k in range(4)] + [(k, k + 4) for k in range(4)]
    places, numbers = np.vstack([corners, corners[edges].mean(axis=1)]), 3 * np.arange(1, 21)
    pulls = (
        "\n".join(
            f"{n}, 1, 1, {-strain * x:.4f}\n{n}, 2, 3" for n, x in zip(numbers, places[:, 0], strict=True)
        )
        for strain in (0.01, 0.02)
    )
    nodes = "\n".join(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in zip(numbers, places, strict=True))
    first, second = (", ".join(map(str, some)) for some in (numbers[:15], numbers[15:]))
    steps = "".join(map(STEP.format, pulls))
    (tmp_path / "cube.inp").write_text(
        CUBE.format(nodes=nodes, first=f"{first},", second=second, steps=steps)
    )
    subprocess.run(["ccx", "cube"], cwd=tmp_path, check=True, capture_output=True)
    moved = read(path := tmp_path / "cube.frd", array="DISP", step=1)[0]
    assert np.array_equal(moved.mesh.points[moved.mesh.connectivity], places)  # VTK's order is the input's
    assert moved.values == pytest.approx(places * [-0.01, 0, 0])
    assert read(path, array="STRESS")[0].values == pytest.approx(
        np.tile([-20, 0, 0, 0, 0, 0], (20, 1)), abs=2e-3
    )
    assert (
        read(path, array="SXX", reduce="max")[0],
        read(path, array="MISES", reduce="min")[0],
    ) == pytest.approx((-20, 20), 1e-4)
    path.write_bytes(path.read_bytes()[:-200])
    assert "cut off" in read(path, array="DISP")[1]

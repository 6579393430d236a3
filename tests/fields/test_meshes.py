"""Fields with masks and meshes: from a model, through a store, and back onto the mesh."""

import json
import sys
import warnings

import matplotlib.figure
import meshio
import numpy as np
import pytest
import xarray
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import dsht
from dsht.cli import main
from dsht.mesh.cells import lattice_cells

INPUTS = dict.fromkeys("ab", stats.uniform())
LAND = np.arange(20).reshape(4, 5) % 7 == 0
DEPTH = np.where(LAND, np.nan, np.arange(1.0, 21).reshape(4, 5))


def sea(a, b):
    return xarray.DataArray(DEPTH * (1 + a) + b, {"lat": [0, 1, 2, 4]}, ("lat", "lon"))


def test_cells_that_no_run_has_stay_nan(tmp_path):
    with warnings.catch_warnings(action="error"):
        dsht.learn(sea, INPUTS, dsht.Scatter(20), store=(store := tmp_path / "s.zarr"))
        found = dsht.load(store)
    assert np.allclose(found.mean, 1.5 * DEPTH + 0.5, equal_nan=True) and not found.failures
    for figure in (
        found.std,
        found.error,
        found([0, 0]),
        found.sobol().total[0],
        found.quantile(0.5, samples=99),
    ):
        assert np.array_equal(np.isnan(figure), LAND)
    assert "3 entries of y are NaN in every run" in " ".join(repr(found).split())
    assert found.reduce("min")([0, 0]) == pytest.approx(2) and found.reduce("mean").mean == pytest.approx(
        np.nanmean(found.mean)
    )
    with pytest.raises(ValueError, match=r"y\[1,2\] is masked"):
        found.at([7])
    assert main(["export", str(store), "--what", "fields", "-o", str(tmp_path / "m.nc")]) == 0
    with xarray.open_dataset(tmp_path / "m.nc") as maps:
        assert np.allclose(maps.y_total_a, DEPTH**2 / (DEPTH**2 + 1), equal_nan=True)
        assert maps.y_mean.dims == ("lat", "lon") and maps.lat.values.tolist() == [0, 1, 2, 4]
    assert np.allclose(found.to_mesh().points[-1], [4, 4, 0])
    again = dsht.Campaign(INPUTS, dsht.Scatter(20))
    found.save(tmp_path / "saved")
    assert again.add(tmp_path / "saved").done == 20 and np.array_equal(np.isnan(again.recover().mean), LAND)


@pytest.mark.parametrize("order", [1, -1])
def test_a_run_with_further_gaps_fails_whenever_it_comes(tmp_path, order):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(12), tmp_path / "s.zarr")
    runs, points = campaign.ask()
    values = np.array([sea(*point) for point in points])
    values[0, 3, 3] = np.nan
    for run in runs[::order]:
        campaign.tell(run, values[run])
    assert [(run, reason) for run, _, reason in campaign.status().failures] == [(0, "output y[3,3] is NaN")]
    assert campaign.run(sea, retry_failed=True).error[3, 3] < 1e-10 and campaign.status().done == 12


def test_gaps_or_meshes_that_never_repeat_stop_the_campaign():
    def dry(a, b):
        return np.where(np.arange(2000) < 2000 * a, np.nan, b)

    with pytest.raises(dsht.ModelError, match=r"first 10 runs.*NaN in other entries"):
        dsht.learn(dry, INPUTS, dsht.Scatter(50), workers=1)
    with pytest.raises(dsht.ModelError, match=r"first 10 runs.*no two runs have the same mesh"):
        dsht.learn(lambda a, b: block(a, b, width=1 + a), INPUTS, dsht.Scatter(50), workers=1)


NAME = 'T <"&>'


def block(a, b, width=1.0):
    points = np.stack(np.meshgrid(*[np.linspace(0, width, 4)] * 3, indexing="ij"), -1).reshape(-1, 3)
    on_nodes = {NAME: a * points[:, 0] + b, "v": a * points}
    return meshio.Mesh(
        points, [("hexahedron", lattice_cells((4, 4, 4))[1])], on_nodes, {"p": [b * np.arange(27)]}
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    def model(a, b):
        return block(a, b, width=1.1 if a > 0.9 else 1 + 1e-15 * b)

    with pytest.warns(dsht.DshtWarning, match="2 of 20 failed.*another mesh"):
        dsht.learn(
            model, INPUTS, dsht.Scatter(20), store=(store := tmp_path_factory.mktemp("mesh") / "s.zarr")
        )
    return store


def test_figures_go_back_onto_the_mesh(stored, tmp_path):
    assert main(["export", str(stored), "--what", "fields", "-o", str(tmp_path / "maps.vtu")]) == 0
    (reader := vtkXMLUnstructuredGridReader()).SetFileName(str(tmp_path / "maps.vtu"))
    reader.Update()
    grid, mesh, x = reader.GetOutput(), dsht.load(stored).to_mesh(), block(0, 0).points[:, 0]
    truth = {
        f"{NAME}_mean": (x + 1) / 2,
        f"{NAME}_total_a": x**2 / (x**2 + 1),
        "v_std": block(0, 0).points / 12**0.5,
    }
    for name, values in truth.items():
        assert np.allclose(vtk_to_numpy(grid.GetPointData().GetArray(name)), values)
        assert np.allclose(mesh.point_data[name], values)
    assert np.allclose(vtk_to_numpy(grid.GetCellData().GetArray("p_mean")), np.arange(27) / 2)
    assert grid.GetNumberOfCells() == 27 and np.array_equal(mesh.cells[0].data, block(0, 0).cells[0].data)
    assert len(list((stored / "geometry").glob("*/points"))) == 2
    for ending in (".nc", ".xdmf", ".vtk"):
        assert main(["export", str(stored), "--what", "fields", "-o", str(tmp_path / f"maps{ending}")]) == 0
    assert np.allclose(meshio.read(tmp_path / "maps.xdmf").cell_data["p_mean"][0], np.arange(27) / 2)


def pixels(result, kind):
    figure = matplotlib.figure.Figure(dpi=50)
    ax = result.plot(kind, figure.subplots())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    return lambda *place: image[tuple(ax.transData.transform(place)[::-1].astype(int))]


def test_a_map_has_the_colours_of_its_values():
    colour, scale = (
        pixels(dsht.learn(sea, INPUTS, dsht.Scatter(12)), "field"),
        matplotlib.colormaps["viridis"],
    )
    assert colour(2.5, 3.95) == pytest.approx(scale(16.5 / 18)[:3], abs=0.08)
    assert colour(0.3, 0.3) == pytest.approx([1, 1, 1])  # beside land


@pytest.mark.slow
def test_the_page_has_maps(stored, tmp_path):
    dsht.load(stored)["v"].report(tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text().count("seen from +x") >= 4


def test_an_array_without_a_mesh_says_how_to_get_one():
    found = dsht.learn(lambda a, b: a * np.arange(10) + b, INPUTS, dsht.Scatter(12))
    with pytest.raises(ValueError, match="no output lies on a mesh"):
        found.to_mesh()


SOLVER = """
import pathlib, sys
x, text = float(sys.argv[1]), pathlib.Path("model.vtk").read_text()
text += "".join(f"{x * k}\\n" for k in range(3)) + ("" if x > 0.9 else "5\\n")
pathlib.Path("out/7").mkdir(parents=True)
pathlib.Path("out/7/u.vtk").write_text(text)
print(x)
"""
HEADER = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
HEADER += "DIMENSIONS 2 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\n"


@pytest.mark.slow
def test_a_cut_off_file_fails_only_its_own_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "model.vtk").write_text(f"{HEADER}POINT_DATA 4\nSCALARS T double\nLOOKUP_TABLE default\n")
    rules = {"u": {"file": "out/*/u.vtk", "array": "T"}, "x": {}}
    model = dsht.Command([sys.executable, "solver.py", "{{ a }}"], files=["model.vtk"], outputs=rules)
    with pytest.warns(dsht.DshtWarning, match="u has a value in only 1[01] of 12 runs.*cut off"):
        found = dsht.learn(model, {"a": stats.uniform()}, dsht.Scatter(12), store="s.zarr")
    assert found.to_mesh().point_data["u_mean"] == pytest.approx([0, 0.5, 1, 5])
    assert main(["show", "s.zarr", "--reduce", "mean", "--json"]) == 0
    outputs = json.loads(capsys.readouterr().out)["outputs"]
    assert (outputs["u"]["mean"], outputs["x"]["mean"]) == pytest.approx((6.5 / 4, 0.5))

"""Random fields against closed forms, and on their way to models, stores and indices."""

import json
import sys
from itertools import pairwise

import meshio
import numpy as np
import pytest
from scipy import optimize, special, stats

import dsht
from dsht.cli import main
from dsht.inputs import karhunen_loeve

LINE = np.linspace(0, 1, 41)
UNIT = stats.uniform()


def exponential_eigenvalues(length, count):
    """On [0, 1], from the roots of Ghanem and Spanos's equations."""

    def equation(w):
        return ((length * w) ** 2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = np.array(
        [optimize.brentq(equation, *ends) for ends in pairwise(np.arange(count + 1) * np.pi + 1e-6)]
    )
    return 2 * length / (1 + (length * roots) ** 2)


@pytest.mark.parametrize(
    "points", [np.linspace(0, 1, 400), np.linspace(0, 1, 800) ** 3, np.linspace(0, 1, 9000)]
)
def test_the_modes_do_not_depend_on_the_mesh(points):
    field, exact = (
        dsht.RandomField(points, length=0.5, covariance="exponential"),
        exponential_eigenvalues(0.5, 30),
    )
    assert field.modes == np.searchsorted(np.cumsum(exact), 0.95) + 1
    assert field.expansion.variances == pytest.approx(exact[: field.modes], rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "formula"),
    [
        ({}, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        ({"smoothness": 1}, lambda r: 2**0.5 * r * special.k1(2**0.5 * r)),
        ({"smoothness": 2.5}, lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)),
        ({"covariance": "exponential"}, lambda r: np.exp(-r)),
        ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2) / 2)),
    ],
)
def test_all_modes_give_the_covariance(settings, formula):
    points, lengths = np.random.default_rng(0).random((60, 3)), [0.3, 1, 2]
    field = dsht.RandomField(points, length=lengths, share=1, mean=1, std=2, log=True, **settings)
    shapes = np.log(field.values(np.eye(field.modes))) - 1
    distances = np.linalg.norm((points[:, None] - points) / lengths, axis=2)
    assert shapes.T @ shapes == pytest.approx(4 * formula(distances + 1e-12), abs=1e-5)


def square(count, grading=1):
    x = np.linspace(0, 1, count + 1) ** grading
    numbers = np.arange((count + 1) ** 2).reshape(count + 1, -1)
    corners = [numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]]
    points = np.stack(np.meshgrid(x, x, 0, indexing="ij"), -1).reshape(-1, 3)
    return meshio.Mesh(points, [("quad", np.stack(corners, -1).reshape(-1, 4))])


def test_nodes_cells_and_bare_points_of_any_grading_agree():
    """A Gaussian covariance is a product, and so are its eigenvalues."""
    settings, graded = {"length": 0.4, "covariance": "gaussian", "modes": 6}, square(40, 2)
    along = dsht.RandomField(np.linspace(0, 1, 300), **settings).expansion.variances
    for where, on in ((graded, "nodes"), (graded, "cells"), (graded.points[:, :2], "nodes")):
        found = dsht.RandomField(where, on=on, **settings).expansion.variances
        assert found == pytest.approx(np.sort(np.outer(along, along), None)[:-7:-1], rel=0.01)


@pytest.mark.parametrize(
    ("points", "settings", "words"),
    [
        (np.linspace(0, 1, 5000), {"length": 1e-4}, "too many modes.*Raise length"),
        (LINE, {"modes": 42}, "past the limit of 41"),
        (LINE, {"length": 0}, "length"),
        (np.eye(3), {"length": [1, 2]}, "one for each of 3"),
        (LINE, {"covariance": "matren"}, "did you mean 'matern'"),
        (LINE, {"share": 95}, "at most 1"),
        (LINE, {"on": "cells"}, "needs a mesh"),
        (LINE, {"file": "../k.npy"}, "inside the run's folder"),
        (np.ones((2, 5)), {}, "1 to 3 coordinates"),
        ("absent.vtu", {}, "no such file"),
    ],
)
def test_bad_settings_are_refused_before_any_run(points, settings, words):
    with pytest.raises(ValueError, match=words):
        inputs = {"k": dsht.RandomField(points, **{"length": 1} | settings)}
        dsht.learn(lambda k: pytest.fail("a run"), inputs, dsht.Scatter(10))


FIELD = dsht.RandomField(LINE, length=0.3, std=2)


def linear(k, a):
    return k[..., 10] + k[..., 30] + 5 * a


@pytest.fixture(scope="module")
def result():
    return dsht.learn(linear, {"k": FIELD, "a": UNIT}, dsht.Scatter(40), vectorized=True)


def test_a_field_is_one_input(result):
    of_field = np.sum(linear(FIELD.values(np.eye(FIELD.modes)), 0) ** 2)
    shares = np.array([of_field, 25 / 12]) / (of_field + 25 / 12)
    assert result.sobol().names == ("k", "a") == tuple(result.to_pandas().index)
    for figure in (result.sobol().first, result.sobol().total, result.shapley(), result.to_xarray()["total"]):
        assert np.asarray(figure) == pytest.approx(shares)
    assert result.sobol().group(["k"]).total == pytest.approx(shares[0])
    assert "k[" not in repr(result) and "in 2 inputs" in repr(result)


def test_predictions_take_coordinates_or_values(result, tmp_path):
    z = np.random.default_rng(0).standard_normal((3, FIELD.modes))
    values, truth = FIELD.values(z), linear(FIELD.values(z), 0.5)
    result.save(tmp_path / "r.zarr")
    loaded = dsht.load(tmp_path / "r.zarr")
    for points in (np.column_stack([z, [0.5] * 3]), {"k": z, "a": 0.5}, {"k": values, "a": [0.5] * 3}):
        assert loaded(points) == pytest.approx(truth)
    assert np.ndim(one := loaded({"k": values[0], "a": 0.5})) == 0 and one == pytest.approx(truth[0])
    header = ",".join([*(f"k[{k}]" for k in range(41)), "a"])
    np.savetxt(
        tmp_path / "p.csv", np.column_stack([values, [0.5] * 3]), delimiter=",", header=header, comments=""
    )
    assert (
        main(["predict", str(tmp_path / "r.zarr"), str(tmp_path / "p.csv"), "-o", str(tmp_path / "o.csv")])
        == 0
    )
    assert np.genfromtxt(tmp_path / "o.csv", delimiter=",")[1:, -2] == pytest.approx(truth)
    with pytest.warns(dsht.DshtWarning, match="cannot hold"):
        loaded({"k": 3 * (-1.0) ** np.arange(41), "a": 0.5})
    with pytest.raises(ValueError, match="its 41 values"):
        loaded({"k": np.zeros(40), "a": 0.5})


def test_beside_correlated_inputs_and_with_log():
    inputs = dsht.Correlated({"a": stats.norm(), "k": FIELD, "b": stats.norm()}, {("a", "b"): 0.5})
    found = dsht.learn(lambda a, k, b: np.exp(0.1 * (a + k[20] + b)), inputs, dsht.Scatter(30), log=True)
    parts = 0.01 * np.array([1.5**2, np.sum(FIELD.values(np.eye(FIELD.modes))[:, 20] ** 2), 1.5**2])
    assert found.sobol().first == pytest.approx(np.expm1(parts) / np.expm1(0.03 + parts[1]), abs=3e-3)
    assert found.shapley()[0] == pytest.approx(found.shapley()[2], abs=3e-3)


def test_a_store_keeps_its_modes(tmp_path, monkeypatch):
    def run(runs, length=0.3):
        inputs = {"k": dsht.RandomField(LINE, length=length, std=2), "a": UNIT}
        return dsht.learn(linear, inputs, dsht.Scatter(runs), store=tmp_path / "s.zarr")

    run(20)
    with monkeypatch.context() as patch:  # as on a machine whose eigenvectors have other signs
        patch.setattr(
            "dsht.inputs.random_field.modes_of",
            lambda *_: karhunen_loeve.Modes(-FIELD.expansion.shapes, FIELD.expansion.weights),
        )
        assert run(40).error < 1e-10
    with pytest.raises(dsht.StoreError, match=r"random field 'k' has length = \[0.3\], not \[0.4\]"):
        run(40, 0.4)
    for chunk in (tmp_path / "s.zarr").glob("geometry/*/shapes/c.*"):
        chunk.write_bytes(b"damaged")
    with pytest.raises(dsht.StoreError, match="random field 'k' is damaged"):
        dsht.Campaign.open(tmp_path / "s.zarr")
    assert run(40).error < 1e-10 and dsht.load(tmp_path / "s.zarr").error < 1e-10


CAMPAIGN = """
[model]
command = ["awk", "NR==FNR {t+=$1; next} {f+=$1} END {printf \\"%.17g %.17g\\", t, f}", "in.txt", "k.txt"]
templates = ["in.txt"]
[inputs]
k = { field = "matern", mesh = "plate.vtu", on = "cells", length = 1, file = "k.txt" }
[design]
kind = "scatter"
runs = 16
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs awk")
def test_a_campaign_file_hands_it_to_templates_and_files(tmp_path, capsys):
    square(3).write(tmp_path / "plate.vtu")
    (tmp_path / "in.txt").write_text("{{ k }}\n{% for value in k %}{{ value }}\n{% endfor %}{{ k[0] }}\n")
    (file := tmp_path / "c.toml").write_text(CAMPAIGN)
    field = dsht.RandomField(tmp_path / "plate.vtu", on="cells", length=1)
    assert (
        main(["plan", str(file)]) == 0
        and f"{field.modes} modes, with {field.share:.1%}" in capsys.readouterr().out
    )
    assert main(["run", str(file), "--json"]) == 0
    output, shapes = json.loads(capsys.readouterr().out)["outputs"]["y"], field.values(np.eye(field.modes))
    sums = [2 * shapes.sum(axis=1) + shapes[:, 0], shapes.sum(axis=1)]
    assert output["std"] == pytest.approx(np.linalg.norm(sums, axis=1)) and list(output["total"]) == ["k"]


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1\n1.5 2.5\n2.5 0\n",
        "0,5;1\n1,5;2,5\n2,5;0\n",
        "Wells\nnode,y,x,depth\n7,1,0.5,9\n8,2.5,1.5,9\n9,0,2.5,9\n",
        "id\teast\tnorth\n1\t0,5\t1\n2\t1,5\t2,5\n3\t2,5\t0\n",
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_points_come_from_a_table_as_people_save_it(text, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    found, true = (
        dsht.RandomField(points, length=[1, 3], modes=2).values(np.ones(2))
        for points in (tmp_path / "points.csv", np.array([[0.5, 1], [1.5, 2.5], [2.5, 0]]))
    )
    assert found == pytest.approx(true)

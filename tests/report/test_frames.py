"""pandas and xarray objects, and life without the extras."""

import subprocess
import sys

import numpy as np
import pytest
from report.gallery import MAKERS, example
from scipy import stats
from surrogate.planted import planted

from dsht import Correlated, Legendre, Scatter, learn
from dsht.cli.sheets import coefficients_sheet, indices_sheet
from dsht.surrogate import Output, Outputs


def pair():
    inputs = {"a": Legendre(2), "mean": Legendre(2)}
    return planted(
        inputs,
        [[0, 0], [1, 0], [0, 1]],
        [[1, 2], [3, 0], [4, 1]],
        outputs=Outputs((Output("p"), Output("q"))),
        error=0.01,
    )


def test_frames_are_labelled_by_output_and_input():
    sobol = pair().to_pandas()
    assert sobol.loc["p", "first"].to_dict() == pytest.approx({"a": 0.36, "mean": 0.64})
    assert sobol.loc["q", "total"].to_dict() == {"a": 0, "mean": 1}
    assert sobol.loc[("p", "a"), "total_low"] < 0.36 < sobol.loc[("p", "a"), "total_high"]
    assert pair()["p"].to_pandas().equals(sobol.loc["p"])
    assert pair().to_pandas("moments").loc["p"].tolist()[:4] == pytest.approx([1, 5, 25, 0.01])
    assert pair().to_pandas("moments").loc["p", "mean_high"] == pair()["p"].mean_interval[1]
    assert pair().to_pandas("coefficients").loc[(1, 0)].to_dict() == {"p": 3, "q": 0}
    with pytest.raises(ValueError, match="did you mean 'moments'"):
        pair().to_pandas("moment")


def test_the_dataset_is_labelled_and_is_a_copy():
    result = pair()
    dataset = result.to_xarray()
    assert dataset["total"].sel(output="p", input="mean").item() == pytest.approx(0.64)
    assert dataset["first_interval"].dims == ("bound", "input", "output")
    dataset["coefficients"][:] = 0
    assert result.mean.tolist() == [1, 2]


def test_correlated_inputs_add_shapley_effects():
    inputs = Correlated({"a": stats.norm(), "b": stats.norm()}, {("a", "b"): 0.6})
    result = learn(lambda a, b: {"p": a, "q": b}, inputs, Scatter(runs=20))
    # The input that an output ignores explains 0.6² of it if it comes first, and nothing otherwise.
    expected = pytest.approx([0.82, 0.18, 0.18, 0.82], abs=1e-3)
    assert result.to_pandas()["shapley"].tolist() == expected
    assert result.to_xarray()["shapley"].transpose("output", "input").values.ravel() == expected
    sheet = indices_sheet(result)
    assert [row[sheet.header.index("shapley")] for row in sheet.rows] == expected
    assert "shapley" not in pair().to_pandas()


def test_an_axis_labels_frames_and_exports():
    result, hertz = example("sweep"), np.geomspace(1e5, 10, 41)
    assert result.to_xarray()["total"].sel({"input": "A", "f (Hz)": 10}) == result.sobol().total[0, -1]
    assert result.to_pandas("moments")["f (Hz)"].tolist() == hertz.tolist()
    assert result.to_pandas().loc["gain[40]", "f (Hz)"].tolist() == [10, 10]
    assert coefficients_sheet(result).header[-1] == "gain[40] (orthonormal coefficient, f (Hz) = 10)"
    sheet = indices_sheet(result)
    assert (sheet.header[-1], [row[-1] for row in sheet.rows][::2]) == ("f (Hz)", hertz.tolist())


def test_the_rows_of_a_map_are_its_entries():
    result = example("map")
    assert result.to_pandas().loc[("temperature[3,7]", "flow"), "total"] == result.sobol().total[1, 3, 7]
    assert result.to_xarray()["output"][3, 7] == "temperature[3,7]"


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_converts(name):
    result = example(name)
    assert len(result.to_pandas()) == np.size(result.sobol().total)
    assert len(result.to_pandas("coefficients")) == len(result.indices)
    assert np.array_equal(result.to_xarray()["mean"], result.mean)


@pytest.mark.parametrize(
    ("package", "extra", "call"),
    [
        ("pandas", "frames", lambda result, _: result.to_pandas()),
        ("xarray", "frames", lambda result, _: result.to_xarray()),
        ("matplotlib.pyplot", "report", lambda result, _: result.plot()),
        ("matplotlib", "report", lambda result, folder: result.report(folder / "page.html")),
    ],
)
def test_a_missing_extra_is_named_with_its_command(monkeypatch, tmp_path, package, extra, call):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        call(example("constant"), tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_result_imports_no_extra():
    code = "import sys, dsht.result; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "dsht.report" in modules and not {"matplotlib", "pandas", "xarray", "sklearn"} & set(modules)

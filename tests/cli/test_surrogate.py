"""`dsht predict --level` and `dsht export --what python`."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from surrogate.planted import planted

from dsht import Legendre, load
from dsht.surrogate import Output, Outputs

RELEASED = Path(__file__).parents[1] / "store" / "format-1"


@pytest.fixture
def result(tmp_path):
    outputs = Outputs((Output("p"), Output("v", (2,))))
    made = planted({"a": Legendre(3)}, [[0], [2]], [[1, 2, 3], [4, 5, 6]], outputs=outputs, error=0.02)
    made.save(tmp_path / "r.zarr")
    return made


def test_ends_follow_each_prediction(dsht, result):
    Path("new.csv").write_text("a,p_low\n0.5,1\n,2\n0.1,3\n")
    first, second, _ = dsht("predict r.zarr new.csv --level 0.9").rows
    assert list(first)[:8] == ["a", "p_low", "p", "p_low_", "p_high", "v[0]", "v[0]_low", "v[0]_high"]
    ends = [float(first["v[1]_low"]), float(first["v[1]_high"])]
    assert ends == pytest.approx(result["v"].interval([0.5], 0.9)[:, 1])
    assert second["p_high"] == ""
    assert "too few held-out runs" in dsht("predict r.zarr new.csv --level 0.999").err
    assert "level (95) must be above 0 and below 1" in dsht("predict r.zarr new.csv --level 95").mistake


def test_a_module_goes_to_a_python_file_or_to_standard_output(dsht, result):
    assert dsht("export r.zarr --what python -o model.py").status == 0
    module = runpy.run_path("model.py")
    assert module["predict"]([0.3]) == pytest.approx(result([0.3]))
    assert "a: from -1 to 1" in module["__doc__"]
    assert "v: shape (2,), columns 1:3; error 0.02" in module["__doc__"]
    assert dsht("export r.zarr --what python").out == Path("model.py").read_text()
    assert "must end in .py" in dsht("export r.zarr --what python -o model.csv").mistake
    assert "is for tables" in dsht("export r.zarr --what python --format json").mistake
    assert "a table's name must end in" in dsht("export r.zarr -o model.py").mistake


@pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
def test_a_result_of_the_first_release(dsht):
    old = load(RELEASED / "saved")
    point = [basis.quantile(np.array([0.4]))[0] for basis in old._inputs.bases]
    assert dsht(["export", str(RELEASED / "saved"), "--what", "python", "-o", "old.py"]).status == 0
    assert runpy.run_path("old.py")["predict"](point) == pytest.approx(old(point))
    low, high = old.interval(point, 0.8)
    assert np.all((low < old(point)) & (old(point) < high))

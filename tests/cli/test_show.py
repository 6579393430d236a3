"""`dsht show`."""

import numpy as np
import pytest
from scipy import stats
from surrogate.planted import planted, projected

from dsht import Legendre
from dsht.surrogate import Axis, Output, Outputs

OUTPUTS = Outputs((Output("p"), Output("v", (2,), Axis("t", (0.0, 0.5))), Output("u", (2, 1))))


@pytest.fixture
def saved(dsht):
    """p is uniform on [-1, 1], v is (0, 2p), and u is 5 + p."""
    table = [[0, 0, 0, 5, 5], np.array([1, 0, 2, 1, 1]) / np.sqrt(3)]
    planted([Legendre(2)], [0, 1], table, outputs=OUTPUTS, notes=("mind the gap",)).save("r.zarr")


def test_json_has_each_figure_by_the_number_as_typed(dsht, saved):
    line = "show --below -5e-1,0 r.zarr --quantile .25,0.50 --above -.8 --above 0 --json"
    found = dsht(line).json
    p, v, u = found["outputs"].values()
    assert p["quantiles"] == pytest.approx({".25": -0.5, "0.50": 0}, abs=0.01)
    assert p["above"] == pytest.approx({"-.8": 0.9, "0": 0.5}, abs=0.003)
    assert p["below"] == pytest.approx({"-5e-1": 0.25, "0": 0.5}, abs=0.003)
    assert [*v["below"]["0"], *v["above"]["0"]] == pytest.approx([0, 0.5, 0, 0.5], abs=0.003)
    assert (v["axis"], u["shape"], p["runs"]) == ({"name": "t", "values": [0, 0.5]}, [2, 1], 60)
    assert np.array(u["quantiles"][".25"]) == pytest.approx(np.full((2, 1), 4.5), abs=0.01)
    assert found["warnings"] == ["mind the gap"] and not {"shape", "axis"} & p.keys()


def test_text_has_the_stored_warnings_and_a_row_for_each_output(dsht, saved):
    shown = dsht("show r.zarr --quantile 0.75 --below -0.5")
    header, p, v, *_ = shown.out.splitlines()[-5:]
    assert header.split() == ["output", "quantile", "0.75", "P(<", "-0.5)", "95%", "interval"]
    assert list(map(float, p.split()[1:3])) == pytest.approx([0.5, 0.25], abs=0.01)
    assert v.count(" to ") == 3 and (shown.out + shown.err).count("mind the gap") == 1


def test_a_far_tail_below_and_its_warning(dsht):
    projected(lambda x: x[:, 0] - x[:, 1], [stats.norm(10, 1), stats.norm(3, 1)], 1).save("exact.zarr")
    found = dsht("show exact.zarr --below 0 --json").json
    assert found["outputs"]["y"]["below"]["0"] == pytest.approx(3.72e-7, rel=0.15) and not found["warnings"]
    planted([stats.norm()], [1], [1], error=0.05).save("rough.zarr")
    shown = dsht("show rough.zarr --quantile 0.001 --json")
    assert "extrapolation" in shown.json["warnings"][0] and "extrapolation" in shown.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--quantile 95", "between 0 and 1"), ("--above 1,,2", "not a number"), ("--below nan", "not a number")],
)
def test_bad_numbers_are_named(dsht, flags, cause):
    assert cause in dsht(f"show r.zarr {flags}").mistake

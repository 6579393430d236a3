import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import dsht as package


def write_runs(header="x,y", runs=16):
    x = np.linspace(-1, 1, runs)
    np.savetxt("runs.csv", np.column_stack([x, 1 + 2 * x]), delimiter=",", header=header, comments="")


@pytest.fixture
def saved(dsht):
    write_runs()
    Path("in.txt").write_text("x -1 1\n")
    assert dsht("fit runs.csv --inputs in.txt --outputs y --save r.zarr").status == 0


def test_coefficients_are_orthonormal_and_say_so(dsht, saved):
    table = dsht("export r.zarr")
    assert [list(map(float, row.values())) for row in table.rows] == [
        pytest.approx([0, 1]),
        pytest.approx([1, 1.154701], abs=1e-6),
    ]
    assert "orthonormal" in table.out
    assert "orthonormal" in table.err
    document = dsht("export r.zarr --format json").json
    assert "orthonormal" in document["convention"]
    assert document["inputs"]["x"]["kind"] == "legendre"
    assert float(dsht("export r.zarr --what indices").rows[0]["total"]) == pytest.approx(1)
    assert "16 of 16 runs done" in dsht("status r.zarr").out


def test_from_a_bare_table_to_a_page_that_states_the_assumption(dsht):
    write_runs()
    fitted = dsht("fit runs.csv --outputs y --save r.zarr --json")
    assert fitted.json["outputs"]["y"]["std"] == pytest.approx(2 / 3**0.5)
    assert "ranges are taken from the data" in fitted.err
    assert dsht("report r.zarr -o r.html").status == 0
    assert "ranges are taken from the data" in Path("r.html").read_text("utf-8")


def test_groups_of_a_parameter_file_get_indices(dsht):
    x = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    np.savetxt("X.txt", x)
    np.savetxt("Y.txt", x[:, 0] + x[:, 1] * x[:, 2] * 3**0.5)
    Path("p.txt").write_text("a -1 1 loads\nb -1 1 loads\nc -1 1 steel\n")
    groups = dsht("fit X.txt Y.txt --inputs p.txt --json").json["outputs"]["y"]["groups"]
    assert groups["loads"] == pytest.approx({"first": 0.5, "total": 1})
    assert "steel  0.0000  0.5000" in dsht("fit X.txt Y.txt --inputs p.txt").out


def test_a_constant_has_null_indices(dsht):
    Path("t.csv").write_text("x,y\n" + "".join(f"{k / 7},192.53\n" for k in range(20)))
    found = dsht("fit t.csv --outputs y --json").json["outputs"]["y"]
    assert (found["mean"], found["std"], found["first"]) == (pytest.approx(192.53), 0, {"x": None})


def test_a_point_out_of_range_is_placed_in_the_file(dsht):
    write_runs()
    Path("in.txt").write_text("x -1 0.9\n")
    assert "runs.csv, row 17, input 'x': 1 is outside" in dsht("fit runs.csv --inputs in.txt").mistake


def test_predict_keeps_every_row_and_column(dsht, saved):
    Path("new.csv").write_text("label;X;y\n007;0,25;a\n=1+1;3;b\nfar;;c\n")
    done = dsht("predict r.zarr new.csv")
    assert [(row["label"], row["X"], row["y"], row["outside"]) for row in done.rows] == [
        ("007", "0.25", "a", ""),
        ("'=1+1", "3", "b", "x"),
        ("far", "", "c", ""),
    ]
    assert [float(row["y_predicted"]) for row in done.rows[:2]] == pytest.approx([1.5, 7])
    assert done.rows[2]["y_predicted"] == ""
    assert "outside the range of 'x'" in done.err
    assert "(row 4)" in done.err


def test_far_tails_of_unbounded_inputs_are_flagged(dsht):
    from scipy import stats

    x = stats.lognorm(0.1).ppf(np.linspace(0.02, 0.98, 20))
    package.fit(x, np.log(x), {"x": stats.lognorm(0.1)}).save("r.zarr")
    Path("new.csv").write_text("x\n1.3\n5\n-1\n")
    assert [row["outside"] for row in dsht("predict r.zarr new.csv").rows] == ["", "x", "x"]


def test_names_like_formulas_stay_text(dsht):
    write_runs("=2+5,@y")
    assert dsht("fit runs.csv --outputs @y --save r.zarr").status == 0
    assert dsht("export r.zarr --what indices").out.splitlines()[1].startswith("'@y,'=2+5,")
    dsht("export r.zarr -o c.xlsx")
    cell = openpyxl.load_workbook("c.xlsx").worksheets[0]["A1"]
    assert (cell.value, cell.data_type) == ("=2+5", "s")
    dsht("export r.zarr --what indices -o i.json")
    assert json.loads(Path("i.json").read_text())["indices"][0]["input"] == "=2+5"


def test_no_output_takes_the_place_of_an_input(dsht, saved):
    Path("link.csv").symlink_to("runs.csv")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    for line, cause in {
        "predict r.zarr runs.csv -o ./runs.csv": "would be overwritten",
        "predict r.zarr runs.csv -o link.csv": "would be overwritten",
        "export r.zarr -o r.zarr/zarr.json": "inside the store",
        "report r.zarr -o r.zarr": "is a folder",
        "export r.zarr -o absent/c.csv": "no folder absent",
        "fit runs.csv --outputs y --save runs.csv": "is a file",
        "fit runs.csv --outputs y --save .": "",
    }.items():
        assert cause in dsht(line).mistake
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_a_missing_extra_is_named(dsht, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "dsht[excel]" in dsht("export r.zarr -o c.xlsx").mistake
    assert sorted(path.name for path in Path().iterdir()) == ["in.txt", "r.zarr", "runs.csv"]


def test_control_characters_do_not_reach_the_terminal(dsht):
    write_runs("x\x1b[2J,y")
    done = dsht("fit runs.csv --outputs y")
    assert done.status == 0
    assert "\x1b" not in done.out + done.err


def test_predict_copies_columns_as_typed(dsht, saved):
    lines = [
        "name,part,version,mass,x",
        "min,12E3,1.10,-2.50,-1.00",
        "mean,14E2,1.9,3.25,0",
        "max,7,2.0,4.00,1e0",
    ]
    Path("new.csv").write_text("\n".join(lines))
    assert [line.rsplit(",", 2)[0] for line in dsht("predict r.zarr new.csv").out.splitlines()] == lines
    first = dsht("predict r.zarr new.csv --format json").json["predictions"][0]
    assert list(first.values())[:5] == ["min", "12E3", "1.10", -2.5, -1]


def test_a_guessed_code_page_is_noted_for_any_cell(dsht, saved):
    Path("new.csv").write_bytes("name,x\nбалка,0.5\n".encode("cp1251"))
    assert "--encoding" in dsht("predict r.zarr new.csv").err
    assert dsht("predict r.zarr new.csv --encoding cp1251").rows[0]["name"] == "балка"


def test_runs_with_a_marker_for_failure_are_left_out(dsht):
    a, b = np.random.default_rng(0).random((2, 60))
    np.savetxt("t.txt", np.c_[a, b, np.where(a > 0.75, -1, a + 2 * b + 5)], header="a b y")
    Path("p.txt").write_text("a 0 1\nb 0 1\n")
    found = dsht("fit t.txt --inputs p.txt --missing -1 --missing -1e30 --json").json["outputs"]["y"]
    assert (found["mean"], found["first"]) == (pytest.approx(6.5), pytest.approx({"a": 0.2, "b": 0.8}))
    assert "look like outputs: y" in str(dsht("fit t.txt --outputs b --json").json["warnings"])


@pytest.mark.parametrize(
    ("line", "decimal", "high"),
    [("x\t0\t1,000", "point", 1000), ("x;0;1.000", "comma", 1000), ("x 0 1.000", "comma", 1)],
)
def test_the_decimal_mark_holds_for_a_parameter_file(dsht, line, decimal, high):
    Path("t.csv").write_text("x;y\n" + "".join(f"{k / 10};{k / 10}\n" for k in range(10)))
    Path("p.txt").write_text(line)
    found = dsht(f"fit t.csv --inputs p.txt --decimal {decimal} --json").json
    assert found["outputs"]["y"]["mean"] == pytest.approx(high / 2)


def test_a_negative_number_is_a_value_and_not_an_option(dsht, saved):
    found = dsht("show r.zarr --below -1e-9,-.5 --above -inf --json").json["outputs"]["y"]
    assert found["below"] == pytest.approx({"-1e-9": 0.25, "-.5": 0.125}, abs=0.01)  # y is uniform on [-1, 3]
    assert found["above"] == {"-inf": 1}

"""Rows, columns, patterns and curves, in the layouts that solvers print."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsht import DshtWarning
from dsht.models.command import dakota
from dsht.models.command.decoder import Decoder
from dsht.models.readers import blocks, csv_values, json_values, patterns
from dsht.models.readers.rules import Rule
from dsht.surrogate import Outputs

STEPS = """
 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

         5 -4.108787E-17  3.000000E-03  1.000000E-03
         6  0.000000E+00 -4.000000E-03  2.000000E-03

 forces (fx,fy,fz) for set ROOT and time  0.1000000E+01

         7 -9.271218E+02 -1.000000E+02 -5.000000E+01

 displacements (vx,vy,vz) for set TIP and time  0.2000000E+01

         5 -4.108787E-17  6.000000E-03  2.000000E-03 L
         6  0.000000E+00 -8.000000E-03  4.000000E-03 L
"""
HEADER = "Index   time            v(out)\n" + "-" * 40 + "\n"
PAGES = (
    "No. of Data Rows : 4\n  Transient Analysis  Wed Dec 23 02:40:23  2026\n"
    f"{'-' * 40}\n{HEADER}0\t0.0e+00\t0.0\t\n1\t1.0e-03\t2.0\t\n\f\n{HEADER}2\t3.0e-03\t4.0\t\n"
    "3\t4.0e-03\t3.0\t\n\nTotal analysis time (seconds) = 0.001\n"
)
LOG = "Cd = 0.5 Cl = 1\nCd=2.5D-01, Cl = -3\n"


def read(text, **keys):
    return Rule.of("y", keys).read(text)


@pytest.mark.parametrize(
    ("text", "keys", "value"),
    [
        (STEPS, {"after": "displacements", "row": 1, "column": 3, "pick": "first"}, 3e-3),
        (STEPS, {"after": "displacements", "row": -1, "column": 3, "pick": "last"}, -8e-3),
        (STEPS, {"after": "displacements", "column": 3, "pick": "first"}, [3e-3, -4e-3]),
        (STEPS, {"after": "displacements", "column": 3, "pick": "last", "reduce": "absmax"}, 8e-3),
        (STEPS, {"after": "displacements", "column": 1}, [5, 6]),
        (STEPS, {"after": "forces", "column": -1}, -50),
        (STEPS, {"after": "forces", "row": 1}, [7, -927.1218, -100, -50]),
        (STEPS, {"after": "displacements", "regex": r"^ +6 +\S+ +(\S+)", "pick": "last"}, -8e-3),
        (PAGES, {"after": "Transient Analysis", "column": "v(out)"}, [0, 2, 4, 3]),
        (PAGES, {"after": "Index", "column": 3, "pick": "last"}, [0, 2, 4, 3]),
        (PAGES, {"column": 3, "axis": 2, "at": [5e-4, 2e-3, 4.000001e-3]}, [1, 3, 3]),
        (PAGES, {"column": 3, "axis": 2, "at": 2e-3}, 3),
        (
            PAGES,
            {"column": 3, "axis": 2, "at": {"start": 0, "stop": 4e-3, "count": 5}, "reduce": "mean"},
            2.4,
        ),
        (LOG, {"regex": r"Cd\s*=\s*(\S+)", "pick": "last"}, 0.25),
        (LOG, {"regex": r"Cd\s*=\s*(\S+)", "column": 1}, [0.5, 0.25]),
        (LOG, {"regex": r"Cl = (\S+)", "reduce": "rms"}, math.sqrt(5)),
        (
            LOG,
            {"regex": r"Cd ?= ?(?P<cd>\S+) Cl = (?P<cl>\S+)", "column": "cd", "axis": "cl", "at": -1},
            0.375,
        ),
        ("1 234.5", {"regex": r"(\S+) (\S+)"}, [1, 234.5]),
        (LOG, {"after": "Cl =", "reduce": "min"}, -3),
        ("u = 1 7 3 m\n", {"after": "u =", "reduce": "max"}, 7),
        ("u = 1 7\n9\n", {"after": "u =", "count": 3, "reduce": "max"}, 9),
        ("u\n1 7\n9\n", {"after": "u", "reduce": "max"}, 9),
        ("1 2\n3 6\n", {"reduce": "mean"}, 3),
        ("1 2\n3 6\n", {"row": 2, "pick": "last"}, 6),
        ("t,v\n0,1\n2,5\n", {"file": "a.csv", "column": "v", "axis": 1, "at": [1]}, [3]),
        ("t,v\n0,1\n2,5\n", {"file": "a.csv", "column": 2, "axis": "t", "at": [1]}, [3]),
        ("t,v\n0,1\n2,5\n", {"file": "a.csv", "column": "v", "row": -1}, 5),
        ("t v\n0 1\n2 5\n", {"column": "v", "axis": "t", "at": [1]}, [3]),
        ("0,1\n2,5\n", {"file": "a.csv", "column": 2}, [1, 5]),
        ("name,state,v\na b,ok,1\nc,ok,5\n", {"file": "a.csv", "column": 3}, [1, 5]),
        ("2026-01-01 12:00,1.5\n2026-01-01 13:00,2.5\n", {"column": 2}, [1.5, 2.5]),
        ('{"u": [[1, 2], [3, 4]]}', {"key": "u", "row": 2, "column": 1}, 3),
        ('{"u": [1, 2, -3]}', {"key": "u", "row": -1}, -3),
        ('{"u": [1, 2, -3]}', {"key": "u", "reduce": "absmax"}, 3),
        ('{"u": [1, 3], "t": [0, 4]}', {"key": "u", "axis": "t", "at": [1]}, [1.5]),
        (
            '{"h": [{"t": 0, "u": 1}, {"t": 4, "u": 3}]}',
            {"key": "h", "column": "u", "axis": "t", "at": [1]},
            [1.5],
        ),
        ('{"h": {"t": [4, 0], "u": [3, 1]}}', {"key": "h", "column": "u", "axis": "t", "at": [1]}, [1.5]),
    ],
)
def test_rules(text, keys, value):
    assert read(text, **keys) == pytest.approx(value, rel=1e-12)
    assert read(text.replace("\n", "\r\n"), **keys) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "U 7 8\n1 1.5\n2 -2.5\n3 steps made",
        "U\nstep 1 of 2\n node  u\n  (-)  (m)\n=====  ====\n\n1 1.5\n\n2 -2.5\n\nV\n3 9\n",
        "U\n*** step 1 ***\n--- part 2 ---\nstep 1 0.5\n1 1.5\n2 -2.5\ntotal 3 -1\n",
        "U\n1 1.5\n2 -2.5\n--------\n3 -1\n",
        "U\n1 1.5\n2 -2.5\n\n1 7\n2 8\n",
        "U\n 10 20\n-------\n1 1.5\n2 -2.5\n",
        "U\n+--+--+\n| n | u |\n+--+--+\n| 1 | 1.5 |\n+--+--+\n| 2 | -2.5 |\n+--+--+\n",
        "U\n1 0.15D+01\n2-0.25E+01\n",
        "U\n1 1.5\nWarning: slow\n# restarted\n2 -2.5\n",
        "U\nn u\n1 1.5\nn u\n2 -2.5\n",
        "U\nn u\n1 1.5\n1   SOLVER 2.1  PAGE  2\n\nU\nn u\n2 -2.5\n",
        "U\nn u\n1 1.5\n\fsolver 2.1\nmy job\nn u\n2 -2.5\n\fV\nn u\n1 7\n",
        "U\n1 1.5\n\nU (continued)\n2 -2.5\n",
        "U\nsteel 1.5 0\noak -2.5 0\n",
        "# U\n0.1 (1.5 0 0)\n0.2 (-2.5 0 0)\n# V\n0.3 (1 1 1)\n",
        "U\nn, u\n1, 1.5\n2, -2.5\n",
    ],
)
def test_layouts_of_a_block(text):
    assert read(text, after="U", column=2) == [1.5, -2.5]


@pytest.mark.parametrize(
    ("text", "keys", "reason"),
    [
        (STEPS, {"after": "displacements", "row": 1, "column": 3}, "stands 2 times, with different values"),
        (STEPS, {"after": "Displacement", "row": 1}, "similar line is 'displacements (vx,vy,vz) for set"),
        (STEPS, {"after": "forces", "row": 2}, "no row 2, only 1 row; the last is '7 -9.27"),
        (STEPS, {"after": "forces", "column": -5}, "only 4 columns"),
        (STEPS, {"column": 2}, "several blocks"),
        (
            re.sub(r"(?m)^ +[56] .*", "", STEPS),
            {"after": "displacements", "row": 1, "pick": "first"},
            "no block",
        ),
        (PAGES, {"after": "Index", "column": "v(in)"}, "v(out)"),
        (PAGES, {"column": 3, "axis": 2, "at": [0, 4.001e-3]}, "only from 0 to 0.004"),
        ("1 1\n1e9 2\n", {"column": 2, "axis": 1, "at": [0.99]}, "not extrapolated"),
        ("0 1\n2 2\n1 3\n", {"column": 2, "axis": 1, "at": [1]}, "turns back"),
        ("1 2\n2 ******\n3 4\n", {"column": 2, "reduce": "max"}, "Fortran prints stars"),
        ("1 2\n2 diverged\n3 4\n", {"column": 2}, "'diverged' is not a number"),
        ("1 2 3\n2 2 3\n3 1.\n", {"column": 2, "row": -1}, "other rows have 3 columns"),
        ("1 1.5 E+03\n", {"column": 2}, "no plain number"),
        ("1 1.5 x 10^3\n", {"column": 2}, "no plain number"),
        ("1 1,5\n2 2,5\n", {"column": 2}, "one number or two"),
        ("1 1,234.5\n2 2,234.5\n", {"column": 2}, "one number or two"),
        ("1;1,5\n2;2,5\n", {"column": 2}, "'1,5' is not a number"),
        ("1,,3\n2,,4\n", {"file": "a.csv", "column": 2}, "'' is not a number"),
        ("u = 1 2\n3 4\n", {"after": "u =", "reduce": "max"}, "give count or column"),
        (LOG, {"regex": r"Cd\s*=\s*(\S+)"}, "matches 2 times"),
        (STEPS, {"after": "forces", "reduce": "max"}, "say which column"),
        (LOG, {"regex": r"Cm = (\S+)"}, "matches nothing; it holds 'Cd = 0.5 Cl = 1"),
        ("", {"regex": r"(\d)"}, "it is empty"),
        ("x 1.5E+03", {"regex": r"x ([\d.]+)"}, "takes only '1.5'"),
        ("x 0.25-104", {"regex": r"x ([\d.]+)"}, "takes only '0.25'"),
        ("x -1.5", {"regex": r"([\d.]+)"}, "takes only '1.5'"),
        ("x 125", {"regex": r"x.*(\d+)"}, "takes only '5'"),
        ("x 1.5 E+03", {"regex": r"x (\S+)"}, "no plain number"),
        ("x 1,5", {"regex": r"x (\d+)"}, "one number or two"),
    ],
)
def test_what_cannot_be_read(text, keys, reason):
    with pytest.raises(ValueError, match=re.escape(reason)):
        read(text, **keys)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"row": 0}, "counts from 1"),
        ({"column": True}, "column"),
        ({"row": "1"}, "row"),
        ({"reduce": "maximum"}, "max"),
        ({"regex": "("}, "not valid"),
        ({"regex": "Cd"}, "needs a group"),
        ({"regex": "(a)", "column": 2}, "regex's groups"),
        ({"regex": "(a)", "key": "a"}, "choose one"),
        ({"after": "a", "count": 2, "row": 1}, "choose one"),
        ({"row": 1, "column": 1, "reduce": "max"}, "nothing to reduce"),
        ({"column": 1, "reduce": "max", "pick": "last"}, "nothing to choose"),
        ({"column": 2, "at": [1]}, "at needs axis"),
        ({"axis": 1}, "axis needs column"),
        ({"axis": 1, "column": 1}, "different columns"),
        ({"axis": 1, "column": 2, "reduce": "mean"}, "no account of axis"),
        ({"axis": 1, "column": 2, "at": []}, "rise or fall"),
        ({"axis": 1, "column": 2, "at": [1, 3, 2]}, "rise or fall"),
        ({"axis": 1, "column": 2, "at": [math.nan]}, "at"),
        ({"axis": 1, "column": 2, "at": {"start": 0, "stop": 1}}, "start, stop and count"),
        ({"axis": 1, "column": 2, "at": {"start": 0, "stop": 1, "count": 10**9}}, "count"),
    ],
)
def test_senseless_rules_are_refused(keys, reason):
    with pytest.raises((TypeError, ValueError), match=f"output 'y'.*{reason}"):
        Rule.of("y", keys)


@pytest.mark.parametrize("how", ["max", "min", "absmax", "mean", "rms"])
def test_a_reduction_does_not_pass_over_nan(how):
    assert math.isnan(read("1 2\n2 NaN\n3 1\n", column=2, reduce=how))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from(["%14.6E", "%13.6E", " %.17g", " %12.4f"]))
def test_a_paged_curve_is_interpolated_as_numpy_does(seed, page, form):
    random = np.random.default_rng(seed)
    table = np.c_[np.cumsum(random.uniform(0.1, 1, 12)), random.normal(size=12)]
    table = np.array([[float(form % value) for value in row] for row in table])
    lines = [
        ("\f\n time  u\n" if k % page == 0 else "") + form % t + form % u for k, (t, u) in enumerate(table)
    ]
    at = np.linspace(table[0, 0], table[-1, 0], 7)
    curve = read("history\n" + "\n".join(lines), after="history", column=2, axis=1, at=at)
    outputs, values = Outputs.gather({"u": curve})
    assert values[0] == pytest.approx(np.interp(at, *table.T), abs=1e-12)
    assert (outputs.members[0].axis.name, outputs.members[0].axis.values) == ("time", tuple(at))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("above", ["", "# made in 20 steps\n", "# "])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ["10 20", "t 20", "0.5 -1e3", '"10" "20"', "20 mean", '"a" "b"'])
def test_the_names_in_a_header_may_be_numbers(header, separator, above):
    text = above + f"{header}\n1 2\n3 4\n".replace(" ", separator)
    columns = [read(text, file="o.csv", column=name.strip('"')) for name in header.split()]
    assert columns == [[1, 3], [2, 4]]


def test_a_header_in_a_comment_comes_before_a_row_that_holds_the_name():
    assert read("# 10 20\n1 20\n3 4\n", column="20") == [20, 4]


def test_a_name_that_could_be_a_position_draws_a_warning():
    with pytest.warns(DshtWarning, match="write column = 2"):
        assert read("2,4\n5,6\n", file="o.csv", column="2") == 5


def test_a_regex_that_backtracks_is_stopped(monkeypatch):
    monkeypatch.setattr(patterns, "TIME_LIMIT", 0.1)
    with pytest.raises(ValueError, match="was stopped"):
        read("1" * 60 + "x", regex=r"^(\d+)+$")


def test_released_rules_keep_their_fingerprints():
    rules = {"a": {"after": "a =", "count": 2, "pick": "last"}, "b": {"file": "b.csv", "column": "b"}}
    assert Decoder.of(rules).fingerprint() == "72d9cca46b450122"


@pytest.mark.parametrize("text", ["1.5 E+03", "1.5 e-3 f", "1.5 E 03", "1.5 D+03\n", "1.5 x10^3", "1.5 +2i"])
def test_a_dakota_value_that_goes_on_is_refused(text):
    with pytest.raises(ValueError, match="no plain number"):
        dakota.results(text, ["f"])


def test_dakota_labels_that_look_like_exponents_stay_labels():
    assert dakota.results("1.5 e10\n2 d22", ["a", "b"]) == {"a": 1.5, "b": 2}
    assert dakota.results("1.5 e 2 d", ["d", "e"]) == {"e": 1.5, "d": 2}


@pytest.mark.parametrize("kind", ["name", "unit", "number", "key"])
def test_a_wide_file_is_parsed_once_for_all_of_its_rules(tmp_path, monkeypatch, kind):
    names, parses = [f"u{k}" for k in range(300)], []
    for module, name in [(csv_values, "parse"), (json_values, "parse"), (blocks, "single_block")]:
        parse = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, parse=parse: parses.append(1) or parse(*given))
    header = ",".join(name + (" (m)" if kind == "unit" else "") for name in names)
    (tmp_path / "o.csv").write_text(f"{header}\n{','.join(f'{k}.5' for k in range(300))}\n")
    (tmp_path / "o.json").write_text(json.dumps({name: k + 0.5 for k, name in enumerate(names)}))
    rules = {
        name: {"file": "o.json", "key": name}
        if kind == "key"
        else {"file": "o.csv", "column": k + 1 if kind == "number" else name}
        for k, name in enumerate(names)
    }
    assert Decoder.of(rules).read(tmp_path) == ({name: k + 0.5 for k, name in enumerate(names)}, "")
    assert len(parses) == 1

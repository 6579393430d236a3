"""Labels and measurements in campaign files and tables."""

import csv
from pathlib import Path

import numpy as np
import pytest

# Labels that a reader could take for a missing value, a summary, a formula or markup.
EFFECT = {"none": 0.0, "total": 2.0, "=1+1": -1.0, "<b>$x$, y": 5.0}
FILE = """
[inputs]
coat = { choices = ["none", "total", "=1+1", "<b>$x$, y"], weights = [1, 1, 1, 5] }
wet = { choices = [true, false] }
E = { data = "data/tests.csv", column = "E" }

[design]
kind = "scatter"
runs = 40

[analysis]
quick = true
"""


def write(path, rows):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])


@pytest.fixture
def study(dsht):
    Path("study/data").mkdir(parents=True)
    Path("study/data/tests.csv").write_text("Tests\nid;E [GPa]\n1;1,5\n2;2,5\n3;\n4;4,25\n5;1,75\nmean;2,5\n")
    Path("study/c.toml").write_text(FILE)


@pytest.mark.slow
def test_labels_go_through_ask_tell_export_and_predict(dsht, study):
    asked = dsht("ask study/c.toml")
    assert "row 5" in asked.err
    rows = asked.rows
    for row in rows:
        row["y"] = EFFECT[row["coat"].lstrip("'")] + (row["wet"] == "True") + float(row["E"])
    rows[-1]["y"] = "nan"
    write("told.csv", [rows[0] | {"coat": "1"}])
    assert "row 2, column 'coat': '1' is none of its choices" in dsht("tell study/c.toml told.csv").mistake
    write("told.csv", rows)
    failure = dsht("tell study/c.toml told.csv --json").json["failures"][0]["point"]
    assert (failure["coat"], str(failure["wet"])) == (rows[-1]["coat"].lstrip("'"), rows[-1]["wet"])
    Path("study/data/tests.csv").unlink()
    assert f"coat = {failure['coat']!r}" in dsht("status study/c.zarr").out
    y = dsht("show study/c.zarr --json").json["outputs"]["y"]
    assert y["mean"] == pytest.approx(26 / 8 + 0.5 + 2.5)
    assert y["mean_by_label"]["coat"] == pytest.approx({label: k + 3 for label, k in EFFECT.items()})
    assert dsht("export study/c.zarr --what runs -o runs.xlsx").status == 0
    predicted = dsht("predict study/c.zarr runs.xlsx").rows
    assert [row["coat"] for row in predicted] == [row["coat"] for row in rows]
    assert [float(row["y_predicted"]) for row in predicted[:-1]] == pytest.approx([r["y"] for r in rows[:-1]])
    assert dsht("report study/c.zarr -o page.html").status == 0
    page = Path("page.html").read_text()
    assert "&lt;b&gt;$x$, y" in page
    assert "<b>$x$" not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{ choices = ["a", "a"] }', "'a' is listed twice"),
        ('{ choices = ["a", "b"], weight = [1, 2] }', "did you mean 'weights'"),
        ('{ choice = ["a", "b"] }', "did you mean 'choices'"),
        ('{ data = "data/tests.csv", column = "G" }', "has no column 'G'"),
        ('{ data = "tests.csv" }', "tests.csv"),
    ],
)
def test_a_bad_line_is_refused_by_name(dsht, study, line, message):
    Path("study/c.toml").write_text(FILE.replace("{ choices = [true, false] }", line))
    mistake = dsht("plan study/c.toml").mistake
    assert "'wet'" in mistake
    assert message in mistake


def test_fit_takes_the_labels_that_matter_and_leaves_the_others(dsht):
    rng = np.random.default_rng(0)
    material, x = rng.permutation(["oak"] * 15 + ["steel"] * 45), rng.random(60)
    y = x + 2 * (material == "oak")
    write(
        "runs.csv",
        [
            {"name": f"case {k}", "host": "ab"[k % 2], "material": material[k], "x": x[k], "y": y[k]}
            | {"verdict": "high" if y[k] > 0.5 else "low"}
            for k in range(60)
        ],
    )
    outcome = dsht("fit runs.csv --outputs y --json --quick")
    found = outcome.json["outputs"]["y"]
    assert list(found["first"]) == ["material", "x"]
    assert found["mean"] == pytest.approx((x.min() + x.max()) / 2 + 0.5)
    assert "oak (15), steel (45)" in " ".join(outcome.json["notes"])
    ignored = dsht("fit runs.csv --outputs y --json --quick --ignore material")
    assert list(ignored.json["outputs"]["y"]["first"]) == ["x"]


def test_a_row_of_labels_is_neither_units_nor_a_summary(dsht):
    Path("in.toml").write_text('[inputs]\nm = { choices = ["p", "red oak"] }\nn = { choices = ["u", "v"] }\n')
    rows = "p,u,1\np,v,2\nred oak,u,3\nred oak,v,6\n" * 3
    Path("runs.csv").write_text("m,n,y\n" + rows)
    assert dsht("fit runs.csv --inputs in.toml --save r.zarr --json").json["runs"]["done"] == 12
    Path("new.csv").write_text("m,n\nred oak,v\np,u\n")
    assert [float(row["y"]) for row in dsht("predict r.zarr new.csv").rows] == pytest.approx([6, 1])
    Path("runs.csv").write_text("m,n,y\n" + rows + "P,u,3\n")  # which has the mean of the others
    assert "'P' is none of its choices" in dsht("fit runs.csv --inputs in.toml").mistake


def test_labels_that_matter_are_kept_where_the_runs_leave_gaps(dsht):
    rng = np.random.default_rng(0)
    columns = rng.random(60), rng.choice([1.0, 2.0, 3.0], 60), rng.choice(["oak", "ash"], 60)
    rows = [
        {"a": a, "k": k, "wood": wood, "y": a + k**2 + (wood == "ash")}
        for a, k, wood in zip(*columns, strict=True)
    ]
    write("runs.csv", rows)
    found = dsht("fit runs.csv --outputs y --json").json["outputs"]["y"]
    assert found["error"] >= 1  # three values of k say nothing about the range between them
    means = found["mean_by_label"]["wood"]
    assert means["ash"] - means["oak"] == pytest.approx(1)

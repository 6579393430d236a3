"""Gradients on their way from models and tables into the store, and out again."""

import csv
import json
import sys

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main
from dsht.statistics.series import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

INPUTS = {"a": stats.uniform(), "c": 2.0, "b": stats.uniform()}
FILE = """
[inputs]
a = { distribution = "uniform", low = 0, high = 1 }
c = 2.0
b = { distribution = "uniform", low = 0, high = 1 }
[design]
kind = "scatter"
runs = 8
"""
SOLVER = """
import json, sys
a, c, b = map(float, sys.argv[1:])
print(json.dumps({"lift": a * b + c * a, "dlift/da": b + c, "dlift/db": a}))
"""
DRIVER = """
import sys
given = {line.split()[1]: float(line.split()[0]) for line in open(sys.argv[1])}
a, c, b = given["a"], given["c"], given["b"]
rows = f"[ {b + c} {a}\\n {a} ]" * (given["ASV_1:lift"] == 3)
open(sys.argv[2], "w").write(f"{a * b + c * a} lift\\n{rows}")
"""


def lift(x):
    a, c, b = x.T
    return a * b + c * a, np.stack([b + c, a, a], axis=-1)


def with_gradient(result):
    """The number of runs that have a gradient, all of which must be right."""
    record = parts_of(result).record
    slopes = record.gradients[:, ::2, 0]
    has = np.isfinite(slopes).all(axis=1)
    assert np.allclose(slopes[has], lift(record.runs.points)[1][has, ::2])
    assert len(result.output_names) == 1
    assert result.mean == pytest.approx(1.25)
    return has.sum()


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"timeout": 60, "workers": 1}])
def test_a_function_returns_a_pair(options):
    assert with_gradient(dsht.learn(lift, INPUTS, dsht.Scatter(8), gradients=True, **options)) == 8


def test_a_pair_needs_gradients_to_be_on_or_to_have_been(tmp_path):
    with pytest.raises(dsht.ModelError, match="turn gradients on"):
        dsht.learn(lift, INPUTS, dsht.Scatter(8), store=tmp_path / "s")
    dsht.learn(lift, INPUTS, dsht.Scatter(8), gradients=True, store=tmp_path / "s")
    result = dsht.learn(lift, INPUTS, dsht.Scatter(12), store=tmp_path / "s")
    assert with_gradient(result) == 8
    assert not result.warnings


def test_a_missing_gradient_costs_no_value(tmp_path):
    def model(x):
        value, slopes = lift(x)
        slopes = None if x[0] < 0.25 else slopes * np.nan if x[0] < 0.5 else slopes
        return {"lift": value}, {"lift": slopes}

    result = dsht.learn(model, INPUTS, dsht.Scatter(16), gradients=True, store=tmp_path / "s")
    assert with_gradient(result) == with_gradient(dsht.load(tmp_path / "s")) == 8
    assert dsht.Campaign.open(tmp_path / "s").status().done == 16
    assert not result.warnings


@pytest.mark.parametrize(
    ("model", "words"), [(lambda x: x[0], r"\(value, gradient\)"), (lambda x: (x[0], [1] * 4), "has shape")]
)
def test_a_function_without_gradients_stops_early_and_keeps_its_values(tmp_path, model, words):
    with pytest.raises(dsht.ModelError, match=words):
        dsht.learn(model, INPUTS, dsht.Scatter(200), gradients=True, store=tmp_path / "s", workers=1)
    status = dsht.Campaign.open(tmp_path / "s").status()
    assert 0 < status.done < 50
    assert not status.failed


def test_what_cannot_work_is_refused_before_any_run():
    with pytest.raises(ValueError, match="does not use gradients"):
        dsht.learn(lift, INPUTS, dsht.Grid(3), gradients=True)
    command = dsht.Command(["true", "{{ inputs }}"], outputs={"lift": {"after": "lift"}})
    with pytest.raises(ValueError, match="'dlift/da'"):
        dsht.learn(command, INPUTS, dsht.Scatter(8), gradients=True)


@pytest.mark.parametrize(
    ("script", "keys", "expected"),
    [
        (SOLVER, 'command = [PYTHON, "solver.py", "{{ a }}", "{{ c }}", "{{ b }}"]', 12),
        (DRIVER, 'command = [PYTHON, "solver.py"]\ndakota = true\noutputs = ["lift"]', 4),
    ],
)
def test_a_campaign_turns_gradients_on_halfway(tmp_path, script, keys, expected):
    (tmp_path / "solver.py").write_text(script)
    path = tmp_path / "c.toml"
    text = FILE + '[model]\nfiles = ["solver.py"]\n' + keys.replace("PYTHON", json.dumps(sys.executable))
    for variant in text, text.replace("runs = 8", "runs = 12") + "\ngradients = true":
        path.write_text(variant)
        assert main(["run", str(path), "-q"]) == 0
    assert with_gradient(dsht.load(tmp_path / "c.zarr")) == expected


def test_gradients_are_told_and_added(tmp_path):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(8), tmp_path / "s")
    runs, x = campaign.ask()
    values, slopes = lift(x)
    campaign.tell(runs, values)
    campaign.tell(runs[0], values[0], gradients=slopes[0])
    campaign.tell(runs[1:4], values[1:4], gradients=slopes[1:4])
    assert with_gradient(campaign.recover()) == 4
    with pytest.raises(ValueError, match="another value"):
        campaign.tell(runs[:1], values[:1], gradients=-slopes[:1])
    assert campaign.add(x, values, gradients=slopes).done == 8
    assert with_gradient(campaign.recover()) == 8
    campaign.recover().save(tmp_path / "saved")
    for source in "s", "saved":
        other = dsht.Campaign(INPUTS, dsht.Scatter(8, seed=1))
        other.add(tmp_path / source)
        assert with_gradient(other.recover()) == 8


def test_commands_read_and_write_columns_of_derivatives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in "told", "added":
        (tmp_path / f"{name}.toml").write_text(FILE)
    runs, x = dsht.Campaign(INPUTS, dsht.Scatter(8), "told.zarr").ask()
    header = "run,a,c,b,lift,dlift/da,dlift/dc,dlift/db"
    np.savetxt("done.csv", np.column_stack([runs, x, *lift(x)]), "%.17g", ",", header=header, comments="")
    for line in (
        "tell told.toml done.csv --gradients",
        "export told.zarr --what runs -o told.csv",
        "fit told.csv --inputs told.toml --outputs lift --gradients --save fit.zarr -q",
        "export fit.zarr --what runs -o fit.csv",
        "add added.toml fit.csv --gradients",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    with open("fit.csv") as file:
        assert next(csv.reader(file)) == ["run", "a", "c", "b", "lift", "dlift/da", "dlift/db", "failure"]
    assert [with_gradient(dsht.load(f"{name}.zarr")) for name in ("told", "fit", "added")] == [8, 8, 8]
    assert main(["fit", "done.csv", "--outputs", "lift", "--ignore", "dlift*", "--gradients"]) != 0
    assert "'dlift/da'" in capsys.readouterr().err

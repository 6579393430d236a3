"""`log`: the terms are those of log y, and every figure is that of y."""

import json

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main

UNIT = stats.uniform(-1, 2)
INPUTS = {"a": UNIT, "b": UNIT}
RATES = np.linspace(1, 3, 12)
POINTS = np.random.default_rng(0).uniform(-1, 1, (60, 2))


def model(x):
    a, b = x.T
    curve = np.exp(np.outer(a, RATES) + b[:, None])
    return {"tau": np.exp(4 * a + b), "plain": a * b - 2, "map": curve.reshape(-1, 3, 4)}


def mean_of(rate):
    return np.sinh(rate) / rate


@pytest.mark.parametrize("design", [dsht.Scatter(30), dsht.Grid(4)])
def test_some_outputs_with_and_others_without(design, tmp_path):
    store, options = tmp_path / "runs.zarr", {"vectorized": True, "log": ["tau", "map"]}
    dsht.learn(model, INPUTS, design, store=store, **options).save(tmp_path / "saved.zarr")
    graph = dsht.Campaign(INPUTS, design).graph(model, **options).compute(scheduler="synchronous")
    for result in (dsht.load(store), dsht.load(tmp_path / "saved.zarr"), graph):
        for name, values in model(POINTS).items():
            assert result[name](POINTS) == pytest.approx(values, rel=1e-9)
        assert result.mean[:2] == pytest.approx([mean_of(4) * mean_of(1), -2])
        assert result["map"].mean.ravel() == pytest.approx(mean_of(RATES) * mean_of(1))
        assert result.error.max() < 1e-9 and not result.warnings
    own = np.array([mean_of(2 * rate) / mean_of(rate) ** 2 - 1 for rate in (4, 1)])
    assert result.sobol().first[:, :2] == pytest.approx(np.array([own / ((1 + own).prod() - 1), [0, 0]]).T)
    assert result["tau"].gradient(POINTS) == pytest.approx(np.outer(model(POINTS)["tau"], [4, 1]))
    assert list(result.to_pandas("coefficients").columns[:2]) == ["log(tau)", "plain"]
    assert "log(tau), log(map)" in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
def test_the_error_and_the_tolerance_are_those_of_the_output():
    def peaked(x):  # most of its error lies in a tail that has no run
        return np.exp(1.2 * x[:, 0] + 0.3 * np.tanh(x[:, 0] * x[:, 1]))

    design = dsht.Scatter(48, tolerance=1e-6)
    result = dsht.learn(peaked, [stats.norm()] * 2, design, vectorized=True, log=True, quick=True)
    x = np.random.default_rng(1).normal(size=(40_000, 2))
    assert 0.5 < result.error / (np.sqrt(np.mean((result(x) - peaked(x)) ** 2)) / peaked(x).std()) < 3
    assert f"the error ({result.error:.2g}) is still above tolerance" in result.warnings[-1]


def test_a_refusal_loses_no_run(tmp_path):
    store, design, calls = tmp_path / "runs.zarr", dsht.Scatter(20), []

    def counted(x):
        calls.append(len(x))
        return {"p": x[:, 0], "q": 2 + x[:, 1]}

    options = {"vectorized": True, "accept_changed_model": True}
    with pytest.raises(ValueError, match="log needs positive values, but p is -") as caught:
        dsht.learn(counted, INPUTS, design, log=True, **options)
    assert dsht.fit(caught.value.points, caught.value.values, INPUTS).mean == pytest.approx([0, 2])
    calls.clear()
    with pytest.raises(ValueError, match="positive"):
        dsht.learn(counted, INPUTS, design, store=store, log="p", **options)
    with pytest.raises(ValueError, match="log names 'qq'"):
        dsht.learn(counted, INPUTS, dsht.Scatter(40), store=store, log="qq", **options)
    assert dsht.learn(counted, INPUTS, design, store=store, **options).mean == pytest.approx([0, 2])
    assert sum(calls) == 20


def test_names_are_checked_before_a_solver_runs(tmp_path):
    solver = dsht.Command(
        ["touch", str(tmp_path / "ran"), "{{a}}", "{{b}}"], outputs={"tau": {"file": "out"}}
    )
    with pytest.raises(ValueError, match="log names 'tua'"):
        dsht.learn(solver, INPUTS, dsht.Scatter(5), log="tua")
    assert not (tmp_path / "ran").exists()
    with pytest.raises(TypeError, match="names of outputs"):
        dsht.fit(POINTS, POINTS[:, 0], INPUTS, log=1)


@pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
@pytest.mark.parametrize(("shift", "suggested"), [(0, True), (-1, False), (1e4, False)])
def test_log_is_suggested_only_where_it_can_help(shift, suggested):
    result = dsht.fit(POINTS[:16], np.exp(POINTS[:16] @ [5, 4]) + shift, INPUTS, quick=True)
    assert result.warnings and any("log=True" in warning for warning in result.warnings) == suggested


@pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([POINTS, model(POINTS)["tau"]])
    np.savetxt("runs.csv", table, delimiter=",", header="a,b,tau", comments="")

    def printed(line):
        assert not main(line.split())
        return capsys.readouterr().out

    figures = json.loads(printed("fit runs.csv --outputs tau --log tau --save r.zarr --json"))
    assert figures["outputs"]["tau"]["log"] and figures["outputs"]["tau"]["error"] < 1e-9
    assert "log(tau) (orthonormal coefficient)" in printed("export r.zarr")
    rows = printed("predict r.zarr runs.csv").splitlines()[1:]
    assert [float(row.split(",")[-2]) for row in rows] == pytest.approx(table[:, 2])
    ax = dsht.load("r.zarr").plot("convergence")
    assert ax.lines[0].get_ydata()[-2] < 1e-9

"""Posteriors against closed forms, and what the measurements cannot do."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dsht
from dsht.cli import main
from dsht.files.inputs import declared_inputs

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
T = np.linspace(0, 2, 11)
PRIOR = np.array([[1, 0.5], [0.5, 1]])


def learn(model, inputs, runs=30, **options):
    return dsht.learn(model, inputs, dsht.Scatter(runs), quick=True, workers=1, **options)


@pytest.fixture(scope="module")
def line():
    inputs = dsht.Correlated({name: stats.norm() for name in ("a", "b", "idle")}, {("a", "b"): 0.5})
    return learn(lambda a, b, idle: {"u": pd.Series(a + b * T, pd.Index(T, name="t")), "gap": a - b}, inputs)


def is_gaussian(posterior, rows, values, noise):
    rows = np.array(rows) / np.reshape(noise, (-1, 1))
    covariance = np.linalg.inv(np.linalg.inv(PRIOR) + rows.T @ rows)
    mean, std = covariance @ rows.T @ (np.array(values) / noise), np.sqrt(covariance.diagonal())
    return (np.abs(posterior.mean[:2] - mean) < 0.1 * std).all() and np.allclose(posterior.std[:2], std, 0.1)


@pytest.mark.parametrize(
    ("observed", "noise", "rows", "values", "stds"),
    [
        ({"gap": 0.5}, 0.2, [[1, -1]], [0.5], 0.2),
        ({"gap": [0.5, 0.7, np.nan]}, 0.2, [[1, -1]] * 2, [0.5, 0.7], 0.2),
        (
            {"u": np.where(T == 1, 0.3, np.nan), "gap": 1},
            {"u": 0.1, "gap": 0.5},
            [[1, 1], [1, -1]],
            [0.3, 1],
            [0.1, 0.5],
        ),
        (
            {"u": pd.Series([1, 2], [0.15, 1.25])},
            {"u": [0.01, 0.3]},
            [[1, 0.15], [1, 1.25]],
            [1, 2],
            [0.01, 0.3],
        ),
        (
            pd.DataFrame({"u[0]": [1, 1.1], "gap": [0.2, None]}),
            0.1,
            [[1, 0], [1, 0], [1, -1]],
            [1, 1.1, 0.2],
            0.1,
        ),
        (np.append(1 - T / 2, 1.5), 1e-6, [*([1, t] for t in T), [1, -1]], [*(1 - T / 2), 1.5], 1e-6),
    ],
    ids=["one output", "repeats", "one entry", "points of a curve", "a frame", "precise"],
)
def test_linear_posteriors(line, observed, noise, rows, values, stds):
    posterior = line.calibrate(observed, noise)
    assert is_gaussian(posterior, rows, values, stds)
    assert posterior.warnings == ("the measurements leave the distribution of idle as it was",)


def test_each_outputs_noise_is_inferred(line):
    rng = np.random.default_rng(0)
    observed = {"u": 1 + T + 0.02 * rng.standard_normal((6, 11)), "gap": 0.3 * rng.standard_normal(50)}
    assert line.calibrate(observed).noise == pytest.approx({"u": 0.02, "gap": 0.3}, rel=0.25)
    assert "too few to tell their noise" in " ".join(line.calibrate({"gap": 0.1}).warnings)


def test_two_modes_get_their_weights_and_labels_theirs():
    inputs = {"a": stats.norm(0.3, 1), "kind": dsht.Choice(["plain", "shifted"], [0.8, 0.2])}
    posterior = learn(lambda a, kind: a**2 - 3 * (kind == "shifted"), inputs).calibrate(1, 0.01)
    roots = np.array([-2, -1, 1, 2])
    weights = stats.norm.pdf(roots, 0.3) / np.abs(roots) * [0.2, 0.8, 0.8, 0.2]
    found = [np.mean(np.abs(posterior["a"] - root) < 0.1) for root in roots]
    assert found == pytest.approx(weights / weights.sum(), abs=0.04)
    assert ((posterior["kind"] == "shifted") == (np.abs(posterior["a"]) > 1.5)).all()


def test_a_rough_surrogate_widens_the_posterior_until_its_next_points_are_run(tmp_path):
    def model(x):
        return np.abs(x[0] + x[1] * T - 0.2) + x[0] * T**2

    inputs, truth = [stats.uniform(-1, 2)] * 2, np.array([0.6, 0.5])
    first = learn(model, inputs, store=tmp_path / "s").calibrate(model(truth), 1e-5)
    assert "surrogate's error limits" in first.warnings[0]
    campaign = dsht.Campaign.open(tmp_path / "s")
    campaign.add(first.next_points, np.array([model(x) for x in first.next_points]))
    second = campaign.recover().calibrate(model(truth), 1e-5)
    assert (second.std < first.std / 2).all()
    assert all((np.abs(one.mean - truth) < 3 * one.std).all() for one in (first, second))


@pytest.mark.parametrize(
    ("observed", "noise", "words"),
    [
        ({"u": np.where(T == 1, 3, T)}, 0.05, "no input explains the measurements, least of all u at t = 1"),
        ({"u": 10 * np.cos(8 * T)}, None, "no input explains"),
        ({"u": 6 + 6 * T}, 0.05, "lies where no run does, in a, b"),
        ({"gap": [0, 1, -1, 0.5]}, 0.05, "times as much as the given noise"),
    ],
)
def test_warnings(line, observed, noise, words):
    with pytest.warns(dsht.DshtWarning, match=words):
        posterior = line.calibrate(observed, noise)
    assert bool(len(posterior.next_points)) == ("no run" in " ".join(posterior.warnings))


@pytest.mark.parametrize(
    ("observed", "noise", "words"),
    [
        ({"gapp": 1}, 1, "no output 'gapp'.*gap"),
        ({"u": np.ones(10)}, 1, r"'u' have shape \(10,\)"),
        ({"u[11]": 1}, 1, "entry of u"),
        ({"u": pd.Series([1], [2.5])}, 1, "outside its axis"),
        ({"gap": 1}, 0, "noise of 'gap'.*positive"),
        ({"gap": 1}, {"gab": 1}, "noise names 'gab'"),
        ({"u": T}, [1, 2], "noise of 'u' has shape"),
        ({"gap": np.nan}, 1, "no measurement"),
        ({"gap": "wide"}, 1, "real numbers"),
    ],
)
def test_refusals(line, observed, noise, words):
    with pytest.raises(ValueError, match=words):
        line.calibrate(observed, noise)


def test_a_joint_sample_gives_what_it_can(line, tmp_path):
    a = np.random.default_rng(0).uniform(-1, 1, 2000)
    line.under(dsht.Joint(pd.DataFrame({"a": a, "b": a**2}))).save(tmp_path / "j")
    gap, true = dsht.load(tmp_path / "j")["gap"], a - a**2
    assert (gap.mean, gap.std, gap.exceedance(0)) == pytest.approx(
        (true.mean(), true.std(), np.mean(true > 0))
    )
    assert gap.quantile(0.1) == pytest.approx(np.quantile(true, 0.1), abs=0.01)
    assert gap.mean_interval[0] < -1 / 3 < gap.mean_interval[1] and "joint sample of a, b" in repr(gap)
    assert np.isin(gap.sample(50).round(6), true.round(6)).all()
    median = gap.plot("distribution").lines[1].get_xdata()[0]
    assert median == pytest.approx(np.median(true), abs=0.03) and gap.to_xarray()["mean"] == gap.mean
    dsht.load(tmp_path / "j").report(tmp_path / "j.html")
    assert 'id="distribution"' in (page := (tmp_path / "j.html").read_text()) and "Sobol" not in page
    for figure in (gap.sobol, gap.shapley):
        with pytest.raises(ValueError, match="joint sample gives no Sobol"):
            figure()
    with pytest.raises(ValueError, match="both or neither"):
        line.under(dsht.Joint({"a": a}))
    with pytest.raises(ValueError, match="no input 'c'"):
        line.under(dsht.Joint({"c": a}))


def test_the_command_writes_draws_a_page_and_next_points(line, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line.save("r")
    (tmp_path / "m.csv").write_text("t (s);u (mm);who\n0,15;1,0;me\n1,25;2,0;me\n")
    assert (
        main(
            ["calibrate", "r", "m.csv", "--noise", "u=0.1", "-o", "draws.csv", "--report", "p.html", "--json"]
        )
        == 0
    )
    printed, draws = json.loads(capsys.readouterr().out), dsht.Joint(pd.read_csv("draws.csv"))
    assert is_gaussian(draws, [[1, 0.15], [1, 1.25]], [1, 2], 0.1)
    assert printed["inputs"]["a"]["mean"] == pytest.approx(draws.mean[0]) and printed["unchanged"] == ["idle"]
    assert (tmp_path / "p.html").read_text().count("<svg") == 3
    assert main(["show", "r", "--inputs", "draws.csv", "--json"]) == 0
    outputs = json.loads(capsys.readouterr().out)["outputs"]
    assert outputs["gap"]["mean"] == pytest.approx(draws.mean @ [1, -1, 0])
    assert outputs["u"]["axis"]["name"] == "t" and "total" not in outputs["u"]
    (tmp_path / "far.csv").write_text("u[0],u[10]\n6,18\n")
    assert main(["calibrate", "r", "far.csv", "--noise", "0.1"]) == 0
    assert pd.read_csv("next-points.csv")["a"].between(5, 7).all()
    assert main(["calibrate", "r", "far.csv", "--noise", "wide"]) == 2


def test_draws_in_arviz_layout(line):
    posterior = line.calibrate({"gap": [0.1, 0.2, 0.3]})
    dataset = posterior.to_xarray()
    assert dict(dataset.sizes) == {"chain": 1, "draw": 4000} and "gap_noise" in dataset
    assert np.array_equal(dataset["b"][0], posterior.to_pandas()["b"])


def test_estimated_inputs_are_printed_as_a_file(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "n": rng.normal(5, 2, 200),
            "k 1": 10 ** rng.uniform(-3, 0, 200),
            "level": rng.choice([1, 2, 5], 200),
        }
        | {"u": rng.uniform(2, 3, 200), "kind": rng.choice(["x", "y"], 200)}
    )
    y = table.n * table.level + np.log(table["k 1"]) + table.u + 3 * (table.kind == "y")
    result = dsht.fit(table, y, "estimate", quick=True)
    assert result.error < 0.01 and (result.mean, result.std) == pytest.approx((y.mean(), y.std()), rel=0.05)
    table.assign(y=y).to_csv(path := str(tmp_path / "t.csv"), index=False)
    assert main(["fit", path, "--outputs", "y", "--estimate-inputs", "--quick", "--json"]) == 0
    text = json.loads(capsys.readouterr().out)["estimated_inputs"]
    printed = tomllib.loads(text)["inputs"]
    assert [one.get("distribution") for one in printed.values()] == [
        "normal",
        "loguniform",
        None,
        "uniform",
        None,
    ]
    assert text in repr(result)
    assert dsht.fit(table, y, declared_inputs(printed), quick=True).mean == pytest.approx(result.mean)
    assert main(["fit", path, "--outputs", "y", "--quick"]) == 0
    assert "--estimate-inputs" in capsys.readouterr().err

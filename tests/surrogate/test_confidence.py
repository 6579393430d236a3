"""Confidence intervals against the model's own figures."""

import json

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
CUBE = [stats.uniform(-1, 2)] * 3


def fit(function, inputs, runs, seed=0, **options):
    rng = np.random.default_rng(seed)
    x = np.column_stack([one.rvs(runs, random_state=rng) for one in inputs])
    return dsht.fit(x, function(*x.T), inputs, quick=True, workers=1, **options)


def inside(truth, ends):
    return (ends[0] <= truth) & (truth <= ends[1])


def rough(a, b, c):
    """Its three parts have the variances 1/3, 1/4 and 1/3."""
    return 2 * np.abs(a) + (b > 0) + c


def test_intervals_hold_a_rough_functions_figures_and_are_narrow():
    held = []
    for result in (fit(rough, CUBE, 80, seed) for seed in range(10)):
        sobol, bounds = result.sobol(level=0.95), result.sobol()
        held += [
            inside(1.5, result.mean_interval),
            inside((11 / 12) ** 0.5, result.std_interval),
            *inside(np.array([4, 3, 4]) / 11, sobol.total_interval),
            inside(0.5, result.exceedance_interval(1.5, samples=20_000)),
        ]
        assert np.ptp(result.mean_interval) < 1.7 * 2 * 1.96 * result.error * result.std / 80**0.5
        assert (np.ptp(sobol.total_interval, axis=0) < np.ptp(bounds.total_interval, axis=0) / 2).all()
    assert np.mean(held) >= 0.9


def test_a_logarithmic_field_has_an_interval_at_each_entry():
    t = np.linspace(0.5, 1, 12)
    result = fit(lambda a, b, c: np.exp(np.outer(np.abs(a) + b, t)), CUBE, 100, log=True)
    assert result.mean_interval.shape == result.std_interval.shape == (2, 12)
    assert inside(np.expm1(t) * np.sinh(t) / t**2, result.mean_interval).all()


def test_runs_overrule_a_surrogate_that_ripples_around_a_plateau():
    inputs = [stats.norm(1, 0.15), stats.lognorm(0.1), stats.uniform(1.1, 0.2)]
    result = fit(lambda force, k, gap: 100 * np.maximum(0, force / k - gap), inputs, 150)
    with pytest.warns(dsht.DshtWarning, match="matched to the runs"):
        assert result.exceedance(0, samples=100_000) == pytest.approx(0.152, abs=0.04)
    assert inside(0.152, result.exceedance_interval(0, samples=100_000))


def test_error_grows_in_a_corner_of_the_ranges():
    def model(a, b, c):
        return np.exp(a * b + c / 2) / (2.5 - a)

    result, c = fit(model, CUBE, 60), np.linspace(-1, 1, 201)
    corner, true = result.under(dict.fromkeys(result.input_names[:2], 1.0)), model(1, 1, c)
    miss = result(np.column_stack([c**0, c**0, c])) - true
    assert 1 / 3 < corner.error / (np.sqrt(np.mean(miss**2)) / true.std()) < 3
    assert inside(true.mean(), corner.mean_interval)


def test_a_rare_label_is_named_and_is_no_outlier():
    inputs = {"a": stats.uniform(), "kind": dsht.Choice(["x", "y", "odd"], [0.5, 0.49, 0.01])}
    result = dsht.learn(lambda a, kind: np.sin(a) + 4 * (kind == "odd"), inputs, dsht.Scatter(30), quick=True)
    assert "the label 'odd' of 'kind' is rare" in result.warnings[0] and "leave out" not in repr(result)


def test_json_keeps_the_bounds_unless_a_level_is_given(tmp_path, capsys):
    (result := fit(rough, CUBE, 60)).save(path := str(tmp_path / "r.zarr"))
    for level in (None, 0.9):
        assert main(["show", path, "--below", "1", "--json", *(["--level", "0.9"] if level else [])]) == 0
        own = json.loads(capsys.readouterr().out)["outputs"]["y"]
        assert list(own["first_interval"].values()) == result.sobol(level).first_interval.T.tolist()
        assert (own["mean_interval"] == result.mean_interval.tolist()) == (level is None)
        assert inside(own["below"]["1"], own["below_interval"]["1"])
    assert main(["show", path, "--level", "95"]) == 2
    assert "level (95) must be above 0 and below 1" in capsys.readouterr().err

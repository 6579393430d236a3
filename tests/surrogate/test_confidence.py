"""Confidence intervals against the model's own figures."""

import json
import sys

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main
from dsht.report.quantity import quantities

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


def test_intervals_allow_for_a_region_where_runs_fail():
    def hinge(a, b, c):
        return 2 * np.maximum(a + b - 0.7, 0) + 0.6 * c

    def outputs(a, b, c):
        return {"pair": np.where(a + b > 0.7, np.nan, [hinge(a, b, c)] * 2).T, "whole": a + c}

    result, true = fit(outputs, CUBE, 120), hinge(*np.random.default_rng(0).uniform(-1, 1, (3, 10**5)))
    own = result["pair"].at(0)
    assert (
        own.error < 1e-6 and inside(true.mean(), own.mean_interval) and inside(true.std(), own.std_interval)
    )
    assert inside(np.mean(true > 0.6), own.exceedance_interval(0.6, samples=20_000))
    assert inside(0.12 / true.var(), own.sobol(level=0.95).first_interval[:, 2])
    assert np.ptp(result["whole"].mean_interval) < 1e-9
    assert np.array_equal(quantities(result)[0].series.mean_interval, own.mean_interval)


def test_errors_do_not_average_out_over_runs_that_are_no_sample():
    for seed in range(4):
        x = 2 * np.random.default_rng(seed).beta(1, 2, (150, 3)) - 1
        result = dsht.fit(x, rough(*x.T), CUBE, quick=True, workers=1)
        assert inside(1.5, result.mean_interval) and np.ptp(result.mean_interval) > result.error * result.std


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
    narrow = result.under({name: stats.uniform(0, 1e-4) for name in result.input_names})
    assert "Not reliable" in repr(narrow) and "that of the held-out runs" not in " ".join(
        repr(narrow).split()
    )


def test_the_last_of_many_outputs_also_has_a_larger_error_in_a_corner(monkeypatch):
    monkeypatch.setattr(sys.modules["dsht.statistics.under"], "MOST_OUTPUTS", 1)
    result = fit(lambda a, b, c: dict.fromkeys("uv", np.exp(a * b + c / 2) / (2.5 - a)), CUBE, 60)
    errors = result.under(dict.fromkeys(result.input_names[:2], 1.0)).error
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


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
        assert (
            result.to_pandas(level=level)["first_low"].tolist()
            == result.sobol(level).first_interval[0].tolist()
        )
        assert result.to_xarray(level=level)["mean_interval"].values.tolist() == own["mean_interval"]
        assert (own["mean_interval"] == result.mean_interval.tolist()) == (level is None)
        assert inside(own["below"]["1"], own["below_interval"]["1"])
    assert main(["show", path, "--level", "95"]) == 2
    assert "level (95) must be above 0 and below 1" in capsys.readouterr().err

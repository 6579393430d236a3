"""Models that fail, change, or are run elsewhere."""

import itertools
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from counting import INPUTS
from scipy import stats

import dsht
from dsht.models.python.function import Function


def linear(x):
    return x[..., 0] + 2 * x[..., 1]


FAULTS = {
    "is NaN": lambda: np.nan,
    "is infinite": lambda: -np.inf,
    "ZeroDivisionError": lambda: 1 / 0,
    "exit(3)": lambda: sys.exit(3),
    "wrong shape": lambda: [1.0, 2.0],
    "must be numbers": lambda: "diverged",
}


@pytest.mark.parametrize("reason", FAULTS)
def test_every_tenth_run_fails(tmp_path, reason):
    counter, store = itertools.count(), tmp_path / "s.zarr"

    def model(x):
        return FAULTS[reason]() if next(counter) in range(0, 100, 10) else linear(x)

    with pytest.warns(dsht.DshtWarning, match="10 of 100 failed"):
        found = dsht.learn(model, INPUTS, dsht.Scatter(100), store=store, workers=1)
    assert found.sobol().first == pytest.approx([0.2, 0.8])
    campaign = dsht.Campaign.open(store)
    assert campaign.status().failures == found.failures
    points = zarr.open_array(store / "points")[:]
    assert all(reason in text and point == tuple(points[run]) for run, point, text in found.failures)
    assert campaign.sample(model).failed == 10
    assert campaign.run(model, retry_failed=True).failures == ()
    assert next(counter) == 110


@pytest.mark.parametrize("design", [dsht.Scatter(100), dsht.Grid(3)])
def test_failure_that_depends_on_the_inputs_is_named(design):
    with pytest.warns(dsht.DshtWarning) as caught:
        dsht.learn(lambda x: np.nan if x[0] > x[1] else linear(x), INPUTS, design)
    assert any("depend" in str(warning.message) for warning in caught)


def test_one_bad_point_does_not_fail_its_batch():
    def model(x):
        if (x[:, 0] * 1e4 % 1 < 0.05).any():
            raise RuntimeError("diverged")
        return linear(x)

    campaign = dsht.Campaign(INPUTS, dsht.Scatter(200))
    runs, points = campaign.ask()
    failures = campaign.sample(model, vectorized=True).failures
    assert [failure.run for failure in failures] == runs[points[:, 0] * 1e4 % 1 < 0.05].tolist()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_broken_model_stops_early_and_can_be_mended(tmp_path, vectorized):
    calls, settings = [], {"store": tmp_path / "s.zarr", "vectorized": vectorized, "workers": 2}
    with pytest.raises(dsht.ModelError, match="KeyError: 'mesh'"):
        dsht.learn(lambda x: calls.append(x) or {}["mesh"], INPUTS, dsht.Scatter(500), **settings)
    assert len(np.unique(np.vstack(calls), axis=0)) < 60
    assert dsht.learn(linear, INPUTS, dsht.Scatter(500), **settings).warnings == ()


@pytest.mark.parametrize("inputs", [2, 11, 12])
def test_a_function_of_one_point_is_not_taken_for_vectorized(inputs):
    with pytest.raises(dsht.ModelError, match="shape"):
        dsht.learn(lambda x: x[0] + x[1], [dsht.Legendre(3)] * inputs, dsht.Scatter(46), vectorized=True)


def test_values_stay_with_their_points_when_early_runs_are_slowest(tmp_path):
    counter = itertools.count()
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(40), tmp_path / "s.zarr")
    campaign.sample(lambda x: time.sleep(0.2 / (1 + next(counter)) ** 2) or linear(x), workers=8)
    group = zarr.open_group(tmp_path / "s.zarr")
    assert np.array_equal(group["values"][:, 0], linear(group["points"][:]))


def test_named_outputs_may_come_in_any_order():
    def model(x):
        outputs = {"p": x[0], "v": [x[1], 2 * x[1], x[0] + x[1]]}
        return outputs if x[0] < 0.5 else dict(reversed(outputs.items()))

    found = dsht.learn(model, INPUTS, dsht.Scatter(30))
    assert found["p"].mean == pytest.approx(0.5)
    assert found["v"].mean == pytest.approx([0.5, 1, 1])


def test_runs_take_their_cores():
    lock, running, seen = threading.Lock(), set(), []

    def solve(x):
        with lock:
            running.add(x[0])
            seen.append(len(running))
        time.sleep(0.02)
        running.remove(x[0])
        return linear(x)

    model = Function(solve)
    model.cores = 4
    dsht.Campaign(INPUTS, dsht.Scatter(20)).sample(model, workers=8)
    assert max(seen) == 2


def test_a_changed_function_is_not_mixed_in_silently(tmp_path):
    store = tmp_path / "s.zarr"
    dsht.learn(lambda x: x[0], INPUTS, dsht.Scatter(20), store=store)
    with pytest.warns(dsht.DshtWarning, match="model has changed"):
        dsht.learn(lambda x: x[1], INPUTS, dsht.Scatter(20), store=store)
    with pytest.warns(dsht.DshtWarning):
        dsht.learn(lambda x: x[1], INPUTS, dsht.Scatter(25), store=store)
    assert any("more than one version" in note for note in dsht.load(store).warnings)


def test_an_interrupt_keeps_the_finished_runs():
    counter, campaign = itertools.count(), dsht.Campaign(INPUTS, dsht.Scatter(40))

    def model(x):
        if next(counter) == 17:
            raise KeyboardInterrupt
        return linear(x)

    with pytest.raises(KeyboardInterrupt):
        campaign.sample(model, workers=1)
    assert campaign.status().done >= 17
    assert campaign.status().failed == 0
    assert campaign.sample(model).done == 40
    assert next(counter) == 41


@pytest.mark.slow
def test_tolerance_stops_when_it_is_met(tmp_path):
    calls, settings = [], {"store": tmp_path / "s.zarr", "vectorized": True, "quick": True}

    def model(x):
        calls.extend(x)
        return np.sin(3 * linear(x))

    assert dsht.learn(model, INPUTS, dsht.Scatter(5000, tolerance=1e-3), **settings).error <= 1e-3
    made = len(calls)
    assert 32 < made == dsht.Campaign.open(settings["store"]).status().total < 500
    dsht.learn(model, INPUTS, dsht.Scatter(5000, tolerance=1e-3), **settings)
    with pytest.warns(dsht.DshtWarning, match="above tolerance"):
        dsht.learn(model, INPUTS, dsht.Scatter(made + 5, tolerance=1e-14), **settings)
    assert len(calls) == made + 5


@pytest.mark.parametrize("design", [dsht.Scatter(30), dsht.Scatter(900, tolerance=0.01), dsht.Grid(3)])
def test_ask_and_tell(tmp_path, design):
    store = tmp_path / "s.zarr"
    runs, points = dsht.Campaign(INPUTS, design, store).ask(20)
    with pytest.raises(dsht.StoreError, match="not finished"):
        dsht.load(store)
    while len(runs):
        dsht.Campaign.open(store).tell(runs[::-1], linear(points)[::-1], points=points[::-1])
        runs, points = dsht.Campaign.open(store).ask(50)
    assert np.array_equal(dsht.load(store).coefficients, dsht.learn(linear, INPUTS, design).coefficients)


@pytest.mark.parametrize(
    ("runs", "values", "points", "message"),
    [
        ([0], [7.0], None, "already has another value"),
        ([1, 1], [1.0, 1.0], None, "more than once"),
        ([1, -1], [1.0, 1.0], None, "no run -1"),
        ([1, 2], [1.0], None, "shape"),
        ([1], [[1.0, 2.0]], None, "others have"),
        ([1], [1.0], [[2.0, 2.0]], "other points"),
    ],
)
def test_tell_refuses_what_does_not_fit(runs, values, points, message):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10))
    campaign.ask()
    campaign.tell(0, 1.0)
    with pytest.raises(ValueError, match=message):
        campaign.tell(runs, values, points=points)
    assert campaign.status().missing == 9


def test_tell_takes_what_a_model_returns():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(20))
    runs, points = campaign.ask()
    campaign.tell(runs[2:], [{"p": x[0], "v": x} for x in points[2:-1]] + [np.nan])
    campaign.tell(0, np.nan)
    assert campaign.tell(1, {"v": points[1], "p": points[1, 0]}).failed == 2


def test_tell_tells_points_apart_in_a_narrow_range():
    campaign = dsht.Campaign([stats.uniform(2.4e9, 1e4)], dsht.Scatter(10))
    runs, points = campaign.ask()
    with pytest.raises(ValueError, match="other points"):
        campaign.tell(runs, np.ones(10), points=points[::-1])


def test_an_input_that_never_varied_is_named():
    with pytest.warns(dsht.DshtWarning, match="same value of 'rare'"):
        dsht.learn(linear, {"a": stats.uniform(), "rare": stats.bernoulli(1e-4)}, dsht.Scatter(20))


def test_changed_settings_in_a_namespace_are_noticed(tmp_path):
    settings = SimpleNamespace(k=1, calls=0)

    def model(x):
        settings.calls += 1
        return settings.k * x[0]

    for runs in (10, 12):
        assert dsht.learn(model, INPUTS, dsht.Scatter(runs), store=tmp_path / "s").warnings == ()
    settings.k = 2
    with pytest.warns(dsht.DshtWarning, match="model has changed"):
        dsht.learn(model, INPUTS, dsht.Scatter(12), store=tmp_path / "s")


def test_quick_failures_do_not_stop_slow_runs_that_work():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(128))
    status = campaign.sample(lambda x: np.nan if x[0] < 0.5 else time.sleep(0.2) or x[1], workers=64)
    assert (status.done, status.failed) == (64, 64)

"""Each output has its own shape, its own axis and its own missing values."""

import itertools
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray
from counting import INPUTS
from hypothesis import given
from hypothesis import strategies as st

import dsht
from dsht.campaign import store_of
from dsht.statistics.series import parts_of
from dsht.surrogate import Outputs

T = np.linspace(0, 1, 5)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


def counts(result):
    return parts_of(result).record.counts


@pytest.mark.slow
@pytest.mark.parametrize("spoilt", [T[:3], T * np.nan, np.append(T[:4], np.inf), None])
@pytest.mark.parametrize("bad", [range(8), range(0, 40, 5)], ids=["first", "spread"])
def test_a_bad_curve_costs_only_itself(store, monkeypatch, spoilt, bad):
    monkeypatch.setattr("dsht.graph.dispatcher.FLUSH_PAUSE", 0)
    monkeypatch.setattr("dsht.graph.dispatcher.MOST_BATCH", 4)
    counter, campaign = itertools.count(), dsht.Campaign(INPUTS, dsht.Scatter(40), store)

    def model(x):
        return {"p": x[0] + 2 * x[1], "v": spoilt if next(counter) in bad else x[0] * T}

    with pytest.warns(dsht.DshtWarning, match="v has a value in only 32 of 40 runs"):
        found = campaign.run(model, workers=1)
    assert counts(found) == counts(dsht.load(store)) == {"p": 40, "v": 32}
    assert found["v"].mean == pytest.approx(T / 2)
    status = dsht.Campaign.open(store).status()
    assert (status.done, status.failed, [fault.run for fault in status.incomplete]) == (40, 0, list(bad))
    assert counts(campaign.run(model, retry_failed=True)) == {"p": 40, "v": 40}
    assert next(counter) == 48


@given(st.permutations(range(12)), st.integers(1, 12))
def test_the_order_of_arrival_does_not_matter(order, step):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(12))
    points = campaign.ask()[1]
    given = [{"p": x[0], "v": x[1] * T[: 5 - (k % 3 == 0)]} if k % 4 else -1.0 for k, x in enumerate(points)]
    with store_of(campaign).writer() as writer:
        for k, run in enumerate(order):
            writer.record(*dsht.store.Entry.of(np.array([run]), *Outputs.gather(given[run])))
            if k % step == 0:
                writer.flush()
        table, outputs = writer, writer.state.outputs
    assert str(outputs) == "p (a number), v (5 values)"
    assert sorted(table.state.faults()) == [0, 3, 4, 6, 8, 9]
    whole = np.array([1, 2, 5, 7, 10, 11])
    assert table.rows(outputs, whole) == pytest.approx(
        np.column_stack([points[:, 0], points[:, 1:] * T])[whole]
    )


def test_a_grid_recovers_each_output_from_its_own_runs():
    counter = itertools.count()
    with pytest.warns(dsht.DshtWarning, match="q has a value in only"):
        found = dsht.learn(
            lambda x: {"p": x[0], "q": x[0] * x[1] if next(counter) % 20 else np.nan}, INPUTS, dsht.Grid(5)
        )
    assert found.mean == pytest.approx([0.5, 0.25])
    assert counts(found)["q"] < counts(found)["p"] == next(counter)


def test_an_output_that_never_has_a_value_is_named():
    with pytest.warns(dsht.DshtWarning, match="output q is NaN"):
        found = dsht.learn(lambda x: {"p": x[0], "q": np.nan}, INPUTS, dsht.Scatter(30))
    assert found.output_names == ("p",)


def test_fit_uses_every_value_of_each_output():
    x = np.random.default_rng(0).random((40, 2))
    with pytest.warns(dsht.DshtWarning, match="q has a value in only 30 of 40"):
        found = dsht.fit(x, {"p": x[:, 0], "q": np.where(np.arange(40) % 4, x[:, 1], np.nan)}, INPUTS)
    assert (counts(found), found.failures) == ({"p": 40, "q": 30}, ())


def test_maps_and_axes_are_stored(store):
    def model(x):
        return {"map": x[0] * np.ones((2, 3)), "curve": pd.Series(x[1] * T, pd.Index(T, name="time"))}

    campaign = dsht.Campaign(INPUTS, dsht.Scatter(20), store)
    campaign.sample(model)
    x = np.random.default_rng(0).random((5, 2))  # a table has no axis, and joins all the same
    campaign.add(x, {"curve": x[:, 1:] * T, "map": x[:, :1, None] * np.ones((2, 3))})
    found = dsht.load(store)
    assert found["map"].mean == pytest.approx(np.full((2, 3), 0.5))
    assert (found["curve"].axis.name, list(found["curve"].axis.values)) == ("time", T.tolist())
    assert counts(found) == {"map": 25, "curve": 25}


@pytest.mark.parametrize("added_first", [False, True])
def test_an_axis_is_kept_through_rounding_and_doubted_if_it_moves(store, added_first):
    def model(x):
        return pd.Series(x[1] * T, T * (1 + x[0]) / (1 + x[0]) * (1 + (len(calls) > 1) * x[0]))

    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(20), store)
    if added_first:
        campaign.add([[0.5, 0.5]], [0.5 * T])
    calls.append(campaign.sample(model))
    assert dsht.load(store).axis.values == pytest.approx(T)
    calls.append(None)
    dsht.Campaign(INPUTS, dsht.Scatter(30), store).sample(model, accept_changed_model=True)
    with pytest.warns(dsht.DshtWarning, match="axis of y differs from run to run"):
        assert dsht.load(store).axis is None


def test_an_output_that_is_left_out_of_a_dict_can_be_retried():
    counter, campaign = itertools.count(), dsht.Campaign(INPUTS, dsht.Scatter(20))

    def model(x):
        return {"p": x[0]} | ({} if next(counter) in (0, 7) else {"q": x[1]})

    assert [fault[::2] for fault in campaign.sample(model, workers=1).incomplete] == [
        (0, "it gave no q"),
        (7, "it gave no q"),
    ]
    assert counts(campaign.run(model, retry_failed=True)) == {"p": 20, "q": 20}


def test_a_new_output_is_fitted_to_the_new_runs(store):
    dsht.learn(lambda x: {"p": x[0]}, INPUTS, dsht.Scatter(20), store=store)
    with pytest.warns(dsht.DshtWarning, match="q has a value in only 30 of 50"):
        found = dsht.learn(
            lambda x: {"q": x[1], "p": x[0]}, INPUTS, dsht.Scatter(50), store=store, accept_changed_model=True
        )
    assert counts(found) == {"p": 50, "q": 30}
    assert found["q"].sobol().first == pytest.approx([0, 1])
    data = xarray.open_zarr(store, consolidated=False, chunks=None)
    assert np.array_equal(data["values_2"][20:], data["points"][20:])


@pytest.mark.parametrize("changed", [lambda x: x, lambda x: {"stress": x[0], "mass": x[1]}])
def test_no_runs_are_spent_on_a_mismatch(store, changed):
    calls, settings = [], {"store": store, "workers": 1, "accept_changed_model": True}
    dsht.learn(lambda x: x[0], INPUTS, dsht.Scatter(20), **settings)
    with pytest.raises(dsht.ModelError, match=r"but other runs gave y \(a number\). Every value is kept"):
        dsht.learn(lambda x: calls.append(x) or changed(x), INPUTS, dsht.Scatter(100), **settings)
    kept = store_of(dsht.Campaign.open(store)).snapshot().pending
    assert np.array_equal(np.vstack([entry.values for entry in kept]), calls) and len(calls) == 4


def test_a_straggler_of_an_interrupted_model_never_enters(store):
    may_end, ended = threading.Event(), threading.Event()

    def interrupted(slow):
        began = threading.Lock()

        def model(x):
            if slow and began.acquire(blocking=False):
                may_end.wait(60)
                ended.set()
                return 1e6
            raise KeyboardInterrupt

        return model

    campaign = dsht.Campaign(INPUTS, dsht.Scatter(20), store)
    for model in (interrupted(True), lambda x: interrupted(False)(x)):
        with pytest.raises(KeyboardInterrupt):
            campaign.sample(model, workers=2)
    may_end.set()
    ended.wait(60)
    while not any(file.stat().st_size for file in store.glob("journal/runs-*")):
        time.sleep(0.01)
    assert campaign.status().done == 0
    assert campaign.run(lambda x: x[0]).mean == pytest.approx(0.5)


def test_threads_that_mix_up_runs_are_suspected():
    shared = {}

    def model(x):
        shared["a"] = x[0]
        time.sleep(0.01)
        return shared["a"] + x[1]

    with pytest.warns(dsht.DshtWarning) as caught:
        dsht.learn(model, INPUTS, dsht.Scatter(40), workers=4)
    assert any("workers=1" in str(warning.message) for warning in caught)
    assert dsht.learn(model, INPUTS, dsht.Scatter(20), workers=1).sobol().first == pytest.approx([0.5, 0.5])

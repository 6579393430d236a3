"""Stores of every released format open, whole. Those in format-1 were written once and must never change."""

import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray
from counting import snapshot
from scipy import stats

import dsht
from dsht.campaign import store_of
from dsht.cli import main

INPUTS = {"a": stats.norm(1, 2), "k": 3, "b": dsht.Legendre(3, 0, 1)}


def model(x):
    return {"p": x[0] + x[1], "v": [x[2], 2 * x[2]]}


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "stores")


def assert_is_the_model(found):
    assert found.mean == pytest.approx([4, 0.5, 1])
    assert found["p"].variance == pytest.approx(4)
    assert found([2, 3, 0.25]) == pytest.approx([5, 0.25, 0.5])


def test_a_finished_grid_and_a_saved_result(stores):
    for name in ("grid", "saved"):
        found = dsht.load(stores / name)
        assert_is_the_model(found)
        assert [(run, reason) for run, _, reason in found.failures] == [(2, "output p is NaN")]
    shutil.rmtree(stores / "grid" / "result")
    with pytest.warns(dsht.DshtWarning, match="1 of"):
        assert_is_the_model(dsht.Campaign.open(stores / "grid").recover())


def test_a_killed_campaign_with_runs_in_its_journal(stores):
    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(24), stores / "killed")
    assert campaign.status().done == 9
    assert_is_the_model(campaign.run(lambda x: calls.append(x) or model(x), accept_changed_model=True))
    assert len(np.unique(calls, axis=0)) == 15


def contents(store):
    """Every run's point, values and fault, as dsht reads them."""
    table = store_of(dsht.Campaign.open(store)).snapshot()
    runs = np.arange(table.header.total)
    return table.points(runs).tobytes(), table.rows(table.state.outputs, runs).tobytes(), table.state.faults()


def version(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]["dsht"]["format"]


def test_reading_migrates_nothing(stores, capsys):
    before = snapshot(stores)
    for name in ("grid", "killed"):
        for command in (["status"], ["show"], ["export", "--what", "runs"]):
            assert main([*command, str(stores / name)]) == 0
    with pytest.warns(dsht.DshtWarning):
        assert_is_the_model(dsht.Campaign.open(stores / "killed").recover())
    assert snapshot(stores) == before


def test_a_read_only_store_gives_its_result_to_the_same_call(stores, monkeypatch):
    before = snapshot(stores)
    monkeypatch.setattr("os.access", lambda *arguments: False)  # root may write anywhere
    with pytest.warns(dsht.DshtWarning, match="1 of"):
        assert_is_the_model(
            dsht.Campaign.open(stores / "grid").run(lambda x: 1 / 0, accept_changed_model=True)
        )
    with pytest.raises(dsht.StoreError, match="read-only"):
        dsht.Campaign.open(stores / "killed").run(lambda x: pytest.fail("a run"), accept_changed_model=True)
    assert snapshot(stores) == before


@pytest.mark.slow
@pytest.mark.parametrize(("old", "name"), [(1, "grid"), (1, "killed"), (2, "unfinished")])
def test_a_kill_at_any_step_of_the_migration_loses_nothing(tmp_path, monkeypatch, old, name):
    store = shutil.copytree(Path(__file__).with_name(f"format-{old}") / name, tmp_path / name)
    whole, states, lock = contents(store), [], threading.RLock()

    def copying_first(change):
        def call(*arguments, **keywords):
            with lock:
                states.append(tmp_path / f"state-{len(states)}")
                shutil.copytree(store, states[-1], ignore=shutil.ignore_patterns("driver-*", "*.partial"))
                return change(*arguments, **keywords)

        return call

    monkeypatch.setattr("dsht.store.writer.CHUNKS_IF_COSTLY", 2)
    with monkeypatch.context() as patch:
        for change in ("replace", "unlink", "fsync"):
            patch.setattr(os, change, copying_first(getattr(os, change)))
        dsht.Campaign.open(store).ask()
    states = list({str(sorted(map(repr, snapshot(state).values()))): state for state in states}.values())
    assert {version(state) for state in states} == {old, 3}
    for state in [store, *states]:
        assert contents(state) == whole
        dsht.Campaign.open(state).ask()
        assert (contents(state), version(state)) == (whole, 3)
    assert xarray.open_zarr(store, consolidated=False, chunks=None)["values"].to_numpy().tobytes() == whole[1]


@pytest.mark.parametrize(("name", "array"), [("killed", "values"), ("killed", "points"), ("grid", "nodes")])
def test_a_wrong_chunk_shape_costs_no_run(stores, name, array):
    whole, metadata = contents(stores / name), stores / name / array / "zarr.json"
    document = json.loads(metadata.read_text())
    document["chunk_grid"]["configuration"]["chunk_shape"][0] += 2
    metadata.write_text(json.dumps(document))
    dsht.Campaign.open(stores / name).ask()
    assert contents(stores / name) == whole

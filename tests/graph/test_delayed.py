"""Campaigns as Dask graphs: dsht's own on local threads, and a round for the user."""

import threading

import dask
import numpy as np
import pytest
from counting import INPUTS, Counted
from dask.delayed import Delayed
from dask.diagnostics import Profiler
from dask.utils import key_split
from distributed import Client

import dsht

pytestmark = pytest.mark.filterwarnings("error::dsht.DshtWarning")


@pytest.fixture
def model(tmp_path):
    return Counted(tmp_path / "calls.log")


def test_dask_sees_the_tasks_of_a_local_campaign(model):
    with Profiler() as profiler:
        dsht.learn(model, INPUTS, dsht.Grid(3), workers=2)
    assert {"sample", "entries", "pairing"} <= {key_split(task.key) for task in profiler.results}


@pytest.mark.parametrize(("pairing", "name"), [("pursuit", "pairing"), ("energy", "energies")])
def test_a_round_can_be_drawn_and_makes_no_run(model, pairing, name):
    round = dsht.Campaign(INPUTS, dsht.Grid(3, pairing=pairing)).graph(model)
    assert isinstance(round, Delayed)
    graph = dict(round.__dask_graph__())
    assert {"sample", "entries", name} <= set(map(key_split, graph))
    needed, _ = dask.optimization.cull(graph, [key for key in graph if key_split(key) == "entries"])
    assert "sample" in map(key_split, needed)
    assert model.calls == []


@pytest.mark.slow
@pytest.mark.parametrize("design", [dsht.Grid(3), dsht.Scatter(12)], ids=["grid", "scatter"])
@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_round_gives_what_run_gives_and_repeats_nothing(model, tmp_path, design, scheduler):
    campaign = dsht.Campaign(INPUTS, design, tmp_path / "s.zarr")
    round = campaign.graph(model)
    found = [
        round.compute(scheduler=scheduler),
        round.compute(scheduler=scheduler),
        campaign.graph(model).compute(),
    ]
    assert len(model.calls) == len(set(model.calls)) == campaign.status().done == campaign.plan().runs
    truth = dsht.learn(model, INPUTS, design)
    assert all(np.array_equal(result.coefficients, truth.coefficients) for result in found)


@pytest.mark.slow
def test_a_round_on_other_processes(tmp_path):
    def model(x):
        return x[:, 0] + 2 * x[:, 1]

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=1, threads_per_worker=2, set_as_default=False, **place) as client:
        for store in (tmp_path / "s.zarr", None):
            round = dsht.Campaign(INPUTS, dsht.Grid(3), store).graph(model, vectorized=True)
            assert client.compute(round).result().sobol().first == pytest.approx([0.2, 0.8])
    assert dsht.load(tmp_path / "s.zarr").mean == pytest.approx(1.5)


def test_each_graph_is_one_round_of_a_tolerance():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(300, tolerance=1e-13))
    for total in (32, 48):
        with pytest.warns(dsht.DshtWarning, match="above tolerance"):
            campaign.graph(lambda x: np.exp(x[:, 0] * x[:, 1]), vectorized=True).compute()
        assert campaign.status().done == total


def test_a_graph_of_an_earlier_model_is_refused(model):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10))
    stale = campaign.graph(lambda x: 1e6)
    campaign.graph(model)
    with pytest.raises(dsht.StoreError, match="changed since this graph was made"):
        stale.compute()


def test_a_campaign_leaves_no_thread_behind_even_after_an_interrupt(model):
    def interrupted(x):
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    dsht.learn(model, INPUTS, dsht.Scatter(12), workers=3)
    with pytest.raises(KeyboardInterrupt):
        dsht.learn(interrupted, INPUTS, dsht.Scatter(100), workers=3)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()

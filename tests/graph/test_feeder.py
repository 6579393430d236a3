"""Sampling on a cluster, whose workers here are threads of this process."""

import errno
import threading
import time
from functools import partial

import numpy as np
import pytest
import zarr
from counting import INPUTS, Counted
from distributed import Adaptive, Client, LocalCluster, SchedulerPlugin

import dsht
from dsht.models.python.function import Function
from dsht.store import Folder

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "processes": False}


class Tally(SchedulerPlugin):
    def __init__(self):
        self.graphs, self.jobs = [], set()

    def update_graph(self, scheduler, *, keys, **_):
        if all(key[0].startswith("sample") for key in keys):
            self.graphs.append(len(keys))
            self.jobs |= set(scheduler.worker_plugins)


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=20, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.scheduler.add_plugin(Tally(), name="tally")
        yield client


def is_in_place(store):
    group = zarr.open_group(store, mode="r")
    return np.array_equal(group["values"][:, 0], group["points"][:, 0] + 2 * group["points"][:, 1])


@pytest.mark.parametrize("most_sent", [0, 2**21], ids=["points read", "points sent"])
def test_rounds_go_out_in_batches(client, tmp_path, monkeypatch, most_sent):
    monkeypatch.setattr("dsht.graph.backend.MOST_SENT_COORDINATES", most_sent)
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(110, tolerance=1e-300), tmp_path / "s.zarr")
    model, tally = Counted(tmp_path / "calls.log"), client.cluster.scheduler.plugins["tally"]
    before = set(client.cluster.scheduler.worker_plugins)
    assert campaign.sample(model, client=client, quick=True).done == len(model.calls) == 110
    assert is_in_place(tmp_path / "s.zarr")
    assert tally.graphs[0] == 32 and len(tally.graphs) < 10
    assert (len(tally.jobs - before) == 1) == bool(most_sent)
    for worker in client.cluster.workers.values():
        assert worker.periodic_callbacks["profile"].callback_time == 10


def test_a_slow_run_holds_up_no_other(client, tmp_path):
    campaign, counted = (
        dsht.Campaign(INPUTS, dsht.Scatter(200), tmp_path / "s.zarr"),
        Counted(tmp_path / "log"),
    )
    slow = campaign.ask()[1][0, 0]

    def model(x):
        while x[0] == slow and len(counted.calls) < 199:
            time.sleep(0.05)
        return counted(x)

    assert campaign.sample(model, client=client).done == 200


@pytest.mark.parametrize("rate", [100, 2], ids=["single runs", "batches from the start"])
def test_a_broken_model_stops_early(client, tmp_path, monkeypatch, rate):
    monkeypatch.setattr("dsht.graph.dispatcher.TASK_RATE", rate)
    counted = Counted(tmp_path / "calls.log")
    with pytest.raises(dsht.ModelError, match="ZeroDivisionError"):
        dsht.Campaign(INPUTS, dsht.Scatter(2000)).sample(lambda x: float(counted(x)) / 0, client=client)
    assert len(counted.calls) <= 2 * 40 + 10


def test_workers_that_never_reach_the_store_work_through_the_driver(client, tmp_path, monkeypatch, capsys):
    attempt = Folder._attempt

    def away():
        raise OSError(errno.EHOSTDOWN, "Host is down")

    def for_the_driver_only(storage, action):
        return attempt(storage, away if "Dask-" in threading.current_thread().name else action)

    monkeypatch.setattr(Folder, "_attempt", for_the_driver_only)
    monkeypatch.setattr("dsht.graph.backend.MOST_SENT_COORDINATES", 0)
    model = Counted(tmp_path / "calls.log")
    status = dsht.Campaign(INPUTS, dsht.Scatter(100), tmp_path / "s.zarr").sample(model, client=client)
    assert status.done == len(model.calls) == 100 and is_in_place(tmp_path / "s.zarr")
    assert "Host is down" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("is_bare", [False, True], ids=["adapt", "Adaptive"])
def test_an_adaptive_cluster_grows_for_runs_of_two_cores(is_bare):
    model = Function(lambda x: time.sleep(0.1) or x[0])
    model.cores = 2
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        make = partial(Adaptive, cluster) if is_bare else cluster.adapt
        adaptive = make(minimum=1, maximum=4, interval="50ms", target_duration="50ms", wait_count=1000)
        assert dsht.Campaign(INPUTS, dsht.Scatter(60)).sample(model, client=client).done == 60
        assert len(cluster.scheduler.workers) == 4
        adaptive.stop()
        while cluster.scheduler.tasks:
            time.sleep(0.01)


def test_a_file_that_a_worker_lacks_is_named(client, tmp_path):
    (mesh := tmp_path / "mesh").write_text("")
    model = dsht.Command(["sh", "-c", f"rm -f '{mesh}'; echo {{{{ a }}}} {{{{ b }}}}"], files=[mesh])
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(200), tmp_path / "s.zarr")
    with pytest.raises(dsht.ModelError, match=r"mesh is missing on .* only `templates` are sent"):
        campaign.sample(model, client=client)
    assert campaign.status().failed == 0

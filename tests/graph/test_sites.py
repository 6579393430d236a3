"""What other platforms, Pythons and file systems do, simulated here."""

import _thread
import errno
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pytest
from counting import INPUTS, Counted
from scipy import stats

import dsht
from dsht.graph import internals
from dsht.store.access import storage
from dsht.store.access.outage import is_outage

QUICK = {"quick": True, "workers": 2}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "processes": False}


@pytest.mark.slow
def test_what_needs_no_posix_works_without_its_names(tmp_path):
    script = """
import os, signal
del signal.SIGHUP, signal.SIGKILL, signal.SIGCHLD, os.fork, os.killpg, os.sched_getaffinity
import dsht.cli, scipy.stats
dsht.learn(sum, [scipy.stats.uniform()] * 2, dsht.Scatter(9), store="s", quick=True)
assert abs(dsht.load("s").mean - 1) < 1e-9 and not dsht.cli.main(["show", "s"])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_an_interrupt_that_is_no_signal_does_not_wait_for_a_run():
    released, ended = threading.Event(), []

    def model(x):
        time.sleep(0.3)
        _thread.interrupt_main()
        ended.append(released.wait(60))

    with pytest.raises(KeyboardInterrupt):
        dsht.learn(model, INPUTS, dsht.Scatter(9), workers=1)
    assert not ended
    released.set()


def test_a_tls_read_survives_an_error_that_another_socket_left():
    from tornado.iostream import SSLIOStream

    class Spoiled:
        errors = (BrokenPipeError(errno.EPIPE, "left over"),)

        def recv_into(self, buffer, size):
            for error in self.errors:
                self.errors = self.errors[1:]
                raise error
            return 5

    internals.retry_failed_tls_calls()
    stream = SSLIOStream.__new__(SSLIOStream)
    stream.socket, stream._ssl_accepting = Spoiled(), False
    assert stream.read_from_fd(bytearray(8)) == 5
    stream.socket.errors = Spoiled.errors * 2
    with pytest.raises(BrokenPipeError):
        stream.read_from_fd(bytearray(8))


@pytest.mark.slow
def test_workers_that_never_finish_a_run_stop_the_campaign_and_dasks_members_are_there(tmp_path):
    from dask_jobqueue.core import JobQueueCluster
    from distributed import Client

    ended, lives = threading.Event(), []
    with Client(n_workers=1, threads_per_worker=1, set_as_default=False, **LOOPBACK) as client:
        assert {"_gather_future", "_gather_keys"} <= vars(client).keys()
        assert "_job_kwargs" in JobQueueCluster.__init__.__code__.co_names

        def expire():
            while not ended.wait(2):
                lives.append(client.cluster.scale(0))
                client.cluster.sync(client.cluster._correct_state)
                client.cluster.scale(1)

        (batch_system := threading.Thread(target=expire)).start()
        try:
            with pytest.raises(dsht.ClusterError, match="longer walltime"):
                solver = dsht.Command(["sh", "-c", "sleep 600 # {{ a }} {{ b }}"])
                dsht.learn(solver, INPUTS, dsht.Scatter(9), client=client, store=tmp_path / "s")
        finally:
            ended.set()
            batch_system.join()
    assert 3 <= len(lives) <= 6


def test_one_input_output_error_is_tried_again(tmp_path, monkeypatch):
    append, faults = storage._append, [OSError(errno.EIO, "Input/output error")]

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        append(*arguments)

    monkeypatch.setattr(storage, "_append", flaky)
    dsht.learn(model := Counted(tmp_path / "log"), INPUTS, dsht.Scatter(9), store=tmp_path / "s", **QUICK)
    assert not faults and len(model.calls) == 9


def test_stores_that_cannot_serve_are_refused_and_not_waited_for():
    with pytest.raises(ValueError, match="sftp://"):
        storage.locate("sftp://127.0.0.1/s.zarr")
    assert not is_outage(OSError("Forbidden: b/bucket/o\nno access"), True)


def test_a_result_that_the_disk_cannot_take_is_announced(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("dsht.campaign.stored.write_result", full)
    with pytest.warns(dsht.DshtWarning, match="result was not kept.*disk is full"):
        assert dsht.learn(sum, INPUTS, dsht.Scatter(9), store=tmp_path / "s", **QUICK).mean == pytest.approx(
            1
        )


def test_two_graphs_of_one_round_make_each_run_once(tmp_path):
    campaign, model = dsht.Campaign(INPUTS, dsht.Scatter(9), tmp_path / "s"), Counted(tmp_path / "log")
    results = dask.compute(*(campaign.graph(model, quick=True) for _ in range(2)))
    assert len(model.calls) == 9 and results[0].mean == results[1].mean


def test_measured_columns_that_go_together_are_named():
    a, other = np.random.default_rng(0).standard_normal((2, 200))
    inputs = {
        "a": dsht.Empirical(a),
        "b": dsht.Empirical(0.9 * a + 0.44 * other),
        "c": dsht.Empirical(a[::-1]),
    }
    with pytest.warns(dsht.DshtWarning, match=r"\[correlation\].*: a\.b = 0\.\d\d$"):
        assert dsht.learn(sum, inputs, dsht.Scatter(12), **QUICK).warnings
    assert not dsht.learn(sum, dsht.Correlated(inputs, {("a", "b"): 0.9}), dsht.Scatter(12), **QUICK).warnings


def test_a_huge_choice_is_refused_and_a_rounded_bound_is_not():
    with pytest.raises(ValueError, match="number of choices"):
        dsht.Choice(range(10**12))
    x = np.linspace(-np.pi, np.pi, 30).round(4)
    assert dsht.fit(x[:, None], x, [stats.uniform(-np.pi, 2 * np.pi)], quick=True).error < 1e-3

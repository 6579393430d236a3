"""Real worker processes, and real deaths."""

import asyncio
import ctypes
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from counting import INPUTS, Counted
from distributed import Client, LocalCluster, wait
from planted import Planted

import dsht
from dsht.graph.internals import gathered

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
DRIVER = f"""
if __name__ == "__main__":  # workers import this file too, and need none of this
    import sys, pathlib, dsht
    from counting import INPUTS, Counted

    folder, runs, pause, processes = pathlib.Path(sys.argv[1]), *map(float, sys.argv[2:])
    where = dict(workers=1)
    if processes:
        from distributed import Client, LocalCluster
        cluster = LocalCluster(n_workers=int(processes), threads_per_worker=1, **{LOOPBACK})
        where = dict(client=Client(cluster))
    model = Counted(folder / "calls.log", pause)
    dsht.learn(model, INPUTS, dsht.Scatter(int(runs)), store=folder / "s.zarr", **where)
"""


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def start_driver(folder, runs, pause=0, processes=0):
    (folder / "driver.py").write_text(DRIVER)
    arguments = map(str, (folder / "driver.py", folder, runs, pause, processes))
    folders = Path(__file__).parents[1], Path(dsht.__file__).parents[1]  # the same dsht as in this process
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    return subprocess.Popen([sys.executable, *arguments], env=environment, start_new_session=True)


def wait_for_calls(model, count, driver):
    while len(model.calls) < count:
        assert driver.poll() is None
        time.sleep(0.005)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("design", [dsht.Grid(4), dsht.Grid(4, pairing="energy"), dsht.Scatter(150)])
def test_workers_give_the_answer_of_threads(client, tmp_path, design, on_disk):
    function, store = (
        Planted.random(["fourier", "legendre"], 3, 4, 4, 0),
        tmp_path / "s.zarr" if on_disk else None,
    )
    here = dsht.learn(function, function.inputs, design, vectorized=True)
    there = dsht.learn(function, function.inputs, design, vectorized=True, client=client, store=store)
    assert np.array_equal(here.indices, there.indices)
    assert function.miss(there.indices, there.coefficients) < 1e-10
    assert "dsht" not in str(client.run(lambda dask_worker: list(dask_worker.plugins)))


def test_a_crash_is_a_failed_run_of_its_own_point(client, tmp_path):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(30), tmp_path / "s.zarr")
    fatal = campaign.ask()[1][12, 0]
    status = campaign.sample(lambda x: ctypes.string_at(0) if x[0] == fatal else x[0], client=client)
    assert (status.done, [failure.run for failure in status.failures]) == (29, [12])
    assert "SIGSEGV" in status.failures[0].reason


def test_workers_that_cannot_see_the_store_say_so(client, tmp_path):
    if not os.path.isdir("/proc/self/cwd"):
        pytest.skip("needs a path that differs between processes")
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(dsht.ClusterError, match="cannot see the store"),
    ):
        patch.chdir(tmp_path)
        dsht.learn(sum, INPUTS, dsht.Scatter(10), store="/proc/self/cwd/s.zarr", client=client)


def test_a_killed_driver_repeats_nothing(tmp_path):
    model = Counted(tmp_path / "calls.log")
    model.kill_after(17)
    assert start_driver(tmp_path, 40).wait() == -signal.SIGKILL
    assert dsht.Campaign.open(tmp_path / "s.zarr").status().done == 17
    assert start_driver(tmp_path, 40).wait() == 0
    assert len(set(model.calls)) == len(model.calls) == 40
    whole = dsht.learn(model, INPUTS, dsht.Scatter(40))
    assert np.array_equal(dsht.load(tmp_path / "s.zarr").coefficients, whole.coefficients)


def test_ctrl_c_does_not_wait_for_a_long_run(tmp_path):
    driver = start_driver(tmp_path, 40, pause=1000)
    while not list(tmp_path.glob("s.zarr/points/c.*")):
        time.sleep(0.05)
    time.sleep(0.5)
    driver.send_signal(signal.SIGINT)
    assert driver.wait(60) == -signal.SIGINT
    assert dsht.Campaign.open(tmp_path / "s.zarr").status().missing == 40


def test_racing_drivers_make_each_run_once(tmp_path):
    drivers = [start_driver(tmp_path, 60, pause=0.01) for _ in range(3)]
    assert 0 in [driver.wait() for driver in drivers]
    calls = Counted(tmp_path / "calls.log").calls
    assert len(set(calls)) == len(calls) == dsht.Campaign.open(tmp_path / "s.zarr").status().done == 60


def test_twenty_random_kills_change_nothing(tmp_path):
    rng, runs, model = random.Random(7), 900, Counted(tmp_path / "calls.log")
    driver, in_flight = start_driver(tmp_path, runs, 0.03, 2), 0
    try:
        for victim in rng.sample(["driver"] * 6 + ["worker"] * 14, 20):
            wait_for_calls(model, len(model.calls) + rng.randint(1, 20), driver)
            time.sleep(rng.uniform(0, 0.03))
            if victim == "driver":
                os.killpg(driver.pid, signal.SIGKILL)
                driver.wait()
                driver = start_driver(tmp_path, runs, 0.03, 2)
            else:
                with suppress(psutil.Error):  # it may be the one that has just died
                    children = psutil.Process(driver.pid).children()
                    rng.choice(
                        [child for child in children if "spawn_main" in " ".join(child.cmdline())]
                    ).kill()
            in_flight += 2 if victim == "driver" else 1
        model.hurry()
        assert driver.wait() == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(driver.pid, signal.SIGKILL)
    found = dsht.load(tmp_path / "s.zarr")
    assert found.failures == ()
    assert runs == len(set(model.calls)) <= len(model.calls) <= runs + in_flight
    whole = dsht.learn(lambda x: x[0] + 2 * x[1], INPUTS, dsht.Scatter(runs))
    assert np.array_equal(found.coefficients, whole.coefficients)


def test_a_cancelled_fetch_does_not_spoil_the_next(client):
    futures = client.map(abs, [-1, -2])
    wait(futures)

    async def fetch_twice():
        first = asyncio.ensure_future(gathered(client, futures))
        while not (client._gather_future or first.done()):
            await asyncio.sleep(0)
        client._gather_future.cancel()  # as cancelling `first` does at this moment
        await asyncio.wait([first])
        await asyncio.wait([second := asyncio.ensure_future(client.gather(futures, asynchronous=True))])
        return second.cancelled() or second.result()

    assert client.sync(fetch_twice) == [1, 2]

"""Stores that go away, leases from other machines, and the spellings of an address."""

import asyncio
import errno
import json
import random
import secrets
import shutil
import socket
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
import zarr
from botocore.exceptions import EndpointConnectionError
from counting import INPUTS, Counted
from fsspec.implementations.memory import MemoryFileSystem

import dsht
from dsht.store import Folder, arrays, lease, locate
from dsht.store.access import outage

pytestmark = pytest.mark.filterwarnings("error::dsht.DshtWarning")
ERRORS = [
    EndpointConnectionError(endpoint_url="the test's"),
    ConnectionResetError(),
    TimeoutError(),
    OSError(errno.EBUSY, "503 Service Unavailable"),
]


class Flaky(MemoryFileSystem):
    """Before and after each request it raises what `trouble` returns, so some that fail have been done."""

    protocol = "flaky"
    trouble = staticmethod(lambda: None)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("flaky://", "memory://"))


def _troubled(method):
    def request(self, *arguments, **keywords):
        if error := Flaky.trouble():
            raise error
        answer = method(self, *arguments, **keywords)
        if error := Flaky.trouble():
            raise error
        return answer

    return request


for _name in ("ls", "cat_file", "pipe_file", "rm_file"):
    setattr(Flaky, _name, _troubled(getattr(MemoryFileSystem, _name)))
fsspec.register_implementation("flaky", Flaky, clobber=True)


@pytest.fixture
def remote(monkeypatch, tmp_path):
    """A store's URL. It is away while `remote.away` is set."""
    remote = SimpleNamespace(url=f"flaky://{secrets.token_hex(4)}/s.zarr", away=threading.Event())
    monkeypatch.setattr(Flaky, "trouble", lambda: remote.away.is_set() and ERRORS[0])
    monkeypatch.setenv("DSHT_STORE_TIMEOUT", "0.01")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(lease, "RENEWAL", 0.02)
    monkeypatch.setattr(lease, "_EXIT_WAIT", 0.1)
    return remote


def leaving_at(count, remote, calls):
    def model(x):
        calls.append(x[0])
        if len(calls) == count:
            remote.away.set()
        return x[0] + 2 * x[1]

    return model


def test_values_wait_for_the_store_and_the_lease_lives_on(remote, capsys, tmp_path):
    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(30), remote.url)

    def come_back():
        while not (len(calls) == 30 and getattr(campaign._store.storage.retry_loop, "is_waiting", False)):
            time.sleep(0.01)
        time.sleep(5 * lease.RENEWAL)
        remote.renews = "dsht-lease" in [thread.name for thread in threading.enumerate()]
        remote.away.clear()

    threading.Thread(target=come_back, daemon=True).start()
    assert campaign.run(leaving_at(10, remote, calls), workers=1, quick=True).mean == pytest.approx(1.5)
    assert len(calls) == dsht.Campaign.open(remote.url).status().done == 30
    assert remote.renews and not list(tmp_path.glob("state/dsht/*"))
    said = capsys.readouterr().err
    assert "cannot be reached" in said and "Waiting for it" in said and "is back" in said


@pytest.mark.parametrize("seed", range(3))
def test_requests_that_fail_at_random_change_nothing(remote, monkeypatch, tmp_path, seed):
    rng, model = random.Random(seed), Counted(tmp_path / "calls.log")
    campaign = dsht.Campaign(INPUTS, design := [dsht.Grid(3), dsht.Scatter(40)][seed % 2], remote.url)
    storage = campaign._store.storage
    monkeypatch.setattr("dsht.graph.dispatcher.FLUSH_PAUSE", 0)
    monkeypatch.setattr(
        Flaky, "trouble", lambda: storage.retry_loop and rng.random() < 0.05 and rng.choice(ERRORS)
    )
    found = campaign.run(model, workers=2, quick=True)
    assert len(model.calls) == len(set(model.calls)) == dsht.Campaign.open(remote.url).status().done
    whole = dsht.learn(model, INPUTS, design, quick=True)
    assert np.array_equal(found.coefficients, whole.coefficients)
    assert np.array_equal(dsht.load(remote.url).coefficients, whole.coefficients)


@pytest.mark.parametrize("who", ["the driver", "the user"])
def test_after_giving_up_the_next_run_takes_in_what_was_not_stored(remote, monkeypatch, tmp_path, who):
    def interrupt(message):
        raise KeyboardInterrupt

    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(30), remote.url)
    model = leaving_at(1, remote, calls)
    monkeypatch.setattr(outage, *(("tell", interrupt) if who == "the user" else ("LONGEST_OUTAGE", 0)))
    with pytest.raises(
        KeyboardInterrupt if who == "the user" else dsht.StoreError,
        match=f"30 of 30 finished runs could not be stored. They are kept in {tmp_path}",
    ):
        campaign.sample(model, workers=1)
    remote.away.clear()
    assert campaign.status().done == 0
    assert campaign.run(model, quick=True).mean == pytest.approx(1.5)
    assert len(calls) == 30 and not list(tmp_path.glob("state/dsht/*"))


def test_a_driver_that_was_replaced_in_the_outage_writes_nothing(remote):
    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(10), remote.url)

    def take_over():
        while not getattr(campaign._store.storage.retry_loop, "is_waiting", False):
            time.sleep(0.01)
        for name in [name for name in Flaky.store if "/driver-" in name]:
            del Flaky.store[name]
        remote.away.clear()

    threading.Thread(target=take_over, daemon=True).start()
    with pytest.raises(
        dsht.StoreError, match=r"(?s)taken it over.*10 of 10 finished runs could not be stored"
    ):
        campaign.sample(leaving_at(1, remote, calls), workers=1)
    assert campaign.status().done == 0


def test_a_store_that_is_away_at_the_start_is_an_error(remote, monkeypatch):
    remote.away.set()
    with pytest.raises(dsht.StoreError, match="cannot be reached: Could not connect"):
        dsht.learn(sum, INPUTS, dsht.Scatter(10), store=remote.url)
    monkeypatch.setenv("DSHT_STORE_TIMEOUT", "soon")
    with pytest.raises(ValueError, match=r"DSHT_STORE_TIMEOUT \('soon'\)"):
        locate(remote.url)


def test_a_stale_handle_is_opened_again(tmp_path, monkeypatch):
    found = dsht.learn(sum, INPUTS, dsht.Grid(3), store=tmp_path / "s.zarr")
    seen, opened = set(), Path.open

    def stale_at_first(path, *arguments, **keywords):
        if tmp_path in path.parents and path not in seen:
            seen.add(path)
            raise OSError(errno.ESTALE, "Stale file handle")
        return opened(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", stale_at_first)
    assert np.array_equal(dsht.load(tmp_path / "s.zarr").coefficients, found.coefficients)
    assert {"zarr.json", "c.0.0"} <= {path.name for path in seen}


@pytest.mark.slow
@pytest.mark.parametrize("offset", [120, -120, 86400])
def test_a_wrong_clock_evicts_only_a_dead_driver(tmp_path, monkeypatch, offset):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10), tmp_path / "s.zarr")
    campaign.ask()
    monkeypatch.setattr(lease, "RENEWAL", 0.1)
    theirs = lease.Lease(campaign._store.storage)

    def sign():
        owner = {
            "store": campaign._store.storage.identity,
            "host": "far",
            "machine": "far",
            "pid": 1,
            "born": 1,
        }
        owner |= {"time": time.time() - offset, "renewal": theirs.renewal}
        campaign._store.storage.write(theirs._name, json.dumps(owner).encode())

    theirs._write, theirs.renewal = sign, 2
    with theirs:
        with pytest.raises(dsht.StoreError, match="in use by another driver"):
            campaign.sample(sum)
        theirs.confirm()
    theirs._name, theirs.renewal = "journal/driver-dead", 0.05
    sign()
    assert campaign.sample(sum).done == 10


def test_the_copy_of_a_live_store_is_free_and_another_path_to_it_is_not(tmp_path):
    store = tmp_path / "s.zarr"
    dsht.Campaign(INPUTS, dsht.Scatter(10), store).ask()
    (tmp_path / "link.zarr").symlink_to(store)
    with lease.Lease(Folder(str(store))) as held:
        assert dsht.Campaign.open(shutil.copytree(store, tmp_path / "copy.zarr")).sample(sum).done == 10
        with pytest.raises(dsht.StoreError, match="in use"):
            dsht.Campaign.open(tmp_path / "link.zarr").sample(sum)
        held.confirm()


@pytest.mark.parametrize(
    "start", ["file://", "file://localhost", "FILE://LocalHost", "file:", "file://{host}"]
)
def test_file_urls(tmp_path, start):
    path = tmp_path / "my runs é%.zarr"
    url = start.format(host=socket.gethostname()) + path.as_uri().removeprefix("file://")
    assert locate(url).address == str(path)


def test_file_urls_of_other_hosts_and_of_earlier_stores(tmp_path):
    with pytest.raises(ValueError, match="on the host 'far'"):
        locate("file://far/runs.zarr")
    dsht.Campaign(INPUTS, dsht.Scatter(10), tmp_path / "a%20b.zarr").ask()
    assert locate(f"file://{tmp_path}/a%20b.zarr").address == str(tmp_path / "a%20b.zarr")
    assert locate("file://runs.zarr").address == str(Path.cwd() / "runs.zarr")


def test_a_failed_write_leaves_no_request_behind(remote, monkeypatch):
    async def hang_or_fail(store, key, value):
        under_way.add(key)
        try:
            await asyncio.sleep(0.01 if key.endswith("c.0") else 60)
            raise ConnectionResetError
        finally:
            under_way.remove(key)

    under_way = set()
    monkeypatch.setattr("zarr.storage.FsspecStore.set", hang_or_fail)
    with pytest.raises(dsht.StoreError, match="cannot be reached"):
        arrays.write(locate(remote.url), arrays.ArraySpec.of("a", (30,), "f", ("run",), 1), 0, np.ones(30))
    zarr.core.sync.sync(asyncio.sleep(0.05))
    assert not under_way

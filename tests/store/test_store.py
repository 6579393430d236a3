"""Real stores: resumed, refused, damaged, shared, and opened by other tools."""

import errno
import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from counting import INPUTS, Counted, snapshot
from scipy import stats

import dsht
from dsht.store import lease

pytestmark = pytest.mark.filterwarnings("error")
DESIGNS = pytest.mark.parametrize("design", [dsht.Scatter(40), dsht.Grid(3)], ids=["scatter", "grid"])


@pytest.fixture
def model(tmp_path):
    return Counted(tmp_path / "calls.log", pause=0.001)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.zarr"


def same(one, other):
    return np.array_equal(one.indices, other.indices) and np.array_equal(one.coefficients, other.coefficients)


@DESIGNS
def test_the_same_call_makes_no_run(model, store, design):
    first = dsht.learn(model, INPUTS, design, store=store)
    calls = model.calls
    assert len(set(calls)) == len(calls) == dsht.Campaign.open(store).status().done
    assert same(first, dsht.learn(model, INPUTS, design, store=store))
    assert same(first, dsht.load(store))
    assert model.calls == calls


def test_more_runs_keep_the_earlier_ones(model, store):
    dsht.learn(model, INPUTS, dsht.Scatter(20), store=store)
    grown = dsht.learn(model, INPUTS, dsht.Scatter(50), store=store)
    with pytest.warns(dsht.DshtWarning, match="20 more runs"):
        dsht.learn(model, INPUTS, dsht.Scatter(30), store=store)
    assert same(grown, dsht.learn(model, INPUTS, dsht.Scatter(50), store=store))
    assert len(model.calls) == 50
    assert same(grown, dsht.learn(model, INPUTS, dsht.Scatter(50)))


def test_plain_zarr_and_xarray_open_it(store):
    with pytest.warns(dsht.DshtWarning):
        found = dsht.learn(lambda x: x[0] if x[1] < 0.9 else None, INPUTS, dsht.Scatter(30), store=store)
    group = zarr.open_group(store, mode="r")
    assert group.attrs["dsht"]["format"] == 3
    data = xarray.open_zarr(store, consolidated=False, chunks=None)
    points, values, reasons = (data[name].to_numpy() for name in ("points", "values", "reasons"))
    assert np.array_equal(values[:, 0], np.where(points[:, 1] < 0.9, points[:, 0], np.nan), equal_nan=True)
    assert np.array_equal(reasons != "", points[:, 1] >= 0.9)
    result = xarray.open_zarr(store, group="result", consolidated=False, chunks=None)
    assert np.array_equal(result["indices"], found.indices)


@pytest.mark.parametrize(
    ("inputs", "design", "message"),
    [
        ({"a": stats.uniform(), "c": stats.uniform()}, dsht.Scatter(20), "its inputs are a, b"),
        ({"a": stats.uniform(), "b": stats.uniform(0, 2)}, dsht.Scatter(20), "its input 'b'"),
        (INPUTS, dsht.Scatter(20, seed=1), "seed = 0, not 1"),
        (INPUTS, dsht.Grid(3), "another campaign"),
    ],
)
def test_another_campaign_is_refused_untouched(model, store, inputs, design, message):
    dsht.learn(model, INPUTS, dsht.Scatter(20), store=store)
    before = snapshot(store.parent)
    with pytest.raises(dsht.StoreError, match=message):
        dsht.learn(model, inputs, design, store=store)
    assert snapshot(store.parent) == before


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "journal"])
def test_what_is_no_store_is_refused_untouched(model, store, kind):
    if kind == "zarr":
        zarr.create_group(store)
    else:
        file = {"folder": store / "thesis.tex", "file": store, "journal": store / "journal" / "may.txt"}[kind]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("mine")
    found, before = dsht.learn(sum, INPUTS, dsht.Grid(3)), snapshot(store.parent)
    for attempt in (lambda: dsht.learn(model, INPUTS, dsht.Grid(3), store=store), lambda: found.save(store)):
        with pytest.raises(dsht.StoreError):
            attempt()
    assert snapshot(store.parent) == before


def test_looking_creates_nothing(store):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(20), store)
    assert campaign.plan().missing == campaign.status().missing == 20
    for attempt in (lambda: dsht.load(store), lambda: dsht.Campaign.open(store), campaign.recover):
        with pytest.raises(dsht.StoreError):
            attempt()
    assert not store.exists()


def flip(file):
    contents = bytearray(file.read_bytes())
    contents[3] ^= 4
    file.write_bytes(contents)


HARMS = pytest.mark.parametrize(
    "harm", [flip, Path.unlink, lambda file: file.write_bytes(b""), lambda file: file.write_bytes(b"abcdef")]
)


@pytest.mark.slow
@HARMS
def test_the_runs_of_a_damaged_chunk_are_made_again(model, store, harm):
    first = dsht.learn(model, INPUTS, dsht.Scatter(40), store=store)
    harm(store / "values" / "c.7.0")
    assert dsht.Campaign.open(store).status().missing == 1
    with pytest.warns(dsht.DshtWarning, match="is missing" if harm is Path.unlink else "values/c.7.0"):
        assert same(first, dsht.learn(model, INPUTS, dsht.Scatter(40), store=store))
    assert len(model.calls) == 41


@pytest.mark.slow
@DESIGNS
@HARMS
def test_damaged_points_and_results_cost_no_run(model, store, design, harm):
    first, calls = dsht.learn(model, INPUTS, design, store=store), model.calls
    for chunk in [*store.glob("points/c.*"), *store.glob("nodes/c.*"), store / "result/indices/c.0.0"]:
        harm(chunk)
    with pytest.warns(dsht.DshtWarning, match="damaged.*worked out again"):
        assert same(first, dsht.load(store))
    assert same(first, dsht.learn(model, INPUTS, design, store=store))
    assert model.calls == calls


@pytest.mark.parametrize(("key", "value", "message"), [("format", 99, "upgrade"), ("total", 19, "damaged")])
def test_headers_are_checked(model, store, key, value, message):
    dsht.learn(model, INPUTS, dsht.Scatter(20), store=store)
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["dsht"][key] = value
    for group in (store, store / "journal"):
        (group / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(dsht.StoreError, match=message):
        dsht.load(store)


def test_a_saved_result_is_whole_and_replaces_only_a_result(store, tmp_path):
    with pytest.warns(dsht.DshtWarning):
        found = dsht.learn(
            lambda x: {"é": [1j * x[0], 1 / int(x[1] < 0.9)]}, INPUTS, dsht.Scatter(30), store=store
        )
    dsht.learn(sum, INPUTS, dsht.Grid(3)).save(tmp_path / "saved.zarr")
    found.save(tmp_path / "saved.zarr")
    again = dsht.load(shutil.move(tmp_path / "saved.zarr", tmp_path / "moved.zarr"))
    assert same(found, again)
    assert (again.failures, again.warnings, again.output_names) == (found.failures, found.warnings, ("é",))
    assert np.array_equal(again([0.2, 0.3]), found([0.2, 0.3]))
    with pytest.raises(dsht.StoreError, match="would destroy"):
        found.save(store)


def test_a_second_driver_is_turned_away(store):
    began, may_end = threading.Event(), threading.Event()
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10), store)
    first = threading.Thread(target=campaign.sample, args=[lambda x: began.set() or may_end.wait(60) * x[0]])
    first.start()
    try:
        began.wait(60)
        with pytest.raises(dsht.StoreError, match="in use by another driver"):
            dsht.learn(sum, INPUTS, dsht.Scatter(10), store=store)
        assert dsht.Campaign.open(store).status().missing == 10
    finally:
        may_end.set()
        first.join()
    assert campaign.status().done == 10


def test_a_driver_on_another_machine_holds_the_store_until_it_falls_silent(store, monkeypatch):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10), store)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lease, "this_machine", lambda: "elsewhere")
        theirs = lease.Lease(campaign._store.storage)
        theirs._write()
    with pytest.raises(dsht.StoreError, match="in use"):
        campaign.sample(sum)
    monkeypatch.setattr(lease, "EXPIRY", 0)
    assert campaign.sample(sum).done == 10
    with pytest.raises(dsht.StoreError, match="taken it over"):
        theirs.confirm()


def test_a_full_disk_is_named_and_loses_no_run(model, store, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(dsht.StoreError, match="disk is full"):
        patch.setattr("dsht.store.writer.StoreWriter._write_values", full)
        dsht.learn(model, INPUTS, dsht.Scatter(30), store=store)
    assert dsht.learn(model, INPUTS, dsht.Scatter(30), store=store).mean == pytest.approx(1.5)
    assert len(model.calls) == 30


@pytest.mark.slow
def test_a_write_that_is_cut_short_costs_only_its_run(store):
    script = f"""
import resource, signal, numpy as np, dsht
campaign = dsht.Campaign([dsht.Legendre(3)], dsht.Scatter(8), {str(store)!r})
campaign.ask()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
campaign.sample(lambda x: x[0] * np.ones(1000))
"""
    ended = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert "StoreError: the disk is full" in ended.stderr
    with pytest.warns(dsht.DshtWarning, match="finished runs is missing"):
        found = dsht.Campaign.open(store).run(lambda x: x[0] * np.ones(1000))
    assert found.variance == pytest.approx(np.full(1000, 1 / 3))


def test_complex_values_after_real_ones_keep_both(store):
    campaign = dsht.Campaign([dsht.Legendre(3)], dsht.Scatter(12), store)
    runs, points = campaign.ask()
    values = points[:, 0] * np.where(runs < 6, 1, 1j)
    campaign.tell(runs[:5], values[:5].real)
    campaign.tell(5, np.nan)
    assert campaign.tell(runs[6:], values[6:]).failed == 1
    values[5] = np.nan
    assert np.array_equal(zarr.open_array(store / "values")[:, 0], values, equal_nan=True)


def test_a_store_that_cannot_be_written_is_still_recovered(model, store, monkeypatch):
    dsht.Campaign(INPUTS, dsht.Grid(3), store).sample(model)
    before = snapshot(store.parent)
    monkeypatch.setattr("os.access", lambda *arguments: False)  # root may write anywhere
    assert same(dsht.load(store), dsht.learn(model, INPUTS, dsht.Grid(3), store=store))
    assert snapshot(store.parent) == before


def test_lost_reasons_leave_their_runs_missing(store):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10), store)
    campaign.tell(campaign.ask()[0], [np.nan] * 2 + [1.0] * 8)
    (store / "reasons" / "c.0").unlink()
    assert campaign.tell(0, np.nan).missing == 1
    assert [failure.run for failure in campaign.status().failures] == [0]


@pytest.mark.parametrize("url", ["memory://", "simplecache::memory://runs"])
def test_urls_that_hold_no_store_are_refused(url):
    with pytest.raises(ValueError, match="one protocol and a path"):
        dsht.Campaign(INPUTS, dsht.Grid(3), url)

"""Damage is mended where it can be, and named where not. A full disk is counted."""

import errno
import json
import shutil

import numpy as np
import pytest
import xarray
import zarr
from counting import INPUTS, Counted, snapshot
from scipy import stats

import dsht
from dsht.cli import main
from dsht.store import Folder, JournalFile, arrays

pytestmark = pytest.mark.filterwarnings("error")
DESIGN = dsht.Scatter(12)
ADDED = np.random.default_rng(0).random((4, 2))


@pytest.fixture
def model(tmp_path):
    return Counted(tmp_path / "calls.log", pause=0.001)


@pytest.fixture
def store(tmp_path, model):
    """Eight runs of its own, of which one was told to have failed, and four that were added."""
    campaign = dsht.Campaign(INPUTS, DESIGN, tmp_path / "s.zarr")
    campaign.add(ADDED, ADDED @ [1, 2])
    campaign.tell(campaign.ask()[0][-1], np.nan)
    campaign.sample(model)
    return tmp_path / "s.zarr"


def resumed(model, store):
    """The number of new runs, after which plain xarray sees every value at its point."""
    before = len(model.calls)
    assert dsht.Campaign(INPUTS, DESIGN, store).sample(model).missing == 0
    data = xarray.open_zarr(store, consolidated=False, chunks=None).dropna("run", subset=["values"])
    assert len(data["values"]) >= 11
    assert data["values"][:, 0].to_numpy() == pytest.approx(data["points"].to_numpy() @ [1, 2])
    return len(model.calls) - before


@pytest.mark.slow
def test_no_single_file_but_a_chunk_of_runs_costs_a_run(model, store, tmp_path):
    files = [file.relative_to(store) for file in store.rglob("*") if file.is_file()]
    harmless = [file for file in files if file.name == "zarr.json" or file.parts[0].startswith("points")]
    assert len(harmless) == 9
    for k, file in enumerate(harmless * 2):
        copy = shutil.copytree(store, tmp_path / f"{k}.zarr")
        (copy / file).unlink() if k < len(harmless) else (copy / file).write_text('{"shape": [')
        assert dsht.Campaign.open(copy).status() == dsht.Campaign.open(store).status()
        assert resumed(model, copy) == 0


def test_both_copies_of_added_points_are_named(store):
    for name in ("points", "points_copy"):
        (store / name / "c.0.0").unlink()
    with pytest.raises(dsht.StoreError, match="both copies of the points added from a table"):
        dsht.load(store)


def test_a_lost_header_is_named(store, tmp_path):
    with pytest.warns(dsht.DshtWarning):
        dsht.load(store).save(tmp_path / "saved.zarr")
    (store / "journal" / "zarr.json").write_text("")
    for place in (store, tmp_path / "saved.zarr"):
        (place / "zarr.json").unlink()
        with pytest.raises(dsht.StoreError, match=r"zarr\.json, the header of .* is missing"):
            dsht.load(place)


@pytest.mark.parametrize("source", ["neighbour", "another store", "edited"])
def test_a_sound_chunk_in_the_wrong_place_is_set_aside(model, store, tmp_path, source):
    target, other = sorted(store.glob("values/c.?.0"))[:2]
    if source == "another store":
        dsht.learn(Counted(tmp_path / "log", 0.001), INPUTS, DESIGN, store=tmp_path / "other.zarr")
        other = tmp_path / "other.zarr" / target.relative_to(store)
    if source == "edited":
        zarr.open_array(store / "values", mode="r+")[int(target.name[2]), 0] = 7
    else:
        shutil.copy(other, target)
    suspect = target.read_bytes()
    with pytest.warns(dsht.DshtWarning, match=target.name):
        assert resumed(model, store) == 1
    assert [file.read_bytes() for file in store.glob("journal/damaged-*")] == [suspect]


def test_a_wrong_chunk_shape_deletes_nothing(model, store):
    chunks, metadata = snapshot(store / "values"), store / "values" / "zarr.json"
    document = json.loads(metadata.read_text())
    document["chunk_grid"]["configuration"]["chunk_shape"][0] += 2
    metadata.write_text(json.dumps(document))
    assert len(dsht.Campaign.open(store).ask()[0]) == 0
    assert snapshot(store / "values") == chunks


def full(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_reading_needs_neither_the_result_nor_the_disk(model, store, monkeypatch, capsys):
    with pytest.warns(dsht.DshtWarning, match="1 of 12 failed"):
        dsht.load(store)
    (store / "result" / "coefficients" / "c.0.0").write_text("damaged")
    monkeypatch.setattr(Folder, "write", full)
    for command in ("status", "show"):
        assert main([command, str(store), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["outputs"]["y"]["mean"] == pytest.approx(1.5)
    with pytest.warns(dsht.DshtWarning, match="1 of 12 failed|result was not kept") as caught:
        assert dsht.learn(model, INPUTS, DESIGN, store=store).mean == pytest.approx(1.5)
    assert len(caught) == 2
    with pytest.raises(dsht.StoreError, match="disk is full"):
        dsht.learn(model, INPUTS, DESIGN, store=store, retry_failed=True)
    assert len(model.calls) == 7


def test_a_disk_that_fills_says_how_many_runs_it_cost(model, tmp_path, monkeypatch):
    campaign, append = dsht.Campaign(INPUTS, dsht.Scatter(30), tmp_path / "s.zarr"), JournalFile.append
    campaign.ask()

    def until_full(file, entry):
        with file._storage.writing():
            (append if len(model.calls) <= 10 else full)(file, entry)

    with monkeypatch.context() as patch:
        patch.setattr(JournalFile, "append", until_full)
        patch.setattr(arrays, "write", full)
        with pytest.raises(
            dsht.StoreError, match=r"disk is full.* 1 of 11 finished runs could not be stored"
        ):
            campaign.sample(model, workers=1)
    assert campaign.status().done == 10


def test_other_inputs_than_the_stored_ones_are_refused(store):
    with pytest.raises(dsht.StoreError, match="other inputs: its input 'a'"):
        dsht.load(store, inputs=[stats.uniform(0, 0.5), stats.uniform()])
    assert dsht.Campaign.open(store, inputs=INPUTS).status().done == 11


def test_without_provenance_a_changed_model_is_still_noticed(store):
    (store / "provenance" / "c.0.0").unlink()
    with pytest.warns(dsht.DshtWarning, match="model has changed"):
        dsht.Campaign.open(store).sample(lambda x: x[0])


def test_a_damaged_source_says_what_it_lacks(store):
    min(store.glob("values/c.?.0")).write_text("damaged")
    with pytest.warns(dsht.DshtWarning, match="1 of its runs cannot be read"):
        assert dsht.Campaign(INPUTS, DESIGN).add(store).done == 10

"""Values by run number, from the arrays and from runs that are not in them yet."""

import numpy as np
import pytest
from counting import INPUTS

import dsht
from dsht.campaign import store_of
from dsht.store import Entry
from dsht.surrogate import Outputs


@pytest.mark.parametrize("on_disk", [False, True])
def test_any_runs_get_their_own_values_across_chunks_and_slabs(tmp_path, monkeypatch, on_disk):
    monkeypatch.setattr("dsht.store.arrays.CHUNK_BYTES", 8 * 3 * 25)
    monkeypatch.setattr("dsht.store.writer.CHUNKS_IF_COSTLY", 34)  # of 3 rows, so 8 chunks to a slab
    rng, campaign = (
        np.random.default_rng(0),
        dsht.Campaign(INPUTS, dsht.Scatter(100), tmp_path if on_disk else None),
    )
    truth, runs = rng.random((100, 3)), rng.permutation(campaign.ask()[0])
    stored, pending, missing = np.split(runs, [60, 90])
    truth[missing] = np.nan
    for part in np.split(stored, 3):
        campaign.tell(part, {"a": truth[part, 0], "b": truth[part, 1:]})
    table = store_of(campaign).snapshot()
    outputs, values = Outputs.gather({"a": truth[pending, 0], "b": truth[pending, 1:]}, len(pending))
    table.record(*Entry.of(pending, outputs, values))
    for wanted, columns in [(outputs, slice(3)), (outputs.only("b"), slice(1, 3))]:
        reader = table.values(wanted)
        ranges = [np.arange(start, min(start + length, 100)) for start in range(100) for length in (1, 7, 30)]
        for some in [*ranges, np.sort(runs[:9]), runs[:0]]:
            found = reader.rows(some)
            assert np.array_equal(found, truth[some, columns], equal_nan=True)
            found[:] = 0  # which must not reach the cache

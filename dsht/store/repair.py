"""Repairing a store. Damaged files are moved to the journal's folder, and never deleted."""

import secrets

from dsht.design import Factors
from dsht.store import arrays
from dsht.store.access.storage import Storage
from dsht.store.geometry import forget_if_damaged
from dsht.store.groups import JOURNAL, METADATA, is_written, write_group
from dsht.store.header import Batch
from dsht.store.reader import PointReader


def set_aside(storage: Storage, name: str) -> None:
    if (contents := storage.read(name)) is not None:
        storage.write(f"{JOURNAL}/damaged-{name.replace('/', '-')}-{secrets.token_hex(4)}", contents)
        storage.remove([name])


def restore(reader: PointReader) -> None:
    """Restore the header's two copies, the arrays' metadata and the points."""
    storage, header = reader.storage, reader.header
    for group in (JOURNAL, ""):
        if not is_written(storage, group, header.describe()):
            write_group(storage, group, header.describe())
    for spec in header.arrays.values():
        if wrong := arrays.wrong_metadata(storage, spec):
            if wrong != {"shape"}:  # which only lags behind the header after a kill
                set_aside(storage, f"{spec.name}/{METADATA}")
            arrays.write_metadata(storage, spec)
    for digest in {one.mesh_id for layout in header.outputs.values() for one in layout if one.mesh_id}:
        forget_if_damaged(storage, digest)
    for number, batch in enumerate(header.batches):
        for copy in batch.copies:
            if reader.stored(batch, copy) is None:
                _write_again(reader, number, batch, copy)


def _write_again(reader: PointReader, number: int, batch: Batch, copy: str) -> None:
    storage, points = reader.storage, reader.batch(number)
    parts = points.arrays if isinstance(points, Factors) else [points]
    for (name, start, _), rows in zip(batch.rows(copy), parts, strict=True):
        spec = reader.header.arrays[name]
        for chunk in arrays.read(storage, spec, start, start + len(rows))[1]:
            set_aside(storage, spec.chunk_name(chunk))
        arrays.write(storage, spec, start, rows)

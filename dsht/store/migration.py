"""Reading stores of format 1, by building the header that later formats have.

Reading changes nothing. The first writer migrates the values with `StoreWriter.rewrite`, which loses nothing
if it is killed at any step. Format 3 only adds to format 2, so a new header migrates that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from dsht.design import Factors
from dsht.errors import StoreError
from dsht.store import arrays
from dsht.store.access.storage import Storage
from dsht.store.arrays import ArraySpec
from dsht.store.groups import Damaged, read_root
from dsht.store.header import POINTS, REASONS, UNKNOWN, VALUES, Batch, Header, ModelVersion
from dsht.store.reader import PointReader
from dsht.surrogate import Outputs

_FACTORS = {"grid": ("blocks", "nodes", "anchors")}  # by design; the others' points were listed


def read_header(storage: Storage) -> Header | None:
    """The header of a campaign's store of any format. None where there is no store yet."""
    fields = read_root(storage)
    if fields is None:
        return None
    if fields["kind"] != "campaign":
        raise StoreError(f"{storage.address} holds a saved result, not a campaign; choose another path")
    return Header.restore(fields) if fields["format"] > 1 else _from_format_1(storage, fields)


def specs_for_migration(reader: PointReader) -> dict[str, ArraySpec]:
    """The header's array specs, with new ones for points that cannot be read and must be written again."""
    header, specs = reader.header, dict(reader.header.arrays)
    if any(reader.stored(batch) is None for batch in header.batches):
        if isinstance(points := reader.batch(0), Factors):
            for (name, dimensions), factor in zip(points.dimensions.items(), points.arrays, strict=True):
                specs[name] = ArraySpec.of(name, factor.shape, factor.dtype.kind, dimensions, len(factor))
        else:
            shape = header.total, points.shape[1]
            specs[POINTS] = ArraySpec.of(POINTS, shape, "f", ("run", "input"), header.total)
    return specs


def _from_format_1(storage: Storage, fields: dict[str, Any]) -> Header:
    total, factors = fields["total"], _FACTORS.get(fields["design"]["kind"], ())
    starts = [0, *(stop for stop, _ in fields["digests"])]
    pairs = zip(starts, fields["digests"], strict=False)
    batches = tuple(Batch(start, stop, digest, factors=factors) for start, (stop, digest) in pairs)
    specs, outputs = {}, {}
    names = factors or (POINTS,)
    for name in (*names, REASONS) if fields["has_reasons"] else names:
        with suppress(Damaged):  # points are then drawn again, and failed runs count as missing
            spec = ArraySpec.stored(storage, name)
            specs[name] = spec if name in factors else replace(spec, shape=(total, *spec.shape[1:]))
    if fields["outputs"] is not None:
        outputs[VALUES] = Outputs.restore(fields["outputs"])
        specs[VALUES] = _values_spec(storage, (total, outputs[VALUES].width))
    has_model = fields["model"] is not None
    return Header(
        **{key: fields[key] for key in ("inputs", "design", "id", "epoch", "mixed", "has_result", "format")},
        batches=batches,
        arrays=specs,
        outputs=outputs,
        models=(ModelVersion(fields["model_name"], fields["model"]),) if has_model else (),
        current=0 if has_model else UNKNOWN,
        fingerprint=fields["model"],
    )


def _values_spec(storage: Storage, shape: tuple[int, int]) -> ArraySpec:
    """Format 1 had no checksum on this metadata. If its chunk shape is wrong, the files' sizes give it."""
    spec = replace(ArraySpec.stored(storage, VALUES), shape=shape)
    chunks = [name for name in storage.names(VALUES) if name.startswith("c.")][:3]
    sizes = sorted(len(storage.read(f"{VALUES}/{name}") or b"") - 4 for name in chunks)
    row = shape[1] * (16 if spec.kind == "c" else 8)
    if len(sizes) and spec.rows * row not in sizes and sizes[-1] > 0 and sizes[-1] % row == 0:
        measured = replace(spec, rows=sizes[-1] // row)
        if not arrays.read(storage, measured, 0, min(measured.rows, shape[0]))[1]:
            return measured
    return spec

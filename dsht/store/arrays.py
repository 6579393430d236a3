"""Zarr arrays as dsht keeps them: checksummed, with named dimensions, chunked along the first.

Zarr's CRC-32C finds a damaged chunk, but not an intact one in the wrong place. So arrays of values have one
more column, of *seals*: hashes of each row, its position and a random key of the array. That column lies
inside the chunks and outside the array's shape. So it is written with its row, and other tools do not see it.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.store.access.storage import Storage
from dsht.store.groups import METADATA, Damaged

CHUNK_BYTES = 2**23  # the most in a chunk; by judgement
_TYPES = {  # by NumPy's kind: Zarr's name, the fill value, and bytes
    "f": ("float64", "NaN", 8),
    "c": ("complex128", ["NaN", "NaN"], 16),
    "i": ("int64", 0, 8),
    "T": ("string", "", 16),
}
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


def most_rows(width: int, itemsize: int = 8) -> int:
    """How many rows fit in a chunk."""
    return max(1, CHUNK_BYTES // (max(width, 1) * itemsize))


@dataclass(frozen=True)
class ArraySpec:
    """All that is needed to read an array. A campaign's header holds these, under its checksum."""

    name: str
    shape: tuple[int, ...]
    kind: str  # NumPy's `dtype.kind`
    dimensions: tuple[str, ...]
    rows: int  # of a chunk
    seal: int = 0  # the key, or 0 for an array without seals

    @classmethod
    def of(
        cls,
        name: str,
        shape: tuple[int, ...],
        kind: str,
        dimensions: tuple[str, ...],
        rows: int,
        seal: int = 0,
    ) -> "ArraySpec":
        """A new array, whose chunks have `rows` rows or as many as fit."""
        rows = max(1, min(rows, most_rows(math.prod(shape[1:]), _TYPES[kind][2])))
        return cls(name, shape, kind, dimensions, rows, seal)

    @classmethod
    def stored(cls, storage: Storage, name: str) -> "ArraySpec":
        """The spec in an array's own metadata, for arrays that no header describes."""
        kinds = {data_type: kind for kind, (data_type, _, _) in _TYPES.items()}
        try:
            fields = json.loads(storage.read(f"{name}/{METADATA}") or b"")
            shape, dimensions = tuple(map(int, fields["shape"])), tuple(fields["dimension_names"])
            rows = int(fields["chunk_grid"]["configuration"]["chunk_shape"][0])
            return cls(name, shape, kinds[fields["data_type"]], dimensions, max(rows, 1))
        except (ValueError, LookupError, TypeError) as error:
            raise Damaged(
                f"{name}/{METADATA} in {storage.address} is missing or damaged; restore it from a copy"
            ) from error

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        seals = 1 if self.seal else 0
        return self.rows, *(max(1, length) + seals for length in self.shape[1:])

    def chunk_name(self, chunk: int) -> str:
        return f"{self.name}/c.{chunk}" + ".0" * (len(self.shape) - 1)

    @property
    def slab(self) -> int:
        """The rows of a *slab*: whole chunks, of about CHUNK_BYTES together."""
        return self.rows * max(1, most_rows(math.prod(self.shape[1:])) // self.rows)

    def slabs(self, chunks: Iterable[int] | None = None) -> list[tuple[int, int]]:
        """The start and stop of each, or of those that hold any of some `chunks`."""
        starts: Iterable[int] = range(0, self.shape[0], self.slab)
        if chunks is not None:
            starts = sorted({chunk * self.rows // self.slab * self.slab for chunk in chunks})
        return [(start, min(start + self.slab, self.shape[0])) for start in starts if start < self.shape[0]]

    def metadata(self) -> dict[str, Any]:
        """Zarr's metadata in full, so that neither Zarr's defaults nor the user's settings affect it."""
        data_type, fill, _ = _TYPES[self.kind]
        serializer = {"name": "bytes", "configuration": {"endian": "little"}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": data_type,
            "fill_value": fill,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk_shape)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if self.kind == "T" else serializer,
                {"name": "crc32c"},
            ],
            "dimension_names": list(self.dimensions),
            "attributes": {},
        }


def write_metadata(storage: Storage, spec: ArraySpec) -> None:
    """Write the metadata. A campaign reads its header instead, so a store in memory needs none."""
    if storage.is_persistent:
        storage.write(f"{spec.name}/{METADATA}", json.dumps(spec.metadata()).encode())


def wrong_metadata(storage: Storage, spec: ArraySpec) -> set[str]:
    """The keys in which the stored metadata differs from `spec`."""
    wanted = spec.metadata()
    try:
        found = json.loads(storage.read(f"{spec.name}/{METADATA}") or b"")
        return {key for key in wanted if key != "attributes" and found.get(key) != wanted[key]}
    except (ValueError, AttributeError):
        return set(wanted)


def remove(storage: Storage, name: str) -> None:
    storage.remove([f"{name}/{file}" for file in storage.names(name)])


def put(storage: Storage, name: str, contents: Array, dimensions: tuple[str, ...]) -> ArraySpec:
    """Write a whole array, replacing any of the same name."""
    spec = ArraySpec.of(name, contents.shape, contents.dtype.kind, dimensions, len(contents))
    remove(storage, name)
    write_metadata(storage, spec)
    write(storage, spec, 0, contents)
    return spec


def write(storage: Storage, spec: ArraySpec, start: int, rows: Array) -> None:
    if spec.seal:
        rows = rows.astype(_TYPES[spec.kind][0], copy=False)
        rows = np.column_stack([rows, _seals(spec, start, rows)])
    for part in _by_slabs(spec, start, start + len(rows)) if rows.size else ():
        own = rows[part.start - start : part.stop - start]
        storage.request(lambda part=part, own=own: _open(storage, spec).__setitem__(part, own))


def _by_slabs(spec: ArraySpec, start: int, stop: int) -> list[slice]:
    """Zarr would hold copies of all the chunks of one request."""
    step = 2 * spec.slab
    return [slice(max(k, start), min(k + step, stop)) for k in range(start - start % step, stop, step)]


def read(
    storage: Storage, spec: ArraySpec, start: int = 0, stop: int | None = None
) -> tuple[Array, list[int]]:
    """Rows, with the fill value wherever a chunk is damaged, and the numbers of such chunks."""
    stop = spec.shape[0] if stop is None else stop
    if len(parts := _by_slabs(spec, start, stop)) > 1 and spec.kind != "T":
        rows, damaged = np.empty((stop - start, *spec.shape[1:]), _TYPES[spec.kind][0]), []
        for part in parts:
            rows[part.start - start : part.stop - start], more = read(storage, spec, part.start, part.stop)
            damaged += more
        return rows, damaged
    rows, damaged = storage.request(lambda: _read_around_damage(_open(storage, spec), spec.rows, start, stop))
    if not spec.seal:
        return rows, damaged
    rows, seals = rows[:, :-1].copy(), rows[:, -1].real
    wrong = np.flatnonzero(seals != _seals(spec, start, rows))
    wrong = wrong[~np.isnan(rows[wrong]).all(axis=1)]
    chunks = np.unique((start + wrong) // spec.rows).tolist()
    for chunk in chunks:
        rows[max(chunk * spec.rows - start, 0) : (chunk + 1) * spec.rows - start] = np.nan
    return rows, damaged + chunks


def read_strip(storage: Storage, spec: ArraySpec, rows: Array, columns: slice) -> Array:
    """A few columns of long rows, as byte ranges of their chunks, which are not compressed.

    Checksums cover whole chunks, so this relies on their having been verified as the store was opened.
    """
    if not storage.is_persistent:
        return _open(storage, spec)[rows, columns]
    kind = np.dtype(_TYPES[spec.kind][0]).newbyteorder("<")
    strip = np.full((len(rows), columns.stop - columns.start), np.nan, kind)
    for row, (chunk, place) in zip(strip, (divmod(run, spec.rows) for run in rows.tolist()), strict=True):
        start = (place * spec.chunk_shape[1] + columns.start) * kind.itemsize
        found = storage.read_range(spec.chunk_name(chunk), start, start + row.nbytes) or b""
        if len(found) == row.nbytes:
            row[:] = np.frombuffer(found, kind)
    return strip


def stored_chunks(storage: Storage, spec: ArraySpec) -> list[int] | None:
    """The numbers of those that were written. None in memory, which has no chunks."""
    numbers = (name.split(".")[1] for name in storage.names(spec.name) if name.startswith("c."))
    return [int(number) for number in numbers if number.isdecimal()] if storage.is_persistent else None


def _open(storage: Storage, spec: ArraySpec) -> Any:
    metadata = spec.metadata()
    if spec.seal:
        metadata["shape"][1] += 1
    return storage.array(spec.name, metadata)


def _read_around_damage(array: Any, length: int, start: int, stop: int) -> tuple[Array, list[int]]:
    """Read rows, and find damaged chunks by bisection. A chunk has `length` rows."""
    try:
        return array[start:stop], []
    except OSError:  # some are also ValueErrors, but do not mean that the chunk is damaged
        raise
    except ValueError:
        middle = ((start // length + (stop - 1) // length) // 2 + 1) * length
        if middle >= stop:
            return np.full((stop - start, *array.shape[1:]), array.fill_value, array.dtype), [start // length]
        head, early = _read_around_damage(array, length, start, middle)
        tail, late = _read_around_damage(array, length, middle, stop)
        return np.concatenate([head, tail]), early + late


def _seals(spec: ArraySpec, start: int, rows: Array) -> Array:
    """Whole numbers below 2⁵², which a float holds exactly. Sums and products wrap around at 2⁶⁴."""
    words = np.ascontiguousarray(rows).view(np.uint64)
    weights = (2 * np.arange(1, words.shape[1] + 1, dtype=np.uint64) + 1) * _HASH_MULTIPLIER
    positions = np.arange(start, start + len(rows), dtype=np.uint64) + np.uint64(spec.seal)
    mixed = (words ^ (words >> 32)) @ weights + positions * _HASH_MULTIPLIER
    return (((mixed ^ (mixed >> 32)) * _HASH_MULTIPLIER) >> 12).astype(float)

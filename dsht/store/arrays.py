"""Zarr arrays as dsht keeps them: checksummed, with named dimensions, chunked along the first."""

import hashlib
import json
import math
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.storage import StorePath

from dsht.basis import Array
from dsht.errors import StoreError
from dsht.store.header import METADATA
from dsht.store.place import Place

CHUNK_BYTES = 2**23
_TYPES = {  # by NumPy's kind: Zarr's name, the fill value, and bytes
    "f": ("float64", "NaN", 8),
    "c": ("complex128", ["NaN", "NaN"], 16),
    "i": ("int64", 0, 8),
    "T": ("string", "", 16),
}


class Damaged(StoreError):
    """Stored bytes are not those that were written."""


def most_rows(width: int, itemsize: int = 8) -> int:
    """How many rows fit in a chunk."""
    return max(1, CHUNK_BYTES // (max(width, 1) * itemsize))


def create(
    place: Place, name: str, shape: tuple[int, ...], dtype: Any, dimensions: tuple[str, ...], rows: int
) -> Any:
    """An empty array in chunks of up to `rows` rows, in place of any that had the name."""
    _declare(place, name, shape, dtype, dimensions, rows)
    return reach(place, name)


def _declare(
    place: Place, name: str, shape: tuple[int, ...], dtype: Any, dimensions: tuple[str, ...], rows: int
) -> int:
    """The metadata is spelled out, so that it follows neither Zarr's defaults nor the user's settings."""
    data_type, fill, itemsize = _TYPES[np.dtype(dtype).kind]
    rows = max(1, min(rows, most_rows(math.prod(shape[1:]), itemsize)))
    serializer = {"name": "bytes", "configuration": {"endian": "little"}}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": data_type,
        "fill_value": fill,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [rows, *(max(1, length) for length in shape[1:])]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if data_type == "string" else serializer,
            {"name": "crc32c"},
        ],
        "dimension_names": dimensions,
        "attributes": {},
    }
    remove(place, name)
    place.write(f"{name}/{METADATA}", json.dumps(metadata).encode())
    return rows


def remove(place: Place, name: str) -> None:
    place.remove([f"{name}/{file}" for file in place.names(name)])


def put(place: Place, name: str, contents: Array, dimensions: tuple[str, ...]) -> None:
    rows = _declare(place, name, contents.shape, contents.dtype, dimensions, len(contents))
    if contents.dtype.kind == "T" or rows < len(contents):
        reach(place, name)[...] = contents
    elif contents.size:  # One chunk of numbers. Zarr would take as long over it as a small recovery takes.
        raw = contents.astype(np.dtype(_TYPES[contents.dtype.kind][0]).newbyteorder("<")).tobytes()
        place.write(f"{name}/c" + ".0" * contents.ndim, raw + google_crc32c.value(raw).to_bytes(4, "little"))


def reach(place: Place, name: str) -> Any:
    """An array that exists."""
    contents = place.read(f"{name}/{METADATA}")
    try:
        return zarr.Array.from_dict(StorePath(place.zarr(), name), json.loads(contents or b""))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise Damaged(
            f"the array {name!r} in {place.address} is missing or damaged; restore it from a copy"
        ) from error


def read(array: Any, rows: slice = slice(None)) -> Array:
    try:
        return array[rows]
    except ValueError as error:
        raise Damaged(f"a chunk of the array {array.path!r} is damaged ({error})") from error


def salvage(array: Any, start: int, stop: int) -> tuple[Array, list[int]]:
    """Rows, with the fill value wherever a chunk is damaged, and the numbers of such chunks."""
    try:
        return read(array, slice(start, stop)), []
    except Damaged:
        length = array.chunks[0]
        middle = ((start // length + (stop - 1) // length) // 2 + 1) * length
        if middle >= stop:
            return np.full((stop - start, *array.shape[1:]), array.fill_value, array.dtype), [start // length]
        (head, early), (tail, late) = salvage(array, start, middle), salvage(array, middle, stop)
        return np.concatenate([head, tail]), early + late


def chunk_name(array: Any, chunk: int) -> str:
    return f"{array.path}/c.{chunk}" + ".0" * (array.ndim - 1)


def digest(*arrays: Array) -> str:
    """Of the contents alone, whatever the byte order and the order in memory."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(repr(array.shape).encode())
        if array.dtype.kind == "T":
            summary.update("\0".join(array.tolist()).encode())
        else:
            summary.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return summary.hexdigest()[:16]

"""Zarr arrays as dsht keeps them: checksummed, with named dimensions, chunked along the first."""

import hashlib
import math
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from dsht.basis import Array
from dsht.errors import StoreError
from dsht.store.place import Place

CHUNK_BYTES = 2**23
_FILLS = {"f": np.nan, "c": complex(np.nan, np.nan), "i": 0}


class Damaged(StoreError):
    """Stored bytes are not those that were written."""


def most_rows(width: int, itemsize: int = 8) -> int:
    """How many rows fit in a chunk."""
    return max(1, CHUNK_BYTES // (max(width, 1) * itemsize))


def create(
    place: Place, name: str, shape: tuple[int, ...], dtype: Any, dimensions: tuple[str, ...], rows: int
) -> Any:
    """An empty array in chunks of up to `rows` rows, in place of any that had the name."""
    rows = max(
        1, min(rows, most_rows(math.prod(shape[1:]), 16 if dtype is str else np.dtype(dtype).itemsize))
    )
    return zarr.create_array(
        place.zarr(),
        name=name,
        shape=shape,
        dtype=dtype,
        chunks=(rows, *(max(1, length) for length in shape[1:])),
        fill_value="" if dtype is str else _FILLS[np.dtype(dtype).kind],
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
        zarr_format=3,
        overwrite=True,
    )


def put(place: Place, name: str, contents: Array, dimensions: tuple[str, ...]) -> None:
    dtype = str if contents.dtype.kind == "T" else contents.dtype
    array = create(place, name, contents.shape, dtype, dimensions, len(contents))
    if contents.size:
        array[...] = contents


def reach(place: Place, name: str) -> Any:
    """An array that exists."""
    try:
        return zarr.open_array(place.zarr(), path=name, mode="r+", zarr_format=3)
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise Damaged(f"the array {name!r} in {place.address} is missing or damaged ({error})") from error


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

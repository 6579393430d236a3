"""Results of a fit's steps, kept so that an interrupted fit need not work them out again.

A checkpoint is a list of plain arrays. Its structure comes from the annotations of the function that made it,
never from the file, so reading one runs no code.
"""

import hashlib
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, Protocol, get_args, get_origin, get_type_hints

import numpy as np

from dsht.basis import Array


class Checkpoints(Protocol):
    """Where they are kept. It can be sent to workers, and never raises."""

    def read(self, key: str) -> bytes | None: ...

    def write(self, key: str, contents: Callable[[], bytes]) -> None: ...


def kept(checkpoints: Checkpoints, scope: str, function: Callable[..., Any], shared: Any, item: Any) -> Any:
    """`function(shared, item)`, from its checkpoint if there is one. `scope` is a `digest` of `shared`."""
    key = digest(scope, function.__name__, item)
    if contents := checkpoints.read(key):
        with suppress(zipfile.BadZipFile, ValueError, EOFError, OSError):  # a damaged one is made again
            arrays = np.load(io.BytesIO(contents), allow_pickle=False)
            return _rebuilt(get_type_hints(function)["return"], list(arrays.values())[::-1])
    result = function(shared, item)
    checkpoints.write(key, lambda: _packed(result))
    return result


def digest(*values: Any) -> str:
    summary = hashlib.sha256()
    for array in _arrays(values):
        summary.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return summary.hexdigest()[:32]


def _packed(result: Any) -> bytes:
    np.savez(file := io.BytesIO(), *_arrays(result), allow_pickle=False)
    return file.getvalue()


def _arrays(value: Any) -> Iterator[Array]:
    """A list begins with its length, and None is an array that has no place for a value."""
    if is_dataclass(value):
        value = tuple(getattr(value, slot.name) for slot in fields(value))
    if isinstance(value, list):
        value = (len(value), *value)
    if isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)
    else:
        yield np.zeros(0, "V1") if value is None else np.asarray(value)


def _rebuilt(kind: Any, arrays: list[Array]) -> Any:
    """A value of this type, from the end of the `arrays`."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:  # with None
        return _rebuilt(parts[0] if arrays[-1].dtype.kind != "V" else None, arrays)
    if origin is list:
        return [_rebuilt(parts[0], arrays) for _ in range(arrays.pop())]
    if origin is tuple:
        return tuple(_rebuilt(part, arrays) for part in parts)
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        return kind(*(_rebuilt(part, arrays) for part in get_type_hints(kind).values()))  # type: ignore[operator]
    array = arrays.pop()
    return None if kind is None else array if array.ndim else array.item()

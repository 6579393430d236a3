"""The journal: a write-ahead log of finished runs that are not in the arrays yet.

Two writers on one Zarr chunk lose each other's values. So each task appends its runs to a file of its own,
one checksummed line and its values' bytes as each run ends, and only the driver moves them into chunks.
"""

import base64
import json
import re
import time
import zlib
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.store.access.storage import Folder, Storage
from dsht.store.geometry import keep_mesh
from dsht.store.groups import JOURNAL
from dsht.store.header import UNKNOWN
from dsht.surrogate import Outputs

SYNC_SECONDS = 1.0  # of model time, from which runs are worth an fsync; by judgement
_LINE = re.compile(rb"(?:^|\n)([0-9a-f]{8}) (\{.*)")


@dataclass(frozen=True, eq=False)
class Entry:
    """What some runs gave: `values` `(runs, outputs.width)`, a `reason` for what they lack, or both."""

    runs: Array
    seconds: Array  # of each run; 0 if not known
    outputs: Outputs | None = None
    values: Array | None = None
    reason: str = ""
    model: int = UNKNOWN
    surplus: bool = False  # only values whose shape fits no array; the rest of these runs is stored

    @classmethod
    def failure(cls, runs: Array, reason: str, seconds: float = 0.0, model: int = UNKNOWN) -> "Entry":
        reason = _printable(reason) or "no reason was given"
        return cls(runs, np.full(len(runs), seconds / len(runs)), reason=reason, model=model)

    @classmethod
    def of(
        cls,
        runs: Array,
        outputs: Outputs,
        values: Array,
        seconds: float = 0.0,
        reason: str = "",
        model: int = UNKNOWN,
    ) -> list["Entry"]:
        """One entry for the finite rows, and one for each kind of failure among the others.

        A missing derivative is not a failure. Nor is a field with gaps, which may be masked in all runs.
        """
        whole = cls(runs, np.full(len(runs), seconds / len(runs)), outputs, values, _printable(reason), model)
        finite = np.isfinite(values)
        if finite.all():
            return [whole]
        is_value = np.repeat(outputs.are_values, outputs.widths)
        has_some, finite = np.asarray((finite & is_value).any(axis=1)), finite | ~is_value
        for columns in (outputs.columns(one.name) for one in outputs if one.is_field):
            finite[has_gaps(values[:, columns]), columns] = True
        first = finite.argmin(axis=1)
        is_nan = np.isnan(values[np.arange(len(runs)), first])
        kinds = np.where(finite.all(axis=1), -1, 4 * first + 2 * is_nan + has_some)
        entries = []
        for kind in np.unique(kinds):
            row, part = int(np.argmax(kinds == kind)), whole.only(kinds == kind)
            if kind >= 0 and not whole.reason:
                what = "NaN" if is_nan[row] else "infinite"
                part = replace(part, reason=f"output {outputs.label(first[row])} is {what}")
            entries.append(part if has_some[row] else replace(part, outputs=None, values=None))
        return entries

    @property
    def is_complex(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "c"

    @property
    def has_value(self) -> bool:
        """Whether some output is finite throughout in some run."""
        if self.outputs is None or self.values is None or not self.reason:
            return self.values is not None
        finite = np.isfinite(self.values)
        names = (output.name for output in self.outputs if not output.derivative)
        return any(finite[:, self.outputs.columns(name)].all(axis=1).any() for name in names)

    @property
    def nbytes(self) -> int:
        return 0 if self.values is None else self.values.nbytes

    def only(self, rows: Any) -> "Entry":
        values = None if self.values is None else self.values[rows]
        return replace(self, runs=self.runs[rows], seconds=self.seconds[rows], values=values)

    def line(self, stamp: str) -> bytes:
        seconds = self.seconds.tolist()
        fields: dict[str, Any] = {"epoch": stamp, "runs": self.runs.tolist(), "reason": self.reason}
        fields |= {"seconds": seconds if len(set(seconds)) > 1 else sum(seconds), "model": self.model}
        packed = b""
        if self.outputs is not None and self.values is not None:
            dtype = "<c16" if self.is_complex else "<f8"
            packed = self.values.astype(dtype, copy=False).tobytes()
            fields |= {
                "outputs": self.outputs.describe(),
                "dtype": dtype,
                "bytes": [len(packed), zlib.crc32(packed)],
            }
        text = json.dumps(fields | ({"surplus": True} if self.surplus else {})).encode()
        return b"\n%08x %s\n" % (zlib.crc32(text), text) + packed  # the first break ends what was cut off


def has_gaps(values: Array) -> Array:
    """For each row, whether some entries are NaN, and all others finite."""
    missing = np.isnan(values)
    return np.asarray(missing.any(axis=1) & ~missing.all(axis=1) & ~np.isinf(values).any(axis=1))


def _printable(text: str) -> str:
    return text.replace("\0", " ").encode(errors="replace").decode()


def joined(entries: Iterable[Entry]) -> list[Entry]:
    """The same runs, with entries of the same outputs, reason and model joined into one."""
    alike: dict[tuple[Any, ...], list[Entry]] = {}
    for entry in entries:
        axes = tuple(output.axis for output in entry.outputs or () if output.axis)
        alike.setdefault((entry.outputs, axes, entry.reason, entry.model, entry.surplus), []).append(entry)

    def join(group: list[Entry]) -> Entry:
        names = ["runs", "seconds"] if group[0].values is None else ["runs", "seconds", "values"]
        parts: dict[str, Any] = {name: np.concatenate([getattr(e, name) for e in group]) for name in names}
        return replace(group[0], **parts)

    return [group[0] if len(group) == 1 else join(group) for group in alike.values()]


def parse(contents: bytes | None, stamps: Container[str]) -> Iterator[Entry]:
    """The entries in a journal file whose lines are intact, and have one of these stamps."""
    for fields, packed in _records(contents or b""):
        if fields["epoch"] in stamps:
            runs, seconds = np.array(fields["runs"], int), np.array(fields["seconds"], float)
            outputs, values = None, None
            if "outputs" in fields:
                outputs = Outputs.restore(fields["outputs"])
                values = np.frombuffer(packed, fields["dtype"]).reshape(len(runs), -1).copy()
            seconds = seconds if seconds.ndim else np.full(len(runs), seconds / len(runs))
            model, surplus = fields.get("model", UNKNOWN), fields.get("surplus", False)
            yield Entry(runs, seconds, outputs, values, fields["reason"], model, surplus)


def _records(contents: bytes) -> Iterator[tuple[dict[str, Any], bytes | memoryview]]:
    """Each intact line with its values. Up to format 2, those were inside the line, in base64."""
    place = 0
    while found := _LINE.search(contents, place):
        place = found.end()
        if found[1] == b"%08x" % zlib.crc32(found[2]):
            fields = json.loads(found[2])
            size, checksum = fields.get("bytes", (0, 0))
            packed = memoryview(contents)[place + 1 : place + 1 + size]
            if len(packed) == size and zlib.crc32(packed) == checksum:
                place += size
                yield fields, base64.b64decode(fields["values"]) if "values" in fields else packed


class JournalFile:
    """One task's file in the journal. For a store in memory, nothing is written."""

    def __init__(self, storage: Storage, name: str, stamp: str) -> None:
        self._storage, self._path, self._stamp = storage, f"{JOURNAL}/{name}", stamp
        self._contents = bytearray()
        self._appended, self._next_upload = 0, 0.0
        self.stored = 0  # how many of the appended entries are safe

    def earlier(self) -> list[Entry]:
        """What the same task stored before its worker was lost."""
        contents = self._storage.read(self._path) or b""
        self._contents = bytearray(b"" if isinstance(self._storage, Folder) else contents)
        return list(parse(contents, [self._stamp]))

    def append(self, entry: Entry) -> None:
        self._appended += 1
        for mesh in (one.mesh for one in entry.outputs or () if one.mesh and self._storage.is_persistent):
            keep_mesh(self._storage, mesh)
        if isinstance(self._storage, Folder):
            with self._storage.writing():
                self._storage.append(self._path, entry.line(self._stamp), entry.seconds.sum() >= SYNC_SECONDS)
        elif self._storage.is_persistent:
            self._contents += entry.line(self._stamp)
            if time.monotonic() >= self._next_upload:
                self.flush()
            return
        self.stored = self._appended

    def flush(self) -> None:
        """Upload what is still buffered. Call after the last entry."""
        if self.stored < self._appended and not isinstance(self._storage, Folder):
            with self._storage.writing():
                self._storage.write(self._path, bytes(self._contents))
            self.stored, self._next_upload = self._appended, time.monotonic() + self._storage.upload_pause

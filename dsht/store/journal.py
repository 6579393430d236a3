"""Runs on their way into the arrays.

Two writers on one Zarr chunk lose each other's values. So each task appends its runs to a file of its own,
one checksummed line as each run ends, and only the driver moves them into chunks.
"""

import base64
import json
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from dsht.basis import Array
from dsht.expansion import Outputs
from dsht.store.header import JOURNAL
from dsht.store.place import Folder, Place

COSTLY = 1.0  # seconds of model time that are worth a wait for the disk
_UPLOAD_PAUSE = 0.05  # seconds: quicker runs share an upload


@dataclass(frozen=True, eq=False)
class Entry:
    """Runs that gave the finite `values`, shape `(runs, width)`, or that failed for one `reason`."""

    runs: Array
    outputs: Outputs | None = None
    values: Array | None = None
    reason: str = ""
    seconds: float = 0.0

    @classmethod
    def failure(cls, runs: Array, reason: str, seconds: float = 0.0) -> "Entry":
        printable = reason.replace("\0", " ").encode(errors="replace").decode()
        return cls(runs, reason=printable or "no reason was given", seconds=seconds)

    @classmethod
    def sorted_out(cls, runs: Array, outputs: Outputs, values: Array, seconds: float = 0.0) -> list["Entry"]:
        """One entry for the finite rows, and a failure for each other row."""
        finite = np.isfinite(values)
        if finite.all():
            return [cls(runs, outputs, values, seconds=seconds)]
        good, labels = finite.all(axis=1), outputs.labels
        entries = [cls(runs[good], outputs, values[good], seconds=seconds)] if good.any() else []
        for row in np.flatnonzero(~good):
            column = finite[row].argmin()
            what = "NaN" if np.isnan(values[row, column]) else "infinite"
            reason = f"output {labels[column]} is {what}"
            entries.append(cls.failure(runs[row : row + 1], reason, seconds / len(runs)))
        return entries

    def line(self, epoch: str) -> bytes:
        fields = {"epoch": epoch, "runs": self.runs.tolist(), "reason": self.reason, "seconds": self.seconds}
        if self.outputs is not None and self.values is not None:
            dtype = "<c16" if self.values.dtype.kind == "c" else "<f8"
            packed = base64.b64encode(self.values.astype(dtype, copy=False).tobytes()).decode()
            fields |= {"outputs": self.outputs.describe(), "dtype": dtype, "values": packed}
        text = json.dumps(fields).encode()
        return b"\n%08x %s\n" % (zlib.crc32(text), text)  # the first line break ends a line that was cut off


def joined(entries: Iterable[Entry]) -> list[Entry]:
    """The same runs in fewer entries."""
    failures: list[Entry] = []
    alike: dict[Outputs, list[Entry]] = {}
    for entry in entries:
        (failures if entry.outputs is None else alike.setdefault(entry.outputs, [])).append(entry)
    return failures + [
        Entry(
            np.concatenate([entry.runs for entry in group]),
            outputs,
            np.concatenate([entry.values for entry in group]),
            seconds=sum(entry.seconds for entry in group),
        )
        for outputs, group in alike.items()
    ]


def pages(place: Place) -> list[str]:
    return [name for name in place.names(JOURNAL) if name.startswith("runs-")]


def parse(contents: bytes | None, epoch: str) -> Iterator[Entry]:
    """The whole lines of a page that belong to the store's present values."""
    for line in (contents or b"").split(b"\n"):
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text) and (fields := json.loads(text))["epoch"] == epoch:
            runs = np.array(fields["runs"], int)
            if fields["reason"]:
                yield Entry(runs, reason=fields["reason"], seconds=fields["seconds"])
            else:
                values = np.frombuffer(base64.b64decode(fields["values"]), fields["dtype"])
                outputs = Outputs.restore(fields["outputs"])
                yield Entry(runs, outputs, values.reshape(len(runs), -1), seconds=fields["seconds"])


class Page:
    """One task's file in the journal. A store in memory has no use for it, and gets none."""

    def __init__(self, place: Place, name: str, epoch: str) -> None:
        self._place, self._path, self._epoch = place, f"{JOURNAL}/{name}", epoch
        self._file: BinaryIO | None = None
        self._contents = bytearray()
        self._uploaded, self._next_upload = 0, 0.0

    def earlier(self) -> list[Entry]:
        """What the same task stored before its worker was lost."""
        self._contents = bytearray(self._place.read(self._path) or b"")
        self._uploaded = len(self._contents)
        return list(parse(bytes(self._contents), self._epoch))

    def append(self, entry: Entry) -> None:
        if isinstance(self._place, Folder):
            with self._place.writing():
                self._file = self._file or (self._place.path / self._path).open("ab")
                self._file.write(entry.line(self._epoch))
                self._file.flush()
                if entry.seconds >= COSTLY:
                    os.fsync(self._file.fileno())
        elif self._place.lasting:
            self._contents += entry.line(self._epoch)
            if time.monotonic() >= self._next_upload:
                self._upload()

    def close(self) -> None:
        if self._file:
            with self._place.writing():
                self._file.close()
        elif len(self._contents) > self._uploaded:
            self._upload()

    def _upload(self) -> None:
        with self._place.writing():
            self._place.write(self._path, bytes(self._contents))
        self._uploaded, self._next_upload = len(self._contents), time.monotonic() + _UPLOAD_PAUSE

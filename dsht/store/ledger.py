"""The driver's hand on a store: the one writer of its arrays and attributes."""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.store import arrays, journal
from dsht.store.header import JOURNAL, METADATA, write_header
from dsht.store.journal import Entry, Page
from dsht.store.lease import Lease
from dsht.store.place import Place
from dsht.store.reader import Header
from dsht.store.tally import Tally

CHEAP = 1e-3  # seconds a run
# A damaged chunk costs its runs, so those of a costly model are spread over many.
CHUNKS_IF_CHEAP, CHUNKS_IF_COSTLY = 8, 256


class Ledger(Tally):
    """A tally that also moves its pending entries into the arrays."""

    def __init__(self, place: Place, header: Header, lease: Lease | None) -> None:
        super().__init__(place, header)
        self._confirm = lease.confirm if lease else lambda: None

    def amend(self, **changes: Any) -> None:
        """Change the header. This one write is what makes new arrays, points or results count."""
        header = replace(self.header, **changes)
        if header != self.header:
            self._confirm()
            with self.place.writing():
                write_header(self.place, header.describe())
            self.header = header
            self.done = np.concatenate([self.done, np.zeros(header.total - len(self.done), bool)])

    def fold(self) -> None:
        """Move pending entries into the arrays, then clear the journal's `pages`."""
        if self.undecided or not (self.pending or self.pages or self.damaged):
            return
        self._confirm()
        with self.place.writing():
            self.place.remove(self.damaged)
            self.damaged = []
            if self.pending:
                self.amend(has_result=False)
                entries = journal.joined(self.pending)
                for entry in entries:
                    if entry.values is not None:
                        self._store_values(entry, entry.values)
                self._store_reasons(np.concatenate([entry.runs for entry in entries]))
            self.place.remove([f"{JOURNAL}/{page}" for page in self.pages])
        self.pending, self.pages = [], []

    def rewrite(self, entries: Iterable[Entry], **changes: Any) -> None:
        """Replace every value and reason. Until the header changes, the old ones stand, and then the new."""
        name, entries = f"runs-{secrets.token_hex(8)}", list(entries)
        page = Page(self.place, name, changes.get("epoch", self.header.epoch))
        for entry in journal.joined(entries):
            page.append(entry)
        page.close()
        self.place.flush(f"{JOURNAL}/{name}")
        self.amend(outputs=None, has_reasons=False, has_result=False, **changes)
        self.outputs, self.reasons, self.pending, self.done[:] = None, {}, [], False
        self.pages.append(name)
        self._undecided = [entry for entry in entries if entry.values is not None]
        self.decide()
        for entry in entries:
            if entry.values is None:
                self.add(entry)
        with self.place.writing():
            for array in ("values", "reasons"):
                arrays.remove(self.place, array)
        self.fold()

    def entries(self) -> Iterator[Entry]:
        """Every finished run."""
        runs = np.flatnonzero(self.done)
        if len(runs):
            yield Entry(runs, self.outputs, self.values(0, self.header.total)[runs])
        yield from (Entry.failure(np.array([run]), reason) for run, reason in self.reasons.items())

    def _store_values(self, entry: Entry, values: Array) -> None:
        total = self.header.total
        if self.header.outputs is None and self.outputs is not None:
            chunks = CHUNKS_IF_CHEAP if 0 < entry.seconds < CHEAP * len(entry.runs) else CHUNKS_IF_COSTLY
            rows = -(-self.header.design.get("runs", total) // chunks) if self.place.lasting else total
            array = arrays.create(
                self.place, "values", (total, values.shape[1]), values.dtype, ("run", "column"), rows
            )
            self.amend(outputs=self.outputs.describe())
        else:
            array = arrays.reach(self.place, "values")
        if values.dtype.kind == "c" and array.dtype.kind != "c":
            self.rewrite(self.entries())
            return
        self._store(array, entry.runs, values)
        if entry.seconds >= journal.COSTLY:
            chunks_written = np.unique(entry.runs // array.chunks[0]).tolist()
            for name in (
                METADATA,
                f"values/{METADATA}",
                *(arrays.chunk_name(array, c) for c in chunks_written),
            ):
                self.place.flush(name)

    def _store_reasons(self, runs: Array) -> None:
        """Bring the reasons of these runs up to date."""
        if not (self.reasons or self.header.has_reasons):
            return
        if self.header.has_reasons:
            array = arrays.reach(self.place, "reasons")
        else:
            array = arrays.create(self.place, "reasons", (self.header.total,), "T", ("run",), 4096)
            self.amend(has_reasons=True)
        self._store(array, runs, np.array([self.reasons.get(run, "") for run in runs.tolist()], "T"))

    def _store(self, array: Any, runs: Array, rows: Array) -> None:
        """Read, change and write each stretch of neighbouring chunks at once."""
        if array.shape[0] < self.header.total:
            array.resize((self.header.total, *array.shape[1:]))
        order, length = np.argsort(runs, kind="stable"), array.chunks[0]
        for part in np.split(order, np.flatnonzero(np.diff(runs[order] // length) > 1) + 1):
            start = int(runs[part[0]] // length * length)
            stop = min(int(runs[part[-1]] // length + 1) * length, array.shape[0])
            if len(part) == stop - start:
                stretch = np.empty((stop - start, *array.shape[1:]), array.dtype)
            else:
                stretch, _ = arrays.salvage(array, start, stop)
            stretch[runs[part] - start] = rows[part]
            array[start:stop] = stretch

"""Which runs are done, failed or missing, from the arrays and the journal together. Nothing is written."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.expansion import Failure, Outputs
from dsht.grid.layout import Layout
from dsht.store import arrays, journal
from dsht.store.header import JOURNAL
from dsht.store.journal import Entry
from dsht.store.place import Place
from dsht.store.reader import Header, Reader

VOTES = 5  # runs whose majority settles the outputs' shape, so that one odd first run does not


class Tally:
    """The state of every run. `pending` holds the entries that are not in the arrays yet."""

    def __init__(self, place: Place, header: Header) -> None:
        self.place = place
        # The journal comes first: what a live driver takes out of it meanwhile is then in the arrays.
        self.pages = journal.pages(place)
        contents = [place.read(f"{JOURNAL}/{page}") for page in self.pages]
        self.header = header = Header.read(place) or header
        self.outputs: Outputs | None = header.layout
        self.done = np.zeros(header.total, bool)
        self.reasons: dict[int, str] = {}
        self.grid: Layout | None = None  # once it is at hand, so that threads need not read it again
        self.pending: list[Entry] = []
        self.damaged: list[str] = []
        self._undecided: list[Entry] = []
        self._scan()
        for page in contents:
            for entry in journal.parse(page, header.epoch):
                self.add(entry)
        self.decide()

    def _scan(self) -> None:
        if self.outputs is not None:
            for start, values in self._slabs("values"):
                self.done[start : start + len(values)] = ~np.isnan(values[:, 0])
        if self.header.has_reasons:
            try:
                for start, texts in self._slabs("reasons"):
                    failed = np.flatnonzero((texts != "") & ~self.done[start : start + len(texts)])
                    self.reasons.update(zip((start + failed).tolist(), texts[failed].tolist(), strict=True))
            except arrays.Damaged:  # the failed runs then count as missing
                self.header = replace(self.header, has_reasons=False)

    def _slabs(self, name: str) -> Iterator[tuple[int, Array]]:
        array = arrays.reach(self.place, name)
        length, stop = array.chunks[0], min(self.header.total, array.shape[0])
        step = length * max(1, arrays.most_rows(int(np.prod(array.shape[1:]))) // length)
        for start in range(0, stop, step):
            rows, damaged = arrays.salvage(array, start, min(start + step, stop))
            self.damaged += [arrays.chunk_name(array, chunk) for chunk in damaged]
            yield start, rows

    def add(self, entry: Entry) -> None:
        """Count an entry. A run that has a value keeps it."""
        new = ~self.done[entry.runs]
        if not new.any():
            return
        if not new.all():
            values = None if entry.values is None else entry.values[new]
            entry = replace(entry, runs=entry.runs[new], values=values)
        if entry.outputs is None or entry.values is None:
            self.reasons.update(dict.fromkeys(entry.runs.tolist(), entry.reason))
            self.pending.append(entry)
        elif self.outputs is None:
            self._undecided.append(entry)
            if self.undecided >= VOTES:
                self.decide()
        elif self.outputs.matches(entry.outputs):
            self.done[entry.runs] = True
            if self.reasons:
                for run in entry.runs.tolist():
                    self.reasons.pop(run, None)
            values = self.outputs.arrange(entry.values, entry.outputs)
            self.pending.append(replace(entry, outputs=self.outputs, values=values))
        else:
            reason = f"wrong shape: the model gave {entry.outputs}, but other runs gave {self.outputs}"
            self.add(Entry.failure(entry.runs, reason, entry.seconds))

    @property
    def undecided(self) -> int:
        """Runs that gave values, while their shape is still open."""
        return sum(len(entry.runs) for entry in self._undecided)

    def decide(self) -> None:
        """Settle the outputs' shape by the runs so far."""
        entries, self._undecided = sorted(self._undecided, key=lambda entry: entry.runs[0]), []
        votes: Counter[Outputs] = Counter()
        for entry in entries:
            if entry.outputs is not None:
                votes[next(filter(entry.outputs.matches, votes), entry.outputs)] += len(entry.runs)
        if votes:
            self.outputs = votes.most_common(1)[0][0]
        for entry in entries:
            self.add(entry)

    def failed(self, stop: int) -> Array:
        return np.array(sorted(run for run in self.reasons if run < stop), int)

    def missing(self, stop: int) -> Array:
        missing = ~self.done[:stop]
        missing[self.failed(stop)] = False
        return np.flatnonzero(missing)

    def failures(self, stop: int) -> tuple[Failure, ...]:
        runs = self.failed(stop)
        points = self.reader().points(runs).tolist() if len(runs) else []
        return tuple(
            Failure(run, tuple(point), self.reasons[run])
            for run, point in zip(runs.tolist(), points, strict=True)
        )

    def reader(self) -> Reader:
        return Reader(self.place, self.header, self.grid)

    def values(self, start: int, stop: int) -> Array:
        """`(stop - start, width)`, with NaN for a run that gave no value."""
        values = np.full((stop - start, self.outputs.width if self.outputs else 0), np.nan)
        if self.header.outputs is not None:
            array = arrays.reach(self.place, "values")
            stored, _ = arrays.salvage(array, start, stop)
            values = values.astype(stored.dtype, copy=False)
            values[: len(stored)] = stored
        for entry in self.pending:
            inside = (start <= entry.runs) & (entry.runs < stop)
            if entry.values is not None and inside.any():
                values = values.astype(np.result_type(values, entry.values), copy=False)
                values[entry.runs[inside] - start] = entry.values[inside]
        return values

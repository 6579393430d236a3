"""Points and values by run number, for the driver and for tasks."""

import threading
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.digest import array_digest
from dsht.design import Design, Factors, Gradients, Points
from dsht.store import arrays
from dsht.store.access.storage import Storage
from dsht.store.checkpoints import StoredCheckpoints
from dsht.store.groups import Damaged
from dsht.store.header import OWN, Batch, Header
from dsht.store.journal import Entry
from dsht.surrogate import Outputs
from dsht.surrogate.outputs import IN_MASK

# These numbers are by judgement.
CACHE_BYTES = 2**27  # of each reader
MOST_DERIVATIVES = 2**24  # that a recovery reads
_FEW_CHUNKS = 4  # a longer range is read at once, and not cached


class PointReader:
    """Reads and caches batches, for many threads. A damaged one is read from its copy, or drawn again."""

    def __init__(self, storage: Storage, header: Header, design: Design, bases: Product) -> None:
        self.storage, self.header, self.design, self.bases = storage, header, design, bases
        self._cached = lru_cache(CACHE_BYTES // arrays.CHUNK_BYTES)(self._load)
        self._factors = cache(self._load)  # factors are small, and all are needed at once
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return PointReader, (self.storage, self.header, self.design, self.bases)

    def batch(self, number: int) -> Points:
        batch = self.header.batches[number]
        with self._lock:
            return (self._factors if batch.factors else self._cached)(batch)

    def points(self, runs: Array) -> Array:
        """`(len(runs), inputs)`."""
        batches, points = self.header.batches, np.empty((len(runs), len(self.bases)))
        owners = np.searchsorted([batch.stop for batch in batches], runs, side="right")
        for number in sorted(set(owners.tolist())):
            batch, rows = self.batch(number), runs[owners == number] - batches[number].start
            points[owners == number] = batch.points(rows) if isinstance(batch, Factors) else batch[rows]
        return points

    def stored(self, batch: Batch, copy: str = "") -> Points | None:
        """A batch as one copy of its arrays has it, or None if that is damaged."""
        specs = self.header.arrays
        parts = [
            arrays.read(self.storage, specs[name], start, stop)[0]
            for name, start, stop in batch.rows(copy)
            if name in specs
        ]
        if array_digest(*parts) != batch.digest:
            return None
        return self.design.unpack(self.bases, parts) if batch.factors else parts[0]

    def _load(self, batch: Batch) -> Points:
        for copy in batch.copies:
            if (points := self.stored(batch, copy)) is not None:
                return points
        if len(batch.copies) > 1:
            names = ", ".join(name for copy in batch.copies for name, _, _ in batch.rows(copy))
            which = f"of runs {batch.start} to {batch.stop - 1}" if batch.origin == OWN else batch.origin
            raise Damaged(
                f"both copies of the points {which} are damaged in {self.storage.address} ({names}); "
                "restore one of them from a copy"
            )
        earlier = self.header.batches[: self.header.batches.index(batch)]
        start = sum(
            other.stop - other.start for other in earlier if other.origin == OWN and not other.factors
        )
        for points in self.design.redraw(self.bases, start, start + batch.stop - batch.start):
            if digest_of(points) == batch.digest:  # random streams may change between versions
                return points
        raise Damaged(
            f"the points in {self.storage.address} are damaged, and these versions of dsht and NumPy "
            "draw other ones; restore the store from a copy, or run it with the versions that made it"
        )


def digest_of(points: Points) -> str:
    return array_digest(*points.arrays) if isinstance(points, Factors) else array_digest(points)


class ValueReader:
    """The values of some outputs, from the arrays and the `pending` entries together."""

    def __init__(self, storage: Storage, header: Header, pending: Sequence[Entry], outputs: Outputs) -> None:
        self._storage, self._header, self._pending, self.outputs = storage, header, pending, outputs
        self._shared = {
            layout: shared_columns(outputs, layout)
            for layout in {*header.outputs.values(), *(entry.outputs for entry in pending if entry.outputs)}
        }
        # Values are cached a chunk at a time, since a recovery reads many short ranges.
        self._step = min([arrays.most_rows(outputs.width), *(header.arrays[n].rows for n in header.outputs)])
        self._cached = lru_cache(max(2, CACHE_BYTES // (16 * self._step * max(outputs.width, 1))))(self.read)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueReader, (self._storage, self._header, self._pending, self.outputs)

    def read(self, start: int, stop: int, *, pending_only: bool = False) -> Array:
        """A new array `(stop - start, outputs.width)`, with NaN for what is not known."""
        values = np.full((stop - start, self.outputs.width), np.nan)
        for name, layout in () if pending_only else self._header.outputs.items():
            if len(self._shared[layout][0]):
                stored = arrays.read(self._storage, self._header.arrays[name], start, stop)[0]
                values = self._overlay(values, np.arange(stop - start), layout, stored)
        for entry in self._pending:
            if entry.outputs and entry.values is not None and len(self._shared[entry.outputs][0]):
                inside = (start <= entry.runs) & (entry.runs < stop)
                values = self._overlay(
                    values, entry.runs[inside] - start, entry.outputs, entry.values[inside]
                )
        return values

    def rows(self, runs: Array) -> Array:
        """The same for runs in rising order. Those of one slab are read together."""
        values, first = np.empty((len(runs), self.outputs.width)), 0
        slab = arrays.most_rows(self.outputs.width) // self._step * self._step
        while first < len(runs):
            last = int(runs.searchsorted((runs[first] // slab + 1) * slab))
            start, stop = int(runs[first]), int(runs[last - 1]) + 1
            if stop - start > _FEW_CHUNKS * self._step:
                block = self.read(start, stop)
            else:
                start -= start % self._step
                block = self._chunks(start, stop)
            values = values.astype(np.result_type(values, block), copy=False)
            values[first:last] = block[runs[first:last] - start]
            first = last
        return values

    def strip(self, runs: Array, columns: slice) -> Array:
        """The same for some columns of one output."""
        if 2 * (columns.stop - columns.start) >= self.outputs.width:
            return self.rows(runs)[:, columns]
        (output,) = self.outputs.only(self.outputs.names_in(columns)[0])
        values = np.full((len(runs), columns.stop - columns.start), np.nan)

        def within(layout: Outputs) -> slice:
            shift = layout.columns(output.name).start - self.outputs.columns(output.name).start
            return slice(columns.start + shift, columns.stop + shift)

        for name, layout in self._header.outputs.items():
            if output in layout:
                new = arrays.read_strip(self._storage, self._header.arrays[name], runs, within(layout))
                values = np.where(np.isnan(new), values, new)
        for entry in self._pending:
            if entry.outputs and entry.values is not None and output in entry.outputs:
                _, ours, theirs = np.intersect1d(runs, entry.runs, return_indices=True)
                new = entry.values[theirs, within(entry.outputs)]
                values = values.astype(np.result_type(values, new), copy=False)
                values[ours] = np.where(np.isnan(new), values[ours], new)
        return values

    def _chunks(self, start: int, stop: int) -> Array:
        """Whole chunks from `start` on, through the cache. The caller must not change them."""
        step, total = self._step, self._header.total
        with self._lock:
            parts = [self._cached(k, min(k + step, total)) for k in range(start, stop, step)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _overlay(self, values: Array, rows: Array, layout: Outputs, new: Array) -> Array:
        """Copy the numbers in `new`, whose columns are those of `layout`, into these rows of `values`."""
        values = values.astype(np.result_type(values, new), copy=False)
        into, source = self._shared[layout]
        where, new = (rows, new) if layout == self.outputs else (np.ix_(rows, into), new[:, source])
        unknown = np.isnan(new)
        values[where] = np.where(unknown, values[where], new) if unknown.any() else new
        return values


def shared_columns(one: Outputs, other: Outputs) -> tuple[Array, Array]:
    """The columns, in each, of the outputs that are in both."""
    theirs = set(other)
    names = [output.name for output in one if output in theirs]
    first, second = np.arange(one.width), np.arange(other.width)
    return (
        np.concatenate([first[:0], *(first[one.columns(name)] for name in names)]),
        np.concatenate([second[:0], *(second[other.columns(name)] for name in names)]),
    )


class StoredSample:
    """The `dsht.design.Sample` of a store: some outputs, in the runs that had values when it was made."""

    def __init__(
        self,
        points: PointReader,
        values: ValueReader,
        runs: Array,
        added: Array,
        derivatives: tuple[ValueReader, Array] | None,
        memo: dict[Any, Any],
        keeps_steps: bool,
    ) -> None:
        """`derivatives` are the reader of the derivatives, and the positions in `runs` that have some."""
        self._points, self._values, self._derivatives = points, values, derivatives
        self.outputs, self.runs, self.added = values.outputs, runs, added
        self._used = np.zeros(points.header.total, bool)
        self._used[runs] = True
        self.memo, self._keeps_steps = memo, keeps_steps

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": {}}

    @property
    def checkpoints(self) -> StoredCheckpoints | None:
        return StoredCheckpoints(self._points.storage) if self._keeps_steps else None

    def own_batches(self) -> list[tuple[int, Points]]:
        batches = enumerate(self._points.header.batches)
        return [(batch.start, self._points.batch(k)) for k, batch in batches if batch.origin == OWN]

    def points(self, runs: Array) -> Array:
        return self._points.points(runs)

    def values(self, runs: range | Array) -> Array:
        """The values of runs in rising order."""
        runs = np.arange(runs.start, runs.stop) if isinstance(runs, range) else runs
        return self._checked(runs, self._values.rows(runs), slice(None))

    def strip(self, runs: Array, columns: slice) -> Array:
        return self._checked(runs, self._values.strip(runs, columns), columns)

    def _checked(self, runs: Array, values: Array, columns: slice) -> Array:
        used = self._used[runs]
        values[:, self.outputs.masked[columns]] = IN_MASK
        if (used & ~np.isfinite(values).all(axis=1)).any():
            raise Damaged(f"values in {self._points.storage.address} changed while they were being read")
        values[~used] = np.nan
        return values

    def gradients(self) -> Gradients | None:
        if self._derivatives is None:
            return None
        reader, rows = self._derivatives
        rows = rows[: max(1, MOST_DERIVATIVES // reader.outputs.width)]
        values = reader.rows(self.runs[rows]).reshape(len(rows), -1, self.outputs.width)
        return Gradients(rows, np.where(np.isfinite(values), values, np.nan))

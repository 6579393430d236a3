"""The one writer of a store's arrays and header, which the driver holds."""

import math
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Design, Factors, Points
from dsht.errors import StoreError, listing, warn
from dsht.store import arrays, journal, repair
from dsht.store.access.outage import UnreachableStoreError, UnwritableStoreError
from dsht.store.access.storage import Storage
from dsht.store.arrays import ArraySpec
from dsht.store.groups import FORMAT, JOURNAL, METADATA, write_group
from dsht.store.header import COPY, OWN, POINTS, PROVENANCE, REASONS, VALUES, Batch, Header
from dsht.store.journal import Entry, JournalFile
from dsht.store.lease import Lease
from dsht.store.migration import complete
from dsht.store.reader import digest_of, shared_columns
from dsht.store.spool import Spool
from dsht.store.table import FINISHED, SURPLUS, RunTable
from dsht.surrogate.outputs import Outputs

# A damaged chunk costs its runs, so those of a costly model are spread over many. Each chunk takes about
# half a millisecond to write, so a model that is about as quick gets few.
CHEAP = 1e-3  # seconds a run
CHUNKS_IF_CHEAP, CHUNKS_IF_COSTLY = 8, 256
_ROWS = 1024  # of a chunk of the other arrays
_NUMBERS = 8192  # in a chunk of factors that grow


class StoreWriter(RunTable):
    """A table of runs that moves its pending entries into the arrays.

    Where nothing can be written, it serves for as long as nothing has to be.
    """

    spool: Spool
    _lease: Lease | None = None
    _refusal: UnwritableStoreError | None = None
    expected = 0  # runs in all, for the size of chunks

    @classmethod
    @contextmanager
    def open(
        cls, storage: Storage, header: Header, design: Design, bases: Product, check: Callable[[], Any]
    ) -> Iterator["StoreWriter"]:
        """The store, created, migrated or mended if need be. `check` may refuse it, once it is ours alone."""
        with ExitStack() as stack:
            lease, refusal = None, None
            try:
                if not storage.is_writable():
                    raise UnwritableStoreError(f"{storage.address} cannot be written: it is read-only")
                lease = stack.enter_context(Lease(storage)) if storage.is_persistent else None
            except UnwritableStoreError as error:
                refusal = error
            if lease:
                stack.enter_context(storage.waiting_out_outages(lease.confirm))
            check()
            writer = cls(storage, header, design, bases)
            writer._lease, writer._refusal, writer.spool = lease, refusal, Spool(storage, writer.header)
            if storage.is_persistent and refusal is None:
                try:
                    writer._repair_and_migrate()
                except UnwritableStoreError as error:
                    writer._refusal = error
            yield writer

    @property
    def is_writable(self) -> bool:
        return self._refusal is None

    @contextmanager
    def writing(self) -> Iterator[None]:
        if self._refusal:
            raise self._refusal
        if self._lease:
            self.storage.patiently(self._lease.confirm)
        with self.storage.writing():
            yield

    def amend(self, **changes: Any) -> None:
        """Change the header. Its copy comes first, and so is never the older one."""
        header = replace(self.header, **changes)
        if (fields := header.describe()) != self.header.describe() and self.is_writable:
            with self.writing():
                for group in (JOURNAL, "") if self.storage.is_persistent else ("",):
                    write_group(self.storage, group, fields)
        self.reader.header = header

    def outdate(self, **changes: Any) -> None:
        """Change the header so that the stored result, and the decision to end, no longer hold."""
        self.amend(**changes, has_result=False, has_ended=False)

    def append(self, batches: Iterable[Points], origin: str = OWN) -> int:
        """Store more points, and return how many. They all count, or after a kill none does."""
        specs, listed = dict(self.header.arrays), list(self.header.batches)
        before = total = self.header.total
        for points in batches:
            with self.writing():
                for part in [points] if isinstance(points, Factors) else _pieces(points):
                    listed.append(self._write_points(specs, total, part, origin))
                    total = listed[-1].stop
        if total > before:
            specs |= {
                name: _resized(spec, total) for name, spec in specs.items() if spec.dimensions[0] == "run"
            }
            grown = [spec for name, spec in specs.items() if spec != self.header.arrays.get(name)]
            self.outdate(batches=tuple(listed), arrays=specs)
            self.state.grow(total)
            self.stored = np.concatenate([self.stored, np.zeros(total - before, bool)])
            with self.writing():
                for spec in grown:
                    arrays.declare(self.storage, spec)
        return total - before

    def take(self, entries: list[Entry]) -> None:
        """Store entries that are in no journal file yet. If the flush is cut short, the next one ends it."""
        with self.writing():
            self.journal_files.append(self._journal(FINISHED, entries, self.header.epoch))
        for entry in entries:
            self.record(entry)
        self.flush()

    def flush(self) -> None:
        """Move pending entries into the arrays, then remove the `journal_files`."""
        if not (self.pending or self.journal_files):
            return
        with self.writing():
            self.pending = journal.joined(self.pending)
            fresh = [entry for entry in self.pending if not entry.surplus]
            self._make_room(has_new_runs=bool(fresh))
            homes = {output: name for name, layout in self.header.outputs.items() for output in layout}
            if any(self._is_too_narrow(homes, entry) for entry in self.pending):
                return self.rewrite(self.entries())
            if fresh:
                self._write_facts(np.concatenate([entry.runs for entry in fresh]))
            for name in self.header.outputs:
                self._write_values(name, {output for output, home in homes.items() if home == name})
            if surplus := [part for entry in fresh if (part := _surplus(entry, homes))]:
                self._journal(SURPLUS, surplus, self.header.epoch)
            self.storage.remove([f"{JOURNAL}/{name}" for name in self.journal_files])
        self.pending = [part for entry in self.pending if (part := _surplus(entry, homes))]
        self.spool.discard(self.journal_files)
        self.journal_files = []

    @contextmanager
    def flushing(self) -> Iterator[None]:
        """Flushes at the end, also after an error. If that fails, the error says what it has cost."""
        try:
            yield
            self.flush()
        except BaseException as error:
            patience = self.storage.patience
            if patience and isinstance(error, KeyboardInterrupt):
                patience.give_up()
            with suppress(StoreError):
                if not (patience and patience.is_waiting):
                    self.flush()
            fate = self.spool.fate(int(self.finished.sum()))
            if isinstance(error, UnwritableStoreError | UnreachableStoreError):
                raise type(error)(f"{error}. {fate}") from error
            if self.spool:
                error.add_note(f"{fate}.")
            raise

    def rewrite(self, entries: Iterable[Entry], **changes: Any) -> None:
        """Replace all values and reasons. Until the header changes the old ones stand, and then the new."""
        entries, old = list(entries), self.header
        kept = {name: spec for name, spec in old.arrays.items() if not _holds_values(name)}
        with self.writing():
            self.journal_files.append(self._journal(FINISHED, entries, changes.get("epoch", old.epoch)))
            self.outdate(arrays=kept, outputs={}, **changes)
            self.storage.sync(METADATA)
            self._reset()
            for entry in entries:
                self.record(entry)
            self._remove_superseded()
        self.flush()

    def _repair_and_migrate(self) -> None:
        if self.damaged:
            warn(f"damaged in {self.storage.address}: {listing(self.damaged)}; those runs count as missing")
        elif lost := np.count_nonzero(self.had_values & ~self.finished):
            warn(f"a chunk with the values of {lost:,} finished runs is missing from {self.storage.address}")
        with self.writing():
            for name in self.damaged:
                repair.set_aside(self.storage, name)
            if self.header.format < FORMAT:
                has_result, specs = self.has_result, complete(self.reader)
                self.reader.header = replace(self.header, arrays=specs)
                self.rewrite(self.entries(), epoch=secrets.token_hex(4), format=FORMAT)
                self.amend(has_result=has_result)
            repair.mend(self.reader)
            self._remove_superseded()
        for name, entries in self.spool.earlier(self.header).items():
            self.journal_files.append(name)
            for entry in entries:
                self.record(entry)
        self.flush()

    def _remove_superseded(self) -> None:
        """The arrays that a rewrite has replaced."""
        for name in filter(_holds_values, self.storage.names()):
            if name not in self.header.arrays:
                arrays.remove(self.storage, name)

    def _journal(self, prefix: str, entries: list[Entry], stamp: str) -> str:
        name = prefix + secrets.token_hex(8)
        file = JournalFile(self.storage, name, stamp)
        for entry in entries:
            file.append(entry)
        file.flush()
        if entries:
            self.storage.sync(f"{JOURNAL}/{name}")
        return name

    def _write_points(self, specs: dict[str, ArraySpec], start: int, points: Points, origin: str) -> Batch:
        if isinstance(points, Factors):
            names, spans = tuple(points.dimensions), tuple[int, ...]()
            for (name, dimensions), factor in zip(points.dimensions.items(), points.arrays, strict=True):
                if points.is_adaptive:
                    spans += self._extend(specs, name, dimensions, factor)
                else:
                    specs[name] = arrays.put(self.storage, name, factor, dimensions)
            return Batch(start, start + points.total, digest_of(points), origin, names, spans)
        shape = start + len(points), points.shape[1]
        for name in (POINTS, POINTS + COPY) if origin != OWN and self.storage.is_persistent else (POINTS,):
            if name not in specs:
                arrays.remove(self.storage, name)
                specs[name] = ArraySpec.of(name, shape, "f", ("run", "input"), max(len(points), _ROWS))
            arrays.write(self.storage, _resized(specs[name], shape[0]), start, points)
        return Batch(start, shape[0], digest_of(points), origin)

    def _extend(
        self, specs: dict[str, ArraySpec], name: str, dimensions: tuple[str, ...], rows: Array
    ) -> tuple[int, int]:
        """Add rows to an array and to its copy, and return where they are."""
        start = specs[name].shape[0] if name in specs else 0
        for each in (name, name + COPY) if self.storage.is_persistent else (name,):
            if each not in specs:
                arrays.remove(self.storage, each)
                specs[each] = ArraySpec.of(
                    each, rows.shape, rows.dtype.kind, dimensions, _NUMBERS * len(rows) // max(rows.size, 1)
                )
            specs[each] = _resized(specs[each], start + len(rows))
            arrays.write(self.storage, specs[each], start, rows)
        return start, start + len(rows)

    def _make_room(self, has_new_runs: bool) -> None:
        """Create the arrays that the pending entries need, with one change of the header."""
        state, total, specs = self.state, self.header.total, dict(self.header.arrays)
        outputs, layouts = state.columns, dict(self.header.outputs)
        stored = {(output, output.derivative) for layout in layouts.values() for output in layout}
        if outputs and not {(output, output.derivative) for output in outputs} <= stored:
            spec = self._values_spec(outputs, f"_{len(layouts) + 1}" if layouts else "")
            specs[spec.name], layouts[spec.name] = spec, outputs
        if has_new_runs and PROVENANCE not in specs:
            rows = min(max(total, 64), _ROWS)
            specs[PROVENANCE] = ArraySpec.of(PROVENANCE, (total, 3), "f", ("run", "fact"), rows, self._key())
        if has_new_runs and state.reasons and REASONS not in specs:
            specs[REASONS] = ArraySpec.of(REASONS, (total,), "T", ("run",), _ROWS)
        for name in specs.keys() - self.header.arrays.keys():
            arrays.declare(self.storage, specs[name])
        if has_new_runs:
            layouts = {name: state.described(layout) for name, layout in layouts.items()}
            self.outdate(arrays=specs, outputs=layouts, uneven=tuple(sorted(state.uneven)))
        else:
            self.amend(arrays=specs, outputs=layouts)

    def _values_spec(self, outputs: Outputs, suffix: str) -> ArraySpec:
        """A new array for all of the outputs."""
        total, chunks = self.header.total, CHUNKS_IF_COSTLY
        if not self.storage.is_persistent:
            chunks = 1
        elif 0 < self.state.seconds[self.finished].mean() < CHEAP:
            chunks = min(chunks, CHUNKS_IF_CHEAP)
        rows = math.ceil(max(self.expected, total) / chunks)
        kind = "c" if any(entry.is_complex for entry in self.pending) else "f"
        shape, dimensions = (total, outputs.width), ("run", f"column{suffix}")
        return ArraySpec.of(VALUES + suffix, shape, kind, dimensions, rows, self._key())

    def _key(self) -> int:
        """For a new array's seals. Memory has no files that could be mixed up, and so needs none."""
        return 1 + secrets.randbelow(2**48) if self.storage.is_persistent else 0

    def _is_too_narrow(self, homes: dict[Any, str], entry: Entry) -> bool:
        """Whether complex values have come for a real array."""
        names = {homes[output] for output in entry.outputs or () if output in homes}
        return entry.is_complex and any(self.header.arrays[name].kind != "c" for name in names)

    def _write_facts(self, runs: Array) -> None:
        """These come before the values, which are what makes a journal line needless."""
        state, specs = self.state, self.header.arrays
        for start, stop in _chunk_ranges(specs[PROVENANCE], runs):
            part = np.arange(start, stop)
            facts = np.column_stack([state.seconds[part], state.models[part], state.counts(part)])
            facts[~state.finished[part]] = np.nan
            arrays.write(self.storage, specs[PROVENANCE], start, facts)
        for start, stop in _chunk_ranges(specs[REASONS], runs) if REASONS in specs else ():
            texts = np.array([state.reasons.get(run, "") for run in range(start, stop)], "T")
            arrays.write(self.storage, specs[REASONS], start, texts)

    def _write_values(self, name: str, outputs: set[Any]) -> None:
        entries = [entry for entry in self.pending if not outputs.isdisjoint(entry.outputs or ())]
        if not entries:
            return
        spec, reader = self.header.arrays[name], self.values(self.header.outputs[name])
        runs = np.concatenate([entry.runs for entry in entries])
        for start, stop in _chunk_ranges(spec, runs):
            values = reader.read(start, stop, pending_only=not self.stored[start:stop].any())
            arrays.write(self.storage, spec, start, values if spec.kind == "c" else values.real)
        self.stored[runs] = True
        if self.state.seconds[runs].sum() >= journal.COSTLY:
            self.storage.sync(METADATA, *map(spec.chunk_name, np.unique(runs // spec.rows).tolist()))


def _holds_values(name: str) -> bool:
    stem, _, number = name.partition("_")
    return name in (VALUES, REASONS, PROVENANCE) or (stem == VALUES and number.isdecimal())


def _resized(spec: ArraySpec, total: int) -> ArraySpec:
    return replace(spec, shape=(total, *spec.shape[1:]))


def _pieces(points: Array) -> list[Array]:
    step = arrays.most_rows(points.shape[1])
    return [points[start : start + step] for start in range(0, len(points), step)]


def _chunk_ranges(spec: ArraySpec, runs: Array) -> list[tuple[int, int]]:
    """The start and stop of the chunks that hold these runs. Neighbouring chunks are joined, up to a slab."""
    ranges, slab = list[tuple[int, int]](), spec.slabs()[0][1]
    for chunk in np.flatnonzero(np.bincount(runs // spec.rows)).tolist():
        start, stop = chunk * spec.rows, min((chunk + 1) * spec.rows, spec.shape[0])
        if ranges and ranges[-1][1] == start and start % slab:
            start = ranges.pop()[0]
        ranges.append((start, stop))
    return ranges


def _surplus(entry: Entry, homes: dict[Any, str]) -> Entry | None:
    """The values of an entry that no array takes. They stay in the journal, in case theirs become usual."""
    odd = Outputs(tuple(output for output in entry.outputs or () if output not in homes))
    if entry.outputs is None or entry.values is None or not len(odd):
        return None
    values = entry.values[:, shared_columns(odd, entry.outputs)[1]]
    part = replace(entry, outputs=odd, values=values, reason="", surplus=True).only(
        ~np.isnan(values).all(axis=1)
    )
    return part if len(part.runs) else None

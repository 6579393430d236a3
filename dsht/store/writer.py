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
from dsht.store.migration import specs_for_migration
from dsht.store.reader import digest_of, shared_columns
from dsht.store.spool import Spool
from dsht.store.table import FINISHED, SURPLUS, RunTable
from dsht.surrogate import Outputs

# A damaged chunk costs its runs, so those of a costly model are spread over many. Each chunk takes about
# half a millisecond to write, so a model that is about as quick gets few.
CHEAP_RUN_SECONDS = 1e-3
CHUNKS_IF_CHEAP, CHUNKS_IF_COSTLY = 8, 256
MOST_PENDING = 2**25  # bytes of values, from which they are moved into the arrays at once
_CHUNK_ROWS = 1024  # of the other arrays; by judgement
_FACTOR_CHUNK_SIZE = 8192  # numbers in a chunk of an adaptive grid's arrays; by judgement


class StoreWriter(RunTable):
    """A table of runs that moves its pending entries into the arrays.

    On a read-only or full store it works as a reader, and raises only when something has to be written.
    """

    spool: Spool
    _lease: Lease | None = None
    _write_error: UnwritableStoreError | None = None
    expected = 0  # the runs that the campaign will have, which set the size of chunks

    @classmethod
    @contextmanager
    def open(
        cls, storage: Storage, header: Header, design: Design, bases: Product, check: Callable[[], Any]
    ) -> Iterator["StoreWriter"]:
        """The store, created, migrated or repaired if need be. `check` is called once the lease is held."""
        with ExitStack() as stack:
            lease, write_error = None, None
            try:
                if not storage.is_writable():
                    raise UnwritableStoreError(f"{storage.address} cannot be written: it is read-only")
                lease = stack.enter_context(Lease(storage)) if storage.is_persistent else None
            except UnwritableStoreError as error:
                write_error = error
            if lease:
                stack.enter_context(storage.waiting_out_outages(lease.confirm))
            check()
            writer = cls(storage, header, design, bases)
            writer._lease, writer._write_error = lease, write_error
            writer.spool = Spool(storage, writer.header)
            if storage.is_persistent and write_error is None:
                try:
                    writer._repair_and_migrate()
                except UnwritableStoreError as error:
                    writer._write_error = error
            writer.keeps_steps = storage.is_persistent and writer.is_writable
            yield writer

    @property
    def is_writable(self) -> bool:
        return self._write_error is None

    @contextmanager
    def writing(self) -> Iterator[None]:
        if self._write_error:
            raise self._write_error
        if self._lease:
            self.storage.with_retries(self._lease.confirm)
        with self.storage.writing():
            yield

    def amend(self, **changes: Any) -> None:
        """Change the header. Its copy is written first, and so is never the older one."""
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
        """Store more points, and return how many. After a kill, either all of them are there or none."""
        specs, listed = dict(self.header.arrays), list(self.header.batches)
        before = total = self.header.total
        for points in batches:
            with self.writing():
                for part in [points] if isinstance(points, Factors) else _in_batches(points):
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
                    arrays.write_metadata(self.storage, spec)
        return total - before

    def take(self, entries: list[Entry]) -> None:
        """Store entries that are in no journal file yet. They go into one first, in case of a kill."""
        with self.writing():
            self.journal_files.append(self._journal(FINISHED, entries, self.header.epoch))
        for entry in entries:
            self.record(entry)
        self.flush()

    def absorb(self, name: str, entries: Iterable[Entry] | None = None) -> None:
        """Record a journal file's entries, from the file unless they are given. Few are left pending."""
        if entries is None:
            entries = journal.parse(
                self.storage.read(f"{JOURNAL}/{name}"), (self.header.epoch, self.header.stamp)
            )
        for entry in entries:
            self.record(entry)
        self.journal_files.append(name)
        if self.storage.is_persistent and sum(e.nbytes for e in self.pending if not e.surplus) > MOST_PENDING:
            self.flush()

    def flush(self) -> None:
        """Move pending entries into the arrays, then remove the `journal_files`."""
        if not (self.pending or self.journal_files):
            return
        with self.writing():
            self.pending = journal.joined(self.pending)
            fresh = [entry for entry in self.pending if not entry.surplus]
            self._create_arrays(has_new_runs=bool(fresh))
            array_of = {output: name for name, layout in self.header.outputs.items() for output in layout}
            if any(self._needs_complex(array_of, entry) for entry in self.pending):
                return self.rewrite(self.entries())
            if fresh:
                self._write_provenance(np.concatenate([entry.runs for entry in fresh]))
            for name in self.header.outputs:
                self._write_values(name, {output for output, array in array_of.items() if array == name})
            if surplus := [part for entry in fresh if (part := _surplus(entry, array_of))]:
                self._journal(SURPLUS, surplus, self.header.epoch)
            self.storage.remove([f"{JOURNAL}/{name}" for name in self.journal_files])
        self.pending = [part for entry in self.pending if (part := _surplus(entry, array_of))]
        self.spool.discard(self.journal_files)
        self.journal_files = []

    @contextmanager
    def flushing(self) -> Iterator[None]:
        """Flushes at the end, also after an error. If that fails, the error says which runs are safe."""
        try:
            yield
            self.flush()
        except BaseException as error:
            retry_loop = self.storage.retry_loop
            if retry_loop and isinstance(error, KeyboardInterrupt):
                retry_loop.give_up()
            with suppress(StoreError):
                if not (retry_loop and retry_loop.is_waiting):
                    self.flush()
            summary = self.spool.summary(int(self.finished.sum()))
            if isinstance(error, UnwritableStoreError | UnreachableStoreError):
                raise type(error)(f"{error}. {summary}") from error
            if self.spool:
                error.add_note(f"{summary}.")
            raise

    def rewrite(self, entries: Iterable[Entry], **changes: Any) -> None:
        """Replace all values and reasons. One write of the header switches from the old to the new."""
        old, files = self.header, dict[str, list[Entry] | None]()
        kept = {name: spec for name, spec in old.arrays.items() if not _holds_values(name)}
        with self.writing():
            try:
                for some in _in_portions(entries):
                    name = self._journal(FINISHED, some, changes.get("epoch", old.epoch))
                    files[name] = None if self.storage.is_persistent else some
            except Exception:
                self.storage.remove([f"{JOURNAL}/{name}" for name in files])
                raise
            self.outdate(arrays=kept, outputs={}, **changes)
            self.storage.sync(METADATA)
            self._reset()
            self._remove_superseded()
        for name, given in files.items():
            self.absorb(name, given)
        self.flush()

    def _repair_and_migrate(self) -> None:
        if self.damaged:
            warn(f"damaged in {self.storage.address}: {listing(self.damaged)}; those runs count as missing")
        elif lost := np.count_nonzero(self.had_values & ~self.finished):
            warn(f"a chunk with the values of {lost:,} finished runs is missing from {self.storage.address}")
        with self.writing():
            for name in self.damaged:
                repair.set_aside(self.storage, name)
            if self.header.format == 1:
                has_result, specs = self.has_result, specs_for_migration(self.reader)
                self.reader.header = replace(self.header, arrays=specs)
                self.rewrite(self.entries(), epoch=secrets.token_hex(4), format=FORMAT)
                self.amend(has_result=has_result)
            self.amend(format=FORMAT)
            repair.restore(self.reader)
            self._remove_superseded()
        for name, entries in self.spool.earlier(self.header).items():
            self.journal_files.append(name)
            for entry in entries:
                self.record(entry)
        self.flush()

    def _remove_superseded(self) -> None:
        """Remove the arrays that a rewrite has replaced."""
        for name in filter(_holds_values, self.storage.names()):
            if name not in self.header.arrays:
                arrays.remove(self.storage, name)

    def _journal(self, prefix: str, entries: list[Entry], stamp: str) -> str:
        """Write a new journal file, and return its name."""
        name = prefix + secrets.token_hex(8)
        file = JournalFile(self.storage, name, stamp)
        for entry in entries:
            file.append(entry)
        file.flush()
        if entries:
            self.storage.sync(f"{JOURNAL}/{name}")
        return name

    def _write_points(self, specs: dict[str, ArraySpec], start: int, points: Points, origin: str) -> Batch:
        """Write a batch that starts at the run `start`, and update the `specs` of its arrays."""
        if not isinstance(points, Factors):
            spec = ArraySpec.of(POINTS, points.shape, "f", ("run", "input"), max(len(points), _CHUNK_ROWS))
            self._write_rows(specs, spec, start, points, has_copy=origin != OWN)
            return Batch(start, start + len(points), digest_of(points), origin)
        spans = tuple[int, ...]()
        for (name, dimensions), factor in zip(points.dimensions.items(), points.arrays, strict=True):
            if points.is_adaptive:
                first = specs[name].shape[0] if name in specs else 0
                rows = _FACTOR_CHUNK_SIZE * len(factor) // max(factor.size, 1)
                spec = ArraySpec.of(name, factor.shape, factor.dtype.kind, dimensions, rows)
                self._write_rows(specs, spec, first, factor, has_copy=True)
                spans += first, first + len(factor)
            else:
                specs[name] = arrays.put(self.storage, name, factor, dimensions)
        return Batch(start, start + points.total, digest_of(points), origin, tuple(points.dimensions), spans)

    def _write_rows(
        self, specs: dict[str, ArraySpec], new: ArraySpec, start: int, rows: Array, has_copy: bool
    ) -> None:
        """Extend an array, and its copy. One that is not in `specs` yet is created as `new` says."""
        for name in (new.name, new.name + COPY) if has_copy and self.storage.is_persistent else (new.name,):
            if name not in specs:
                arrays.remove(self.storage, name)
            specs[name] = _resized(specs.get(name) or replace(new, name=name), start + len(rows))
            arrays.write(self.storage, specs[name], start, rows)

    def _create_arrays(self, has_new_runs: bool) -> None:
        """Create the arrays that the pending entries need, with one change of the header."""
        state, total, specs = self.state, self.header.total, dict(self.header.arrays)
        outputs, layouts = state.columns, dict(self.header.outputs)
        stored = {(output, output.derivative) for layout in layouts.values() for output in layout}
        if outputs and not {(output, output.derivative) for output in outputs} <= stored:
            spec = self._values_spec(outputs, f"_{len(layouts) + 1}" if layouts else "")
            specs[spec.name], layouts[spec.name] = spec, outputs
        if has_new_runs and PROVENANCE not in specs:
            rows = min(max(total, 64), _CHUNK_ROWS)
            specs[PROVENANCE] = ArraySpec.of(
                PROVENANCE, (total, 3), "f", ("run", "fact"), rows, self._seal_key()
            )
        if has_new_runs and state.reasons and REASONS not in specs:
            specs[REASONS] = ArraySpec.of(REASONS, (total,), "T", ("run",), _CHUNK_ROWS)
        for name in specs.keys() - self.header.arrays.keys():
            arrays.write_metadata(self.storage, specs[name])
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
        elif 0 < self.state.seconds[self.finished].mean() < CHEAP_RUN_SECONDS:
            chunks = min(chunks, CHUNKS_IF_CHEAP)
        rows = math.ceil(max(self.expected, total) / chunks)
        kind = "c" if any(entry.is_complex for entry in self.pending) else "f"
        shape, dimensions = (total, outputs.width), ("run", f"column{suffix}")
        return ArraySpec.of(VALUES + suffix, shape, kind, dimensions, rows, self._seal_key())

    def _seal_key(self) -> int:
        """For a new array's seals. Memory has no files that could be mixed up, and so needs none."""
        return 1 + secrets.randbelow(2**48) if self.storage.is_persistent else 0

    def _needs_complex(self, array_of: dict[Any, str], entry: Entry) -> bool:
        """Whether complex values have come for a real array."""
        names = {array_of[output] for output in entry.outputs or () if output in array_of}
        return entry.is_complex and any(self.header.arrays[name].kind != "c" for name in names)

    def _write_provenance(self, runs: Array) -> None:
        """Write provenance and reasons. They precede the values, which make a journal line obsolete."""
        state, specs = self.state, self.header.arrays
        for start, stop in _chunk_ranges(specs[PROVENANCE], runs):
            part = np.arange(start, stop)
            provenance = np.column_stack([state.seconds[part], state.models[part], state.counts(part)])
            provenance[~state.finished[part]] = np.nan
            arrays.write(self.storage, specs[PROVENANCE], start, provenance)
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
        if self.state.seconds[runs].sum() >= journal.SYNC_SECONDS:
            self.storage.sync(METADATA, *map(spec.chunk_name, np.unique(runs // spec.rows).tolist()))


def _in_portions(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    portion, size = [], 0
    for entry in entries:
        portion.append(entry)
        if (size := size + entry.nbytes) > MOST_PENDING:
            yield portion
            portion, size = [], 0
    yield portion


def _holds_values(name: str) -> bool:
    stem, _, number = name.partition("_")
    return name in (VALUES, REASONS, PROVENANCE) or (stem == VALUES and number.isdecimal())


def _resized(spec: ArraySpec, total: int) -> ArraySpec:
    return replace(spec, shape=(total, *spec.shape[1:]))


def _in_batches(points: Array) -> list[Array]:
    step = arrays.most_rows(points.shape[1])
    return [points[start : start + step] for start in range(0, len(points), step)]


def _chunk_ranges(spec: ArraySpec, runs: Array) -> list[tuple[int, int]]:
    """The start and stop of the chunks that hold these runs. Neighbouring chunks are joined, up to a slab."""
    ranges, slab = list[tuple[int, int]](), spec.slab
    for chunk in np.flatnonzero(np.bincount(runs // spec.rows)).tolist():
        start, stop = chunk * spec.rows, min((chunk + 1) * spec.rows, spec.shape[0])
        if ranges and ranges[-1][1] == start and start % slab:
            start = ranges.pop()[0]
        ranges.append((start, stop))
    return ranges


def _surplus(entry: Entry, array_of: dict[Any, str]) -> Entry | None:
    """The values that fit no array. They stay in the journal, as their shape may become the commonest."""
    unusual = Outputs(tuple(output for output in entry.outputs or () if output not in array_of))
    if entry.outputs is None or entry.values is None or not len(unusual):
        return None
    values = entry.values[:, shared_columns(unusual, entry.outputs)[1]]
    part = replace(entry, outputs=unusual, values=values, reason="", surplus=True).only(
        ~np.isnan(values).all(axis=1)
    )
    return part if len(part.runs) else None

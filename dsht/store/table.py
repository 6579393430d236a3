"""A snapshot of the table of runs, from the arrays and the journal together. It needs no lease."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Design
from dsht.mesh import Geometry
from dsht.store import arrays, journal
from dsht.store.access.storage import Storage
from dsht.store.geometry import read_mesh
from dsht.store.groups import JOURNAL
from dsht.store.header import OWN, PROVENANCE, REASONS, Header
from dsht.store.journal import Entry
from dsht.store.migration import read_header
from dsht.store.reader import PointReader, StoredSample, ValueReader
from dsht.store.state import RunState
from dsht.surrogate import Failure, Output, Outputs

FINISHED, SURPLUS = "runs-", "surplus-"  # how the names of journal files start


class RunTable:
    """The runs of a store as they are now. The given `header` is used only if there is no store yet."""

    pending: list[Entry]  # not in the arrays yet
    keeps_steps = False  # whether fits of these runs write checkpoints

    def __init__(self, storage: Storage, header: Header, design: Design, bases: Product) -> None:
        self.storage, self.meshes = storage, dict[str, Geometry]()
        while True:
            # The journal is read first: what a live driver moves out of it meanwhile is then in the arrays.
            names = [name for name in storage.names(JOURNAL) if name.startswith((FINISHED, SURPLUS))]
            files = [storage.read(f"{JOURNAL}/{name}") for name in names]
            header = read_header(storage) or header
            self.reader = PointReader(storage, header, design, bases)
            self._read_arrays()
            if not self.damaged or read_header(storage) == header:  # if not, a driver rewrote them
                break
        self.journal_files = [name for name in names if name.startswith(FINISHED)]  # to remove, once stored
        for contents in files:
            for entry in journal.parse(contents, (header.epoch, header.stamp)):
                self.record(entry)

    @property
    def header(self) -> Header:
        return self.reader.header

    @property
    def added(self) -> Array:
        return self._by_run([batch.origin != OWN for batch in self.header.batches])

    @property
    def structured(self) -> Array:
        return self._by_run([bool(batch.factors) for batch in self.header.batches])

    def _by_run(self, flags: list[bool]) -> Array:
        return np.repeat(np.array(flags, bool), [batch.stop - batch.start for batch in self.header.batches])

    @property
    def finished(self) -> Array:
        return self.state.finished

    @property
    def has_result(self) -> bool:
        """Whether the stored result is that of all these runs."""
        return self.header.has_result and all(entry.surplus for entry in self.pending)

    @property
    def has_ended(self) -> bool:
        """Whether the design has seen all these runs, and wants no more."""
        return self.header.has_ended and all(entry.surplus for entry in self.pending)

    def record(self, entry: Entry) -> None:
        if not self.storage.is_persistent:  # which has them from the journal
            self.meshes |= {one.mesh_id: one.mesh for one in entry.outputs or () if one.mesh}
        if entry.outputs and (named := self.named(entry.outputs)) is not entry.outputs:
            entry = replace(entry, outputs=named)
        if (new := self.state.record(entry)) is not None:
            self.pending.append(new)

    def mesh(self, digest: str) -> Geometry | None:
        return self.meshes.get(digest) or read_mesh(self.storage, digest)

    def named(self, outputs: Outputs, *, is_added: bool = False) -> Outputs:
        """As they are stored, and without their meshes' arrays.

        A model's unnamed y and a table's column are one. So are values with a mesh and a table's without.
        """
        if any(one.mesh_id for one in (*outputs, *self.state.variants)):
            outputs = Outputs(tuple(map(self._on_known_mesh, outputs)))
        stored = list(self.header.outputs.values())
        if len(outputs) == len(stored) == len(stored[0]) == 1 and stored[0].names != outputs.names:
            (given,), (known,) = outputs, stored[0]
            if (
                "y" in (given.name, known.name)
                and given.shape == known.shape
                and (is_added or any(batch.origin != OWN for batch in self.header.batches))
            ):
                return Outputs((replace(given, name=known.name),))
        return outputs

    def _on_known_mesh(self, given: Output) -> Output:
        alike = [
            one for one in self.state.columns or () if (one.name, one.shape) == (given.name, given.shape)
        ]
        known = next((one for one in alike if not (one.mesh_id and given.mesh_id)), given)
        return replace(given, mesh_id=known.mesh_id, on=known.on, mesh=None)

    def points(self, runs: Array) -> Array:
        return self.reader.points(runs)

    def values(self, outputs: Outputs) -> ValueReader:
        self.pending = journal.joined(self.pending)
        return ValueReader(self.storage, self.header, tuple(self.pending), outputs)

    def rows(self, outputs: Outputs, runs: Array) -> Array:
        """`(len(runs), outputs.width)`, with NaN for what is not known."""
        order = np.argsort(runs, kind="stable")
        return self.values(outputs).rows(runs[order])[np.argsort(order)]

    def sample(self, outputs: Outputs, runs: Array, derivatives: Outputs | None = None) -> StoredSample:
        """`derivatives` are those of the `outputs`, input by input, whether they are stored or not."""
        stored = Outputs(tuple(one for one in self.state.columns or () if one.derivative))
        wanted = set(derivatives.names if derivatives else ())
        has = self.state.has(stored)[runs][:, np.array([name in wanted for name in stored.names], bool)]
        rows = np.flatnonzero(has.any(axis=1))
        reader = (self.values(derivatives), rows) if derivatives and len(rows) else None
        return StoredSample(
            self.reader, self.values(outputs), runs, self.added[runs], reader, self._memo, self.keeps_steps
        )

    def failures(self, runs: Array) -> tuple[Failure, ...]:
        """Those of `runs` that failed to give some output, or any."""
        faults = self.state.faults()
        faulty = runs[np.isin(runs, list(faults))]
        pairs = zip(faulty.tolist(), self.points(faulty).tolist(), strict=True)
        return tuple(Failure(run, tuple(point), faults[run]) for run, point in pairs)

    def entries(self, among: Array | bool = True) -> Iterator[Entry]:
        """All that is known of the finished runs, or of those `among` them."""
        wanted = self.finished & among
        for name, layout in self.header.outputs.items():
            reader = self.values(layout)
            for start, stop in self.header.arrays[name].slabs():
                values = reader.read(start, stop)
                runs = start + np.flatnonzero(wanted[start:stop] & ~np.isnan(values).all(axis=1))
                for entry in self._grouped(runs, self.state.reasons):
                    yield replace(entry, outputs=layout, values=values[entry.runs - start])
        yield from (entry.only(wanted[entry.runs]) for entry in self.pending if wanted[entry.runs].any())
        failed = np.array([run for run in self.state.reasons if wanted[run]], int)
        yield from self._grouped(failed, self.state.reasons)

    def usual_entries(self) -> Iterator[Entry]:
        """Each finished run once, with its values of the table's outputs."""
        outputs, done, faults = self.state.columns, self.state.done, self.state.faults()
        step = arrays.most_rows(outputs.width if outputs else 1)
        for start in range(0, self.header.total, step):
            for entry in self._grouped(start + np.flatnonzero(self.finished[start : start + step]), faults):
                if outputs and (has := done[entry.runs]).any():
                    yield replace(
                        entry.only(has), outputs=outputs, values=self.rows(outputs, entry.runs[has])
                    )
                if not done[entry.runs].all():
                    yield entry.only(~done[entry.runs])

    def _grouped(self, runs: Array, reasons: dict[int, str]) -> Iterator[Entry]:
        """Entries without values, one for each model and reason."""
        state, alike = self.state, dict[tuple[int, str], list[int]]()
        for run, model in zip(runs.tolist(), state.models[runs].tolist(), strict=True):
            alike.setdefault((model, reasons.get(run, "")), []).append(run)
        for (model, reason), group in alike.items():
            yield Entry(np.array(group), state.seconds[group], reason=reason, model=model)

    def _reset(self) -> None:
        self.state = RunState(self.header.total, self.header.uneven)
        self.pending = []
        self._memo: dict[Any, Any] = {}
        self.damaged: list[str] = []  # the file names of chunks
        self.stored = np.zeros(self.header.total, bool)  # the runs that are in the arrays
        self.had_values = np.zeros(self.header.total, bool)  # according to the provenance

    def _read_arrays(self) -> None:
        self._reset()
        header, state = self.header, self.state
        for name, layout in header.outputs.items():
            for runs, values in self._slabs(name):
                state.mark(runs, layout, values)
        has_failed = np.full(header.total, header.format == 1)  # format 1 has only the reasons to go by
        state.models[~self.added] = header.current  # unless the provenance says otherwise
        for runs, provenance in self._slabs(PROVENANCE):
            runs, (seconds, models, counts) = runs[known := ~np.isnan(provenance[:, 0])], provenance[known].T
            state.seconds[runs], state.models[runs] = seconds, models
            has_failed[runs], self.had_values[runs] = counts == 0, counts > 0
        for runs, texts in self._slabs(REASONS):
            has_reason = (texts != "") & (has_failed | state.finished)[runs]
            state.reasons.update(zip(runs[has_reason].tolist(), texts[has_reason].tolist(), strict=True))
        state.finished[list(state.reasons)] = True
        self.stored = state.finished.copy()

    def _slabs(self, name: str) -> Iterator[tuple[Array, Array]]:
        if spec := self.header.arrays.get(name):
            for start, stop in spec.slabs(arrays.stored_chunks(self.storage, spec)):
                rows, damaged = arrays.read(self.storage, spec, start, stop)
                self.damaged += map(spec.chunk_name, damaged)
                yield np.arange(start, stop), rows

"""The steps of `learn`, apart."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsht import __version__
from dsht.basis import Array, Inputs
from dsht.campaign import designs, opening
from dsht.campaign.changes import reconcile
from dsht.campaign.exchange import entries_for
from dsht.campaign.plan import Plan, plan
from dsht.campaign.recovery import from_store
from dsht.campaign.stored import as_expansion, inputs_of
from dsht.errors import StoreError, warn, whole_number
from dsht.expansion import Failure, Outputs
from dsht.graph.crew import Workforce
from dsht.graph.sampling import make_runs
from dsht.grid import Grid
from dsht.models import Model, as_model
from dsht.result import Expansion
from dsht.scatter import Scatter
from dsht.store import Header, Ledger, Tally, locate
from dsht.store.arrays import most_rows
from dsht.store.results import RESULT, read_result, write_result


@dataclass(frozen=True)
class Status:
    """Counts of runs. `done` are those that gave a value."""

    total: int
    done: int
    failed: int
    missing: int
    failures: tuple[Failure, ...] = field(default=(), repr=False)


class Campaign:
    """A design for some inputs, and the store of its runs. Making one writes nothing."""

    _remembers_model = True  # which is no use if the runs end with the call

    def __init__(self, inputs: Any, design: Grid | Scatter, store: Any = None) -> None:
        if not isinstance(design, Grid | Scatter):
            raise TypeError(f"design must be a Grid(sparsity) or a Scatter(runs), not {repr(design)[:80]}")
        self._inputs, self._design = Inputs.declared(inputs, design.sizes), design
        self._place = locate(store)
        self._plan = plan(self._inputs, design)
        self._header()

    @classmethod
    def open(cls, store: Any, *, inputs: Any = None) -> "Campaign":
        """The campaign of an existing store. `inputs` is needed only for a basis of your own."""
        place = locate(store)
        header = Header.read(place)
        if header is None:
            raise StoreError(f"there is no store at {place.address}")
        return cls(inputs_of(header.inputs, inputs), designs.restore(header.design), store)

    def __repr__(self) -> str:
        return f"<Campaign of {len(self._inputs)} inputs, {self._design}, at {self._place.address}>"

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs.names

    def plan(self) -> Plan:
        """What the campaign costs. Nothing is spent or written."""
        if (tally := self._tally()) is None:
            return self._plan
        whole = plan(self._inputs, self._design, tally.outputs.width if tally.outputs else 1)
        status = self._status(tally)
        runs = whole.runs if isinstance(self._design, Scatter) else status.total
        return replace(whole, runs=runs, missing=runs - status.done - status.failed)

    def status(self) -> Status:
        """How far the campaign is. It only reads, so it works while another process samples."""
        return self._status(self._tally())

    def run(
        self,
        model: Any,
        *,
        vectorized: bool = False,
        client: Any = None,
        workers: int | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
        accept_changed_model: bool = False,
        progress: bool = False,
    ) -> Expansion:
        """Sample, then recover. The keywords are those of `learn`."""
        force = Workforce(client, workers)
        with self._prepared(model, vectorized, timeout) as ready, self._ledger() as ledger:
            self._sample(ledger, ready, force, retry_failed, accept_changed_model, progress)
            return _announced(self._recover(ledger, force))

    def sample(
        self,
        model: Any,
        *,
        vectorized: bool = False,
        client: Any = None,
        workers: int | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
        accept_changed_model: bool = False,
        progress: bool = False,
    ) -> Status:
        """Make and store the missing runs. The keywords are those of `learn`."""
        force = Workforce(client, workers)
        with self._prepared(model, vectorized, timeout) as ready, self._ledger() as ledger:
            self._sample(ledger, ready, force, retry_failed, accept_changed_model, progress)
            return self._status(ledger)

    def recover(self, *, client: Any = None, workers: int | None = None) -> Expansion:
        """The expansion from the stored runs. A grid needs them all; a scatter design uses what there is."""
        force = Workforce(client, workers)
        if self._header() is None:
            raise StoreError(f"there are no runs in {self._place.address}; sample first")
        with self._ledger() as ledger:
            opening.extend(ledger, self._inputs, self._design, self._stop(ledger))
            return _announced(self._recover(ledger, force))

    def ask(self, count: int | None = None, *, retry_failed: bool = False) -> tuple[Array, Array]:
        """The numbers and points of up to `count` missing runs. They stay missing until `tell`."""
        count = None if count is None else whole_number("count", count)
        with self._ledger() as ledger:
            for stop in self._rounds(ledger, Workforce()):
                if len(runs := _open_runs(ledger, stop, retry_failed)[:count]):
                    break
            return runs, ledger.reader().points(runs)

    def tell(self, runs: Any, values: Any, *, points: Any = None) -> Status:
        """Store values, a row for each run number; NaN marks a failed run. Any `points` are checked."""
        if self._header() is None:
            raise StoreError(f"no points of {self._place.address} have been handed out; ask first")
        with self._ledger() as ledger:
            for entry in entries_for(ledger, self._inputs, runs, values, points):
                ledger.add(entry)
            ledger.decide()
            ledger.fold()
            return self._status(ledger)

    def _header(self) -> Header | None:
        return opening.matching_header(self._place, self._inputs, self._design)

    def _tally(self) -> Tally | None:
        header = self._header()
        return None if header is None else Tally(self._place, header)

    def _ledger(self) -> Any:
        return opening.ledger_of(self._place, self._inputs, self._design)

    @property
    def _outputs(self) -> Outputs | None:
        tally = self._tally()
        return None if tally is None else tally.outputs

    def _runs(self) -> Iterator[tuple[Array, Array, Array, list[str]]]:
        """Finished runs in batches: numbers, points, values, and a reason for each, empty if it worked."""
        if (tally := self._tally()) is None:
            return
        reader, total = tally.reader(), tally.header.total
        finished = np.setdiff1d(np.arange(total), tally.missing(total))
        step = most_rows(len(self._inputs) + (tally.outputs.width if tally.outputs else 0))
        for start in range(0, total, step):
            stop = min(start + step, total)
            if len(runs := finished[slice(*np.searchsorted(finished, [start, stop]))]):
                reasons = [tally.reasons.get(run, "") for run in runs.tolist()]
                yield runs, reader.points(runs), tally.values(start, stop)[runs - start], reasons

    def _stop(self, tally: Tally | None) -> int:
        """How many runs the campaign has now."""
        stored, design = tally.header.total if tally else 0, self._design
        if isinstance(design, Grid):
            return stored or self._plan.runs
        if design.tolerance is None:
            return design.runs
        return min(stored, design.runs) or design.rounds(self._inputs.bases)[0]

    def _status(self, tally: Tally | None) -> Status:
        total = self._stop(tally)
        done, failures = (int(tally.done[:total].sum()), tally.failures(total)) if tally else (0, ())
        return Status(total, done, len(failures), total - done - len(failures), failures)

    @contextmanager
    def _prepared(self, model: Any, vectorized: bool, timeout: float | None) -> Iterator[Model]:
        model = as_model(model, vectorized=vectorized, timeout=timeout)
        if self._header() is None:
            opening.require_room(self._place, self._plan.disk)
        setting = opening.setting_of(self._place, self._inputs)
        ready = model.prepare(setting)
        try:
            yield ready
        finally:
            ready.stop()
            with suppress(OSError):
                setting.folder.rmdir()  # only if no run folder was kept

    def _rounds(self, ledger: Ledger, force: Workforce) -> Iterator[int]:
        """The run counts to reach in turn, each with its points stored. The caller makes the runs."""
        design, stop = self._design, self._stop(ledger)
        opening.extend(ledger, self._inputs, design, stop)
        yield stop
        if isinstance(design, Scatter) and design.tolerance is not None:
            for later in design.rounds(self._inputs.bases):
                if later > stop:
                    if np.max(self._recover(ledger, force).error) <= design.tolerance:
                        return
                    opening.extend(ledger, self._inputs, design, later)
                    yield later

    def _sample(
        self, ledger: Ledger, model: Model, force: Workforce, retry: bool, accept: bool, progress: bool
    ) -> None:
        mixes = self._remembers_model and reconcile(ledger, model, accept, retry)
        # Failures without a single value say more about the model than about their points.
        retry = retry or not ledger.done.any()
        for stop in self._rounds(ledger, force):
            if len(runs := _open_runs(ledger, stop, retry)):
                ledger.amend(mixed=ledger.header.mixed or mixes, model_name=str(model))
                with _bar(progress, stop, stop - len(runs)) as bar:
                    make_runs(ledger, model, runs, force, bar.update)
            retry = False

    def _recover(self, ledger: Ledger, force: Workforce) -> Expansion:
        if ledger.header.has_result:
            with suppress(StoreError):
                stored = read_result(self._place, RESULT)
                if stored._record.made["version"] == __version__:
                    return as_expansion(stored, self._inputs)
        design = self._design
        found = from_store(ledger, self._inputs, design, self._stop(ledger), force)
        tolerance, error = design.tolerance if isinstance(design, Scatter) else None, np.max(found.error)
        if tolerance is not None and error > tolerance:
            note = f"the error ({error:.2g}) is still above tolerance ({tolerance:g}); raise runs"
            found = replace(found, _record=replace(found._record, notes=(*found.warnings, note)))
        if (self._place.lasting or tolerance is not None) and self._place.is_writable():
            ledger.amend(has_result=False)
            write_result(found, self._place, RESULT)
            ledger.amend(has_result=True)
        return found


def _open_runs(tally: Tally, stop: int, retry_failed: bool) -> Array:
    missing = tally.missing(stop)
    return np.concatenate([missing, tally.failed(stop)]) if retry_failed else missing


def _bar(shown: bool, total: int, done: int) -> Any:
    from tqdm import tqdm

    pause = 0.1 if shown and sys.stderr.isatty() else 30  # a log file gets few lines
    return tqdm(total=total, initial=done, unit="run", disable=not shown, mininterval=pause, smoothing=0.05)


def _announced(found: Expansion) -> Expansion:
    for note in found.warnings:
        warn(note)
    return found

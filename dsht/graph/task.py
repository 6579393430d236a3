"""The sampling task: on a worker, it makes some runs and stores their values."""

import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from dsht.basis import Array
from dsht.errors import ClusterError, ModelError
from dsht.graph.blas import load_blas
from dsht.models import Model, RunFailed, Unavailable
from dsht.models.reasons import describe
from dsht.store import Entry, JournalFile, PointReader, Storage, UnreachableStoreError, locate
from dsht.store.groups import is_there
from dsht.store.journal import joined
from dsht.surrogate import Outputs

T = TypeVar("T")

TASK_TIME_LIMIT = 2.0  # seconds after which a task hands its other runs back, by default; by judgement
MOST_SENT = 2**20  # bytes of values that a task returns, beside storing them; by judgement


class TaskContext:
    """What all tasks of a sampling or a recovery need. It reaches each worker once."""

    def __init__(self, shared: Any = None) -> None:
        self.shared = shared

    def setup(self, threads: int) -> None:
        """Called on each worker before its first task."""
        load_blas()

    def teardown(self) -> None:
        """Called on each worker at the end, while tasks may still be running."""


class SamplingContext(TaskContext):
    """Without `reads_points`, tasks carry their points, and workers need neither inputs nor design."""

    def __init__(self, reader: PointReader, model: Model, reads_points: bool = True) -> None:
        super().__init__()
        self.reader, self._model = reader if reads_points else None, model
        self.storage = reader.storage.fail_fast() if reader.storage.is_persistent else locate(None)
        # Copied now, so that a task that outlives its campaign is not taken for one of a later model.
        self._id, self.stamp, self.version = reader.header.id, reader.header.stamp, reader.header.current

    def setup(self, threads: int) -> None:
        self._model.resume()
        # One-core runs are not counted: a model that waits for Dask tasks of its own gives up its thread.
        is_counted = self._model.cores > 1 or self._model.gpus
        self.slots = threading.Semaphore(self._model.at_once(threads) if is_counted else sys.maxsize)
        self.ended = threading.Event()
        self._isolated: Model | None = None
        self._lock, self._sees_store = threading.Lock(), not self.storage.is_persistent
        self._outage, self._next_try = "", 0.0
        with suppress(UnreachableStoreError, ClusterError):  # each task then finds out for itself
            self.with_store(lambda: None)

    def with_store(self, action: Callable[..., T], *arguments: Any) -> T:
        """In an outage, one task now and then tries the store, and the others fail without waiting."""
        with self._lock:
            if self._outage:
                if time.monotonic() < self._next_try:
                    raise UnreachableStoreError(self._outage)
                self._next_try = time.monotonic() + 2 * self.storage.timeout
        try:
            self._sees_store = self._sees_store or is_there(self.storage, self._id)
            if not self._sees_store:
                raise ClusterError(
                    f"a worker cannot see the store at {self.storage.address}; put it on a file system "
                    "that all workers share, or use a URL such as s3://bucket/name.zarr"
                )
            answer = action(*arguments)
        except UnreachableStoreError as error:
            self._outage, self._next_try = str(error), time.monotonic() + 2 * self.storage.timeout
            raise
        self._outage = ""
        return answer

    def teardown(self) -> None:
        self.ended.set()
        self._model.stop()
        if self._isolated is not None:
            self._isolated.stop()

    def model(self, isolated: bool) -> Model:
        with self._lock:
            if isolated and self._isolated is None:
                self._isolated = self._model.isolated()
            return self._isolated or self._model


class Assignment(NamedTuple):
    runs: Array
    journal_file: str
    isolated: bool = False  # the model is to run in child processes
    time_limit: float = TASK_TIME_LIMIT
    is_trial: bool = False  # the model may be broken, so a first run that fails ends the task
    points: Array | None = None  # or else the task reads them from the store


@dataclass
class Outcome:
    """What a task did. With `error`, the campaign cannot go on."""

    entries: list[Entry] = field(default_factory=list)
    error: BaseException | None = None
    given: list[Outputs] = field(default_factory=list)  # the outputs of the calls that succeeded
    unstored: list[Entry] = field(default_factory=list)  # those of the entries that are not in the journal
    outage: str = ""  # why the store could not be reached
    # For each run that gave only fields with gaps or meshes, which count if other runs share those.
    doubtful: list[tuple[Outputs, int]] = field(default_factory=list)
    in_journal: int = 0  # bytes of values that the driver is to read there, and that the entries lack

    @classmethod
    def of(cls, entries: list[Entry]) -> "Outcome":
        outcome = cls(entries)
        for entry in (entry for entry in entries if not entry.reason):
            outcome.note(entry)
        return outcome

    def note(self, entry: Entry) -> None:
        """Count what a call gave that succeeded."""
        if entry.outputs is None or entry.values is None or entry.outputs in self.given[-1:]:
            return
        outputs, finite = entry.outputs.with_meshes(lambda digest: None), np.isfinite(entry.values)
        plain = (outputs.columns(one.name) for one in outputs if not (one.derivative or one.mesh_id))
        if any(finite[:, columns].all(axis=1).any() for columns in plain):
            self.given.append(outputs)
        elif not entry.reason:
            self.doubtful += [(outputs, zlib.crc32(row)) for row in np.ascontiguousarray(finite)]

    def lightened(self, storage: Storage) -> "Outcome":
        """Without what the store has already: meshes, and values if they are many."""
        if not storage.is_persistent or self.unstored:
            return self
        size = sum(entry.nbytes for entry in self.entries)
        if size > MOST_SENT:
            self.entries, self.in_journal = [replace(entry, values=None) for entry in self.entries], size
        bare = (e.outputs and e.outputs.with_meshes(lambda digest: None) for e in self.entries)
        self.entries = [
            e if one is e.outputs else replace(e, outputs=one)
            for e, one in zip(self.entries, bare, strict=True)
        ]
        return self

    def unmade(self, runs: Array) -> Array:
        """Those of `runs` that the task did not make."""
        made = {run for entry in self.entries for run in entry.runs.tolist()}
        return runs[:0] if len(made) == len(runs) else runs[~np.isin(runs, list(made))]


def sample(get_context: Callable[[], TaskContext], assignment: Assignment) -> Outcome:
    """Make some of the runs, and store each as it ends. Safe to repeat.

    If the store is away, the runs are made all the same, and the driver gets them as `unstored`.
    """
    context = cast(SamplingContext, get_context())
    file, outcome = JournalFile(context.storage, assignment.journal_file, context.stamp), Outcome()
    with suppress(UnreachableStoreError):
        outcome = Outcome.of(context.with_store(file.earlier))
    # If no cores are free here in time, the runs go back, since another worker's may be.
    if outcome.entries or not context.slots.acquire(timeout=TASK_TIME_LIMIT):
        return outcome.lightened(context.storage)

    def store(action: Callable[..., None], *arguments: Any) -> None:
        try:
            if not outcome.outage:
                context.with_store(action, *arguments)
        except UnreachableStoreError as error:
            outcome.outage = str(error)

    try:
        try:
            for entry in _entries(context, assignment, outcome):
                outcome.entries.append(entry)
                store(file.append, entry)
                if assignment.is_trial and not outcome.given:
                    break
        finally:
            if file.stored < len(outcome.entries):
                store(file.flush)
    except UnreachableStoreError as error:  # the points could not be read
        outcome.outage = str(error)
    except Unavailable as error:
        outcome.error = ModelError(f"the campaign stopped, and every finished run is kept: {error}")
    except (KeyboardInterrupt, ValueError, ClusterError) as error:
        outcome.error = error
    finally:
        context.slots.release()
    outcome.entries, outcome.unstored = joined(outcome.entries), joined(outcome.entries[file.stored :])
    return outcome.lightened(context.storage)


def _entries(context: SamplingContext, assignment: Assignment, outcome: Outcome) -> Iterator[Entry]:
    runs, model, points = assignment.runs, context.model(assignment.isolated), assignment.points
    points = cast(PointReader, context.reader).points(runs) if points is None else points
    deadline = time.monotonic() + assignment.time_limit
    # A stack: a batch that fails is halved until the runs at fault are alone.
    parts = [slice(0, len(runs))] if model.vectorized else [slice(k, k + 1) for k in range(len(runs))][::-1]
    begun = False
    while parts and not context.ended.is_set() and not (begun and time.monotonic() > deadline):
        part, start, reason = parts.pop(), time.monotonic(), ""
        count = part.stop - part.start
        try:
            returned = model(points[part] if model.vectorized else points[part.start], int(runs[part.start]))
        except Unavailable:
            raise
        except Exception as error:
            if context.ended.is_set():  # the stop itself may be the cause
                return
            if count > 1:
                middle = part.start + count // 2
                parts += [slice(middle, part.stop), slice(part.start, middle)]
                continue
            returned, reason = (
                (error.outputs, str(error)) if isinstance(error, RunFailed) else (None, describe(error))
            )
            reason = reason or "no reason was given"
        seconds = time.monotonic() - start
        for entry in entries_of(runs[part], returned, reason, model.vectorized, seconds, context.version):
            if not reason:
                outcome.note(entry)
            yield entry
        begun = True


def entries_of(
    runs: Array, returned: Any, reason: str, vectorized: bool, seconds: float, model: int
) -> list[Entry]:
    """The entries for what a model returned; or, with a `reason`, for what it got before it failed."""
    try:
        outputs, values = Outputs.gather(returned, len(runs) if vectorized else None)
    except Exception as error:  # a model may return any object
        return [Entry.failure(runs, reason or str(error), seconds, model)]
    return Entry.of(runs, outputs, values, seconds, reason, model)

"""The driver's side of sampling: it hands out runs in batches, and takes in what tasks return.

Runs are handed out as tasks start. So batches can follow the model's measured cost, and a model that only
fails is stopped early.
"""

import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from dsht.basis import Array
from dsht.errors import ClusterError, ModelError, Reminder, StoreError, tell
from dsht.graph.task import TASK_TIME_LIMIT, Assignment, Outcome
from dsht.models import Model
from dsht.store import JournalFile, StoreWriter, UnreachableStoreError, UnwritableStoreError
from dsht.store.arrays import most_rows
from dsht.store.journal import joined
from dsht.store.state import SAME_MESH, conflict
from dsht.store.table import FINISHED
from dsht.surrogate import Outputs

Advance: TypeAlias = Callable[[int], Any]  # is told how many more runs have ended

# On a large cluster, batches grow until there are only this many tasks a second. The scheduler and the driver
# then need about a tenth of one core, as measured by workflows/benchmarks/throughput.py.
TASK_RATE = 100
# The model time that a task aims at: at least 100 times a cluster's overhead for a task.
TASK_SECONDS, VECTORIZED_TASK_SECONDS = 0.5, 5.0
# The rest are by judgement.
_GUESSED_COST = 2.0  # seconds a run, until one has ended; so only 400 slots or more begin with batches
_COST_MEMORY = 16  # earlier runs in the mean cost, so that one quick run does not put slow ones in a batch
_LEAST_SHARED_SECONDS = 0.02  # less remaining work than this goes into one task
_BATCH_GROWTH = 64  # the most that a batch may be, in multiples of the largest so far
MOST_BATCH = 8192  # runs in one task
MOST_TASKS = 2**14  # in one graph
FLUSH_PAUSE, _LONGEST_FLUSH_PAUSE = 3.0, 60.0  # seconds between flushes of the journal
MOST_FAILURES = 10  # failures before the first value, at which the model counts as broken
MOST_FAILURES_IF_IT_WORKED = 50  # the same, if the store has values from earlier
MOST_CONFLICTS = 4  # first runs whose outputs do not fit the stored ones; fewer may be bad luck
MOST_LOST_TASKS = 25  # tasks in a row that Dask gave up because their workers died
MOST_BACKLOG = 2**27  # bytes in the journal, beside two runs a slot, before workers wait for the driver
_UNSHARED_GAPS = (
    "each run's field is NaN in other entries. Only entries that no run has are masked; fill the others"
)
_UNSHARED_MESH = f"no two runs have the same mesh, and NaN in the same entries. {SAME_MESH}"


class Dispatcher:
    """Any thread may `take` and `report`. Only the driver's may `begin`, `collect` and `close`."""

    def __init__(
        self, writer: StoreWriter, model: Model, is_remote: bool, admit: Callable[[Outputs], None]
    ) -> None:
        """`admit` gets the first outputs, and raises ValueError if the campaign cannot hold such runs."""
        self._admit, self._doubtful, self._backlog = admit, set[tuple[Outputs, int]](), 0
        self._writer, self._model, self._is_remote, self.cores = writer, model, is_remote, model.cores
        self._lock, self._reported = threading.Lock(), deque[tuple[Assignment, Outcome]]()
        self._token, self._tasks = secrets.token_hex(6), 0
        self._next_flush = time.monotonic() + FLUSH_PAUSE
        self._cost: float | None = None  # the mean seconds of the recent runs
        self._made, self._largest_batch, self._width = 0, 1, 1
        self._isolated, self._lost_tasks = False, 0
        state, faults = writer.state, writer.state.faults()
        done = state.done & (state.models >= 0)
        self._worked_before = bool(done.sum() > done[list(faults)].sum())
        self._known_to_fail = set(faults) if self._worked_before else set()
        # A model that is new to the store has to show that its values go with the stored ones.
        self._outputs_to_match = None if done[state.models == writer.header.current].any() else state.outputs
        self._failures: list[str] = []  # a reason for each failed run before the first value
        self._conflicts: list[str] = []  # reasons why outputs do not fit the stored ones, likewise
        self._outages: Reminder | None = None
        self.works = False  # the model has given a usable value
        self.error: BaseException | None = None

    def begin(self, runs: Array, advance: Advance, sends_points: bool) -> None:
        """Start a round. With `sends_points`, `take_many` gives each task its points."""
        self._waiting, self._advance, self._sends_points = runs, advance, sends_points
        self._has_values = bool(self._writer.state.done.any())

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def has_more(self) -> bool:
        """Early failures only pause the campaign, since slower runs that are under way may yet succeed."""
        limit = MOST_FAILURES_IF_IT_WORKED if self._worked_before else MOST_FAILURES
        is_paused = not self.works and (
            len(self._failures) >= limit or len(self._conflicts) >= MOST_CONFLICTS
        )
        return bool(self.waiting) and not self.error and not is_paused

    @property
    def progress(self) -> tuple[tuple[int, bool], int]:
        """What changes while there is hope, and how many lives a worker gets without that.

        A function that crashes its worker is isolated only after Dask has lost four workers to it.
        """
        return (self._made, self._isolated), 5 if self._model.shares_state and not self._isolated else 3

    def slots(self, threads: Iterable[int]) -> int:
        """How many runs fit at once on workers with these numbers of threads."""
        if not self._is_remote:
            return sum(map(self._model.at_once, threads))
        return sum(max(1, count // self._model.cores) for count in threads)

    def window(self, slots: int) -> int:
        """How many tasks a cluster should have. A backlog hides delays, and makes an adaptive one grow."""
        # There is no backlog while the model may be broken. Nor if it takes several cores or a GPU, since a
        # task that waits for them counts as running, and cannot move to an idle worker.
        if (
            self._model.cores > 1
            or self._model.gpus
            or (not self.works and (self._failures or self._outputs_to_match))
        ):
            return max(slots, 1)
        return max(2 * slots, 16)

    def tasks_needed(self, slots: int) -> int:
        """Tasks for one local graph. It errs high: threads idle at its end, and a spare task costs 0.1 ms."""
        if self._cost is None:
            return min(self.waiting, slots * (2 if self._model.vectorized else 32))
        return min(self.waiting, MOST_TASKS, 2 * (self.waiting // self._size(slots) + slots))

    def take(self, slots: int) -> Assignment | None:
        with self._lock:
            if not self.has_more or self._backlog > MOST_BACKLOG + 2 * slots * 8 * self._width:
                return None
            size, self._tasks = self._size(max(slots, 1)), self._tasks + 1
            runs, self._waiting = self._waiting[:size], self._waiting[size:]
            name = f"{FINISHED}{self._token}-{self._tasks}"
            time_limit = max(TASK_TIME_LIMIT, 2 * self._task_seconds(slots))
            return Assignment(
                runs, name, self._isolated, time_limit, not (self.works or self._model.vectorized)
            )

    def take_many(self, slots: int, count: int) -> list[Assignment]:
        """Up to `count` assignments, for a cluster."""
        taken = list[Assignment]()
        while len(taken) < count and (assignment := self.take(slots)):
            taken.append(assignment)
        if not (taken and self._sends_points):
            return taken
        points = self._writer.points(np.concatenate([assignment.runs for assignment in taken]))
        parts = np.split(points, np.cumsum([len(assignment.runs) for assignment in taken[:-1]], dtype=int))
        return [assignment._replace(points=part) for assignment, part in zip(taken, parts, strict=True)]

    def report(self, assignment: Assignment, outcome: Outcome) -> None:
        if outcome.unstored:
            self._writer.spool.keep(assignment.journal_file, outcome.unstored, self._writer.header.stamp)
        with self._lock:
            self._reported.append((assignment, outcome))
            self._backlog += outcome.in_journal
            if outcome.outage:
                self._sends_points, self._outages = True, self._outages or Reminder(0)
                if self._outages.due():
                    tell(f"{outcome.outage}. Finished runs wait with the driver until it can store them.")
            if not self.works:
                self._assess(outcome)
            if made := sum(len(entry.runs) for entry in outcome.entries):
                seconds = sum(float(entry.seconds.sum()) for entry in outcome.entries)
                earlier, self._made = min(self._made, _COST_MEMORY), self._made + made
                self._cost = (seconds + earlier * (self._cost or 0)) / (made + earlier)
                self._advance(made)
                self._largest_batch, self._lost_tasks = max(self._largest_batch, made), 0
                widths = [entry.outputs.width for entry in outcome.entries if entry.outputs]
                self._width = max([self._width, *widths])
            if len(left := outcome.unmade(assignment.runs)):
                self._waiting = np.concatenate([left, self._waiting])
        self.fail(outcome.error)

    def fail(self, error: BaseException | None) -> None:
        """Hand out no more runs. Those under way may end, and are kept."""
        if error and (isinstance(error, KeyboardInterrupt) or not self.error):
            self.error = error

    def report_lost(self, assignment: Assignment, under_way: int) -> None:
        """Dask gave up a task whose workers died. From now on the model runs in child processes."""
        self._isolated, self._lost_tasks = True, self._lost_tasks + 1
        file = JournalFile(
            self._writer.storage.fail_fast(), assignment.journal_file, self._writer.header.stamp
        )
        outcome = Outcome()
        with suppress(StoreError):
            outcome = Outcome.of(file.earlier())
        if self._lost_tasks > MOST_LOST_TASKS + under_way:
            outcome.error = ClusterError(
                "workers keep dying before they finish a run: they may need more memory, or their jobs a "
                "longer walltime. Every finished run is stored"
            )
        self.report(assignment, outcome)

    def collect(self) -> None:
        """Record what has been reported, and now and then flush it."""
        self._record()
        if isinstance(self.error, KeyboardInterrupt):
            raise KeyboardInterrupt
        if (began := time.monotonic()) > self._next_flush:
            try:
                self._writer.flush()
            except (UnwritableStoreError, UnreachableStoreError) as error:
                self.fail(error)
            # On threads, a flush takes time from the runs. On a cluster, a late one only delays the end.
            pause = min((2 if self._is_remote else 10) * (time.monotonic() - began), _LONGEST_FLUSH_PAUSE)
            self._next_flush = time.monotonic() + max(FLUSH_PAUSE, pause)

    def close(self) -> None:
        """Hand out no more, and record what has been reported."""
        with self._lock:
            self._unmade, self._waiting = self.waiting, self._waiting[:0]
        self._record()

    def raise_if_stopped(self) -> None:
        if self.error:
            raise self.error
        if self._conflicts and not self.works and self._unmade:
            raise ModelError(
                f"the model's values do not go with the stored ones, so the campaign stopped: "
                f"{self._conflicts[0]}. Every value is kept. Correct the model, or use a new store"
            )
        if self._failures and not self.works and (self._unmade or not self._has_values):
            count, stored = len(self._failures), len(self._writer.state.faults())
            total = f" ({stored} have failed in all)" if stored > count else ""
            raise ModelError(
                f"the first {count} runs all failed, so the campaign stopped{total}. "
                f"The model's error: {Counter(self._failures).most_common(1)[0][0]}"
            )

    def _assess(self, outcome: Outcome) -> None:
        """Count the evidence on whether the model works."""
        given = list(outcome.given)
        for outputs, gaps in outcome.doubtful:
            if (outputs, gaps) in self._doubtful:
                given.append(outputs)
            else:
                self._doubtful.add((outputs, gaps))
                self._failures.append(
                    _UNSHARED_MESH if any(one.mesh_id for one in outputs) else _UNSHARED_GAPS
                )
        for outputs in dict.fromkeys(given):
            if why := self._outputs_to_match and conflict(
                self._writer.named(outputs), self._outputs_to_match
            ):
                self._conflicts += [why] * sum(len(e.runs) for e in outcome.entries if e.outputs == outputs)
            elif not self.works:
                self.works = True
                try:
                    self._admit(outputs)
                except ValueError as error:
                    self.fail(error)
        for entry in outcome.entries:
            count = sum(run not in self._known_to_fail for run in entry.runs.tolist()) if entry.reason else 0
            self._failures += [entry.reason] * count

    def _record(self) -> None:
        reported = [self._reported.popleft() for _ in range(len(self._reported))]
        sent = [pair for pair in reported if not pair[1].in_journal]
        for entry in joined(entry for _, outcome in sent for entry in outcome.entries):
            self._writer.record(entry)
        self._writer.journal_files += [assignment.journal_file for assignment, _ in sent]
        for assignment, outcome in (pair for pair in reported if pair[1].in_journal):
            try:
                self._writer.absorb(assignment.journal_file)
            except (UnwritableStoreError, UnreachableStoreError) as error:  # the others stay in the journal
                return self.fail(error)
            with self._lock:
                self._backlog -= outcome.in_journal
            if not self._writer.finished[np.concatenate([entry.runs for entry in outcome.entries])].all():
                self.fail(StoreError(f"a worker's runs did not arrive in {self._writer.storage.address}"))

    def _task_seconds(self, slots: int) -> float:
        return max(TASK_SECONDS, slots / TASK_RATE) if self._is_remote else TASK_SECONDS

    def _size(self, slots: int) -> int:
        """Runs for the next task. Towards the end they are fewer, so that all slots finish together."""
        inputs, seconds = len(self._writer.reader.bases), self._task_seconds(slots)
        least = MOST_FAILURES + 1 if self._model.vectorized else 1
        share = -(-self.waiting // (slots if self._model.vectorized else 2 * slots))
        if self._cost is None or not self.works:
            if self._model.vectorized:
                # Never as many runs as inputs: a function of one point would then seem to be vectorized.
                return least + 1 if inputs == least else least
            return (
                1
                if self._failures or self._outputs_to_match
                else max(1, min(share, int(seconds / _GUESSED_COST)))
            )
        if self._cost * self.waiting < _LEAST_SHARED_SECONDS:
            share = self.waiting
        if self._model.vectorized:  # its time may be all overhead, which smaller batches would pay more often
            seconds = max(seconds, VECTORIZED_TASK_SECONDS)
        most = min(MOST_BATCH, most_rows(inputs + 2 * self._width), _BATCH_GROWTH * self._largest_batch)
        return max(least, min(share, int(seconds / max(self._cost, 1e-9)), most))

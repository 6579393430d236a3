"""The driver's side of sampling: it keeps the workers fed, and takes in what they return.

Tasks are released a few at a time. So the driver's memory does not grow with the campaign, batches can
follow the model's measured cost, and a model that only fails is stopped early.
"""

import queue
import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import ClusterError, ModelError
from dsht.graph.batch import Outcome, Sampling, sample, unmade
from dsht.graph.crew import Crew, Workforce
from dsht.models import Model
from dsht.store import Ledger, Page
from dsht.store.arrays import most_rows

TASK_SECONDS, VECTOR_SECONDS = 0.5, 5.0
MOST_BATCH = 8192
FOLD_PAUSE = 3.0  # seconds
PATIENCE = 10  # failures before the first value, after which the model counts as broken
PATIENCE_IF_IT_WORKED = 50  # the same, if the store has values from earlier
MOST_LOSSES = 25  # tasks in a row that Dask gave up because their workers died


def make_runs(
    ledger: Ledger, model: Model, runs: Array, force: Workforce, advance: Callable[[int], Any]
) -> None:
    """Make and store these runs. `advance` is told how many more have ended."""
    job = Sampling(ledger.reader(), model)
    sampler = _Sampler(ledger, model, runs, advance)
    try:
        with force.hired(job) as crew:
            try:
                sampler.drive(crew)
            finally:
                sampler.call_off()
    except BaseException:
        with suppress(Exception):  # the journal keeps whatever cannot be folded now
            sampler.finish()
        raise
    sampler.finish()


class _Sampler:
    def __init__(self, ledger: Ledger, model: Model, runs: Array, advance: Callable[[int], Any]) -> None:
        self._ledger, self._model, self._advance = ledger, model, advance
        self._waiting = runs
        self._flying: dict[Any, tuple[Array, str]] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._token, self._tasks = secrets.token_hex(6), 0
        self._cost: float | None = None  # seconds a run, of late
        self._batch = 1
        self._isolated, self._losses = False, 0
        self._done_before = int(ledger.done.sum())
        self._known_to_fail = set(ledger.reasons) if self._done_before else set()
        self._failures: list[int] = []  # before the first value
        self._works = False
        self._error: BaseException | None = None

    def drive(self, crew: Crew) -> None:
        looked, next_fold, seats = -np.inf, time.monotonic() + FOLD_PAUSE, 0
        while self._flying or self._may_release():
            if time.monotonic() > looked + 1:
                crew.check()
                seats = sum(max(1, threads // self._model.cores) for threads in crew.threads())
                looked = time.monotonic()
            self._release(crew, seats)
            with suppress(queue.Empty):
                self._take(crew, self._landed.get(timeout=1))
            if time.monotonic() > next_fold:
                began = time.monotonic()
                self._ledger.fold()
                next_fold = time.monotonic() + max(FOLD_PAUSE, 10 * (time.monotonic() - began))
        if self._error:
            raise self._error
        if self._failures and not self._works and (len(self._waiting) or not self._done_before):
            reason = Counter(self._ledger.reasons[run] for run in self._failures).most_common(1)[0][0]
            raise ModelError(
                f"the first {len(self._failures)} runs all failed, so the campaign stopped. "
                f"The model's error: {reason}"
            )

    def _may_release(self) -> bool:
        """Failures end sooner than runs that work, so they only pause the campaign until those land."""
        patience = PATIENCE_IF_IT_WORKED if self._done_before else PATIENCE
        return (
            bool(len(self._waiting)) and not self._error and (self._works or len(self._failures) < patience)
        )

    def _release(self, crew: Crew, seats: int) -> None:
        # A backlog hides the driver's delays, and makes an adaptive cluster grow.
        window = 2 * seats if crew.is_local else max(2 * seats, 16)
        # None while the model may be broken; or if it takes several cores, since a task that waits for
        # them counts as running, and cannot move to an idle worker.
        if self._model.cores > 1 or (not self._works and (self._failures or crew.is_local)):
            window = max(seats, 1)
        while len(self._flying) < window and self._may_release():
            size = self._size(max(seats, 1))
            runs, self._waiting = self._waiting[:size], self._waiting[size:]
            self._tasks += 1
            page = f"runs-{self._token}-{self._tasks}"
            future = crew.submit(sample, runs, page, self._isolated)
            self._flying[future] = runs, page
            future.add_done_callback(self._landed.put)

    def _size(self, seats: int) -> int:
        inputs, outputs = len(self._ledger.header.inputs["names"]), self._ledger.outputs
        if self._cost is None or not self._works:
            # Never as many runs as inputs: a function of one point would then seem to be vectorized.
            return PATIENCE + 1 + (inputs == PATIENCE + 1) if self._model.vectorized else 1
        share = -(-len(self._waiting) // (seats if self._model.vectorized else 2 * seats))
        if self._cost * len(self._waiting) < 0.02:  # not worth sharing out
            share = len(self._waiting)
        # A vectorized model's time may be all overhead, which smaller batches would only pay more often.
        seconds, least = (VECTOR_SECONDS, PATIENCE + 1) if self._model.vectorized else (TASK_SECONDS, 1)
        most = min(MOST_BATCH, most_rows(inputs + 2 * (outputs.width if outputs else 1)), 64 * self._batch)
        return max(least, min(share, int(seconds / max(self._cost, 1e-9)), most))

    def _take(self, crew: Crew, future: Any) -> None:
        if future not in self._flying:
            return
        runs, page = self._flying[future]
        try:
            outcome = crew.fetch(future)
        except Exception as error:
            if not crew.is_lost(error):
                raise
            outcome = self._after_loss(page)
        if outcome is None:
            future.add_done_callback(self._landed.put)
            return
        del self._flying[future]
        self._count(outcome, page)
        if len(left := unmade(runs, outcome.entries)):
            self._waiting = np.concatenate([left, self._waiting])
        if isinstance(outcome.error, KeyboardInterrupt):
            raise KeyboardInterrupt
        self._error = self._error or outcome.error
        if self._error and crew.is_local:  # runs under way may end; the others must not begin
            self._flying = {future: task for future, task in self._flying.items() if not future.cancel()}

    def _after_loss(self, page: str) -> Outcome:
        """Either the model crashes its worker, or the cluster is restless. A child process tells which."""
        self._isolated, self._losses = True, self._losses + 1
        outcome = Outcome(Page(self._ledger.place, page, self._ledger.header.epoch).earlier())
        if self._losses > MOST_LOSSES + len(self._flying):
            outcome.error = ClusterError(
                "workers keep dying before they finish a run: they may need more memory, or their jobs more "
                "time. Every finished run is stored"
            )
        return outcome

    def _count(self, outcome: Outcome, page: str) -> None:
        for entry in outcome.entries:
            self._ledger.add(entry)
            if self._ledger.undecided or self._ledger.done[entry.runs].any():
                self._works = True
            elif not self._works:
                self._failures += [run for run in entry.runs.tolist() if run not in self._known_to_fail]
        self._ledger.pages.append(page)
        if made := sum(len(entry.runs) for entry in outcome.entries):
            self._cost = sum(entry.seconds for entry in outcome.entries) / made
            self._batch, self._losses = max(self._batch, made), 0
            self._advance(made)

    def call_off(self) -> None:
        """Keep what has landed, and cancel the rest."""
        for future, (_, page) in self._flying.items():
            with suppress(Exception):
                if future.done():
                    self._count(future.result(timeout=1), page)
                else:
                    future.cancel()
        self._flying = {}

    def finish(self) -> None:
        self._ledger.decide()
        self._ledger.fold()

"""Keeping a number of batch jobs alive.

dask-jobqueue's own clusters do not notice a refused job, nor one that ends before its worker arrives.
"""

import math
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dsht.clusters.queues import BatchQueue
from dsht.errors import ClusterError, tell

# These numbers are by judgement.
_POLL_PAUSE = 0.5  # seconds between checks of Dask's scheduler, which cost nothing
_LISTING_PAUSES = (1.0, 60.0)  # least and most seconds between questions to the batch system
_RECONNECT_WAIT = 60.0  # seconds for a worker to come back, before its job is replaced whatever its state
_RESUBMIT_PAUSES = (0, 1, 3, 10, 30, 60, 120, 300)  # seconds, by how many jobs in a row brought no worker
_TRIES = 3  # before giving up, if no worker ever came; otherwise there is one for each of the pauses


@dataclass
class _Slot:
    """The place of one worker, filled by one job after another."""

    number: str = ""  # of its job, if it has one
    name: str = ""  # of that job's worker
    missed: int = 0  # listings in a row without the job
    failures: int = 0  # jobs in a row that were refused, or brought no worker
    due: float = 0  # when to submit the next


class Jobs:
    """Keeps `count` jobs, whose workers get these `arguments` and join the `scheduler` in this process."""

    def __init__(self, queue: BatchQueue, count: int, scheduler: Any, arguments: Sequence[str]) -> None:
        self._queue, self._address, self._arguments = queue, scheduler.address, arguments
        self._slots = [_Slot() for _ in range(count)]
        self._departures = _track_departures(scheduler)
        self._last_problem = ""
        self._fault: Exception | None = None
        self._changed = self._listed = time.monotonic()
        self._closing, self._started = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._maintain, name="dsht jobs", daemon=True)

    def start(self) -> None:
        """Returns once the first job is in the queue, and raises ClusterError if that is refused."""
        self._thread.start()
        self._started.wait()
        self.check()

    def check(self) -> None:
        """Raise ClusterError if no worker can be expected any more."""
        if self._fault is not None:
            raise self._fault

    def close(self) -> None:
        self._closing.set()
        try:
            if self._thread.is_alive():
                self._thread.join()
        finally:
            self._queue.cancel([slot.number for slot in self._slots if slot.number])

    def _maintain(self) -> None:
        try:
            self._submit(self._slots[0])
            self._started.set()
            while not self._closing.is_set():
                self._submit_due()
                self._closing.wait(_POLL_PAUSE)
                self._retire_ended()
                self._raise_if_all_failed()
        except Exception as error:
            self._fault = error
        finally:
            self._started.set()

    def _submit(self, slot: _Slot) -> None:
        slot.name, slot.missed = f"dsht-{secrets.token_hex(4)}", 0
        slot.number = self._queue.submit(self._address, slot.name, self._arguments)
        self._changed = time.monotonic()

    def _submit_due(self) -> None:
        empty = [slot for slot in self._slots if not slot.number and slot.due <= time.monotonic()]
        for k, slot in enumerate(empty):
            if self._closing.is_set():
                return
            try:
                self._submit(slot)
            except ClusterError as error:  # perhaps a limit on jobs, so the others are not tried now
                if str(error) != self._last_problem:
                    tell(f"{error}. It will be tried again.")
                for other in empty[k:]:
                    self._failed(other, str(error))
                return

    def _is_connected(self, slot: _Slot) -> bool:
        return self._departures.get(slot.name) == math.inf

    def _retire_ended(self) -> None:
        """Empty the slots whose jobs are over."""
        now = time.monotonic()
        absent = [slot for slot in self._slots if slot.number and not self._is_connected(slot)]
        if not absent:
            return
        latest = max(self._changed, *(self._departures.get(slot.name, 0) for slot in absent))
        if now - self._listed >= min(max((now - latest) / 4, _LISTING_PAUSES[0]), _LISTING_PAUSES[1]):
            alive, self._listed = self._queue.alive(), now
            for slot in absent:
                slot.missed = 0 if alive is None or slot.number in alive else slot.missed + 1
        for slot in absent:
            left = self._departures.get(slot.name)
            if left != math.inf and (slot.missed >= 2 or (left is not None and now - left > _RECONNECT_WAIT)):
                self._retire(slot, arrived=left is not None)

    def _retire(self, slot: _Slot, *, arrived: bool) -> None:
        self._queue.cancel([slot.number])
        number, slot.number = slot.number, ""
        if arrived:
            slot.failures = 0
            tell(f"Job {number} has ended; another takes its place.")
            return
        log = self._queue.log_tail(number)
        problem = f"job {number} ended before its worker arrived" + (f" (its log ends: {log})" if log else "")
        if not self._last_problem:
            tell(f"J{problem[1:]}; another takes its place.")
        self._failed(slot, problem)

    def _failed(self, slot: _Slot, problem: str) -> None:
        self._last_problem, slot.failures = problem, slot.failures + 1
        slot.due = time.monotonic() + _RESUBMIT_PAUSES[min(slot.failures, len(_RESUBMIT_PAUSES) - 1)]

    def _raise_if_all_failed(self) -> None:
        tries = len(_RESUBMIT_PAUSES) if self._departures else _TRIES
        if all(slot.failures >= tries and not self._is_connected(slot) for slot in self._slots):
            hint = (
                f" The scheduler is at {self._address}; for other machines, set interface in [cluster]."
                if "://127." in self._address and not self._departures
                else ""
            )
            raise ClusterError(
                f"no worker arrived in {tries} tries: {self._last_problem}. "
                f"The job logs and the job script are in {self._queue.logs}.{hint}"
            )


def _track_departures(scheduler: Any) -> dict[str, float]:
    """When each worker that ever arrived has left, by name; infinity while it is there. Kept up to date."""
    from distributed import SchedulerPlugin

    names: dict[str, str] = {}
    left: dict[str, float] = {}

    class Departures(SchedulerPlugin):
        def add_worker(self, scheduler: Any, worker: str) -> None:
            names[worker] = scheduler.workers[worker].name
            left[names[worker]] = math.inf

        def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
            if (name := names.pop(worker, None)) and name not in names.values():
                left[name] = time.monotonic()

    scheduler.add_plugin(Departures())
    return left

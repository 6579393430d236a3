"""Keeping a cluster supplied with sampling tasks. Tasks go out, and results come back, many at a time."""

import asyncio
import concurrent.futures
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from typing import Any

from dask.task_spec import Task
from distributed import KilledWorker

from dsht.graph.dispatcher import MOST_TASKS, Dispatcher
from dsht.graph.internals import gathered
from dsht.graph.task import Assignment, TaskContext, sample
from dsht.graph.watch import WorkerWatch

# These numbers are by judgement.
_LEAST_PAUSE, _MOST_PAUSE = 0.002, 0.2  # seconds between polls of the futures; longer while nothing happens
_PAUSE_PER_FUTURE = 1e-4  # seconds for each future, so that a large cluster has large batches
_MOST_SUBMITTED = 256  # tasks in one submission, so that workers begin on the first while the next is made
_LAST_FETCH = 2.0  # seconds to wait for finished results, after an interrupt


class Feeder:
    """Submits tasks from a thread of its own, so workers do not idle while the driver is busy with the store.

    Only a limited number of tasks is submitted at once, so memory does not grow with the campaign.
    """

    def __init__(
        self, client: Any, watch: WorkerWatch, context: Callable[[], TaskContext], dispatcher: Dispatcher
    ) -> None:
        self._client, self._watch, self._context, self._dispatcher = client, watch, context, dispatcher
        self._name, self._numbers = f"sample-{secrets.token_hex(8)}", count()
        self._running: dict[Any, Assignment] = {}  # by future
        self._fetching: dict[concurrent.futures.Future[Any], dict[Any, Assignment]] = {}
        self._placeholders: list[Any] = []
        self.stop = threading.Event()

    def run(self) -> None:
        """Until the dispatcher has no more tasks, or `stop` is set."""
        changed, pause = time.monotonic(), 0.0
        try:
            while not self.stop.wait(pause):
                self._watch.check()
                self._watch.require_progress(*self._dispatcher.progress)
                news, submitted = self._fetch() + self._report(), self._submit()
                if not (self._in_flight or self._dispatcher.has_more):
                    return
                changed = time.monotonic() if news or submitted else changed
                pause = max((time.monotonic() - changed) / 20, _PAUSE_PER_FUTURE * len(self._running))
                pause = 0 if submitted == _MOST_SUBMITTED else min(max(pause, _LEAST_PAUSE), _MOST_PAUSE)
                if self._fetching:
                    concurrent.futures.wait(self._fetching, pause)
                    pause = 0
        finally:
            with suppress(Exception):  # keep the results of tasks that have ended
                self._fetch()
            concurrent.futures.wait(self._fetching, _LAST_FETCH)
            self._report()
            for fetch, tasks in self._fetching.items():
                fetch.cancel()
                self._running |= tasks
            self._release([*self._running, *self._placeholders])

    @property
    def _in_flight(self) -> int:
        return len(self._running) + sum(map(len, self._fetching.values()))

    def _submit(self) -> int:
        dispatcher, threads = self._dispatcher, self._watch.threads
        slots = dispatcher.slots(threads)
        room = dispatcher.window(slots) - self._in_flight
        assignments = dispatcher.take_many(slots, min(room, _MOST_SUBMITTED))
        futures = self._futures([(_sample, self._context, pickle.dumps(one)) for one in assignments])
        self._running.update(zip(futures, assignments, strict=True))
        if dispatcher.cores > 1:
            self._show_demand(sum(threads))
        return len(assignments)

    def _show_demand(self, threads: int) -> None:
        """An adaptive cluster asks for a thread for each task, and runs of several cores have too few tasks.

        So the rest of the demand is shown by tasks that need a resource which no worker has.
        """
        dispatcher = self._dispatcher
        demand = (dispatcher.waiting + self._in_flight) * dispatcher.cores
        cores = min(demand, max(2 * threads, 16), MOST_TASKS)
        wanted = max(cores - self._in_flight, 0) if dispatcher.has_more else 0
        self._release(self._placeholders[wanted:])
        del self._placeholders[wanted:]
        self._placeholders += self._futures([(int,)] * (wanted - len(self._placeholders)), {self._name: 1})

    def _futures(self, calls: list[tuple[Any, ...]], resources: dict[str, int] | None = None) -> list[Any]:
        keys = [(self._name, next(self._numbers)) for _ in calls]
        graph = {key: Task(key, *call) for key, call in zip(keys, calls, strict=True)}
        return self._client.get(graph, keys, sync=False, fifo_timeout=0, resources=resources) if keys else []

    def _release(self, futures: list[Any]) -> None:
        """Runs on the client's event loop. From this thread, each future would wake it and await the GIL."""
        if futures and self._client.status == "running":
            self._client.loop.add_callback(lambda: [future.release() for future in futures])

    def _fetch(self) -> int:
        """Ask for the results of the tasks that have ended. No worker that is cut off is waited for."""
        ended = [future for future in self._running if future.done()]
        if finished := {f: self._running.pop(f) for f in ended if f.status == "finished"}:
            fetch = gathered(self._client, list(finished))
            self._fetching[asyncio.run_coroutine_threadsafe(fetch, self._client.loop.asyncio_loop)] = finished
        for future in ended:
            if future.status in ("error", "cancelled") and future in self._running:
                try:
                    future.result()
                except KilledWorker:
                    self._dispatcher.report_lost(self._running.pop(future), self._in_flight)
        return len(ended)

    def _report(self) -> int:
        """Pass the results that have arrived to the dispatcher, and return how many."""
        reported = 0
        for fetch, tasks in list(self._fetching.items()):
            if not fetch.done() and _any_lost(tasks):
                fetch.cancel()  # a result was lost with its worker, and the others need not wait for it
            if not fetch.done():
                continue
            del self._fetching[fetch]
            if not fetch.cancelled() and not fetch.exception():
                for assignment, outcome in zip(tasks.values(), fetch.result(), strict=True):
                    self._dispatcher.report(assignment, pickle.loads(outcome))
                self._release(list(tasks))
                reported += len(tasks)
            elif fetch.cancelled() or isinstance(fetch.exception(), OSError) or _any_lost(tasks):
                self._running |= tasks  # their states say what has happened, or else they are fetched again
            else:
                self._dispatcher.fail(fetch.exception())
        return reported


def _any_lost(finished: Iterable[Any]) -> bool:
    return any(future.status != "finished" for future in finished)


def _sample(context: Callable[[], TaskContext], assignment: bytes) -> bytes:
    """Dask hashes and sends plain bytes at a fraction of its cost for objects with arrays."""
    return pickle.dumps(sample(context, pickle.loads(assignment)))

"""Where tasks run. A crew is given one job, which its tasks share, and then runs tasks for it."""

import os
import queue
import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.task_spec import Task, TaskRef

from dsht.errors import whole_number
from dsht.grid.steps import Key, Step, Steps, gathered

MAX_THREADS = 4096


class Job:
    """What every task of one stage needs. It reaches each worker once.

    The tasks of a light job are mostly Python, so several threads would only queue for the interpreter.
    """

    shared: Any = None
    is_light = False

    def __init__(self, shared: Any, is_light: bool = False) -> None:
        self.shared, self.is_light = shared, is_light

    def arrive(self, threads: int) -> None:
        """Called on each worker before its first task."""

    def leave(self) -> None:
        """Called on each worker at the end, while tasks may still be running."""


class Handle(ABC):
    """Stands for the job in a task."""

    @abstractmethod
    def job(self) -> Any: ...


class Crew(ABC):
    """Threads of this process, or the workers of a cluster."""

    is_local: bool

    def __init__(self, handle: Handle) -> None:
        self._handle = handle

    @abstractmethod
    def threads(self) -> list[int]:
        """How many each worker has now."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start `function(job, *arguments)`, and return its future."""

    @abstractmethod
    def _get(self, graph: dict[Any, Task], key: Any) -> Any: ...

    def check(self) -> None:  # noqa: B027
        """Called now and then while the driver waits."""

    def fetch(self, future: Any) -> Any:
        """The result of a task that has ended; None if it has been lost since, and is being made again."""
        return future.result()

    def is_lost(self, error: BaseException) -> bool:
        """Whether a task's error says only that its workers died."""
        return False

    def compute(self, steps: Steps, wanted: Key) -> Any:
        """The result of one step of a graph."""
        token = secrets.token_hex(8)  # Dask would answer a key that it has seen with the old result
        keys = {key: (f"{key[0]}-{token}", *key[1:]) for key in steps}
        graph = {
            keys[key]: Task(
                keys[key],
                _perform,
                self._handle,
                step.function,
                step.arguments,
                *(TaskRef(keys[earlier]) for earlier in step.after),
            )
            for key, step in steps.items()
        }
        return self._get(graph, keys[wanted])


def _perform(handle: Handle, function: Callable[..., Any], arguments: tuple[Any, ...], *results: Any) -> Any:
    return function(handle.job().shared, *arguments, *results)


def attend(handle: Handle, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(handle.job(), *arguments)


class _Here(Handle):
    def __init__(self, job: Job) -> None:
        self._job = job

    def job(self) -> Job:
        return self._job


class _Daemons(Executor):
    """Threads that do not hold up the exit of a process that was interrupted in a long run."""

    def __init__(self, count: int) -> None:
        self._max_workers, self._started = count, 0
        self._waiting: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._waiting.put((future, lambda: function(*arguments, **keywords)))
        if self._started < self._max_workers:
            self._started += 1
            threading.Thread(target=self._serve, name="dsht-worker", daemon=True).start()
        return future

    def _serve(self) -> None:
        for future, call in iter(self._waiting.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = False) -> None:
        for _ in range(self._started):
            self._waiting.put(None)


class Threads(Crew):
    is_local = True

    def __init__(self, job: Job, pool: _Daemons) -> None:
        super().__init__(_Here(job))
        self._pool = pool

    def threads(self) -> list[int]:
        return [self._pool._max_workers]

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(attend, self._handle, function, *arguments)

    def _get(self, graph: dict[Any, Task], key: Any) -> Any:
        if self._handle.job().is_light:
            return dask.local.get_sync(graph, key)
        return dask.threaded.get(graph, key, pool=self._pool)


class _OneThreadEach:
    """Keeps BLAS to one thread while any job is here: tasks fill the cores, and answers do not vary."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._limit = self._limit if self._jobs else _thread_pools().limit(limits=1, user_api="blas")
            self._jobs += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._limit.restore_original_limits()


one_thread_each = _OneThreadEach()


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Workforce:
    """What the user gave to work with: a Dask client, or a number of local threads."""

    def __init__(self, client: Any = None, workers: int | None = None) -> None:
        if client is not None and not hasattr(client, "register_plugin"):
            raise TypeError(f"client must be a dask.distributed.Client, not {repr(client)[:80]}")
        if client is not None and workers is not None:
            raise ValueError("workers is a number of local threads, so it does not go with a client")
        if workers is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            workers = dask.config.get("num_workers", None) or cores or 1
        self._client, self._threads = client, whole_number("workers", workers, most=MAX_THREADS)

    @contextmanager
    def hired(self, job: Job) -> Iterator[Crew]:
        if self._client is not None:
            from dsht.graph.remote import hired

            with hired(self._client, job) as crew:
                yield crew
            return
        with one_thread_each, _Daemons(self._threads) as pool:
            job.arrive(self._threads)
            try:
                yield Threads(job, pool)
            finally:
                job.leave()

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> list[Any]:
        """`[function(shared, item) for item in items]`, each a task."""
        steps: Steps = {("search", k): Step(function, (item,)) for k, item in enumerate(items)}
        steps["gather",] = Step(gathered, after=tuple(steps))
        with self.hired(Job(shared)) as crew:
            return crew.compute(steps, ("gather",))

"""The workers of a `distributed` cluster."""

import asyncio
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any, cast

from dask.task_spec import Task
from distributed import KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker

from dsht.errors import ClusterError
from dsht.graph.blas import single_threaded_blas
from dsht.graph.dispatcher import Dispatcher
from dsht.graph.feeder import Feeder
from dsht.graph.internals import retry_failed_tls_calls, slow_profiler
from dsht.graph.task import TaskContext
from dsht.graph.watch import WorkerWatch, where_to_look
from dsht.models.serialization import pack, unpack

# These numbers are by judgement.
_ATTEMPTS = 5  # to register a plugin, or to compute a graph, while workers die
_COLLECT_PAUSE, _STOP_WAIT = 0.25, 5.0  # seconds: between looks at results; for the feeder to end
_PROFILE_PAUSE = 2e-3  # seconds between samples of the profiler, for each thread
_FETCH_TIMEOUT = 30  # seconds for a result to arrive, before looking whether its worker is still there


class _ContextPlugin(WorkerPlugin):
    """Brings a context to every worker, also to those that join later. It is unpacked by the first task."""

    def __init__(self, serialized: bytes) -> None:
        self._serialized = serialized

    def setup(self, worker: Any) -> None:
        self._context: TaskContext | None = None
        self._lock, self._threads = threading.Lock(), worker.state.nthreads
        retry_failed_tls_calls()
        slow_profiler(worker, self._threads * _PROFILE_PAUSE)

    def context(self) -> TaskContext:
        with self._lock:
            if self._context is None:
                try:
                    context = unpack(self._serialized)
                except Exception as error:
                    raise ClusterError(
                        f"a worker cannot load the model or the inputs ({type(error).__name__}: {error}); "
                        "workers need the same Python environment as the driver"
                    ) from None
                context.setup(self._threads)
                single_threaded_blas.__enter__()
                self._context = context
            return self._context

    def teardown(self, worker: Any) -> None:
        slow_profiler(worker, 0)
        if self._context is not None:
            self._context.teardown()
            single_threaded_blas.__exit__()


class _CleanupPlugin(SchedulerPlugin):
    """Removes a context from the workers when its driver is gone, which stops its solvers."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    async def start(self, scheduler: Any) -> None:
        retry_failed_tls_calls()

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            self._task = asyncio.ensure_future(self._unregister(scheduler))

    async def _unregister(self, scheduler: Any) -> None:
        with suppress(ValueError, OSError):  # the driver has done so already, or workers are leaving
            await scheduler.unregister_worker_plugin(None, self.name)


def _context_named(name: str) -> TaskContext:
    return cast(_ContextPlugin, get_worker().plugins[name]).context()


class Workers:
    def __init__(self, client: Any, name: str) -> None:
        self.context = partial(_context_named, name)
        self._client, self.watch = client, WorkerWatch(client)

    def sample(self, dispatcher: Dispatcher) -> None:
        feeder, ended = Feeder(self._client, self.watch, self.context, dispatcher), threading.Event()

        def feed() -> None:
            try:
                feeder.run()
            except BaseException as error:
                dispatcher.fail(error)
            ended.set()

        # The thread gets the caller's context variables, which hold Dask's annotations.
        threading.Thread(target=copy_context().run, args=[feed], name="dsht-feeder", daemon=True).start()
        try:
            while not ended.wait(_COLLECT_PAUSE):
                dispatcher.collect()
        finally:
            feeder.stop.set()
            ended.wait(_STOP_WAIT)

    def compute(self, graph: dict[Any, Task], key: Any, advance: Callable[[], Any]) -> Any:
        for _ in range(_ATTEMPTS):
            # The last step needs the results of these anyway, so watching them holds no more memory.
            future, *earlier = futures = self._client.get(graph, [key, *graph[key].dependencies], sync=False)
            for other in earlier:
                other.add_done_callback(lambda _: advance())
            try:
                return self._result(future)
            except KilledWorker:
                continue
            finally:
                for one in futures:
                    one.release()
        raise ClusterError(
            "workers keep dying in the recovery; they may need more memory. Every run is stored. "
            + where_to_look(self._client)
        )

    def _result(self, future: Any) -> Any:
        while True:
            ended = threading.Event()
            future.add_done_callback(lambda _, ended=ended: ended.set())
            while not ended.wait(1):
                self.watch.check()
            try:
                return future.result(timeout=_FETCH_TIMEOUT)
            except TimeoutError:  # the result may have been lost with its worker, and is then computed again
                if future.status == "error":  # the task itself raised it
                    raise
                self.watch.check()


@contextmanager
def on_workers(client: Any, context: TaskContext) -> Iterator[Workers]:
    retry_failed_tls_calls()
    name = f"dsht-{secrets.token_hex(8)}"
    workers = Workers(client, name)
    workers.watch.check()
    plugin = _ContextPlugin(pack(context))
    try:
        _register(client, plugin, name)
        yield workers
    except CancelledError as error:
        raise ClusterError(
            f"the scheduler cancelled the tasks ({error}). Finished runs are stored; start the campaign again"
        ) from None
    finally:
        with suppress(Exception):  # a scheduler that is gone must not hide the first error
            if client.status == "running":
                client.sync(client.scheduler.unregister_worker_plugin, name=name, callback_timeout=10)
                client.unregister_scheduler_plugin(name)


def _register(client: Any, plugin: _ContextPlugin, name: str) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            client.register_plugin(_CleanupPlugin(name, client.id), name=name)
            client.register_plugin(plugin, name=name)
            return
        except Exception as error:
            if not isinstance(error, OSError) or attempt == _ATTEMPTS:  # OSError: a worker left meanwhile
                raise ClusterError(
                    f"the cluster did not accept dsht's plugin ({type(error).__name__}: {error}); the "
                    f"scheduler and the workers need dsht installed. {where_to_look(client)}"
                ) from error

"""Dask's local scheduler, on threads of this process."""

import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import Task

from dsht.graph.blas import load_blas, single_threaded_blas
from dsht.graph.dispatcher import Dispatcher
from dsht.graph.task import TaskContext, sample

_WAKE_PAUSE = 0.2  # seconds


class Threads:
    def __init__(self, context: TaskContext, count: int) -> None:
        self.context, self._count = lambda: context, count

    def sample(self, dispatcher: Dispatcher) -> None:
        """One graph after another. A task takes its runs as it starts, so batches follow the model's cost."""
        slots = dispatcher.slots([self._count])

        def next_batch() -> None:
            if batch := dispatcher.take(slots):
                dispatcher.report(batch, sample(self.context, batch))

        with single_threaded_blas, _daemon_threads(min(slots, dispatcher.waiting)) as submit:
            while dispatcher.has_more:
                name, count = f"sample-{secrets.token_hex(8)}", dispatcher.tasks_needed(slots)
                graph = {(name, k): Task((name, k), next_batch) for k in range(count)}
                # All tasks are queued at once, so that no thread waits while the driver writes.
                _run_graph(submit, count, graph, list(graph), dispatcher.collect)

    def compute(self, graph: dict[Any, Task], key: Any, advance: Callable[[], Any]) -> Any:
        """The result of one task of a graph. `advance` is called as tasks end."""
        count = min(self._count, len(graph))
        with single_threaded_blas:
            if count == 1:
                return _run_graph(dask.local.synchronous_executor.submit, 1, graph, key, advance)
            with _daemon_threads(count) as submit:
                return _run_graph(submit, count, graph, key, advance)


def _run_graph(submit: Any, at_once: int, graph: Any, keys: Any, after_task: Callable[[], Any]) -> Any:
    """Dask's local scheduler, with the user's own callbacks and `after_task`."""
    return dask.local.get_async(
        submit,
        at_once,
        graph,
        keys,
        get_id=threading.get_ident,
        pack_exception=dask.threaded.pack_exception,
        callbacks=[*Callback.active, (None, None, None, lambda *_: after_task(), None)],
        chunksize=1,
    )


@contextmanager
def _daemon_threads(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Gives the `submit` of a thread pool. Calls that have not begun when the block ends are dropped.

    Python waits at exit for a `ThreadPoolExecutor`, so a long run would hold up Ctrl-C. A `ThreadPool`
    starts three more threads and a pipe, which takes longer than all runs of a small, cheap campaign.
    """
    calls, ended, idle = SimpleQueue[Any](), threading.Event(), Future[Any]()
    listeners: list[Callable[[Any], Any]] = []
    idle.set_result([])

    class Call(Future[Any]):
        def add_done_callback(self, listener: Callable[[Any], Any]) -> None:
            listeners[:] = [listener]
            super().add_done_callback(listener)

    def wake() -> None:
        """Dask sleeps until a batch of tasks ends. An empty one lets it see `interrupt_main`."""
        while not ended.wait(_WAKE_PAUSE):
            for listener in listeners[:]:
                listener(idle)

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        calls.put((future := Call(), function, arguments))
        return future

    def work() -> None:
        while (call := calls.get()) and not ended.is_set():
            future, function, arguments = call
            future.set_result(function(*arguments))  # Dask returns a task's exception as its result

    try:
        for _ in range(count):
            threading.Thread(target=work, name="dsht-task", daemon=True).start()
        threading.Thread(target=wake, name="dsht-wake", daemon=True).start()
        yield submit
    finally:
        ended.set()
        for _ in range(count):
            calls.put(None)


@contextmanager
def on_threads(context: TaskContext, count: int) -> Iterator[Threads]:
    load_blas()
    context.setup(count)
    try:
        yield Threads(context, count)
    finally:
        context.teardown()

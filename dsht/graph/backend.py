"""Where a campaign's tasks run: on a Dask client, or on a number of local threads."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import dask

from dsht.basis import Array
from dsht.design import Compute, Key, Steps
from dsht.errors import whole_number
from dsht.graph.dispatcher import Advance, Dispatcher
from dsht.graph.progress import progress_bar
from dsht.graph.steps import fused, key_of, task_size, tasks_of
from dsht.graph.task import SamplingContext, TaskContext
from dsht.graph.threads import on_threads
from dsht.models import Model
from dsht.store import StoreWriter
from dsht.surrogate import Outputs

MAX_THREADS = 4096
MOST_SENT_COORDINATES = 2**21  # 16 MB in a round, up to which tasks carry their points; by judgement
_PROGRESS_DELAY = 2  # seconds before a recovery shows its progress; by judgement


class Backend:
    def __init__(self, client: Any = None, workers: int | None = None, progress: bool = False) -> None:
        if client is not None and not hasattr(client, "register_plugin"):
            raise TypeError(f"client must be a dask.distributed.Client, not {repr(client)[:80]}")
        if client is not None and workers is not None:
            raise ValueError("workers is a number of local threads, so it does not go with a client")
        if workers is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            workers = dask.config.get("num_workers", None) or cores or 1
        self._client, self._threads = client, whole_number("workers", workers, most=MAX_THREADS)
        self._progress = progress

    @property
    def is_threaded(self) -> bool:
        """Whether several tasks may run at once in one process."""
        counts = [self._threads] if self._client is None else self._client.nthreads().values()
        return max(counts, default=1) > 1

    @contextmanager
    def schedule(self, shared: Any, is_light: bool) -> Iterator[Compute]:
        """The `dsht.design.Schedule` that runs a design's steps here."""
        with self._executor(TaskContext(shared), 1 if is_light else self._threads) as executor:

            def compute(steps: Steps, wanted: Key) -> Any:
                name, token = next(iter(steps))[0], secrets.token_hex(8)
                if is_light and self._client is not None:
                    steps = fused(steps, wanted, task_size(len(steps)))
                graph = tasks_of(steps, token, _perform, executor.context)
                with progress_bar(
                    self._progress, len(steps), "task", desc=name, delay=_PROGRESS_DELAY, leave=False
                ) as bar:
                    return executor.compute(graph, key_of(wanted, token), bar.update)

            yield compute

    @contextmanager
    def sampler(
        self, writer: StoreWriter, model: Model, admit: Callable[[Outputs], None]
    ) -> Iterator[Callable[[Array, Advance], None]]:
        """Gives a function that makes and stores one round's runs, and tells `advance` as they end.

        All rounds share the workers' context, the model's processes and the estimate of its cost.
        """
        with ExitStack() as stack:
            dispatcher, executor, stamp = None, None, ""

            def sample(runs: Array, advance: Advance) -> None:
                nonlocal dispatcher, executor, stamp
                is_remote = self._client is not None
                sends_points = is_remote and len(runs) * len(writer.reader.bases) <= MOST_SENT_COORDINATES
                dispatcher = dispatcher or Dispatcher(writer, model, is_remote, admit)
                dispatcher.begin(runs, advance, sends_points)
                with writer.flushing():
                    try:
                        # A worker that reads its points needs this round's header.
                        if not executor or stamp != writer.header.stamp or (is_remote and not sends_points):
                            stack.close()
                            context = SamplingContext(writer.reader, model, reads_points=not sends_points)
                            executor = stack.enter_context(self._executor(context, self._threads))
                            stamp = context.stamp
                        executor.sample(dispatcher)
                    except BaseException:
                        stack.close()  # this stops the running solvers
                        raise
                    finally:
                        dispatcher.close()
                    dispatcher.raise_if_stopped()

            yield sample

    def _executor(self, context: TaskContext, threads: int) -> AbstractContextManager[Any]:
        """Gives `Threads` or `Workers`. Both have `sample`, `compute`, and a `context` for tasks to call."""
        if self._client is None:
            return on_threads(context, threads)
        from dsht.graph.workers import on_workers  # with `distributed`, which takes half a second to import

        return on_workers(self._client, context)


def _perform(context: Callable[[], TaskContext], function: Any, arguments: Any, *results: Any) -> Any:
    return function(context().shared, *arguments, *results)

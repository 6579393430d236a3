"""What the user gave to work with: a Dask client, or a number of local threads."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import dask

from dsht.basis import Array
from dsht.design import Compute, Key, Steps
from dsht.errors import whole_number
from dsht.graph.dispatcher import Advance, Dispatcher
from dsht.graph.executor import Executor
from dsht.graph.progress import progress_bar
from dsht.graph.task import Job, Sampling
from dsht.graph.threads import on_threads
from dsht.models import Model
from dsht.store import StoreWriter

MAX_THREADS = 4096
MOST_SENT = 2**21  # coordinates in a round, 16 MB, up to which tasks bring their points; chosen
_DELAY = 2  # seconds before a recovery shows its progress; chosen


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
        return (
            self._threads if self._client is None else max(self._client.nthreads().values(), default=1)
        ) > 1

    @contextmanager
    def schedule(self, shared: Any, is_light: bool) -> Iterator[Compute]:
        """A design's `Schedule`."""
        with self._executor(Job(shared, is_light)) as executor:

            def compute(steps: Steps, wanted: Key) -> Any:
                name, tasks = next(iter(steps))[0], executor.arranged(steps, wanted)
                with progress_bar(
                    self._progress, len(tasks), "task", desc=name, delay=_DELAY, leave=False
                ) as bar:
                    return executor.compute(tasks, wanted, bar.update)

            yield compute

    @contextmanager
    def sampler(self, writer: StoreWriter, model: Model) -> Iterator[Callable[[Array, Advance], None]]:
        """Gives a function that makes and stores one round's runs, and tells `advance` as they end.

        Rounds share the job on the workers, with the model's processes, and what is known of its cost.
        """
        with ExitStack() as stack:
            dispatcher, executor, stamp = None, None, ""

            def sample(runs: Array, advance: Advance) -> None:
                nonlocal dispatcher, executor, stamp
                is_remote = self._client is not None
                sends_points = is_remote and len(runs) * len(writer.reader.bases) <= MOST_SENT
                dispatcher = dispatcher or Dispatcher(writer, model, is_remote)
                dispatcher.begin(runs, advance, sends_points)
                with writer.flushing():
                    try:
                        # A worker that reads its points needs this round's header.
                        if not executor or stamp != writer.header.stamp or (is_remote and not sends_points):
                            stack.close()
                            job = Sampling(writer.reader, model, reads_points=not sends_points)
                            executor, stamp = stack.enter_context(self._executor(job)), job.stamp
                        executor.sample(dispatcher)
                    except BaseException:
                        stack.close()  # which ends the solvers
                        raise
                    finally:
                        dispatcher.close()
                    dispatcher.raise_if_stopped()

            yield sample

    def _executor(self, job: Job) -> AbstractContextManager[Executor]:
        if self._client is None:
            return on_threads(job, self._threads)
        from dsht.graph.workers import on_workers  # with `distributed`, which takes half a second to import

        return on_workers(self._client, job)

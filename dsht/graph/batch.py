"""The sampling task: on a worker, it turns run numbers into stored values."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from dsht.basis import Array
from dsht.errors import ClusterError, ModelError
from dsht.expansion import Outputs
from dsht.graph.crew import Job
from dsht.models import Model, RunFailed, Unavailable
from dsht.models.reasons import describe
from dsht.store import Entry, Page, Reader
from dsht.store.journal import joined

TURN = 2.0  # seconds after which a task hands the rest of its runs back


class Sampling(Job):
    def __init__(self, reader: Reader, model: Model) -> None:
        self.reader, self._model = reader, model

    def arrive(self, threads: int) -> None:
        self._model.resume()
        # One-core runs are not counted: a model that waits for Dask tasks of its own gives up its thread.
        cores = self._model.cores
        self.seats = threading.Semaphore(max(1, threads // cores) if cores > 1 else sys.maxsize)
        self.ended = threading.Event()
        self._isolated: Model | None = None
        self._lock = threading.Lock()
        self.sees_store = self.reader.is_there()

    def leave(self) -> None:
        self.ended.set()
        self._model.stop()
        if self._isolated is not None:
            self._isolated.stop()

    def model(self, isolated: bool) -> Model:
        with self._lock:
            if isolated and self._isolated is None:
                self._isolated = self._model.isolated()
            return self._isolated or self._model


@dataclass
class Outcome:
    """What a task did. With `error`, the campaign cannot go on."""

    entries: list[Entry] = field(default_factory=list)
    error: BaseException | None = None


def sample(job: Sampling, runs: Array, page_name: str, isolated: bool) -> Outcome:
    """Make some of the runs, and store each as it ends. Safe to repeat."""
    place = job.reader.place
    if not job.sees_store and not job.reader.is_there():
        raise ClusterError(
            f"a worker cannot see the store at {place.address}; "
            "put it on a file system that all workers share, or use a URL such as s3://bucket/name.zarr"
        )
    page = Page(place, page_name, job.reader.header.epoch)
    outcome = Outcome(page.earlier())
    if outcome.entries:
        return outcome
    if not job.seats.acquire(timeout=TURN):  # the worker's cores are taken; another worker's may be free
        return outcome
    try:
        with closing(page):
            for entry in _entries(job, job.model(isolated), runs):
                outcome.entries.append(entry)
                page.append(entry)
    except Unavailable as error:
        outcome.error = ModelError(f"the campaign stopped, and every finished run is kept: {error}")
    except (KeyboardInterrupt, ValueError) as error:
        outcome.error = error
    finally:
        job.seats.release()
    outcome.entries = joined(outcome.entries)
    return outcome


def _entries(job: Sampling, model: Model, runs: Array) -> Iterator[Entry]:
    points, deadline = job.reader.points(runs), time.monotonic() + TURN
    # A stack: a batch that fails is halved until the runs at fault are alone.
    parts = [slice(0, len(runs))] if model.vectorized else [slice(k, k + 1) for k in range(len(runs))][::-1]
    begun = False
    while parts and not job.ended.is_set() and not (begun and time.monotonic() > deadline):
        part, start = parts.pop(), time.monotonic()
        count = part.stop - part.start
        try:
            returned = model(points[part] if model.vectorized else points[part.start], int(runs[part.start]))
        except Unavailable:
            raise
        except Exception as error:
            if job.ended.is_set():  # the stop itself may be the cause
                return
            if count > 1:
                middle = part.start + count // 2
                parts += [slice(middle, part.stop), slice(part.start, middle)]
                continue
            reason = str(error) if isinstance(error, RunFailed) else describe(error)
            yield Entry.failure(runs[part], reason, time.monotonic() - start)
        else:
            yield from _read(runs[part], returned, model.vectorized, time.monotonic() - start)
        begun = True


def _read(runs: Array, returned: object, vectorized: bool, seconds: float) -> list[Entry]:
    try:
        outputs, values = Outputs.gather(returned, len(runs) if vectorized else None)
    except Exception as error:  # any object at all may come back
        return [Entry.failure(runs, str(error), seconds)]
    return Entry.sorted_out(runs, outputs, values, seconds)


def unmade(runs: Array, entries: list[Entry]) -> Array:
    return runs[~np.isin(runs, np.concatenate([runs[:0], *(entry.runs for entry in entries)]))]

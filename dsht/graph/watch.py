"""Telling the user while a cluster has no workers, and giving up when none can come."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from dsht.errors import ClusterError, Reminder, tell
from dsht.graph.internals import job_settings

_FIRST_NOTICE = 10.0  # seconds without a worker, before the user is told; by judgement
_POLL_PAUSE = 0.9  # seconds between questions to the scheduler; just under the pause of a waiting recovery


@dataclass(frozen=True)
class ClusterInfo:
    """What is known of a cluster beyond its client."""

    logs: Path | None = None
    wait: float | None = None  # seconds without any worker, before giving up
    check: Callable[[], None] = lambda: None  # raises ClusterError if no worker can come


CLUSTER_INFO = WeakKeyDictionary[Any, ClusterInfo]()  # by client, for those that dsht opened


class WorkerWatch:
    """Polls a client's workers whenever `check` is called."""

    def __init__(self, client: Any) -> None:
        self._client, self._info = client, CLUSTER_INFO.get(client, ClusterInfo())
        self._absence, self._polled = Reminder(_FIRST_NOTICE), 0.0
        self.threads: list[int] = []  # of each worker, when last seen
        self._arrivals: dict[str, float] = {}  # when each of those came, by its address
        self._lives: list[float] = []  # the seconds of those that have left since a run last ended
        self._progress: Any = None
        self._most = 1  # workers at once

    def check(self) -> None:
        """Say so if workers have been missing for a while. Raises ClusterError if it is no use to wait."""
        self._info.check()
        now = time.monotonic()
        if now - self._polled < _POLL_PAUSE:
            return
        self._polled = now
        threads = self._threads()
        self._lives += [now - since for name, since in self._arrivals.items() if name not in threads]
        self._arrivals = {name: self._arrivals.get(name, now) for name in threads}
        self.threads, self._most = list(threads.values()), max(self._most, len(threads))
        if self.threads:
            self._absence = Reminder(_FIRST_NOTICE)
            return
        waited, where = self._absence.waited, where_to_look(self._client)
        if self._info.wait is not None and waited > self._info.wait:
            raise ClusterError(f"no worker arrived in {self._info.wait:g} s (wait, in [cluster]). {where}")
        if span := self._absence.due():
            tell(f"No worker has arrived for {span}; still waiting. {where}")

    def require_progress(self, progress: Any, lives: int) -> None:
        """Raises ClusterError once all workers have been replaced so many times, with `progress` the same."""
        if progress != self._progress:
            self._progress, self._lives = progress, []
        # One that has outlived the others may yet finish its run.
        oldest = self._polled - min(self._arrivals.values(), default=self._polled)
        if len(self._lives) >= lives * self._most and oldest < max(self._lives) / 2:
            raise ClusterError(
                f"{len(self._lives)} workers in a row ended before they finished a run, after at most "
                f"{max(self._lives):,.0f} s. Their jobs need a longer walltime, or more memory. Every "
                f"finished run is stored. {where_to_look(self._client)}"
            )

    def _threads(self) -> dict[str, int]:
        try:
            if self._client.status == "running":
                return dict(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError):  # how a client fails as it loses its scheduler
            pass
        raise ClusterError(
            "the connection to the Dask scheduler is lost. Finished runs are stored; "
            "start the campaign again once the scheduler is back"
        )


def where_to_look(client: Any) -> str:
    """A sentence that points to the logs of the client's workers."""
    jobqueue = job_settings(client.cluster)
    if folder := CLUSTER_INFO.get(client, ClusterInfo()).logs or (jobqueue or {}).get("log_directory"):
        return f"The job logs are in {folder}."
    if jobqueue is not None:
        return "See the queue, and the job logs in the folder from which the jobs were submitted."
    return "" if client.cluster is not None else "See the logs of the workers or their jobs."

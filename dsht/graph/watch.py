"""Telling the user while a cluster has no workers, and giving up when none can come."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from dsht.errors import ClusterError, Reminder, tell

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

    def check(self) -> None:
        """Say so if workers have been missing for a while. Raises ClusterError if it is no use to wait."""
        self._info.check()
        now = time.monotonic()
        if now - self._polled < _POLL_PAUSE:
            return
        self._polled = now
        self.threads = self._threads()
        if self.threads:
            self._absence = Reminder(_FIRST_NOTICE)
            return
        waited, where = self._absence.waited, where_to_look(self._client)
        if self._info.wait is not None and waited > self._info.wait:
            raise ClusterError(f"no worker arrived in {self._info.wait:g} s (wait, in [cluster]). {where}")
        if span := self._absence.due():
            tell(f"No worker has arrived for {span}; still waiting. {where}")

    def _threads(self) -> list[int]:
        try:
            if self._client.status == "running":
                return list(self._client.nthreads().values())
        except (OSError, RuntimeError, AttributeError):  # how a client fails as it loses its scheduler
            pass
        raise ClusterError(
            "the connection to the Dask scheduler is lost. Finished runs are stored; "
            "start the campaign again once the scheduler is back"
        )


def where_to_look(client: Any) -> str:
    """A sentence that points to the logs of the client's workers."""
    jobqueue = getattr(client.cluster, "_job_kwargs", None)
    if folder := CLUSTER_INFO.get(client, ClusterInfo()).logs or (jobqueue or {}).get("log_directory"):
        return f"The job logs are in {folder}."
    if jobqueue is not None:
        return "See the queue, and the job logs in the folder from which the jobs were submitted."
    return "" if client.cluster is not None else "See the logs of the workers or their jobs."

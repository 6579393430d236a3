"""Words for the user while a cluster has no workers."""

import sys
import time
from typing import Any


class Watch:
    """Looks at a client's workers whenever `check` is called."""

    def __init__(self, client: Any) -> None:
        self._client, self._next_word = client, time.monotonic() + 10

    def check(self) -> None:
        if time.monotonic() > self._next_word and not self._client.nthreads():
            print(f"Waiting for workers. {where_to_look(self._client)}", file=sys.stderr)
            self._next_word = time.monotonic() + 60


def where_to_look(client: Any) -> str:
    """A sentence that points to the job logs, or "" if none are known."""
    folder = getattr(client.cluster, "_job_kwargs", {}).get("log_directory")
    return f"The job logs are in {folder}." if folder else ""

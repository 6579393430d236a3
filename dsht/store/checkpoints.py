"""The checkpoints of a fit, as files beside the journal. They are no part of the format: any may be lost."""

import time
from collections.abc import Callable
from contextlib import suppress

from dsht.errors import StoreError
from dsht.store.access.storage import Storage
from dsht.store.groups import JOURNAL

PREFIX = "fit-"
SHORT_FIT = 2.0  # seconds; so much of a fit is not worth a file


class StoredCheckpoints:
    """The `dsht.design.checkpoints.Checkpoints` of one fit. A file that fails only costs its step."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._start = storage.fail_fast(), time.time()
        self._names = frozenset(_names(storage))

    def read(self, key: str) -> bytes | None:
        with suppress(StoreError, OSError):
            if PREFIX + key in self._names:
                return self._storage.read(f"{JOURNAL}/{PREFIX}{key}")
        return None

    def write(self, key: str, contents: Callable[[], bytes]) -> None:
        with suppress(StoreError, OSError):
            if abs(time.time() - self._start) > SHORT_FIT:
                self._storage.write(f"{JOURNAL}/{PREFIX}{key}", contents())


def remove_checkpoints(storage: Storage) -> None:
    storage.remove([f"{JOURNAL}/{name}" for name in _names(storage)])


def _names(storage: Storage) -> list[str]:
    return [name for name in storage.names(JOURNAL) if name.startswith(PREFIX)]

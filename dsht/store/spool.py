"""The spool: finished runs that their tasks could not store, kept on the driver's own disk.

Each file has the name and the form of the journal file that it stands in for.
"""

import hashlib
import os
import threading
from collections.abc import Iterable
from contextlib import suppress

from dsht.errors import StoreError
from dsht.store import journal
from dsht.store.access.storage import Folder, Storage
from dsht.store.header import Header
from dsht.store.journal import Entry
from dsht.store.table import FINISHED


class Spool:
    """Any thread may `keep` runs."""

    def __init__(self, storage: Storage, header: Header) -> None:
        home = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
        # A copy of a store has the same id, but may have gone on to other points.
        place = hashlib.sha256(os.fsencode(storage.identity)).hexdigest()[:8]
        self._folder = Folder(os.path.join(home, "dsht", f"{header.id}-{place}"))
        self._lock = threading.Lock()
        self._kept: dict[str, int] = {}  # the number of runs in each file
        self._lost: dict[str, int] = {}  # the same for files that could not be written here either

    def __bool__(self) -> bool:
        return bool(self._kept or self._lost)

    def keep(self, name: str, entries: list[Entry], stamp: str) -> None:
        self._lost[name] = sum(len(entry.runs) for entry in entries)
        with self._lock, suppress(OSError, StoreError):
            self._folder.write(name, b"".join(entry.line(stamp) for entry in entries))
            self._folder.sync(name)
            self._kept[name] = self._lost.pop(name)

    def earlier(self, header: Header) -> dict[str, list[Entry]]:
        """What earlier drivers left for this store and its current model, by file."""
        found = {}
        with suppress(OSError, StoreError):
            for name in self._folder.names():
                contents = self._folder.read(name) if name.startswith(FINISHED) else None
                entries = list(journal.parse(contents, [header.stamp]))
                if entries and all(entry.runs.max() < header.total for entry in entries):
                    found[name], self._kept[name] = entries, sum(len(entry.runs) for entry in entries)
        return found

    def discard(self, names: Iterable[str]) -> None:
        """Call once the runs of these files are in the store."""
        for name in names if self else ():
            self._lost.pop(name, 0)
            if self._kept.pop(name, 0):
                with self._lock, suppress(OSError, StoreError):
                    self._folder.remove([name])
                    self._folder.path.rmdir()  # only if it is empty

    def summary(self, finished: int) -> str:
        """A sentence on how many of the `finished` runs are safe, and where."""
        kept, lost = sum(self._kept.copy().values()), sum(self._lost.copy().values())
        if not kept + lost:
            return f"All {finished:,} finished runs are safe"
        words = f"{kept + lost:,} of {finished:,} finished runs could not be stored"
        if not kept:
            return f"{words}, and will be made again"
        return (
            f"{words}. {f'{lost:,} will be made again; the others' if lost else 'They'} are kept in "
            f"{self._folder.address}, where the next run on this machine finds them"
        )

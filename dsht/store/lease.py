"""One driver at a time. Each writes a lease file, and backs off if it then sees another live driver's.

That needs no file locks, which object stores and many cluster file systems lack. Clocks differ between
machines, so a time in a file never proves that its driver is dead. Only a file that stops changing does.
"""

import json
import os
import random
import secrets
import socket
import threading
import time
from contextlib import suppress
from typing import Any, Self

import psutil

from dsht.errors import StoreError, tell
from dsht.store.access.outage import LONGEST_OUTAGE, UnreachableStoreError
from dsht.store.access.storage import Storage
from dsht.store.groups import JOURNAL

# These numbers are by judgement.
RENEWAL = 5  # seconds between writes of the file
EXPIRY = 90  # seconds since its last write for which a file counts as live, without being watched
_MISSED_RENEWALS = 4  # after which any other file counts as dead
_RENEWAL_0_1 = 15  # seconds, in dsht 0.1.0, whose files do not record it
_EXIT_WAIT = 3  # seconds for the file's removal, which goes on in the background if the store is away
_ATTEMPTS = 4  # to take the lease, when several drivers start at once
_RELEASED: set[str] = set()  # by this process, but not yet removed from their stores


class Lease:
    """The right to change a store's arrays and attributes, held inside a `with` block."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage.fail_fast()
        self._name = f"{JOURNAL}/driver-{secrets.token_hex(8)}"
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dsht-lease", daemon=True)

    def __enter__(self) -> Self:
        for attempt in range(_ATTEMPTS):
            if (other := self._other_driver()) is None:
                try:
                    with self._storage.writing():
                        self._write()
                    other = self._other_driver()
                except BaseException:
                    _RELEASED.add(self._name)
                    raise
                if other is None:
                    self._renewer.start()
                    return self
                self._storage.remove([self._name])
            elif not _is_local(other) and not attempt:  # another attempt could mean another long watch
                break
            time.sleep(random.SystemRandom().uniform(0.02, 0.2))  # both may have backed off
        raise StoreError(
            f"{self._storage.address} is in use by another driver (process {other['pid']} on "
            f"{other['host']}). Wait for it or stop it; if it died on another machine, the store is free "
            f"after {EXPIRY} s"
        )

    def __exit__(self, *error: object) -> None:
        _RELEASED.add(self._name)
        self._ended.set()
        self._renewer.join(_EXIT_WAIT)

    def confirm(self) -> None:
        """Call before each write: a driver that was suspended or cut off for long may have been replaced."""
        if self._storage.read(self._name) is None:
            raise StoreError(f"{self._storage.address} was removed, or another driver has taken it over")

    def _write(self) -> None:
        owner = {
            "store": self._storage.identity,
            "host": socket.gethostname(),
            "machine": this_machine(),
            "pid": os.getpid(),
            "born": psutil.Process().create_time(),
            "time": time.time(),
            "renewal": RENEWAL,
        }
        self._storage.write(self._name, json.dumps(owner).encode())

    def _renew(self) -> None:
        """Renew the file, and at the end remove it. Errors are left for the driver's writes to report."""
        while not self._ended.wait(RENEWAL):
            with suppress(Exception):
                self.confirm()
                self._write()
        deadline = time.monotonic() + LONGEST_OUTAGE
        while self._name in _RELEASED and time.monotonic() < deadline:
            try:
                self._storage.remove([self._name])
                _RELEASED.discard(self._name)
            except UnreachableStoreError:
                time.sleep(RENEWAL)
            except (OSError, StoreError):
                return

    def _other_driver(self) -> Any:
        """A live driver other than this one. The files of dead ones are removed."""
        for name in self._storage.names(JOURNAL):
            path = f"{JOURNAL}/{name}"
            if name.startswith("driver-") and path != self._name:
                contents = self._storage.read(path)
                if path not in _RELEASED and (owner := _owner(contents)) and self._is_live(path, owner):
                    return owner
                with self._storage.writing():
                    self._storage.remove([path])
        return None

    def _is_live(self, path: str, owner: dict[str, Any]) -> bool:
        """If the file names another store, it was copied here, or this store has two addresses."""
        here = self._storage.identity
        named = str(owner.get("store", here))
        is_running = _is_running(owner) if _is_local(owner) else None
        if is_running is False or (is_running and self._storage.is_other_than(named)):
            return False
        if named == here and (is_running or 0 <= time.time() - owner["time"] < EXPIRY):
            return True
        renewal = owner.get("renewal", _RENEWAL_0_1)
        seconds = min(_MISSED_RENEWALS * renewal, EXPIRY)
        tell(f"Watching for up to {seconds:g} s whether a driver on {owner['host']} still uses the store.")
        deadline = time.monotonic() + seconds
        while (now := _owner(self._storage.read(path))) == owner and time.monotonic() < deadline:
            time.sleep(min(renewal / 4, 1))
        return now not in (owner, None)


def _owner(contents: bytes | None) -> dict[str, Any] | None:
    """The driver that a lease file describes. None if the file is gone or damaged."""
    with suppress(ValueError, KeyError, TypeError):
        owner = json.loads(contents or b"")
        numbers = [owner["pid"], owner["born"], owner["time"], owner.get("renewal", 1)]
        if min(numbers) > 0 and isinstance(owner["pid"], int) and {"host", "machine"} <= owner.keys():
            return owner
    return None


def this_machine() -> str:
    """An id that is the same for all processes that can see each other's process ids."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _is_local(owner: dict[str, Any]) -> bool:
    return bool(owner["machine"] == this_machine())


def _is_running(owner: dict[str, Any]) -> bool | None:
    """None if the process is another user's, and hidden from us."""
    try:
        process = psutil.Process(owner["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - owner["born"]) < 60
    except psutil.Error:
        return None if psutil.pid_exists(owner["pid"]) else False

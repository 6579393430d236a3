"""One driver at a time. Each writes a file of its own, and yields if it then sees a live one.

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

# These times are chosen, not measured.
RENEWAL = 5  # seconds
EXPIRY = 90  # seconds for which a file that looks fresh is believed
_WATCHED = 4  # renewals that any other file must miss
_FORMER_RENEWAL = 15  # seconds, of dsht 0.1.0, whose files do not say
_EXIT_WAIT = 3  # seconds for the file's removal, which goes on in the background if the store is away
_ATTEMPTS = 4
_RELEASED: set[str] = set()  # by this process, but not yet removed from their stores


class Lease:
    """The right to change a store's arrays and attributes, held inside a `with` block."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage.impatient()
        self._name = f"{JOURNAL}/driver-{secrets.token_hex(8)}"
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dsht-lease", daemon=True)

    def __enter__(self) -> Self:
        for attempt in range(_ATTEMPTS):
            if (rival := self._rival()) is None:
                try:
                    with self._storage.writing():
                        self._sign()
                    rival = self._rival()
                except BaseException:
                    _RELEASED.add(self._name)
                    raise
                if rival is None:
                    self._renewer.start()
                    return self
                self._storage.remove([self._name])
            elif not _is_local(rival) and not attempt:  # asking again could mean watching again
                break
            time.sleep(random.SystemRandom().uniform(0.02, 0.2))  # two that came at once have both yielded
        raise StoreError(
            f"{self._storage.address} is in use by another driver (process {rival['pid']} on "
            f"{rival['host']}). Wait for it or stop it; if it died on another machine, the store is free "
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

    def _sign(self) -> None:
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
        """Outlasts any outage. The driver's next write reports what is wrong."""
        while not self._ended.wait(RENEWAL):
            with suppress(Exception):
                self.confirm()
                self._sign()
        deadline = time.monotonic() + LONGEST_OUTAGE
        while self._name in _RELEASED and time.monotonic() < deadline:
            try:
                self._storage.remove([self._name])
                _RELEASED.discard(self._name)
            except UnreachableStoreError:
                time.sleep(RENEWAL)
            except (OSError, StoreError):
                return

    def _rival(self) -> Any:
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
        """A file that names another store came with a copy, or else this store has two addresses."""
        here = self._storage.identity
        named = str(owner.get("store", here))
        is_running = _is_running(owner) if _is_local(owner) else None
        if is_running is False or (is_running and self._storage.is_other_than(named)):
            return False
        if named == here and (is_running or 0 <= time.time() - owner["time"] < EXPIRY):
            return True
        renewal = owner.get("renewal", _FORMER_RENEWAL)
        seconds = min(_WATCHED * renewal, EXPIRY)
        tell(f"Watching for up to {seconds:g} s whether a driver on {owner['host']} still uses the store.")
        deadline = time.monotonic() + seconds
        while (now := _owner(self._storage.read(path))) == owner and time.monotonic() < deadline:
            time.sleep(min(renewal / 4, 1))
        return now not in (owner, None)


def _owner(contents: bytes | None) -> dict[str, Any] | None:
    """None if the file is gone or damaged."""
    with suppress(ValueError, KeyError, TypeError):
        owner = json.loads(contents or b"")
        numbers = [owner["pid"], owner["born"], owner["time"], owner.get("renewal", 1)]
        if min(numbers) > 0 and isinstance(owner["pid"], int) and {"host", "machine"} <= owner.keys():
            return owner
    return None


def this_machine() -> str:
    """The same for processes that can see each other's ids."""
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

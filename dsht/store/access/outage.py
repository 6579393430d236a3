"""Telling an unreachable store from one that refuses a write, and retrying until it is back."""

import errno
import logging
import time
from collections.abc import Callable
from typing import TypeVar

from dsht.errors import Reminder, StoreError, tell

T = TypeVar("T")

LONGEST_OUTAGE = 3600  # seconds for which the driver waits; by judgement
_DISK_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_NETWORK = {  # how a mounted network file system fails
    errno.EIO,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.ENOTCONN,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ENETDOWN,
    errno.ENETUNREACH,
}
_PERMANENT = {errno.EINVAL, errno.ENOSYS, errno.EROFS, errno.ENOTDIR, errno.EISDIR, *_DISK_FULL}


class UnwritableStoreError(StoreError):
    """The system refuses a write: the disk is full, or the store is read-only."""


class UnreachableStoreError(StoreError):
    """The store does not answer. It may later."""


def unwritable(address: str, error: OSError) -> UnwritableStoreError:
    if error.errno in _DISK_FULL:
        return UnwritableStoreError(
            f"the disk is full ({error.strerror}), so {address} cannot be written. "
            "Free some space, and the same command carries on"
        )
    return UnwritableStoreError(f"{address} cannot be written: {error}")


def is_outage(error: Exception, is_remote: bool) -> bool:
    """Remote file systems have error types of their own, so any error counts unless known to be permanent."""
    if getattr(error, "code", None) in (401, 403) or str(error).startswith("Forbidden: "):  # from gcsfs
        return False
    if not isinstance(error, OSError):
        return is_remote and not isinstance(error, ValueError | TypeError | ImportError | MemoryError)
    if is_remote:
        return not isinstance(error, FileNotFoundError | PermissionError) and error.errno not in _PERMANENT
    return isinstance(error, ConnectionError) or error.errno in _NETWORK


def is_worth_logging(record: logging.LogRecord) -> bool:
    """aiohttp has asyncio log a traceback for each upload whose connection breaks. Its caller is told too."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, ConnectionError) and "ClientRequest.write_bytes" in record.getMessage())


class RetryLoop:
    """Repeats the driver's requests until the store answers. Each of them is safe to repeat.

    Another driver may have taken over meanwhile, so `confirm` is called before a request is repeated.
    """

    def __init__(self, address: str, confirm: Callable[[], None], pause: float) -> None:
        self._address, self._confirm, self._pause = address, confirm, pause
        self.is_waiting = False  # stays true after an interrupt, so that no further write is tried
        self._has_given_up = False

    def __call__(self, request: Callable[[], T]) -> T:
        reminder = None
        while True:
            try:
                if reminder:
                    self._confirm()
                answer = request()
            except KeyboardInterrupt:
                self.is_waiting = True
                raise
            except UnreachableStoreError as error:
                self.is_waiting, reminder = True, reminder or Reminder(0)
                if self._has_given_up or reminder.waited >= LONGEST_OUTAGE:
                    self.give_up()
                    raise
                if span := reminder.due():
                    tell(f"{error}. Waiting for it ({span} so far); no finished run is lost.")
                time.sleep(self._pause)
            else:
                if reminder:
                    self.is_waiting = False
                    tell(f"{self._address} is back.")
                return answer

    def give_up(self) -> None:
        self._has_given_up = True

"""A campaign's rate of runs. The driver writes it to a file in the journal's folder, for `dsht status`."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from dsht.basis import Array
from dsht.store.access.storage import Storage
from dsht.store.groups import JOURNAL
from dsht.store.table import RunTable

_FILE = f"{JOURNAL}/rate"
# By judgement. The window is long enough to average over workers whose runs all end at the same time.
_PAUSE = 1.0  # seconds between writes
_WINDOW_SECONDS, _WINDOW_RUNS = 300.0, 5  # the window: these seconds, or this many run times if longer


class Rate(NamedTuple):
    per_second: float
    time: float  # when the latest of those runs ended, by the driver's clock


class RateMeter:
    """The rate over the latest runs. The wait for the first workers does not count."""

    def __init__(self, start: float) -> None:
        self._start, self._counts = start, deque[tuple[float, int]]()

    def rate(self, now: float, ended: int, seconds: float) -> float:
        """Runs a second, given that `ended` runs have ended by `now` and that one takes about `seconds`."""
        counts = self._counts
        if not counts:
            counts.append((max(self._start, now - seconds - _PAUSE), 0))
        while len(counts) > 1 and now - counts[1][0] >= max(_WINDOW_SECONDS, _WINDOW_RUNS * seconds):
            counts.popleft()
        counts.append((now, ended))
        return (ended - counts[0][1]) / max(now - counts[0][0], 1e-9)


@contextmanager
def noting_rate(
    table: RunTable, runs: Array, advance: Callable[[int], Any]
) -> Iterator[Callable[[int], None]]:
    """Gives `advance`, wrapped so that it records the rate. The file stays only after an interruption."""
    meter, over, latest = RateMeter(time.monotonic()), threading.Event(), (0.0, 0)

    def count(more: int) -> None:
        nonlocal latest
        latest = (time.monotonic(), latest[1] + more) if more else latest
        advance(more)

    def note() -> None:
        noted = 0.0, 0
        while not over.wait(_PAUSE):
            if latest != noted:
                now, ended = noted = latest
                seconds = table.state.seconds[runs]
                rate = meter.rate(now, ended, float(seconds.sum() / max((seconds > 0).sum(), 1)))
                with suppress(Exception):  # the runs' own writes report any fault of the store
                    storage.write(_FILE, json.dumps([rate, time.time() - time.monotonic() + now]).encode())

    if not table.storage.is_persistent:
        yield advance
        return
    storage = table.storage.fail_fast()
    thread = threading.Thread(target=note, name="dsht rate", daemon=True)
    thread.start()
    try:
        yield count
    finally:
        over.set()
        thread.join(_PAUSE)
    with suppress(Exception):
        storage.remove([_FILE])


def read_rate(storage: Storage) -> Rate | None:
    """None unless a driver is making runs, or was interrupted while it did."""
    with suppress(ValueError, TypeError):
        if (rate := Rate(*map(float, json.loads(storage.read(_FILE) or b"")))).per_second > 0:
            return rate
    return None

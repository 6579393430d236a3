"""Standard streams, warnings and signals."""

import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dsht.errors import DshtWarning
from dsht.tables.text import ReadingNote

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Stopped(KeyboardInterrupt):
    """A signal that asks for the same clean stop as Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.signal = number


def printable(text: str) -> str:
    """The text with its control characters escaped."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def show(text: str) -> None:
    """Text for people, on standard output."""
    print(printable(text))


def say(text: str) -> None:
    """A line on standard error, above the progress bar if there is one."""
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    with suppress(OSError):  # the terminal may be gone
        write(printable(text), file=sys.stderr)


def prepare_streams() -> None:
    """Escape what the terminal's encoding lacks, and discard what is written to a closed stream."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """Keep Python from trying a broken standard output again at exit."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, as a line without file names or source code."""
    seen = set()

    def tell(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"{'note' if issubclass(category, ReadingNote) else 'warning'}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DshtWarning)
        warnings.showwarning = tell
        yield


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """A scheduler's SIGTERM and a closed terminal act as Ctrl-C does, unless ignored, as under nohup."""

    def stop(number: int, frame: Any) -> None:
        raise Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)

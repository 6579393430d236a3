"""Starting, awaiting and ending guarded jobs, from the driver or a worker. `guard` is the other side."""

import os
import select
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

from dsht.models.base import Unavailable
from dsht.models.guard import Job, Report

T = TypeVar("T")

_START = "import sys; sys.path[:] = sys.argv[3:]; from dsht.models.child import main; main()"
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_PAUSES = (2.0, 10.0)  # seconds before each new attempt at a disturbed run


class Disturbed(Exception):
    """A job was ended from outside together with its guard. That says nothing about the model."""


class Child:
    """A job under way. A Python job has a `channel` for calls."""

    def __init__(self, line: Connection, channel: Connection | None) -> None:
        self._line, self._channel = line, channel
        self._poll = select.poll()
        for connection in filter(None, (line, channel)):
            self._poll.register(connection, select.POLLIN)

    @property
    def channel(self) -> Connection:
        assert self._channel is not None
        return self._channel

    def wait(self, seconds: float | None) -> bool:
        """Whether the job ended, or has something to say, within the time."""
        deadline = time.monotonic() + (float("inf") if seconds is None else seconds)
        while not self._poll.poll(1000 * min(max(deadline - time.monotonic(), 0), 3600)):
            if time.monotonic() >= deadline:
                return False
        return True

    def end(self, patience: float = 0) -> Report:
        """End the job, unless it does so itself within `patience`, and wait until nothing is left of it."""
        try:
            if not self._line.poll(patience):
                with suppress(OSError):
                    self._line.send_bytes(b"")
            report: Report = self._line.recv()
        except (OSError, EOFError):
            report = Report(disturbed=True)
        finally:
            for connection in filter(None, (self._line, self._channel)):
                connection.close()
        return report


class Launcher:
    """One model's jobs in one process. A copy sent to another process starts its own."""

    def __init__(self, cores: int) -> None:
        if os.name != "posix":
            raise ValueError("models in processes of their own need Linux or macOS; on Windows, use WSL")
        self._cores = cores
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._control: socket.socket | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._close: Callable[[], Any] = lambda: None
        self.idle: list[Child] = []  # Python jobs that wait for a call

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._cores,)

    def start(self, job: Job) -> Child:
        try:
            line, their_line = Pipe()
            channel, their_channel = (None, None) if job.arguments else Pipe()
            theirs = list(filter(None, (their_line, their_channel)))
            with self._lock:
                self._refuse_if_stopped()
                socket.send_fds(self._connected(), [b"j"], [end.fileno() for end in theirs])
                for end in theirs:
                    end.close()
                line.send(job)
        except ConnectionError as error:
            raise Disturbed from error
        except OSError as error:
            raise Unavailable(f"no process can be started for the model: {error}") from error
        return Child(line, channel)

    def outcome(self, child: Child, patience: float = 0) -> Report:
        """End a job. Gives its report, if that tells of the model and not of circumstances."""
        report = child.end(patience)
        if report.disturbed:
            raise Disturbed
        if report.error is not None:
            raise Unavailable(f"the model cannot be started on {socket.gethostname()}: {report.error}")
        return report

    def insist(self, attempt: Callable[[], T]) -> T:
        """Make an attempt, and again if it is disturbed.

        When a batch job expires, its worker may outlive the solver by a moment. The pause lets it go
        before it can call the run a failure.
        """
        for pause in (*_PAUSES, 0):
            self._refuse_if_stopped()
            try:
                return attempt()
            except Disturbed:
                self._stopped.wait(pause)
        self._refuse_if_stopped()
        raise Unavailable(f"the model's processes on {socket.gethostname()} keep being ended from outside")

    def stop(self) -> None:
        self._stopped.set()
        with self._lock:
            self._close()

    def resume(self) -> None:
        self._stopped.clear()

    def _refuse_if_stopped(self) -> None:
        if self._stopped.is_set():
            raise Unavailable("the campaign was stopped")

    def _connected(self) -> socket.socket:
        if self._control is None or self._process is None or self._process.poll() is not None:
            self._close()
            limits = dict.fromkeys(_THREADS, str(self._cores))
            chosen = self._cores == 1 and not limits.keys().isdisjoint(os.environ)
            self._control, theirs = socket.socketpair()
            with theirs:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), str(os.getpid())]
                    + [os.path.abspath(folder) for folder in sys.path],
                    stdin=subprocess.DEVNULL,
                    stdout=2,  # standard output is for results
                    env=os.environ if chosen else os.environ | limits,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # out of reach of Ctrl-C and of a signal to the driver's group
                )
            self._close = weakref.finalize(self, _close, os.getpid(), self._process, self._control, self.idle)
        return self._control


def _close(owner: int, process: subprocess.Popen[bytes], control: socket.socket, idle: list[Child]) -> None:
    """Let idle jobs exit by themselves, which flushes their files; then end all others."""
    if os.getpid() != owner:
        return
    leaving = []
    with suppress(IndexError):
        while True:
            leaving.append(idle.pop())
            with suppress(OSError):
                leaving[-1].channel.send_bytes(b"")
    deadline = time.monotonic() + 2
    for child in leaving:
        child.end(max(deadline - time.monotonic(), 0))
    with suppress(OSError):
        control.shutdown(socket.SHUT_RDWR)
    control.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(15)

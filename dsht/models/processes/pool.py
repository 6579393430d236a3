"""Starting, awaiting and ending a model's processes, from the driver or a worker.

`supervisor.py` holds the code that runs in the helper processes.
"""

import math
import os
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

from dsht.models.base import Unavailable
from dsht.models.processes.supervisor import Exit, ProcessSpec

T = TypeVar("T")

_START = "import sys; sys.path[:] = sys.argv[3:]; from dsht.models.python.child import main; main()"
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# These waits, in seconds, are set by judgement.
_RETRY_PAUSES = (2.0, 10.0)  # before each new attempt at a preempted run
_IDLE_EXIT = 2.0  # for idle Python processes to exit by themselves
_SERVER_EXIT = 15.0  # longer than a supervisor takes to end its descendants


class Preempted(Exception):
    """A process was ended from outside together with its supervisor. The model is not at fault."""


@dataclass
class Process:
    """A supervised process. A Python model takes its calls on `channel`, which a solver does not use."""

    to_supervisor: Connection
    channel: Connection

    def responds(self, seconds: float | None) -> bool:
        """Whether a Python model replies or ends within the time."""
        return _readable([self.to_supervisor, self.channel], seconds)

    def end(self, seconds: float | None = 0) -> Exit:
        """End the process, unless it does so itself in time, and wait until nothing is left of it."""
        with self.to_supervisor, self.channel:
            in_time = False
            try:
                in_time = _readable([self.to_supervisor], seconds)
            finally:  # also after Ctrl-C
                if not in_time:
                    with suppress(OSError):
                        self.to_supervisor.send_bytes(b"")
                try:
                    report: Exit = self.to_supervisor.recv()
                except (OSError, EOFError):
                    report = Exit(preempted=True)
        report.timed_out = not in_time
        return report

    def result(self, seconds: float | None = 0) -> Exit:
        """Like `end`, but raises if the end was caused by the machine and not by the model."""
        report = self.end(seconds)
        if report.preempted:
            raise Preempted
        if report.error:
            raise Unavailable(f"the model cannot be started on {socket.gethostname()}: {report.error}")
        return report


class ProcessPool:
    """One model's fork server and processes. A pickled copy starts its own."""

    def __init__(self, cores: int) -> None:
        if os.name != "posix":
            raise ValueError("models in processes of their own need Linux or macOS; on Windows, use WSL")
        self._cores = cores
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._close: Callable[[], Any] = lambda: None
        self.idle: list[Process] = []  # Python processes that wait for a call

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._cores,)

    def start(self, spec: ProcessSpec) -> Process:
        try:
            (to_supervisor, to_owner), (channel, their_channel) = Pipe(), Pipe()
            with self._lock, to_owner, their_channel:
                self._refuse_if_stopped()
                socket.send_fds(self._connect(), [b"j"], [to_owner.fileno(), their_channel.fileno()])
            to_supervisor.send(spec)
        except ConnectionError as error:
            raise Preempted from error
        except OSError as error:
            raise Unavailable(f"no process can be started for the model: {error}") from error
        return Process(to_supervisor, channel)

    def take_idle(self) -> Process | None:
        with suppress(IndexError):
            while (process := self.idle.pop()).responds(0):
                process.end()  # it died between runs, which is no fault of the next point
            return process
        return None

    def retry_if_preempted(self, attempt: Callable[[], T]) -> T:
        """Make an attempt, and again after a pause if it is preempted.

        When a batch job expires, its worker may outlive the solver by a moment. It is gone before the pause
        is over, so it cannot record the run as failed.
        """
        self._refuse_if_stopped()
        for seconds in (*_RETRY_PAUSES, 0):
            with suppress(Preempted):
                return attempt()
            self.pause(seconds)
        raise Unavailable(f"the model's processes on {socket.gethostname()} keep being ended from outside")

    def pause(self, seconds: float) -> None:
        self._stopped.wait(seconds)
        self._refuse_if_stopped()

    def stop(self) -> None:
        self._stopped.set()
        with self._lock:
            self._close()

    def resume(self) -> None:
        self._stopped.clear()

    def _refuse_if_stopped(self) -> None:
        if self._stopped.is_set():
            raise Unavailable("the campaign was stopped")

    def _connect(self) -> socket.socket:
        """The socket to the fork server, which is started if need be."""
        if self._server is None or self._server[0].poll() is not None:
            self._close()
            limits = thread_limits(self._cores)
            set_by_user = self._cores == 1 and not limits.keys().isdisjoint(os.environ)
            control, theirs = socket.socketpair()
            with theirs:
                server = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), str(os.getpid())]
                    + [os.path.abspath(folder) for folder in sys.path],
                    stdin=subprocess.DEVNULL,
                    stdout=2,  # standard output is for results
                    env=os.environ if set_by_user else os.environ | limits,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # out of reach of Ctrl-C and of a signal to the driver's group
                )
            self._server = server, control
            self._close = weakref.finalize(self, _shut_down, os.getpid(), server, control, self.idle)
        return self._server[1]


def thread_limits(count: int) -> dict[str, str]:
    """The environment variables that hold OpenMP and BLAS to this many threads."""
    return dict.fromkeys(_THREADS, str(count))


def _readable(connections: list[Connection], seconds: float | None) -> bool:
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    while not wait(connections, min(deadline - time.monotonic(), 3600)):  # poll refuses very long waits
        if time.monotonic() >= deadline:
            return False
    return True


def _shut_down(
    owner: int, server: subprocess.Popen[bytes], control: socket.socket, idle: list[Process]
) -> None:
    """Let idle processes exit by themselves, which flushes their files; then end all others."""
    if os.getpid() != owner:
        return
    leaving = []
    with suppress(IndexError):
        while True:
            leaving.append(idle.pop())
            with suppress(OSError):
                leaving[-1].channel.send_bytes(b"")
    deadline = time.monotonic() + _IDLE_EXIT
    for process in leaving:
        process.end(deadline - time.monotonic())
    with control, suppress(OSError):
        control.shutdown(socket.SHUT_RDWR)
    with suppress(subprocess.TimeoutExpired):
        server.wait(_SERVER_EXIT)

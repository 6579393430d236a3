"""The processes that stand between dsht and a model, so that nothing of a run outlives it.

    driver or worker ── launcher ─┬─ guard ── solver, and whatever that starts
                                  └─ guard ── Python model

The launcher has one thread, so it can fork safely, and a fork is much quicker than a new Python. A guard
waits until its run ends, its owner hangs up, or the launcher goes; then it ends all its descendants and
reports. This needs no help from the owner, and so also works when the owner gets SIGKILL.
"""

import ctypes
import faulthandler
import os
import select
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.connection import Connection

_GRACE = 1.0  # seconds from SIGTERM to SIGKILL, for mpirun to end its ranks or a solver to return a licence
_STOPS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36

STDOUT, STDERR = "stdout.log", "stderr.log"


@dataclass(frozen=True)
class Job:
    """A program to run in a folder; or, without one, a Python process that serves calls."""

    arguments: tuple[str, ...] = ()
    folder: str = ""
    environment: Mapping[str, str] = field(default_factory=dict)  # for the program, beyond the launcher's
    libraries: tuple[str, ...] = ()  # for the launcher to import, once for all its children


@dataclass(frozen=True)
class Report:
    """How a job ended."""

    status: int = 0  # the exit status, or minus a signal
    disturbed: bool = False  # the whole family was signalled from outside, as when a batch job expires
    error: OSError | None = None  # why it could not start
    trace: str = ""  # where Python was when it crashed


def launch(descriptor: int, owner: int) -> int | None:
    """Be the launcher. This also returns in each Python job, with the socket on which it is to serve."""
    control = socket.socket(fileno=descriptor)
    alive, held = os.pipe()  # only the launcher holds the writing end
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # no zombies
    while os.getppid() == owner:  # a fork of the owner may keep the socket open
        if not _readable([descriptor], 0.5):
            continue
        _, sockets, _, _ = socket.recv_fds(control, 1, 2)
        if not sockets:
            break
        line = Connection(sockets[0])
        try:
            job = line.recv()
            for name in job.libraries:
                with suppress(Exception):
                    import_module(name)
            if os.fork() == 0:
                control.close()
                os.close(held)
                _guard(job, line, alive, sockets[1:])
                return sockets[1]
        except (OSError, EOFError) as error:
            with suppress(OSError):
                line.send(Report(error=OSError(str(error))))
        line.close()
        for other in sockets[1:]:
            os.close(other)
    os.close(held)
    with suppress(ChildProcessError):
        os.wait()  # as SIGCHLD is ignored, this waits for every guard
    return None


def _guard(job: Job, line: Connection, alive: int, channels: list[int]) -> None:
    """Start the job and see it to its end. This returns only in the process of a Python job."""
    try:
        adopts = _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # orphans stay in the family, even in new sessions
        woken, wake = os.pipe()
        trace, tracer = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        for number in (*_STOPS, signal.SIGCHLD):
            signal.signal(number, lambda *_: None)
        if job.arguments:
            process = _execute(job)
            leader = process.pid
        elif (leader := os.fork()) == 0:
            line.close()
            _become_python_job(tracer, [alive, woken, wake, trace])
            return
        for channel in channels:
            os.close(channel)
        status, disturbed = _Family(leader, adopts, woken).see_out(line.fileno(), alive)
        where = os.read(trace, 8192).decode(errors="replace") if _readable([trace], 0) else ""
        report = Report(status, disturbed, trace=where)
    except OSError as error:
        report = Report(error=error)
    except BaseException:
        report = Report(error=OSError(traceback.format_exc()))
    try:
        line.send(report)
    finally:
        os._exit(0)


def _execute(job: Job) -> subprocess.Popen[bytes]:
    os.chdir(job.folder)
    with open(STDOUT, "wb") as out, open(STDERR, "wb") as err:
        environment = {**os.environ, "PWD": job.folder, **job.environment}
        return subprocess.Popen(job.arguments, stdout=out, stderr=err, env=environment, preexec_fn=_detach)


def _become_python_job(tracer: int, unwanted: list[int]) -> None:
    signal.set_wakeup_fd(-1)
    for number in (*_STOPS, signal.SIGCHLD):
        signal.signal(number, signal.SIG_DFL)
    for descriptor in unwanted:
        os.close(descriptor)
    os.set_blocking(tracer, False)
    faulthandler.enable(tracer, all_threads=False)
    _detach()


def _detach() -> None:
    os.setpgid(0, 0)  # so that `kill 0` in a script spares the guard
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class _Family:
    """A guard's descendants."""

    def __init__(self, leader: int, adopts: bool, woken: int) -> None:
        self.leader, self.adopts, self.woken = leader, adopts, woken
        self.status: int | None = None
        self.disturbed = False

    def see_out(self, line: int, alive: int) -> tuple[int, bool]:
        """Wait for the leader's end or the word to stop; leave no one. Gives its status and `disturbed`."""
        recalled = False
        while self.status is None and not (recalled or self.disturbed):
            recalled = self._pause(None, line, alive)
            self._reap()
        if not recalled and self.status in {
            code for n in (*_STOPS, signal.SIGKILL) for code in (-n, 128 + n)
        }:
            # A batch system signals a job's processes one by one: see whether our turn is still to come.
            deadline = time.monotonic() + 0.5
            while not self.disturbed and time.monotonic() < deadline:
                self._pause(0.05)
        self._end(signal.SIGTERM, _GRACE)
        self._end(signal.SIGKILL, 10)
        self._pause(0)
        gone = bool(_readable([alive], 0)) and self.status != 0
        return -signal.SIGKILL if self.status is None else self.status, self.disturbed or gone

    def _pause(self, seconds: float | None, *others: int) -> bool:
        """Wait for a signal or for one of the `others` to be readable; say whether one is."""
        ready = _readable([self.woken, *others], seconds)
        if self.woken in ready:
            self.disturbed |= any(number in _STOPS for number in os.read(self.woken, 4096))
        return any(other in ready for other in others)

    def _reap(self) -> bool:
        """Collect the dead, and say whether any child is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.leader:
                    self.status = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def _end(self, number: int, patience: float) -> None:
        deadline, told = time.monotonic() + patience, False
        while self._reap() and time.monotonic() < deadline:
            if not told or number == signal.SIGKILL:
                import psutil

                for process in psutil.Process().children(recursive=True):
                    with suppress(psutil.Error):
                        process.send_signal(number)
                told = True
            self._pause(0.05)
        if not self.adopts:  # not Linux: orphans can be found only by their group
            with suppress(OSError):
                os.killpg(self.leader, number)


def _readable(descriptors: list[int], seconds: float | None) -> list[int]:
    return select.select(descriptors, [], [], seconds)[0]


def _prctl(option: int, value: int) -> bool:
    if sys.platform != "linux":
        return False
    return bool(ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))) == 0)

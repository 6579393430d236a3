"""The helper processes between dsht and a model, which make sure that no process outlives its run.

    driver or worker ── fork server ─┬─ supervisor ── solver, and whatever that starts
                                     └─ supervisor ── Python model

The fork server has one thread, so it can fork safely, and a fork is much quicker than a new Python. A
supervisor waits until its model ends, its owner hangs up, or the fork server exits. Then it ends all its
descendants and reports. This needs no help from the owner, so it also works when the owner gets SIGKILL.
"""

import ctypes
import faulthandler
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.connection import Connection, wait

STDOUT, STDERR = "stdout.log", "stderr.log"

# These waits, in seconds, are set by judgement.
_GRACE = 1.0  # from SIGTERM to SIGKILL, for mpirun to end its ranks or a solver to return a licence
_KILL_WAIT = 10.0  # for killed processes to disappear
_SIGNAL_SPREAD = 0.5  # between a batch system's signals to the solver and to its supervisor
# Windows lacks some, and has to import this module all the same.
_STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)
)
_STOP_STATUSES = {status for n in (*_STOP_SIGNALS, getattr(signal, "SIGKILL", 9)) for status in (-n, 128 + n)}
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@dataclass(frozen=True)
class ProcessSpec:
    """A program to run in a folder; or, without arguments, a Python process that serves calls."""

    arguments: tuple[str, ...] = ()
    folder: str = ""
    environment: dict[str, str] = field(default_factory=dict)  # added to that of the fork server
    preload: tuple[str, ...] = ()  # libraries for the fork server to import, once for all its children
    logs: tuple[str, str] = (STDOUT, STDERR)  # a program's standard output and error, in its folder
    cores: tuple[int, ...] = ()  # to which a program is bound
    scratch: str = ""  # a folder to remove afterwards, even if the owner is gone by then


@dataclass
class Exit:
    """How a process ended."""

    status: int = 0  # the exit status, or minus a signal
    preempted: bool = False  # its supervisor was signalled too, as when a batch job expires
    timed_out: bool = False
    error: str = ""  # why it could not start
    trace: str = ""  # where Python was when it crashed


def serve_forks(descriptor: int, owner: int) -> int | None:
    """Run the fork server, and return None. In a Python model's process, return its socket for calls."""
    control = socket.socket(fileno=descriptor)
    server_alive, held = os.pipe()  # only the fork server holds the writing end
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # no zombies
    while os.getppid() == owner:  # a fork of the owner may keep the socket open
        if not wait([control], 0.5):
            continue
        if not (sockets := socket.recv_fds(control, 1, 2)[1]):
            break
        with Connection(sockets[0]) as to_owner:
            try:
                spec = to_owner.recv()
                for name in spec.preload:
                    with suppress(Exception):
                        import_module(name)
                if os.fork() == 0:
                    control.close()
                    os.close(held)
                    _supervise(spec, to_owner, server_alive, sockets[1:])
                    return sockets[1]
            except (OSError, EOFError) as error:
                with suppress(OSError):
                    to_owner.send(Exit(error=repr(error)))
        _close(*sockets[1:])
    os.close(held)
    with suppress(ChildProcessError):
        os.wait()  # as SIGCHLD is ignored, this waits for every supervisor
    return None


def _supervise(spec: ProcessSpec, to_owner: Connection, server_alive: int, channels: list[int]) -> None:
    """Start the model and wait for its end. This returns only in the process of a Python model."""
    try:
        is_subreaper = _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # adopt orphans, even those in new sessions
        signals, wakeup = os.pipe()
        trace, tracer = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        for number in (*_STOP_SIGNALS, signal.SIGCHLD):
            signal.signal(number, lambda *_: None)
        if spec.arguments:
            solver = _execute(spec)  # held, or its finalizer would collect the exit status
            leader = solver.pid
        elif (leader := os.fork()) == 0:
            signal.set_wakeup_fd(-1)
            for number in (*_STOP_SIGNALS, signal.SIGCHLD):
                signal.signal(number, signal.SIG_DFL)
            _close(server_alive, signals, wakeup, trace)
            os.set_blocking(tracer, False)
            faulthandler.enable(tracer, all_threads=False)
            _detach()
            return
        _close(*channels)
        report = _ProcessTree(leader, is_subreaper, signals).finish(to_owner.fileno(), server_alive)
        if spec.scratch:
            shutil.rmtree(spec.scratch, ignore_errors=True)
        report.trace = os.read(trace, 8192).decode(errors="replace") if wait([trace], 0) else ""
    except BaseException as error:
        report = Exit(error=str(error) if isinstance(error, OSError) else traceback.format_exc())
    try:
        to_owner.send(report)
    finally:
        os._exit(0)


def _execute(spec: ProcessSpec) -> subprocess.Popen[bytes]:
    os.chdir(spec.folder)
    if spec.cores:
        with suppress(OSError):  # the job may have lost one meanwhile
            os.sched_setaffinity(0, spec.cores)
    with open(spec.logs[0], "wb") as out, open(spec.logs[1], "wb") as err:
        environment = {**os.environ, "PWD": spec.folder, **spec.environment}
        return subprocess.Popen(spec.arguments, stdout=out, stderr=err, env=environment, preexec_fn=_detach)


def _detach() -> None:
    os.setpgid(0, 0)  # so that `kill 0` in a script spares the supervisor
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


@dataclass
class _ProcessTree:
    """A supervisor's descendants."""

    leader: int  # the model's own process
    is_subreaper: bool
    signals: int  # a pipe with the numbers of the signals that the supervisor gets
    status: int | None = None
    preempted: bool = False

    def finish(self, to_owner: int, server_alive: int) -> Exit:
        """Wait for the leader's end or a request to stop, and then end every descendant."""
        cancelled = False
        while self.status is None and not (cancelled or self.preempted):
            cancelled = self._wait(None, to_owner, server_alive)
            self._reap()
        if not cancelled and self.status in _STOP_STATUSES:
            # A batch system signals a job's processes one by one, so our own signal may still be coming.
            deadline = time.monotonic() + _SIGNAL_SPREAD
            while not self.preempted and time.monotonic() < deadline:
                self._wait(0.05)
        self._signal_all(signal.SIGTERM, _GRACE)
        self._signal_all(signal.SIGKILL, _KILL_WAIT)
        self._wait(0)
        server_gone = bool(wait([server_alive], 0)) and self.status != 0
        return Exit(-signal.SIGKILL if self.status is None else self.status, self.preempted or server_gone)

    def _wait(self, seconds: float | None, *others: int) -> bool:
        """Wait for a signal or for one of the `others` to be readable; say whether one is."""
        ready = wait([self.signals, *others], seconds)
        if self.signals in ready:
            self.preempted |= any(number in _STOP_SIGNALS for number in os.read(self.signals, 4096))
        return any(other in ready for other in others)

    def _reap(self) -> bool:
        """Collect the children that have ended, and say whether any is left."""
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.leader:
                    self.status = os.waitstatus_to_exitcode(ended[1])
            return True
        return False

    def _signal_all(self, number: int, seconds: float) -> None:
        deadline, sent = time.monotonic() + seconds, False
        while self._reap() and time.monotonic() < deadline:
            if not sent or number == signal.SIGKILL:
                import psutil

                for process in psutil.Process().children(recursive=True):
                    with suppress(psutil.Error):
                        process.send_signal(number)
                sent = True
            self._wait(0.05)
        if not self.is_subreaper:  # not Linux: orphans can be found only by their group
            with suppress(OSError):
                os.killpg(self.leader, number)


def _close(*descriptors: int) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def _prctl(option: int, value: int) -> bool:
    arguments = map(ctypes.c_ulong, (value, 0, 0, 0))
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(option, *arguments) == 0

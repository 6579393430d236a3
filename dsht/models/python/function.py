"""Python functions as models: called in this process's threads, or in child processes."""

from __future__ import annotations

import copy
import pickle
import re
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dsht.errors import ModelError, warn
from dsht.models.base import Model, RunFailed, Setting, Unavailable
from dsht.models.gradients import from_pair, without_gradient
from dsht.models.processes.pool import Process, ProcessPool
from dsht.models.processes.supervisor import ProcessSpec
from dsht.models.python.child import LoadReport
from dsht.models.python.fingerprint import fingerprint_of
from dsht.models.python.signatures import Caller
from dsht.models.python.sources import NamedFunction
from dsht.models.reasons import as_failure, describe, describe_exit, location
from dsht.models.serialization import pack, unpack

if TYPE_CHECKING:
    from dsht.basis import Array

_FRAME = re.compile(r'File "(.*)", line (\d+) in (.*)')  # as faulthandler prints it
# A part of the fingerprint. dsht 0.1.0 passed the whole point instead, so its runs must not be mixed in.
_BY_NAME = {"how the function gets its inputs": "by name"}
_EXIT_WAIT = 5.0  # seconds for a child that has closed its socket to finish exiting; set by judgement


class Function(Model):
    """A callable, called in this process."""

    shares_state = True
    certain = False

    def __init__(self, function: Callable[..., Any], vectorized: bool = False) -> None:
        self.function, self.vectorized = function, vectorized
        self._setting: Setting | None = None
        self._caller: Caller | None = None

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def prepare(self, setting: Setting) -> Model:
        ready = copy.copy(self)
        ready._setting, ready._caller = setting, Caller(self.function, setting, self.vectorized)
        if ready._caller.warning:
            warn(ready._caller.warning)
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        try:
            returned = self._caller(x) if self._caller else self.function(x.copy())
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise as_failure(error) from error
        return _outputs(self, self._setting, x, returned)

    def fingerprint(self) -> dict[str, str]:
        by_name = self._caller is not None and self._caller.by_name
        return fingerprint_of(self.function) | (_BY_NAME if by_name else {})

    def isolated(self) -> Model:
        child = ChildFunction(PickledFunction(self.function), self.vectorized, setting=self._setting)
        child.gradients = self.gradients
        return child


class PickledFunction:
    """A callable of this process, ready to be loaded by another."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._pickled, self._fingerprint = pack(function), fingerprint_of(function)

    def __str__(self) -> str:
        return "the function"

    def read(self) -> PickledFunction:
        return self

    def load(self) -> Any:
        return unpack(self._pickled)

    def fingerprint(self, imported: dict[str, str]) -> dict[str, str]:
        return self._fingerprint


class ChildFunction(Model):
    """A function in child processes, where an exit, a crash or a time-out is only a failed run.

    There are as many children as calls at once. Each loads the function once and makes many runs.
    """

    def __init__(
        self,
        source: NamedFunction | PickledFunction,
        vectorized: bool = False,
        timeout: float | None = None,
        cores: int = 1,
        setting: Setting | None = None,
    ) -> None:
        self.source, self.vectorized, self.timeout, self.cores = source, vectorized, timeout, cores
        self.certain = isinstance(source, NamedFunction)
        self._pool = ProcessPool(cores)
        self._setting, self._loaded = setting, LoadReport(("numpy",), {})
        self._fingerprint: dict[str, str] | None = None

    def __repr__(self) -> str:
        return str(self.source)

    def prepare(self, setting: Setting) -> Model:
        ready = ChildFunction(self.source.read(), self.vectorized, self.timeout, self.cores, setting)
        ready.gradients = self.gradients
        try:
            ready._pool.idle.append(ready._pool.retry_if_preempted(ready._new_child))
            if ready._loaded.warning:
                warn(ready._loaded.warning)
        except BaseException as error:
            ready.stop()
            if isinstance(error, Unavailable):
                raise ModelError(str(error)) from None
            raise
        loaded = ready._loaded
        ready._fingerprint = ready.source.fingerprint(loaded.files) | (_BY_NAME if loaded.by_name else {})
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        request = pickle.dumps(x.copy(), pickle.HIGHEST_PROTOCOL)
        return _outputs(self, self._setting, x, self._pool.retry_if_preempted(lambda: self._attempt(request)))

    def fingerprint(self) -> dict[str, str]:
        return self._fingerprint or self.source.read().fingerprint({})

    def stop(self) -> None:
        self._pool.stop()

    def resume(self) -> None:
        self._pool.resume()

    def _attempt(self, request: bytes) -> Any:
        child = self._pool.take_idle() or self._new_child()
        reply = _exchange(child, request, self.timeout)
        self._pool.idle.append(child)
        try:
            value = pickle.loads(reply)
        except Exception as error:
            raise RunFailed(f"the model returned something other than numbers ({describe(error)})") from None
        if isinstance(value, RunFailed | Unavailable):
            raise value
        return value

    def _new_child(self) -> Process:
        child = self._pool.start(ProcessSpec(preload=self._loaded.libraries))
        try:
            request = pickle.dumps((self.source, self._setting, self.vectorized))
            if not isinstance(reply := pickle.loads(_exchange(child, request, None)), LoadReport):
                child.end()
                raise reply if isinstance(reply, ValueError) else RunFailed(str(reply))
        except RunFailed as error:
            raise Unavailable(f"{self.source} cannot be loaded on {socket.gethostname()}: {error}") from None
        self._loaded = reply
        return child


def _outputs(model: Model, setting: Setting | None, x: Array, returned: Any) -> Any:
    read = from_pair if model.gradients else without_gradient
    return read(returned, len(x) if model.vectorized else None, setting) if setting else returned


def _exchange(child: Process, request: bytes, timeout: float | None) -> bytes:
    """The child's reply. If there is none, the child is ended and the reason is raised."""
    try:
        child.channel.send_bytes(request)
        if child.responds(timeout):
            return child.channel.recv_bytes()
    except (OSError, EOFError):
        report = child.result(_EXIT_WAIT)
        where = location(_FRAME.findall(report.trace)[::-1])
        raise RunFailed(f"the model's process {describe_exit(report.status)}{where}") from None
    except BaseException:
        child.end()
        raise
    child.result()
    raise RunFailed(f"the model timed out after {timeout:g} s")

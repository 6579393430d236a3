"""A Python function in child processes, where an exit, a crash or a time-out is only a failed run."""

from __future__ import annotations

import pickle
import re
import socket
import threading
from typing import TYPE_CHECKING, Any

from dsht.errors import ModelError
from dsht.models.base import Model, RunFailed, Setting, Unavailable
from dsht.models.child import Loaded
from dsht.models.guard import Job
from dsht.models.launcher import Child, Launcher
from dsht.models.reasons import describe, ending, place
from dsht.models.targets import Named, Packed

if TYPE_CHECKING:
    from dsht.basis import Array

_FRAME = re.compile(r'File "(.*)", line (\d+) in (.*)')


class Isolated(Model):
    """There are as many children as calls at once. Each loads the function once and makes many runs."""

    def __init__(
        self, target: Named | Packed, vectorized: bool = False, timeout: float | None = None, cores: int = 1
    ) -> None:
        self.target, self.vectorized, self.timeout, self.cores = target, vectorized, timeout, cores
        self._launcher = Launcher(cores)
        self._first = threading.Lock()
        self._loaded: Loaded | None = None
        self._parts: dict[str, str] | None = None

    def __repr__(self) -> str:
        return str(self.target)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_first": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _first=threading.Lock())

    def prepare(self, setting: Setting) -> Model:
        target = self.target.read() if isinstance(self.target, Named) else self.target
        ready = Isolated(target, self.vectorized, self.timeout, self.cores)
        try:
            ready._launcher.idle.append(ready._launcher.insist(ready._new_child))
        except BaseException as error:
            ready.stop()
            if isinstance(error, Unavailable):
                raise ModelError(str(error)) from None
            raise
        if isinstance(target, Named) and ready._loaded is not None:
            ready._parts = target.fingerprint(ready._loaded.files)
        return ready

    def __call__(self, x: Array, run: int) -> Any:
        request = pickle.dumps(x.copy(), pickle.HIGHEST_PROTOCOL)
        return self._launcher.insist(lambda: self._attempt(request))

    def fingerprint(self) -> dict[str, str]:
        if isinstance(self.target, Packed):
            return {"function": self.target.digest}
        return self._parts or self.target.read().fingerprint({})

    @property
    def certain(self) -> bool:
        return isinstance(self.target, Named)

    def stop(self) -> None:
        self._launcher.stop()

    def resume(self) -> None:
        self._launcher.resume()

    def _attempt(self, request: bytes) -> Any:
        child = self._idle_child() or self._new_child()
        reply = self._exchange(child, request, self.timeout)
        self._launcher.idle.append(child)
        try:
            value = pickle.loads(reply)
        except Exception as error:
            raise RunFailed(f"the model returned something other than numbers ({describe(error)})") from None
        if isinstance(value, RunFailed | Unavailable):
            raise value
        return value

    def _idle_child(self) -> Child | None:
        while True:
            try:
                child = self._launcher.idle.pop()
            except IndexError:
                return None
            if not child.wait(0):
                return child
            child.end()  # it died between runs, which is no fault of the next point

    def _new_child(self) -> Child:
        if self._loaded is None:
            with self._first:  # the first child finds out which libraries the others can share
                if self._loaded is None:
                    return self._load(("numpy",))
        return self._load(self._loaded.libraries)

    def _load(self, libraries: tuple[str, ...]) -> Child:
        child = self._launcher.start(Job(libraries=libraries))
        try:
            reply = pickle.loads(self._exchange(child, pickle.dumps(self.target), None))
        except RunFailed as error:
            raise Unavailable(f"{self.target} cannot be loaded on {socket.gethostname()}: {error}") from None
        if not isinstance(reply, Loaded):
            child.end()
            raise Unavailable(f"{self.target} cannot be loaded on {socket.gethostname()}: {reply}")
        self._loaded = reply
        return child

    def _exchange(self, child: Child, request: bytes, timeout: float | None) -> bytes:
        """The child's reply. If there is none, the child is ended and the reason is raised."""
        try:
            child.channel.send_bytes(request)
            if child.wait(timeout):
                return child.channel.recv_bytes()
        except (OSError, EOFError):
            report = self._launcher.outcome(child, patience=5)
            where = place(_FRAME.findall(report.trace)[::-1])
            raise RunFailed(f"the model's process {ending(report.status)}{where}") from None
        except BaseException:
            child.end()
            raise
        self._launcher.outcome(child)
        raise RunFailed(f"the model timed out after {timeout:g} s")

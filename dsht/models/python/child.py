"""A Python model's own process: it loads the function, then answers one call after another."""

import gc
import os
import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

from dsht.models.base import RunFailed
from dsht.models.processes.supervisor import serve_forks
from dsht.models.python.signatures import Caller
from dsht.models.reasons import as_failure, describe
from dsht.models.serialization import is_installed

_SAFE_TO_FORK = ("numpy", "scipy", "pandas", "cloudpickle")


@dataclass(frozen=True)
class LoadReport:
    """What a child reports once it has its function."""

    libraries: tuple[str, ...]  # which the fork server may import, so that later children need not
    files: dict[str, str]  # of the user's own modules that were imported, by module
    by_name: bool = False  # this and the warning come from the function's `Caller`
    warning: str = ""


def main() -> None:
    descriptor = serve_forks(int(sys.argv[1]), int(sys.argv[2]))
    if descriptor is None:
        os._exit(0)
    gc.freeze()  # or the collector would copy every page that is shared with the fork server
    del sys.argv[1:]
    os.set_inheritable(descriptor, False)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed()  # or all forks would draw the same numbers
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign,assignment]
    try:
        _serve(Connection(descriptor))
    except (EOFError, ConnectionError):  # the owner is gone
        return


def _serve(channel: Connection) -> None:
    request, before, pid = channel.recv_bytes(), set(sys.modules), os.getpid()
    try:
        source, setting, vectorized = pickle.loads(request)
        function = source.load()
    except BaseException as error:
        channel.send(as_failure(error))
        return
    loaded = _imports(before)
    if setting is not None:
        try:
            function = Caller(function, setting, vectorized)
        except ValueError as error:
            channel.send(error)
            return
        loaded = replace(loaded, by_name=function.by_name, warning=function.warning)
    channel.send(loaded)
    while request := channel.recv_bytes():
        try:
            reply = _pickled(function(pickle.loads(request)))
        except BaseException as error:
            reply = pickle.dumps(as_failure(error))
        if os.getpid() != pid:  # the model forked, and this is the fork, which must not reply
            os._exit(0)
        channel.send_bytes(reply)


def _imports(before: set[str]) -> LoadReport:
    libraries, files = ["numpy"], {}
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] in _SAFE_TO_FORK:
            if name.count(".") <= 1 and "._" not in name:
                libraries.append(name)
        elif name not in before:
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and os.path.isfile(file) and not is_installed(file):
                files[name] = os.path.abspath(file)
    return LoadReport(tuple(libraries), files)


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(_with_builtin_containers(value), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        raise RunFailed(
            f"the model returned {type(value).__name__}, not numbers ({describe(error)})"
        ) from None


def _with_builtin_containers(value: Any) -> Any:
    """A result without the user's own container classes, which the driver may be unable to import."""
    if type(value).__module__.startswith("xarray."):
        return value.compute()  # an open file's data would travel as its path, and the next run rewrites it
    if isinstance(value, Mapping):
        return {name: _with_builtin_containers(part) for name, part in value.items()}
    return list(map(_with_builtin_containers, value)) if isinstance(value, list | tuple) else value


def _by_value(_: Any, thing: Any) -> Any:
    """Let `multiprocessing` send functions that were pickled by value, and so cannot be imported."""
    if not isinstance(thing, FunctionType) or is_installed(thing.__code__.co_filename):
        return NotImplemented
    if getattr(sys.modules.get(thing.__module__), thing.__qualname__, None) is thing:
        return NotImplemented
    import cloudpickle

    return pickle.loads, (cloudpickle.dumps(thing),)

"""The ways to call a model: a Python function, an executable, a UM-Bridge server."""

import copy
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsht.errors import suggestion, whole_number
from dsht.models.base import Model, PostFailed, RunFailed, Setting, Unavailable, as_flag, as_timeout
from dsht.models.command.model import Command
from dsht.models.python.function import ChildFunction, Function
from dsht.models.python.sources import NamedFunction
from dsht.models.umbridge import UMBridge

__all__ = [
    "Command",
    "Model",
    "PostFailed",
    "RunFailed",
    "Setting",
    "UMBridge",
    "Unavailable",
    "as_model",
    "from_table",
]

# The keys of [model] that go with each kind of model. Most are the arguments of its class.
_KEYS = {
    "function": ("function", "vectorized", "timeout", "cores", "gradients"),
    "command": (*inspect.signature(Command).parameters, "gradients"),
    "url": (*inspect.signature(UMBridge).parameters, "gradients"),
}


def as_model(
    model: Any, *, vectorized: bool = False, timeout: float | None = None, gradients: bool = False
) -> Model:
    """A callable as a `Model`. With a `timeout` it runs in a process, since a thread cannot be ended."""
    if vectorized not in (True, False):
        raise TypeError(f"vectorized must be True or False, not {vectorized!r}")
    timeout = as_timeout(timeout)
    if not callable(model):
        raise TypeError(f"the model must be a function, a Command or a UMBridge, not {repr(model)[:80]}")
    if not isinstance(model, Model):
        model = Function(model, bool(vectorized))
    if vectorized and not model.vectorized:
        raise ValueError(f"{model!r} takes one point at a time, so it cannot be vectorized")
    if timeout is not None and isinstance(model, Function):
        model = model.isolated()
    if as_flag("gradients", gradients):
        model = copy.copy(model)
        model.gradients = True
    if timeout is not None:
        if not isinstance(model, Command | ChildFunction | UMBridge):
            raise TypeError(f"{model!r} cannot be given a timeout")
        model = copy.copy(model)
        model.timeout = timeout
    return model


def from_table(table: Mapping[str, Any], folder: Path) -> Model:
    """The model of a campaign file's [model] table, whose paths start at `folder`. No user code is run."""
    if not isinstance(table, Mapping):
        raise TypeError(f"[model] must be a table, not {table!r}")
    kinds = [kind for kind in _KEYS if kind in table]
    if len(kinds) > 1:
        raise ValueError(f"[model] has both {kinds[0]} and {kinds[1]}; choose one")
    known = dict.fromkeys(key for kind in kinds or _KEYS for key in _KEYS[kind])
    for key in table:
        if key not in known:
            if owners := [kind for kind, keys in _KEYS.items() if key in keys]:
                raise ValueError(f"[model]: {key} goes with {' or '.join(owners)}, not with {kinds[0]}")
            raise ValueError(f"[model] has the unknown key {key!r}; {suggestion(key, known)}")
    if not kinds:
        raise ValueError(
            '[model] needs one of function = "file.py:name", command = [...] and url = "http://..."'
        )
    settings = {key: value for key, value in table.items() if key != "gradients"}
    try:
        model = _of_kind(kinds[0], settings, Path(os.path.abspath(folder)))
        return as_model(model, gradients=table.get("gradients", False))
    except (TypeError, ValueError) as error:
        raise type(error)(f"[model]: {error}") from None


def _of_kind(kind: str, table: Mapping[str, Any], folder: Path) -> Model:
    if kind == "url":
        return UMBridge(**table)
    if kind == "command":
        return Command.from_table(table, folder)
    return ChildFunction(
        NamedFunction.of(table["function"], folder),
        as_flag("vectorized", table.get("vectorized", False)),
        as_timeout(table.get("timeout")),
        whole_number("cores", table.get("cores", 1)),
    )

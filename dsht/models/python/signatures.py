"""How a Python function takes its inputs: as one array, or as one argument for each input, by name.

The signature decides, before any run. A wrong guess could give plausible numbers, since NumPy broadcasts a
whole point where one value was meant. So a signature that allows both readings draws a warning. It is not
refused, because dsht 0.1.0 gave every function the whole point, and its programs must keep working.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter
from numbers import Number
from typing import TYPE_CHECKING, Any

from dsht.errors import listing
from dsht.models.base import Setting

if TYPE_CHECKING:
    from dsht.basis import Array

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_POINT = ("x", "X")  # the usual names for a whole point, even if an input has that name


class Caller:
    """Calls a function with a point, as its signature asks. Raises ValueError if none fits."""

    def __init__(self, function: Callable[..., Any], setting: Setting, vectorized: bool) -> None:
        self._function, self._setting, self._vectorized = function, setting, vectorized
        parameters, names = _parameters(function, setting.arguments), setting.arguments
        self.by_name, is_doubtful = _calling_convention(function, parameters, names)
        if (
            len(names) == 1
            and (setting.choices or setting.fields)
            and parameters[0].name == names[0] not in _POINT
        ):
            # Given an array, f(material) would compare it with its labels, and never raise an error.
            self.by_name, is_doubtful = True, False
        self.warning = _warning(parameters[0].name, names, self.by_name) if is_doubtful else ""
        # Leading inputs go by position, which suits positional-only parameters and wrappers of *args too.
        self._positional: list[str] = []
        for parameter in parameters:
            if parameter.kind not in _POSITIONAL or parameter.name not in names:
                break
            self._positional.append(parameter.name)
        # f(k) of the only input k gets the same value either way: as an array, or else as a number.
        self._may_want_number = not self.by_name and len(names) == 1 and bool(self._positional)
        self._wants_number = False

    def __call__(self, x: Array) -> Any:
        if self.by_name or self._wants_number:
            return self._call_by_name(x)
        try:
            return self._function(x.copy())
        except TypeError:  # as math.exp raises for an array
            if self._may_want_number:
                with suppress(TypeError, IndexError):
                    result = self._call_by_name(x)
                    self._wants_number = True
                    return result
            raise

    def _call_by_name(self, x: Array) -> Any:
        values: dict[str, Any]
        if self._vectorized:  # floats throughout, since integer arrays overflow silently
            values = dict(zip(self._setting.names, x.T.copy(), strict=True))
            for name, labels in self._setting.choices.items():
                if isinstance(next(iter(labels.values())), str | bool):
                    import numpy as np  # here, since the fork server imports this module

                    values[name] = np.array([labels[k] for k in values[name].tolist()])
        else:
            values = self._setting.values(x)
        values = self._setting.with_fields(values)
        leading = [values.pop(name) for name in self._positional]
        return self._function(*leading, **values)


def _parameters(function: Any, names: tuple[str, ...]) -> list[Parameter]:
    """The function's own parameters; or, if it forwards *args, those of the function that it wraps.

    A wrapper may also add arguments, so the wrapped parameters count only if they look like the inputs.
    """
    own = _signature(function, follow_wrapped=False)
    if not own or own[0].kind is not Parameter.VAR_POSITIONAL:
        return own
    hidden = [getattr(function, "pyfunc", None)]  # of numpy.vectorize
    with suppress(AttributeError, TypeError, ValueError):  # of a decorator without functools.wraps
        hidden += [cell.cell_contents for cell in function.__closure__]
    for candidate in (function, *filter(inspect.isfunction, hidden)):
        inner = _signature(candidate, follow_wrapped=True)
        labels = [parameter.name for parameter in inner if parameter.kind not in _VARIADIC]
        if labels and (labels[0] in names or set(names) <= set(labels)):
            return inner
    return own


def _signature(function: Callable[..., Any], *, follow_wrapped: bool) -> list[Parameter]:
    try:
        return list(inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values())
    except (TypeError, ValueError):  # a compiled function may have none
        return [Parameter("args", Parameter.VAR_POSITIONAL)]


def _calling_convention(
    function: Any, parameters: list[Parameter], names: tuple[str, ...]
) -> tuple[bool, bool]:
    """Whether the function gets its inputs by name, and whether the other reading is plausible too."""
    if not parameters:
        raise ValueError(f"the function has no parameters; it needs one for the point, or {listing(names)}")
    first, plain = parameters[0], [p for p in parameters if p.kind not in _VARIADIC]
    matched = [p.name for p in plain if p.name in names]
    mismatch = _mismatch(parameters, names)
    # A parameter that defaults to a number or a text is hardly meant for a point of several values.
    is_scalar = isinstance(first.default, Number | str) and (matched or min(len(names), len(plain)) > 1)
    if is_scalar or not _accepts_point(parameters):
        if mismatch and not _accepts_point(_signature(function, follow_wrapped=False)):
            raise ValueError(
                f"the function's parameters ({listing(p.name for p in plain)}) do not fit the inputs "
                f"({listing(names)}): {mismatch}. Name a parameter after each input (**others takes any "
                "that it does not need), or take the whole point as one array, as in f(x)"
            )
        return not mismatch, bool(mismatch)
    if first.kind is not first.POSITIONAL_OR_KEYWORD or not matched:
        return False, False
    if first.name not in names:  # f(x, a=7) plainly takes a point; f(p, a=7) and f(x=None, a=7) may not
        return False, first.name not in _POINT or first.default is not first.empty
    if first.name in _POINT:  # f(x) with the inputs x and y takes a point; f(x, y=2) and f(x, **kw) may not
        return False, len(matched) > 1 or (len(names) > 1 and not mismatch)
    return len(matched) > 1 and not mismatch, len(names) > 1


def _accepts_point(parameters: list[Parameter]) -> bool:
    """Whether a call with one positional argument is valid."""
    if not parameters or parameters[0].kind in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD):
        return False
    return all(p.default is not p.empty or p.kind in _VARIADIC for p in parameters[1:])


def _mismatch(parameters: list[Parameter], names: tuple[str, ...]) -> str:
    """Why a call by name is not valid; empty if it is."""
    plain = [p for p in parameters if p.kind not in _VARIADIC]
    inputs, declared = set(names), {p.name for p in plain}
    # A default does not help a positional-only parameter that stands before an input's.
    last = max(
        (k for k, p in enumerate(plain) if p.kind is p.POSITIONAL_ONLY and p.name in inputs), default=0
    )
    required = [p.name for k, p in enumerate(plain) if p.default is p.empty or k < last]
    problems = []
    if unknown := [name for name in required if name not in inputs]:
        problems.append(f"no input is called {listing(unknown)}")
    if parameters[-1].kind is not Parameter.VAR_KEYWORD and not inputs <= declared:
        problems.append(f"it has no parameter for the input {listing(n for n in names if n not in declared)}")
    return ", and ".join(problems)


def _warning(first: str, names: tuple[str, ...], by_name: bool) -> str:
    if by_name:
        reading = f"only the input {first}, where dsht 0.1.0 gave it the whole point"
    else:
        reading = f"the whole point ({listing(names)}) as one array, and no input is passed by name"
    return (
        f"the function's parameter {first!r} gets {reading}. To take the whole point as one array, write "
        f"f(x, /, ...); to take inputs by name, f(*, {listing(names, 2)}, ...)"
    )

"""How a Python function takes its inputs: as one array, or as one argument for each input, by name.

The signature decides, before any run. A wrong guess could give plausible numbers, since NumPy broadcasts a
whole point where one value was meant. So a signature that allows both readings is refused.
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
_POINT = ("x", "X")  # the usual names for a whole point, and so no sign that an input is meant
_REMEDY = "To take the whole point as one array, write f(x, /, ...); to take inputs by name, f(*, {}, ...)"


class Caller:
    """Calls a function with a point, in the way that its signature asks for. Raises ValueError if unclear."""

    def __init__(self, function: Callable[..., Any], setting: Setting, vectorized: bool) -> None:
        self._function, self._setting, self._vectorized = function, setting, vectorized
        parameters, names = _parameters(function, setting.names), setting.names
        self.by_name = _takes_names(parameters, names)
        if len(names) == 1 and setting.choices and parameters[0].name == names[0] not in _POINT:
            self.by_name = True  # f(material) would compare an array with its labels, and never fail
        self.warning = "" if self.by_name else _doubt(parameters, names)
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
        if self._vectorized:  # floats throughout, since integer arrays overflow without a sign
            values = dict(zip(self._setting.names, x.T.copy(), strict=True))
            for name, labels in self._setting.choices.items():
                if isinstance(next(iter(labels.values())), str | bool):
                    import numpy as np  # here, since the fork server imports this module

                    values[name] = np.array([labels[k] for k in values[name].tolist()])
        else:
            values = self._setting.values(x)
        leading = [values.pop(name) for name in self._positional]
        return self._function(*leading, **values)


def _parameters(function: Any, names: tuple[str, ...]) -> list[Parameter]:
    """The function's own parameters; or, if it hands on *args, those of the function that it wraps.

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


def _takes_names(parameters: list[Parameter], names: tuple[str, ...]) -> bool:
    if not parameters:
        raise ValueError(f"the function has no parameters; it needs one for the point, or {listing(names)}")
    first, inputs = parameters[0], set(names)
    plain = [p for p in parameters if p.kind not in _VARIADIC]
    matched = [p.name for p in plain if p.name in inputs]
    required = [p.name for p in plain if p.default is p.empty]
    takes_any = parameters[-1].kind is Parameter.VAR_KEYWORD
    untaken = [] if takes_any else sorted(inputs.difference(matched), key=names.index)
    unfilled = [name for name in required if name not in inputs]
    if by_position := [k for k, p in enumerate(plain) if p.kind is p.POSITIONAL_ONLY and p.name in inputs]:
        unfilled += [p.name for p in plain[: by_position[-1]] if p.name not in (*inputs, *unfilled)]

    # A parameter that defaults to a number or a text is not meant for a point of several values.
    is_scalar = isinstance(first.default, Number | str) and (matched or min(len(names), len(plain)) > 1)
    fits_point = first.kind not in (first.KEYWORD_ONLY, first.VAR_KEYWORD) and set(required) <= {first.name}
    if fits_point and not is_scalar:
        if first.kind is not first.POSITIONAL_OR_KEYWORD or not matched:
            return False
        if first.name not in inputs:
            ambiguous, by_name = first.default is not first.empty, False  # f(x, a=7) takes a point
        elif len(matched) == 1:
            ambiguous, by_name = takes_any and len(names) > 1, False  # f(x) with the inputs x and y does too
        else:
            ambiguous, by_name = bool(untaken) or first.name in _POINT, True
        if ambiguous:
            raise ValueError(
                f"the function's parameter {first.name!r} could be meant for the whole point, but some "
                f"parameters are named after inputs ({listing(matched)}). {_REMEDY.format(listing(names, 2))}"
            )
        return by_name
    if unfilled or untaken:
        problems = [f"no input is called {listing(unfilled)}"] * bool(unfilled)
        problems += [f"it has no parameter for the input {listing(untaken)}"] * bool(untaken)
        raise ValueError(
            f"the function's parameters ({listing(p.name for p in plain)}) do not fit the inputs "
            f"({listing(names)}): {', and '.join(problems)}. Name a parameter after each input (**others "
            "takes any that it does not need), or take the whole point as one array, as in f(x)"
        )
    return True


def _doubt(parameters: list[Parameter], names: tuple[str, ...]) -> str:
    """A warning for a function that takes the whole point, although its parameters hint at names."""
    first, others = parameters[0], {p.name for p in parameters[1:]}
    named_like_input = first.name in names and len(names) > 1
    if first.kind is not first.POSITIONAL_OR_KEYWORD or first.name in _POINT:
        return ""
    if not named_like_input and others.isdisjoint(names):
        return ""
    return (
        f"the function's parameter {first.name!r} gets the whole point ({listing(names)}) as one array, and "
        f"no input is passed by name. {_REMEDY.format(listing(names, 2))}"
    )

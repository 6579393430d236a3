"""What a model with gradients returns, as outputs and their derivatives by name.

A run whose gradient is unusable keeps its values. NumPy is imported late, since the fork server needs none.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from dsht.models.base import RunFailed, Setting
from dsht.models.reasons import shorten


def from_pair(returned: Any, runs: int | None, setting: Setting) -> dict[Any, Any]:
    """The outputs and derivatives in a function's `(value, gradient)`."""
    from dsht.surrogate.derivatives import with_gradients

    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise RunFailed(
            f"with gradients, the function must return (value, gradient), not {shorten(repr(returned)[:80])}",
            returned,
        )
    try:
        return with_gradients(returned[0], returned[1], runs, setting.names, setting.varying)
    except ValueError as error:
        raise RunFailed(str(error), returned[0]) from None


def without_gradient(returned: Any, runs: int | None, setting: Setting) -> Any:
    """The value, while gradients are off. A pair is accepted if the store has gradients from earlier runs."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        return returned
    from dsht.surrogate.outputs import Outputs

    try:
        Outputs.gather(returned, runs)
    except ValueError as error:
        with suppress(RunFailed):
            from_pair(returned, runs, setting)
            if setting.has_gradients:
                return returned[0]
            error = ValueError(f"{error}; if that is (value, gradient), turn gradients on")
        raise RunFailed(str(error)) from None
    return returned


def derivatives_among(names: Iterable[str], setting: Setting) -> dict[str, Any]:
    """Those of a solver's outputs that are named as a derivative, such as dlift/dx1, each with its key."""
    from dsht.surrogate.outputs import Derivative

    given = dict.fromkeys(names)
    keys = (Derivative(output, name) for output in given if "/d" not in output for name in setting.names)
    return {str(key): key for key in keys if str(key) in given}


def from_names(outputs: dict[str, Any], reason: str, setting: Setting) -> tuple[dict[Any, Any], str]:
    """A solver's outputs with the derivatives marked, and the reason if any is missing."""
    keys = derivatives_among(outputs, setting)
    if outputs and not keys and not reason:
        reason = no_derivatives(next(iter(outputs)), setting)
    ignored = {name for name, key in keys.items() if key.input not in setting.varying}
    return {keys.get(name, name): value for name, value in outputs.items() if name not in ignored}, reason


def no_derivatives(output: str, setting: Setting) -> str:
    example = f"d{output}/d{(setting.varying or setting.names)[0]}"
    return f"gradients are asked for, but no output is called like {example!r}"

"""Reducing a list of numbers to one value, and interpolating it as a curve along an axis."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

REDUCTIONS: dict[str, Callable[[list[float]], float]] = {
    "max": max,
    "min": min,
    "absmax": lambda values: max(map(abs, values)),
    "mean": lambda values: math.fsum(value / len(values) for value in values),
    "rms": lambda values: math.hypot(*values) / math.sqrt(len(values)),
    "sum": sum,
    "argmax": lambda values: values.index(max(values)),
    "argmin": lambda values: values.index(min(values)),
}
# An end of an axis that is printed with 7 digits, as is usual, may miss the true end by this share.
_ROUNDING = 1e-6


class Curve(list[float]):
    """Values with the `axis` that `Outputs.gather` looks for."""

    def __init__(self, values: Iterable[float], name: str, places: Iterable[float]) -> None:
        from dsht.surrogate.outputs import Axis  # with NumPy, which would slow the start of child processes

        super().__init__(values)
        self.axis = Axis(name, tuple(places))

    def __repr__(self) -> str:
        return f"Curve({super().__repr__()}, {self.axis})"


def reduced(values: list[float], how: str, places: Sequence[float] | None = None) -> float:
    """NaN if any value is not finite, since `max` and `min` would hide a run that has diverged.

    An extreme's place is one of the `places`, and else counts from 1.
    """
    if not all(map(math.isfinite, values)):
        return math.nan
    found = REDUCTIONS[how](values)
    return float((places or range(1, len(values) + 1))[int(found)]) if how.startswith("arg") else found


def curve_along(
    values: list[float], name: str, axis: list[float], at: float | tuple[float, ...] | None
) -> Curve | float:
    """The curve on its own axis, or interpolated linearly `at` other places on it."""
    if len(axis) != len(values):
        raise ValueError(f"it has {len(values)} values, but {len(axis)} on the axis {name!r}")
    if not all(map(math.isfinite, axis)):
        raise ValueError(f"the axis {name!r} is not finite throughout")
    if at is None:
        return Curve(values, name, axis)
    if axis[0] > axis[-1]:
        axis, values = axis[::-1], values[::-1]
    for one, following in pairwise(axis):
        if following < one:
            raise ValueError(
                f"the axis {name!r} turns back between {one:.10g} and {following:.10g}, "
                "so `at` has no single value"
            )
    if isinstance(at, tuple):
        return Curve([_interpolated(values, name, axis, place) for place in at], name, at)
    return _interpolated(values, name, axis, at)


def _interpolated(values: list[float], name: str, axis: list[float], place: float) -> float:
    """Where the axis repeats a value, as at a jump, the last row counts."""
    nearest, span = min(max(place, axis[0]), axis[-1]), axis[-1] - axis[0]
    if abs(place - nearest) > _ROUNDING * min(abs(nearest), span) + math.ulp(span):
        raise ValueError(
            f"`at` asks for {place:.10g}, but the axis {name!r} runs only from {axis[0]:.10g} to "
            f"{axis[-1]:.10g}, and curves are not extrapolated"
        )
    k = bisect_right(axis, nearest) - 1
    if axis[k] == nearest:
        return values[k]
    share = (nearest - axis[k]) / (axis[k + 1] - axis[k])
    return (1 - share) * values[k] + share * values[k + 1]

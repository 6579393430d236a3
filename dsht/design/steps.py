"""Recovery as a graph of steps, for whatever runs it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, *tuple[int, ...]]


class Step(NamedTuple):
    """Stands for `function(shared, *arguments, *results of the steps in after)`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    after: tuple[Key, ...] = ()


Steps: TypeAlias = dict[Key, Step]  # a step comes after those that it needs
# `map(function, shared, items)` gives `[function(shared, item) for item in items]`.
Map: TypeAlias = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]
Compute: TypeAlias = Callable[[Steps, Key], Any]  # gives the result of one step
# Sends what steps share to the workers, and is told whether the steps are light: mostly Python, so that
# several threads would only queue for the interpreter.
Schedule: TypeAlias = Callable[[Any, bool], AbstractContextManager[Compute]]


def given(shared: Any, value: Any) -> Any:
    """A step that hands one value to many others, so that it is sent once."""
    return value


def serial(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    return [function(shared, item) for item in items]


def mapped(schedule: Schedule, function: Callable[..., Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    """A `Map` in which each item is a step, named after the function."""
    if not items:
        return []
    steps: Steps = {
        (function.__name__.strip("_"), k): Step(function, (item,)) for k, item in enumerate(items)
    }
    steps["gather",] = Step(gathered, after=tuple(steps))
    with schedule(shared, False) as compute:
        return compute(steps, ("gather",))


def gathered(shared: Any, *results: Any) -> list[Any]:
    return list(results)


def shape(steps: Steps) -> tuple[int, int]:
    """The most steps on one level, and the number of levels."""
    levels: dict[Key, int] = {}
    for key, step in steps.items():
        levels[key] = 1 + max((levels.get(earlier, 0) for earlier in step.after), default=0)
    counts = [0] * (max(levels.values()) + 1)
    for level in levels.values():
        counts[level] += 1
    return max(counts), len(counts) - 1

"""Recovery as a graph of steps, for whatever runs it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from dsht.design.checkpoints import Checkpoints, digest, kept

Key: TypeAlias = tuple[str, *tuple[int, ...]]


class Step(NamedTuple):
    """Stands for `function(shared, *arguments, *results of the steps in after)`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    after: tuple[Key, ...] = ()


Steps: TypeAlias = dict[Key, Step]  # a step comes after those that it needs
Compute: TypeAlias = Callable[[Steps, Key], Any]  # gives the result of one step
# Sends what steps share to the workers, and is told whether the steps are light: mostly Python, so that
# several threads would only queue for the interpreter.
Schedule: TypeAlias = Callable[[Any, bool], AbstractContextManager[Compute]]


def given(shared: Any, value: Any) -> Any:
    """A step that hands one value to many others, so that it is sent once."""
    return value


@contextmanager
def in_order(shared: Any, is_light: bool) -> Iterator[Compute]:
    """The `Schedule` that runs every step here and now."""
    yield partial(run_in_order, shared)


def run_in_order(shared: Any, steps: Steps, wanted: Key, earlier: Iterable[tuple[Key, Any]] = ()) -> Any:
    results = dict(earlier)
    for key, step in steps.items():
        results[key] = step.function(shared, *step.arguments, *(results[k] for k in step.after))
    return results[wanted]


class Tasks(NamedTuple):
    """Where a fit's steps run, and where their results are kept until it ends."""

    schedule: Schedule = in_order
    checkpoints: Checkpoints | None = None
    scope: str = ""

    def given(self, *values: Any) -> "Tasks":
        """For steps whose results depend on these values, besides their own item."""
        return self._replace(scope=digest(self.scope, *values)) if self.checkpoints else self

    def kept(self, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
        """`function(shared, item)`, in this process."""
        return _kept((self.checkpoints, self.scope, shared), function, item)

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
        """The same for each item, as a step that is named after the function."""
        if not items:
            return []
        name = function.__name__.strip("_")
        steps: Steps = {(name, k): Step(_kept, (function, item)) for k, item in enumerate(items)}
        steps["gather",] = Step(gathered, after=tuple(steps))
        with self.schedule((self.checkpoints, self.scope, shared), False) as compute:
            return compute(steps, ("gather",))


def _kept(
    context: tuple[Checkpoints | None, str, Any], function: Callable[[Any, Any], Any], item: Any
) -> Any:
    checkpoints, scope, shared = context
    return kept(checkpoints, scope, function, shared, item) if checkpoints else function(shared, item)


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

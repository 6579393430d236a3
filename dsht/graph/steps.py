"""The steps of a design's recovery, as Dask tasks."""

from collections.abc import Callable
from typing import Any

from dask.task_spec import Task, TaskRef

from dsht.design import Key, Steps


def key_of(key: Key, token: str) -> Any:
    """Dask would answer a key that it has seen with the old result, so each graph has a token."""
    return f"{key[0]}-{token}", *key[1:]


def tasks_of(steps: Steps, token: str, perform: Callable[..., Any], source: Any) -> dict[Any, Task]:
    """For each step, the task `perform(source, function, arguments, *earlier results)`."""
    keys = {key: key_of(key, token) for key in steps}
    return {
        keys[key]: Task(
            keys[key], perform, source, step.function, step.arguments, *(TaskRef(keys[k]) for k in step.after)
        )
        for key, step in steps.items()
    }

"""One round of a campaign as a graph that the user computes, on any scheduler."""

import secrets
from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dsht.design import Steps
from dsht.graph.blas import load_blas, single_threaded_blas
from dsht.graph.steps import key_of, tasks_of
from dsht.models.serialization import pack, unpack


class _Packed:
    """Calls an object's methods. It is pickled with the user's modules, and loaded only inside a task."""

    def __init__(self, target: Any = None, serialized: bytes | None = None) -> None:
        self._target, self._serialized = target, serialized

    def __reduce__(self) -> tuple[Any, ...]:
        self._serialized = self._serialized or pack(self._target)
        return _Packed, (None, self._serialized)

    def __call__(self, method: str, *arguments: Any) -> Any:
        if self._target is None:
            self._target = unpack(self._serialized or b"")
        load_blas()
        with single_threaded_blas:
            return getattr(self._target, method)(*arguments)


def as_delayed(round: Any, parts: int, steps: Steps, shared: str) -> Delayed:
    """The graph missing → sample (`parts` tasks) → store → shared → the design's `steps` → result.

    The other tasks call the methods of `round` that have their names. `missing` looks up the runs to make as
    the graph is computed, so computing it again repeats none. If `shared` gives None, the steps do nothing.
    Graphs with the same token `shared` have the same tasks up to `store`, so together they make a run once.
    """
    token, call, graph = secrets.token_hex(8), _Packed(round), dict[Any, Task]()

    def add(key: Any, *arguments: Any) -> TaskRef:
        own = shared if key[0] in ("missing", "sample", "store") else token
        name = key_of(key, own) if key[1:] else f"{key[0]}-{own}"
        graph[name] = Task(name, call, key[0], *arguments)
        return TaskRef(name)

    missing = add(("missing",))
    table = add(("store",), *(add(("sample", k), k, missing) for k in range(parts)))
    first = []
    if steps:
        graph |= tasks_of(steps, token, _perform, add(("shared",), table))
        first = [TaskRef(key_of(list(steps)[-1], token))]
    key = add(("result",), table, *first).key
    return Delayed(key, HighLevelGraph.from_collections(str(key), graph, dependencies=()))


def _perform(shared: Any, function: Callable[..., Any], arguments: Any, *results: Any) -> Any:
    with single_threaded_blas:
        return None if shared is None else function(shared, *arguments, *results)

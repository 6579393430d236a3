"""The steps of a design's recovery as Dask tasks. Those that are too small to be worth a task are fused."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import cloudpickle
from dask.task_spec import Task, TaskRef

from dsht.design import Key, Step, Steps
from dsht.design.steps import run_in_order

# What a task costs a cluster, in light steps. workflows/benchmarks/parallel.py measures 0.2 ms for a step and
# 0.8 ms of the scheduler's time for a task; the worker spends about as much again.
TASK_COST = 8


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


def task_size(count: int) -> int:
    """Steps to a task, for a graph of `count` light ones.

    Tasks of `size` steps cost the scheduler TASK_COST · count / size, and the last of them keeps the
    others waiting for `size`. This size minimizes the sum, however many workers there are.
    """
    return math.isqrt(TASK_COST * count)


def fused(steps: Steps, wanted: Key, size: int) -> Steps:
    """The same graph, with subtrees of up to `size` steps as one step each, under the key of their root.

    A step is fused with all the branches that only it needs, or with none. Fusing just some would stop
    them from running in parallel with the others.
    """
    users: dict[Key, set[Key]] = defaultdict(set)
    for key, step in steps.items():
        for earlier in step.after:
            users[earlier].add(key)
    trees: dict[Key, list[Key]] = {}  # by root
    final = {wanted}  # roots that stay roots
    for key in steps:
        members, roots, needed = {key}, list[Key](), list(steps[key].after)
        while needed:
            root = needed.pop()
            if root not in members and root not in final and users[root] <= members:
                roots.append(root)
                members.update(trees[root])
                needed += _dependencies(steps, trees[root])
        if len(members) > size:
            final.update(roots)
            roots = []
        trees[key] = [*(member for root in reversed(roots) for member in trees.pop(root)), key]
    return {root: _fused_step(steps, tree) for root, tree in trees.items()}


def _dependencies(steps: Steps, tree: list[Key]) -> tuple[Key, ...]:
    inside = set(tree)
    return tuple(dict.fromkeys(k for key in tree for k in steps[key].after if k not in inside))


def _fused_step(steps: Steps, tree: list[Key]) -> Step:
    if len(tree) == 1:
        return steps[tree[0]]
    after = _dependencies(steps, tree)
    # As bytes, or Dask would pickle the steps several times over to hash them.
    return Step(_run_in_order, (cloudpickle.dumps({key: steps[key] for key in tree}), after), after)


def _run_in_order(shared: Any, steps: bytes, after: tuple[Key, ...], *earlier: Any) -> Any:
    own = cloudpickle.loads(steps)
    return run_in_order(shared, own, list(own)[-1], zip(after, earlier, strict=True))

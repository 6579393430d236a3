"""Fused graphs give the same results from fewer tasks."""

import random

import pytest
from planted import Planted

import dsht
from dsht.design import Step
from dsht.graph.steps import fused, task_size


def traced(calls, key, *earlier):
    calls.append(key)
    return hash((key, earlier))


def computed(steps, wanted):
    """The result, and the steps that were performed. It fails if a step comes before one that it needs."""
    results, calls = {}, []
    for key, step in steps.items():
        results[key] = step.function(calls, *step.arguments, *(results[k] for k in step.after))
    return results[wanted], calls


@pytest.mark.parametrize("seed", range(40))
def test_any_graph_keeps_its_result_and_repeats_no_step(seed):
    rng, steps = random.Random(seed), {}
    for k in range(rng.randint(1, 60)):
        recent = list(steps)[-rng.choice([2, 5, 60]) :]
        after = rng.choices(recent, k=rng.randint(0, 3)) if recent else []
        steps["step", k] = Step(traced, (k,), tuple(after))
    wanted, size = rng.choice(list(steps)), rng.randint(1, 20)
    tasks = fused(steps, wanted, size)
    result, calls = computed(tasks, wanted)
    assert result == computed(steps, wanted)[0]
    assert sorted(calls) == list(range(len(steps)))
    for step in tasks.values():
        step.function(calls := [], *step.arguments, *step.after)
        assert len(calls) <= size


def test_a_wide_grid_becomes_a_few_dozen_tasks_that_run_side_by_side():
    function = Planted.random("fourier", 20, 1000, 5, 0)
    store = dsht.Campaign(function.inputs, dsht.Grid(5))._store
    steps = store.design.first_steps(store.inputs.bases)
    tasks = fused(steps, list(steps)[-1], task_size(len(steps)))
    assert len(steps) > 2000 and len(tasks) < 50
    assert dsht.design.steps.shape(tasks)[0] >= 16

"""How the recovery uses its workers.

It reaches into dsht to time single tasks and kernels.
"""

import time

import numpy as np
from measuring import heading, local_client, named, row, timed
from planted import Planted
from threadpoolctl import threadpool_limits

import dsht
from dsht.campaign import store_of
from dsht.design import Analysis
from dsht.graph.steps import fused, task_size
from dsht.grid import published
from dsht.grid.identify import greedy
from dsht.grid.layout.blocks import Role
from dsht.surrogate import Terms

LARGE = ("chebyshev", 40, 16, 150)
WIDE = ("fourier", 20, 1000, 5)


def sampled(case, store=None, **settings):
    function = Planted.random(*case, 0)
    campaign = dsht.Campaign(function.inputs, dsht.Grid(case[-1], **settings), store)
    campaign.sample(function, vectorized=True)
    return campaign


def samples_of(campaign):
    store = store_of(campaign)
    return store.design.shared(store.inputs.bases, store.selection().samples[0], Analysis())


def two_workers():
    heading(f"recovery of {named(*LARGE)}", "one worker, s", "two workers, s", "ratio")
    campaign = sampled(LARGE)
    with local_client(1, 1) as single, local_client(2, 1) as double:
        for client in (single, double):
            sampled(("fourier", 8, 8, 3)).recover(client=client)  # so that imports are not timed
        for name, key, crews in [("threads", "workers", (1, 2)), ("processes", "client", (single, double))]:
            # In turns, and the best of two: a shared machine's speed drifts.
            times = [[timed(campaign.recover, **{key: crew})[1] for crew in crews] for _ in range(2)]
            one, two = np.min(times, axis=0)
            row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


def best_rate(operations, function, *arguments):
    return operations / min(timed(function, *arguments)[1] for _ in range(3)) / 1e9


@threadpool_limits.wrap(limits=1)
def products():
    heading("kernel, one thread", "GFLOP/s", "a plain product in that precision", "share")
    rng = np.random.default_rng(0)
    square = np.exp(1j * rng.random((1500, 1500)))
    plain = {
        kind: best_rate(8 * 1500**3, np.matmul, square.astype(kind), square.astype(kind)) for kind in "DF"
    }

    def show(name, rate, kind):
        row(name, f"{rate:.0f}", f"{plain[kind]:.0f}", f"{rate / plain[kind]:.0%}")

    points, terms = 8000, 1000
    left, right = np.exp(1j * rng.random((2, terms, points))).transpose(0, 2, 1)
    search = greedy._Search(left, right, left[:, :1], np.ones((terms, terms), bool), 0)
    search.add(np.arange(1))
    show("pursuit: scores of all pairs, s=1,000", best_rate(8 * points * terms**2, search._scores), "F")
    show("pursuit: Gram matrix, s=1,000", best_rate(4 * points * terms**2, greedy.gram, left), "D")

    samples = samples_of(sampled(("fourier", 200, 3, 200), pairing="energy", pair_anchors=20))
    b = samples.layout.with_role(Role.PAIRING)[0]
    nothing = Terms(np.zeros((0, 3), int), np.zeros((0, 1)))
    arguments = samples, b, slice(None), nothing, np.arange(200)[:, None], (np.arange(200), False)
    operations = 8 * samples.layout.blocks[b].runs * 200**2
    show("energy: a whole task, s=200", best_rate(operations, published.energies, *arguments), "D")


@threadpool_limits.wrap(limits=1)
def small_steps():
    campaign = sampled(WIDE)
    samples, plan = samples_of(campaign), campaign.plan()
    results, ends, work = {}, {}, 0
    steps = samples.grid.first_steps(samples.bases)
    for key, step in steps.items():
        results[key], seconds = timed(step.function, samples, *step.arguments, *map(results.get, step.after))
        ends[key], work = seconds + max(map(ends.get, step.after), default=0), work + seconds
    with local_client(2, 1) as client:
        client.gather(client.map(abs, range(10)))
        start = time.process_time()  # this process is the scheduler and the driver
        client.gather(client.map(abs, range(10, 2010)))
        per_task = (time.process_time() - start) / 2000
    tasks = fused(steps, list(steps)[-1], task_size(len(steps)))
    heading(named(*WIDE), "measured")
    row("steps, width and depth of a round", f"{len(steps):,}, {plan.width:,} and {plan.depth}")
    row("work in all steps; in the longest chain", f"{work:.2f} s; {max(ends.values()):.3f} s")
    row(
        "a step; the scheduler's time for a task",
        f"{1e3 * work / len(steps):.2f} ms; {1e3 * per_task:.2f} ms",
    )
    row("tasks on a cluster, after fusion", len(tasks))


if __name__ == "__main__":
    two_workers()
    products()
    small_steps()

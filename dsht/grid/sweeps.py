"""The recovery of a grid that grows: Algorithm 1 with a new anchor, and new runs, for each iteration.

It reads whatever blocks the store holds, so it needs no record of how they were chosen. A `memo` keeps what
is settled from batch to batch, and changes no answer.
"""

import math
from typing import Any, NamedTuple

from dsht.design.steps import Compute, Key, Step, Steps, given
from dsht.grid.estimate.audit import Audited, ending
from dsht.grid.estimate.estimation import Estimate, estimate, nothing
from dsht.grid.identify import pursuit
from dsht.grid.identify.sweep import Found, Sweep, spread
from dsht.grid.layout.anchors import LEAST_GAIN, typical_log_size
from dsht.grid.layout.blocks import Block
from dsht.grid.samples import Samples

# Each is a share that all nodes of the tree may lose together. `workflows/benchmarks/tuning.py` varies them.
GOAL = 0.15  # of the residual, in one sweep
OF_TOLERANCE = 0.6
REPEATS = 3  # of a sweep, on the runs that it has
_FEW_TERMS = 60
GAIN = 0.5  # a sweep that leaves more of the residual than this doubles the next one's effort


class Progress(NamedTuple):
    estimate: Estimate  # of the sweeps that are over
    effort: int = 1  # for the next one
    has_gained: bool = True
    wanted: tuple[Block, ...] = ()  # by the last sweep, if it is not over


def sweep_after(samples: Samples, number: int, earlier: Progress, cap: int = 0) -> Sweep:
    whole, share = spread(samples.first_values @ samples.mixing), 1 / math.sqrt(len(samples.bases))
    residual = earlier.estimate.residual if len(earlier.estimate.terms.indices) else whole
    level = max(GOAL * min(residual, whole), OF_TOLERANCE * (samples.grid.tolerance or 0) * whole)
    return Sweep(number, earlier.estimate.terms, GOAL * share, level * share, earlier.effort, cap)


def first_steps(inputs: int) -> Steps:
    """The first sweep, on the runs that there are."""
    return pursuit.iteration(inputs, {("sweep",): Step(_first_sweep)})


def _first_sweep(samples: Samples) -> Sweep:
    return sweep_after(samples, samples.layout.sweeps[0], Progress(nothing(samples)))


def recover(
    samples: Samples, compute: Compute, memo: dict[Any, Any], first: Estimate | None = None
) -> Audited:
    if first is not None:
        memo["first", _state(samples, samples.layout.sweeps[0])] = first
    if (key := ("result", samples.layout.total)) not in memo:
        memo[key] = compute(ending(samples.layout, advance(samples, compute, memo).estimate), ("audited",))
    return memo[key]


def advance(samples: Samples, compute: Compute, memo: dict[Any, Any], cap: int = 0) -> Progress:
    """All sweeps in turn. With a `cap`, the last may ask for more runs."""
    progress, layout = Progress(nothing(samples)), samples.layout
    for number in layout.sweeps:
        if (key := _state(samples, number)) not in memo:
            sweep = sweep_after(samples, number, progress, cap * (number == layout.sweeps[-1]))
            if (estimated := memo.get(("first", key))) is None:
                if (root := _identified(samples, compute, memo, sweep)).wanted:
                    return progress._replace(wanted=root.wanted)
                estimated = compute({("estimate",): Step(estimate, (sweep, root))}, ("estimate",))
            memo[key] = _iterated(samples, compute, sweep._replace(cap=0), estimated)
        before = progress.estimate.residual or spread(samples.first_values @ samples.mixing)
        has_gained = memo[key].residual < GAIN * before
        progress = Progress(memo[key], progress.effort * (1 if has_gained else 2), has_gained)
    return progress


def _iterated(samples: Samples, compute: Compute, sweep: Sweep, best: Estimate) -> Estimate:
    """An anchor near the ends can make one term 10⁸ times another, which shows once that is taken out."""
    if best.exact is None and typical_log_size(samples.bases) < LEAST_GAIN:
        for _ in range(REPEATS * (0 < len(best.terms.indices) <= _FEW_TERMS)):
            steps: Steps = {("sweep",): Step(given, (sweep._replace(known=best.terms),))}
            latest = compute(pursuit.iteration(len(samples.bases), steps), ("estimate",))
            best, before = min(best, latest, key=lambda one: one.misfit), best
            if best.exact is not None or best.misfit > 0.9 * before.misfit:
                break
    return best


def _state(samples: Samples, number: int) -> tuple[Any, ...]:
    """All that a sweep's estimate depends on: how many blocks there are, up to its end."""
    return "estimate", number, sum(block.first_anchor <= number for block in samples.layout.blocks)


def _identified(samples: Samples, compute: Compute, memo: dict[Any, Any], sweep: Sweep) -> Found:
    """The root. Only those steps run whose range, or a range within it, has new blocks."""
    inputs, states, steps = len(samples.bases), dict[Key, Any](), dict[Key, Step]()
    tree = pursuit.identify(inputs, ("sweep",))
    for key, step in tree.items():
        start, stop = (*step.arguments, step.arguments[0] + 1)[:2]
        below = sum(states[half][-1] for half in step.after[1:])
        states[key] = sweep.number, key, below + len(samples.layout.over(sweep.number, start, stop))
    new = [key for key in tree if states[key] not in memo]
    if new:
        steps["sweep",] = Step(given, (sweep,))
        for key in new:
            steps |= {
                half: Step(given, (memo[states[half]],)) for half in tree[key].after[1:] if half not in steps
            }
            steps[key] = tree[key]
        steps["gather",] = Step(_gathered, after=tuple(new))
        results = dict(zip(new, compute(steps, ("gather",)), strict=True))
        memo.update((states[key], found) for key, found in results.items() if not found.wanted)
        return results[new[-1]]
    return memo[states[pursuit.key_of(0, inputs)]]


def _gathered(samples: Samples, *found: Found) -> tuple[Found, ...]:
    return found

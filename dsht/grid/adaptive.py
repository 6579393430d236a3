"""The adaptive grid: each iteration of Algorithm 1 is a sweep with a new anchor, and asks for its own runs.

The recovery reads whatever blocks the store holds, so it needs no record of how they were chosen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dsht.design import FEWEST_RUNS, Compute, Cost, Key, Step, Steps
from dsht.design.steps import gathered, given, shape
from dsht.grid.batches import WIDTH, batch, failed_share, first_anchor, line_blocks, next_anchor, total_runs
from dsht.grid.cosamp import Memo, Variant
from dsht.grid.estimate.coefficients import Estimate, estimate, nothing, pursuit_steps
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.identify.pursuit import identification_steps, key_of
from dsht.grid.identify.sweep import PartialSupport, Sweep, spread
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.layout.drawing import with_nodes
from dsht.grid.samples import FEWEST_RANDOM, GridSamples
from dsht.surrogate.scaling import Scaling

FIRST_ESTIMATION, FIRST_VALIDATION, MOST_VALIDATION = 6, 30, 2000  # random points
FIRST_RUNS = FIRST_ESTIMATION + FIRST_VALIDATION + 1
# Set by hand on planted and smooth functions.
GOAL = 0.15  # the share of the residual that all nodes of the tree may leave together, in one sweep
OF_TOLERANCE = 0.6  # the same share of `tolerance`
REPEATS = 3  # of a sweep on the runs that it has, at most
FEW_TERMS = 60  # up to which a sweep is quick enough to repeat
REPEAT_GAIN = 0.9  # a repeat that leaves more of the misfit than this is the last
GAIN = 0.5  # a sweep that leaves more of the residual than this doubles the next one's effort


@dataclass(frozen=True)
class AdaptiveGrid(Variant):
    cap: int = 0  # the points that a node of the last sweep may ask for

    def cost(self, columns: int) -> Cost:
        grid, bases = self.grid, self.bases
        runs, least = grid.runs or 0, FIRST_RUNS + total_runs(line_blocks(grid, bases, 0, 0))
        if runs < least:
            raise ValueError(
                f"runs ({runs:,}) is too few: a grid of these inputs needs {least:,} for its first pass. "
                "Raise runs, give the inputs smaller bases, or use a scatter design"
            )
        terms = min(runs // 20, MOST_DENSE)
        points = 2 * 8 * runs * min(len(bases), 8)  # stored twice
        memory = points + bases.dtype.itemsize * (16 * terms**2 + min(runs, 6 * terms) * columns)
        return Cost(runs, points, memory, *shape(self.first_steps()), setting="runs", in_rounds=True)

    def first_batch(self) -> Layout:
        """Random points, and the anchor itself, so that no lines are drawn through a point that fails."""
        grid, bases = self.grid, self.bases
        rng, inputs = np.random.default_rng(grid.seed), len(bases)
        anchors = at_ends(bases, level_anchors(bases, rng, 1), rng)
        blocks = [
            Block(Role.ESTIMATION, 0, inputs, FIRST_ESTIMATION),
            Block(Role.VALIDATION, 0, inputs, FIRST_VALIDATION),
        ]
        random = with_nodes(grid, bases, blocks, anchors, rng)
        return Layout((*blocks, Block(Role.PAIRING, 0, inputs, 1)), np.append(random.nodes, anchors), anchors)

    def first_steps(self) -> Steps:
        return {("sweep",): Step(_first_sweep), **pursuit_steps(len(self.bases))}

    def iteration(
        self, samples: GridSamples, compute: Compute, memo: Memo, estimates: list[Estimate]
    ) -> Estimate:
        layout, sweep = samples.layout, _sweep(samples, estimates)
        key = "estimate", sweep.number, sum(block.first_anchor <= sweep.number for block in layout.blocks)
        if key not in memo:
            sweep = sweep._replace(cap=self.cap if sweep.number == layout.sweeps[-1] else 0)
            if (root := _identified(samples, compute, memo, sweep)).wanted:
                return estimates[-1]._replace(wanted=root.wanted)
            first = compute({("estimate",): Step(estimate, (sweep, root))}, ("estimate",))
            memo[key] = _repeated(samples, compute, sweep._replace(cap=0), first)
        return memo[key]

    def halts(self, samples: GridSamples, estimates: list[Estimate]) -> bool:
        return len(estimates) > len(samples.layout.sweeps)

    def best(self, estimates: list[Estimate]) -> Estimate:
        return estimates[-1]

    def next_batch(
        self, samples: GridSamples, compute: Compute, memo: Memo, room: int, error: Callable[[], float]
    ) -> Layout | None:
        """Of at most `room` runs. None if the grid is exact, or `error` has met the tolerance."""
        grid, bases, layout = self.grid, self.bases, samples.layout
        rng, last = np.random.default_rng([grid.seed, 3, layout.total]), layout.sweeps[-1]
        anchor, whole, roles = layout.anchors[last:], (0, len(bases)), (Role.ESTIMATION, Role.VALIDATION)
        estimation, validation = (len(samples.random_runs(layout.with_role(role))[0]) for role in roles)
        if estimation < FEWEST_RUNS or validation < FEWEST_RANDOM:
            return batch(samples, [Block(role, *whole, WIDTH // 2) for role in roles], anchor, room, rng)
        if not (lines := [b for b in layout.with_role(Role.ENTRY) if layout.blocks[b].first_anchor == last]):
            return batch(samples, line_blocks(grid, bases, 0, 0), first_anchor(samples), room, rng)
        is_open = len(anchor) == 1 and failed_share(samples, lines) < 0.5
        cap = self.cap_within(samples, room) if is_open else 0
        estimates = replace(self, cap=cap).iterate(samples, compute, memo)
        if (latest := estimates[-1]).wanted:
            return batch(samples, list(latest.wanted), anchor, room, rng)
        gains, terms = _gains(samples, estimates), len(latest.terms.indices)
        if latest.misfit <= NEARLY_EXACT and self._is_exact(samples, compute, memo, gains[-1]):
            return None
        if grid.tolerance and error() <= grid.tolerance:
            return None
        random = [
            Block(Role.VALIDATION, *whole, max(min(layout.total // 20, MOST_VALIDATION) - validation, 0)),
            Block(Role.ESTIMATION, *whole, max(4 * terms - estimation, 8)),
        ]
        for effort in (2**k for k in range(gains.count(False), -1, -1)):
            blocks = random + line_blocks(grid, bases, terms * effort, effort if latest.exact is None else 0)
            if total_runs(blocks) <= room // (2 if effort == 1 else 3):
                return batch(samples, blocks, next_anchor(samples, latest.terms, rng), room, rng)
        # What is left pays for no other anchor. At the root it still finds terms made of known parts.
        rest = [Block(Role.VALIDATION, *whole, room // 10), Block(Role.ESTIMATION, *whole, room - room // 10)]
        return batch(samples, rest, anchor, room, rng)

    def cap_within(self, samples: GridSamples, room: int) -> int:
        """The points that a node of the last sweep may ask for, if `room` runs are left."""
        blocks, last = samples.layout.blocks, samples.layout.sweeps[-1]
        spent = total_runs(one for one in blocks if one.first_anchor == last and one.role == Role.PAIRING)
        return max(1, (room + spent) * 6 // (10 * len(self.bases)))

    def _is_exact(self, samples: GridSamples, compute: Compute, memo: Memo, has_gained: bool) -> bool:
        """To rounding; or to single precision, if another anchor has not improved on that."""
        rounding = 1e3 * np.maximum(samples.floor, Scaling.of(samples.first_values).rounding / 10)
        limit = rounding if has_gained else np.maximum(rounding, 10 * NEARLY_EXACT)
        return bool((self.recover(samples, compute, memo).fitted.errors <= limit).all())


def is_unfinished(layout: Layout) -> bool:
    """Whether the root of the first sweep still lacks its points."""
    return total_runs(layout.blocks[b] for b in layout.with_role(Role.ESTIMATION)) < FIRST_VALIDATION


def _repeated(samples: GridSamples, compute: Compute, sweep: Sweep, best: Estimate) -> Estimate:
    """The sweep again on the runs that it has, while that pays.

    An anchor near the ends can make one term 10⁸ times another, which shows once the large one is taken out.
    """
    for _ in range(REPEATS):
        if best.exact is not None or not 0 < len(best.terms.indices) <= FEW_TERMS:
            break
        steps: Steps = {("sweep",): Step(given, (sweep._replace(known=best.terms),))}
        latest = compute(steps | pursuit_steps(len(samples.bases)), ("estimate",))
        best, before = min(best, latest, key=lambda one: one.misfit), best
        if best.misfit > REPEAT_GAIN * before.misfit:
            break
    return best


def _gains(samples: GridSamples, estimates: list[Estimate]) -> list[bool]:
    """For each sweep, whether it lowered the residual enough."""
    whole = spread(samples.first_values @ samples.mixing)
    return [bool(new.residual < GAIN * (old.residual or whole)) for old, new in pairwise(estimates)]


def _sweep(samples: GridSamples, estimates: list[Estimate]) -> Sweep:
    """The one that follows these estimates."""
    whole = spread(samples.first_values @ samples.mixing)
    share = 1 / math.sqrt(len(samples.bases))
    last = estimates[-1]
    residual = last.residual if len(last.terms.indices) else whole
    level = max(GOAL * min(residual, whole), OF_TOLERANCE * (samples.grid.tolerance or 0) * whole)
    number, effort = samples.layout.sweeps[len(estimates) - 1], 2 ** _gains(samples, estimates).count(False)
    return Sweep(number, last.terms, GOAL * share, level * share, effort)


def _first_sweep(samples: GridSamples) -> Sweep:
    return _sweep(samples, [nothing(samples)])


def _identified(samples: GridSamples, compute: Compute, memo: Memo, sweep: Sweep) -> PartialSupport:
    """The root. Only those steps run whose range, or a range within it, has new blocks."""
    tree, states = identification_steps(len(samples.bases)), dict[Key, Any]()
    for key, step in tree.items():
        start, stop = (*step.arguments, step.arguments[0] + 1)[:2]
        below = sum(states[half][-1] for half in step.after[1:])
        states[key] = sweep.number, key, below + len(samples.layout.over(sweep.number, start, stop))
    if not (new := [key for key in tree if states[key] not in memo]):
        return memo[states[key_of(0, len(samples.bases))]]
    steps: Steps = {("sweep",): Step(given, (sweep,))}
    for key in new:
        steps |= {
            half: Step(given, (memo[states[half]],)) for half in tree[key].after[1:] if half not in steps
        }
        steps[key] = tree[key]
    results = compute(steps | {("gather",): Step(gathered, after=tuple(new))}, ("gather",))
    memo.update((states[key], found) for key, found in zip(new, results, strict=True) if not found.wanted)
    return results[-1]

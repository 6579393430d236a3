"""Whether the transform gets the next runs, and which.

If a fit's error falls as runs^-α, then giving away a share q of its runs multiplies it by (1 - q)^-α. So a
sweep may spend what costs the fit little: much where it has stalled, and hardly any where it gains fast.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsht.auto.history import History, grid_sized
from dsht.auto.progress import SMALL_SHARE, Progress
from dsht.auto.sweep_sample import Batch, end_of_lines
from dsht.basis import Array, Product
from dsht.grid.batches import WIDTH, batch, line_blocks, total_runs
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Layout, varying_bases, varying_inputs
from dsht.grid.layout.drawing import with_nodes

# Set on the development models of workflows/benchmarks/auto_problems.py.
LOSS = 1.12  # the factor on the error that a useless sweep may cost
MOST_SHARE = 0.6  # of the runs, for sweeps that have seen a lone term
# Of the scattered runs, for those that have not, since a smooth fit may stall at first too. This much pays
# for all lines once the first round has been doubled.
ON_SUSPICION = 0.65
ROUGH = 0.02  # of the error; a line with a larger misfit is noisy, or has a kink
UNRESOLVED = 0.5  # a fit with a larger error has not yet learned the terms that are not lone
HIDDEN_RATE = 1.0  # taken for those two kinds of function, whose `error` hides what more runs would gain
WORTH_A_LOOK = 0.02  # a fit with a larger error gets a first line, even if it has not stalled
RETRY = 4  # times the scattered runs, before a sweep that found nothing is followed by another


@dataclass(frozen=True, eq=False)
class Policy:
    """Each batch has at most `room` runs. `budget` is the number of runs to expect in the end."""

    history: History
    budget: int
    room: int

    def further_batch(self) -> Layout | None:
        """Of the sweep that is under way, if that still pays."""
        history = self.history
        if not (sweep := history.current):
            return None
        progress, lines = history.progress(end_of_lines(sweep)), history.lines(sweep)
        is_rough = any(line.misfit > ROUGH * progress.error for line in lines.values())
        if self._has_spikes(progress, sweep):
            allowed, is_dense = self._allowed(0), False
            if is_rough and (longer := self._longer_lines(progress, sweep, allowed)):
                return longer
        elif history.is_polynomial:
            allowed, is_dense = self._allowed(progress.rate) * progress.is_stalled, False
        else:
            now = history.interim()
            is_dense = is_rough or now.error > UNRESOLVED
            allowed = self._allowed(max(now.rate, HIDDEN_RATE) if is_dense else now.rate) * now.is_stalled
            allowed = min(allowed, int(ON_SUSPICION * len(history.scattered)) - self._spent)
        if allowed <= 0:
            return None
        if missing := [j for j in range(len(self._varying)) if j not in lines]:
            layout = self._lines(history.bases_of(sweep), sweep[0][1].layout.anchors, missing, is_last=True)
            return layout if layout.total <= allowed else None
        return None if is_dense else self._pairs(sweep, allowed)

    def new_sweep(self) -> Layout | None:
        """Soon after one that helped, and else seldom. Where runs are plenty, its lines reach higher."""
        history, now = self.history, self.history.progress()
        bases = history.inputs.bases
        if not history.sweeps:
            is_due = now.is_stalled or now.error > WORTH_A_LOOK
            return self._first_lines(now, grid_sized(bases)) if is_due else None
        if history.is_polynomial or not now.is_stalled:
            return None
        start = history.sweeps[-1][0][0]
        has_helped = now.error < history.progress(start).error / 2
        if len(history.scattered) < (1.9 if has_helped else RETRY) * (history.scattered < start).sum():
            return None
        cheap = (one for one in (bases, grid_sized(bases)) if self._are_lines_cheap(now, one))
        return next((self._first_lines(now, one) for one in cheap), None)

    def _allowed(self, rate: float) -> int:
        """The runs that sweeps may yet have, beside a fit that gains at this rate."""
        share = min(MOST_SHARE, 1 - LOSS ** (-1 / max(rate, 1e-3)))
        return min(int(share * self.budget) - self._spent, self.room)

    def _has_spikes(self, progress: Progress, sweep: list[Batch]) -> bool:
        """Whether the lines have a lone entry that matters, and that no large term of the fit has."""
        known = progress.large_terms()[:, self._varying]
        return any(
            size > SMALL_SHARE * progress.error and entry not in known[:, j]
            for j, line in self.history.lines(sweep).items()
            for entry, size in line.spikes.items()
        )

    def _longer_lines(self, progress: Progress, sweep: list[Batch], allowed: int) -> Layout | None:
        """A new sweep in the whole bases, since spikes on short lines that misfit may be aliases."""
        bases = self.history.inputs.bases
        if [one.size for one in self.history.bases_of(sweep)] == [one.size for one in bases]:
            return None
        anchor = self._anchor(progress, varying_bases(bases))
        layout = self._lines(bases, anchor, list(range(len(self._varying))), is_last=True)
        return layout if layout.total <= allowed / 3 else None

    def _are_lines_cheap(self, progress: Progress, bases: Product) -> bool:
        lines = line_blocks(self.history.grid, varying_bases(bases), 0, 0)
        return total_runs(lines) <= self._allowed(progress.rate) / 4

    def _first_lines(self, progress: Progress, bases: Product) -> Layout | None:
        """All lines if they are cheap, and else those of the inputs that the fit finds least linear."""
        order = np.argsort(-progress.curvatures()[self._varying], kind="stable").tolist()
        anchor, allowed = self._anchor(progress, varying_bases(bases)), self._allowed(progress.rate)
        whole = self._lines(bases, anchor, order, is_last=True)
        if whole.total > self.room:
            return None
        if self._are_lines_cheap(progress, bases):
            return whole
        two, one = (self._lines(bases, anchor, order[:count], is_last=False) for count in (2, 1))
        return two if two.total <= min(allowed / 4, 2 * WIDTH) else one if one.total <= allowed else None

    def _anchor(self, progress: Progress, varying: Product) -> Array:
        """Near the ends, where every term is large. In turn, or if runs fail, the run that fits worst."""
        history, sample = self.history, self.history.sample
        # Added runs leave gaps in the numbers too, since they stand in for the design's own.
        has_failures = len(sample.runs) <= sample.runs[-1] and not sample.added.any()
        has_failures |= bool(history.batches and not history.sweeps)
        if len(history.sweeps) % 2 == 0 and not has_failures:
            return at_ends(varying, level_anchors(varying, self._rng, 1), self._rng, always=True)
        runs, column = history.scattered[:1000], progress.slowest
        points = sample.points(runs)
        predicted = progress.surrogate.select(slice(column, column + 1)).predict(points)[:, 0]
        residuals, points = np.abs(sample.values(runs)[:, column] - predicted), points[:, self._varying]
        for _, earlier in history.batches:
            residuals[(points == earlier.layout.anchors).all(axis=1)] = -1
        return points[[np.argmax(residuals)]]

    def _lines(self, bases: Product, anchor: Array, inputs: list[int], is_last: bool) -> Layout:
        """The last lines of a sweep bring a few points for each node of the tree."""
        grid, varying = self.history.grid, varying_bases(bases)
        blocks = [
            one
            for one in line_blocks(grid, varying, 0, 0)
            if one.points and (one.start in inputs if one.stop - one.start == 1 else is_last)
        ]
        return with_nodes(grid, varying, blocks, anchor, self._rng)

    def _pairs(self, sweep: list[Batch], room: int) -> Layout | None:
        with self.history.pairing("proposal", sweep) as (variant, samples, compute, memo):
            if self.history.is_polynomial:
                return variant.next_batch(samples, compute, memo, room, lambda: np.inf)
            capped = replace(variant, cap=variant.cap_within(samples, room))
            wanted = capped.iterate(samples, compute, memo)[-1].wanted
            return batch(samples, list(wanted), samples.layout.anchors, room, self._rng) if wanted else None

    @property
    def _spent(self) -> int:
        return sum(points.total for _, points in self.history.batches)

    @cached_property
    def _varying(self) -> list[int]:
        return list(varying_inputs(self.history.inputs.bases))

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.history.grid.seed, 4, len(self.history.batches)])

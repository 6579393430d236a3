"""`Auto`: rounds of scattered points, between which the transform may get batches of its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsht.auto.history import History, grid_sized, scattered_among, structured_batches
from dsht.auto.policy import Policy
from dsht.auto.progress import Progress
from dsht.basis import Array, Product
from dsht.design import (
    FEWEST_RUNS,
    Analysis,
    Cost,
    Design,
    Evidence,
    Factors,
    Points,
    Recovery,
    Runs,
    Sample,
    Schedule,
)
from dsht.grid import Grid
from dsht.grid.adaptive import FIRST_RUNS
from dsht.grid.batches import WIDTH, line_blocks, total_runs
from dsht.grid.layout.blocks import GridPoints, Layout, varying_bases
from dsht.grid.samples import rounding_floor
from dsht.inputs import Inputs
from dsht.regression.design import GROWTH, Scatter, regression
from dsht.regression.folds import MOST_RUNS
from dsht.surrogate import Fitted
from dsht.wording import counted

# Together these keep an exactly sparse function within twice the runs of a `Grid`.
FIRST_SHARE = 0.8  # scattered runs in the first batch, for each run of a grid's first pass
BESIDE_SWEEP = 0.7  # and at least so many for each run that the transform has had
LAST_ROUND = 0.6  # of the runs; a round that would go past this takes them all
NEARLY_EXACT = 1e-11


@dataclass(frozen=True)
class Auto(Design):
    """Up to `runs` runs, at scattered points or for the transform, whichever pays.

    It stops early when the result is exact, or when every output's `error` is below `tolerance`.
    """

    runs: int
    tolerance: float | None = None
    seed: int = 0

    kind = "auto"
    sizes = Scatter.sizes
    uses_gradients = fills_gaps = True

    def __post_init__(self) -> None:
        vars(self).update(vars(self._scatter))  # which checks them

    @property
    def _scatter(self) -> Scatter:
        return Scatter(self.runs, tolerance=self.tolerance, seed=self.seed)

    @property
    def _grid(self) -> Grid:
        return Grid(runs=self.runs, seed=self.seed)

    @property
    def adjustable(self) -> frozenset[str]:
        return self._scatter.adjustable

    def carries_on(self, other: Design) -> bool:
        return isinstance(other, Auto | Scatter)

    @property
    def goal(self) -> float | None:
        return self.tolerance

    def cost(self, bases: Product, columns: int) -> Cost:
        return self._scatter.cost(bases, columns)._replace(in_rounds=self._first_round(bases) < self.runs)

    def _first_round(self, bases: Product) -> int:
        if self.tolerance is not None:
            return self._scatter.rounds(bases)[0]
        count = round(FIRST_SHARE * self._first_pass(bases))
        return count if count < LAST_ROUND * self.runs else self.runs

    def _first_pass(self, bases: Product) -> int:
        """The fewest runs from which a `Grid` can be exact."""
        return FIRST_RUNS + total_runs(line_blocks(self._grid, varying_bases(grid_sized(bases)), 0, 0))

    def _scattered_size(self, bases: Product, runs: Runs) -> int:
        own = int((~runs.added & ~runs.structured).sum()) or self._first_round(bases)
        return max(min(own, self.runs - int(runs.structured.sum())), FEWEST_RUNS)

    def size(self, bases: Product, runs: Runs) -> int:
        return self._scattered_size(bases, runs) + int(runs.structured.sum())

    def select(self, bases: Product, runs: Runs) -> Array:
        scatter = Scatter(self._scattered_size(bases, runs), seed=self.seed)
        return np.union1d(scatter.select(bases, runs), np.flatnonzero(runs.structured))

    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Points]:
        return self._scatter.redraw(bases, start, stop)

    def unpack(self, bases: Product, arrays: Sequence[Array]) -> Factors:
        return self._grid.unpack(bases, arrays)

    def scattered(self, runs: Array, sample: Sample) -> Array:
        return scattered_among(runs, structured_batches(sample))

    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterable[Points]:
        if evidence is None:
            return self._up_to(self._scattered_size(bases, runs), bases, runs)
        made, swept = len(self.select(bases, runs)), int(runs.structured.sum())
        room, scattered = self.runs - made, made - swept
        if room <= 0:
            return []
        histories = [
            History(self._grid, evidence.inputs, sample, evidence.analysis, evidence.schedule)
            for sample in evidence.samples()
        ]
        unfinished = [one for one in histories if not _exact_transform(one)]
        # A sweep under way goes first, since a fit with its latest terms is needed only once it has ended.
        for policy in self._policies(unfinished, bases, made):
            if (layout := policy.further_batch()) and not _is_exact(policy.history, policy.history.interim()):
                return self._with_scattered(layout, policy, runs, made)
        unfinished = [one for one in unfinished if one.is_short or not _is_exact(one, one.progress())]
        if histories and (not unfinished or (self.tolerance and evidence.error() <= self.tolerance)):
            return []
        for policy in self._policies(unfinished, bases, made):
            if layout := policy.new_sweep():
                return self._with_scattered(layout, policy, runs, made)
        return self._up_to(self._next_round(scattered, scattered + room), bases, runs)

    def _policies(self, histories: list[History], bases: Product, made: int) -> list[Policy]:
        if bases.copula or made < FIRST_SHARE * self._first_pass(bases) / GROWTH:
            return []
        # With a tolerance, `runs` may be a ceiling that is never reached.
        budget = self.runs if self.tolerance is None else min(self.runs, 4 * made)
        return [Policy(one, budget, self.runs - made) for one in histories if len(one.scattered) >= WIDTH]

    def _with_scattered(self, layout: Layout, policy: Policy, runs: Runs, made: int) -> list[Points]:
        """A batch of the transform, and scattered runs that make its round wide enough for a cluster."""
        bases, swept = policy.history.inputs.bases, int(runs.structured.sum())
        width = WIDTH if policy.history.is_polynomial or not swept else max(WIDTH, made // 8)
        more = max(width - layout.total, round(BESIDE_SWEEP * swept) - (made - swept), 0)
        beside = self._up_to(made - swept + min(more, policy.room - layout.total), bases, runs)
        return [GridPoints(layout, bases, is_adaptive=True), *beside]

    def _next_round(self, scattered: int, most: int) -> int:
        if self.tolerance is not None:
            return min(round(GROWTH * scattered), most)
        wanted = (2 if scattered < MOST_RUNS else 4) * scattered
        return most if wanted > LAST_ROUND * most else wanted

    def _up_to(self, count: int, bases: Product, runs: Runs) -> Iterator[Array]:
        return Scatter(count, seed=self.seed).propose(bases, runs)

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        history = History(self._grid, inputs, sample, analysis, schedule)
        runs, offered = history.scattered, history.offered()
        swept = f"{counted(len(sample.runs) - len(runs), 'run')} of the transform"
        if found := _exact_transform(history):
            method = f"{len(runs):,} space-filling points, and {swept}, which found the exact expansion"
            return found._replace(runs=len(sample.runs), method=method)
        is_covering = self._scatter.is_covering(inputs.bases, sample)
        found = regression(inputs, sample, runs, analysis, schedule, self.seed, is_covering, offered=offered)
        method = found.method
        if len(runs) < len(sample.runs):
            indices = found.fitted.surrogate.latent.terms.varying.indices
            used = len(offered) + len(indices) - len(np.unique(np.vstack([offered, indices]), axis=0))
            method += f", and {swept}, which found {counted(used, 'term') if used else 'nothing'} for the fit"
        return found._replace(runs=len(sample.runs), method=method, is_repeatable=True)


def _exact_transform(history: History) -> Recovery | None:
    found = history.transform
    return found if found and _is_exact(history, found.fitted) else None


def _is_exact(history: History, fit: Fitted | Progress) -> bool:
    """A constant is not: the runs may have missed all that varies."""
    rounding = max(NEARLY_EXACT, 1e3 * rounding_floor(history.bases_of([])))
    return bool(len(fit.surrogate.latent.used) and fit.errors.max() <= rounding)

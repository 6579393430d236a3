"""`Auto`: rounds of scattered points, between which the transform may get batches of its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsht.auto.history import History, grid_sized, scattered_among, structured_batches
from dsht.auto.policy import next_sweep_batch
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
from dsht.grid.layout.blocks import GridPoints, varying_bases
from dsht.grid.samples import rounding_floor
from dsht.inputs import Inputs
from dsht.regression.design import GROWTH, Scatter, regression
from dsht.regression.folds import MOST_RUNS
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
        unfinished = [one for one in histories if not self._is_exact(one)]
        if histories and not unfinished:
            return []
        # With a tolerance, `runs` may be a ceiling that is never reached.
        budget = self.runs if self.tolerance is None else min(self.runs, 4 * made)
        is_due = not bases.copula and made >= FIRST_SHARE * self._first_pass(bases) / GROWTH
        if self.tolerance is not None and histories and evidence.error() <= self.tolerance:
            return []
        for history in unfinished if is_due else ():
            if len(history.scattered) >= WIDTH and (
                layout := next_sweep_batch(history, history.progress(), budget, room)
            ):
                least = WIDTH if history.is_polynomial or not swept else max(WIDTH, made // 8)
                more = min(
                    max(least - layout.total, round(BESIDE_SWEEP * swept) - scattered, 0), room - layout.total
                )
                beside = self._up_to(scattered + more, bases, runs) if more else []
                return [GridPoints(layout, bases, is_adaptive=True), *beside]
        growth = GROWTH if self.tolerance is not None else 2 if scattered < MOST_RUNS else 4
        wanted, most = round(growth * scattered), scattered + room
        is_last = wanted > (most if self.tolerance is not None else LAST_ROUND * most)
        return self._up_to(most if is_last else wanted, bases, runs)

    def _up_to(self, count: int, bases: Product, runs: Runs) -> Iterator[Array]:
        return Scatter(count, seed=self.seed).propose(bases, runs)

    def _is_exact(self, history: History) -> bool:
        """A constant is not: the runs may have missed all that varies."""
        if len(history.scattered) < 4 * FEWEST_RUNS:
            return False
        if self._exact_transform(history):
            return True
        progress = history.progress()
        return bool(len(progress.surrogate.latent.used)) and progress.errors.max() <= self._rounding(history)

    def _rounding(self, history: History) -> float:
        return max(NEARLY_EXACT, 1e3 * rounding_floor(history.bases_of([])))

    def _exact_transform(self, history: History) -> Recovery | None:
        found = history.transform
        is_exact = (
            found
            and found.fitted.errors.max() <= self._rounding(history)
            and len(found.fitted.surrogate.latent.used)
        )
        return found if is_exact else None

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        history = History(self._grid, inputs, sample, analysis, schedule)
        runs, offered = history.scattered, history.offered()
        swept = f"{counted(len(sample.runs) - len(runs), 'run')} of the transform"
        if found := self._exact_transform(history):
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

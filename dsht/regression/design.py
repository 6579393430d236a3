"""The scattered design: space-filling points, of which any first part is a design too."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsht.basis import Array, Choice, Fixed, Product
from dsht.basis.polynomials import is_default, resized
from dsht.design import (
    FEWEST_RUNS,
    Analysis,
    Cost,
    Design,
    Evidence,
    Gradients,
    Recovery,
    Runs,
    Sample,
    Schedule,
    Tasks,
)
from dsht.design.protocol import checked_tolerance
from dsht.errors import ModelError, whole_number
from dsht.inputs import Inputs
from dsht.inputs.one_hot import OneHot
from dsht.regression.analysis import Observations, analyse
from dsht.regression.fields.skeleton import field_memory
from dsht.regression.folds import ENOUGH_HELD_OUT, MOST_RUNS, fold_counts
from dsht.regression.large.blocks import block_count
from dsht.regression.maximin import maximin_order
from dsht.regression.pipeline.conversion import converted
from dsht.surrogate import Terms

MAX_RUNS = 1_000_000
GROUP = 8  # inputs that share a Sobol sequence
BLOCK = 16  # runs within which each group is shuffled
GROWTH = 1.5  # of the runs, from round to round


@dataclass(frozen=True)
class Scatter(Design):
    """`runs` space-filling points, and a search for the terms that explain their values.

    With `tolerance`, runs are made in rounds until every output's `error` is below it; `runs` is then a
    ceiling. Raising `runs` keeps the earlier points.
    """

    runs: int
    _: KW_ONLY
    tolerance: float | None = None
    seed: int = 0

    kind = "scatter"
    sizes = (41, 21)
    uses_gradients = fills_gaps = True

    @property
    def adjustable(self) -> frozenset[str]:
        return frozenset({"runs", "tolerance"})

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", whole_number("runs", self.runs, FEWEST_RUNS, MAX_RUNS))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", checked_tolerance(self.tolerance))

    def cost(self, bases: Product, columns: int) -> Cost:
        points, searched = 8 * self.runs * len(bases), min(self.runs, MOST_RUNS) * min(self.runs, 3000)
        memory = 2 * points + bases.dtype.itemsize * 2 * searched + field_memory(self.runs, columns)
        width = block_count(self.runs) if self.runs > MOST_RUNS else 1 + fold_counts(self.runs, self.runs)[1]
        return Cost(self.runs, points, memory, width, 2, "runs", in_rounds=self.tolerance is not None)

    def size(self, bases: Product, runs: Runs) -> int:
        if self.tolerance is None:
            return self.runs
        return min(int(_own(runs).sum()), self.runs) or self.rounds(bases)[0]

    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterator[Array]:
        """As many of its own points as the round has runs. If some runs were added, `select` chooses."""
        own, stop = int(_own(runs).sum()), self.size(bases, runs)
        if evidence is not None and self.tolerance is not None:
            made = len(self.select(bases, runs))
            later = [count for count in self.rounds(bases) if count > made]
            stop = later[0] if later and evidence.error() > self.tolerance else stop
        step = max(1, 2**20 // len(bases))
        return (self.points(bases, start, min(start + step, stop)) for start in range(own, stop, step))

    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Array]:
        yield self.points(bases, start, stop)

    def select(self, bases: Product, runs: Runs) -> Array:
        """Added runs count towards the round. The rest go to the own points that lie furthest from them."""
        size = self.size(bases, runs)
        own, added = np.flatnonzero(_own(runs))[:size], np.flatnonzero(runs.added & runs.finished)
        finished = own[runs.finished[own]]
        wanted = max(size - len(added) - len(finished), 0)
        if 0 < wanted < len(own) - len(finished):
            one_hot = OneHot.of(bases)
            own = own[maximin_order(one_hot(runs.points(own)), one_hot(runs.points(added)))]
        return np.sort(np.concatenate([added, finished, own[~runs.finished[own]][:wanted]]))

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        is_covering = self.is_covering(inputs.bases, sample)
        found = regression(inputs, sample, sample.runs, analysis, schedule, self.seed, is_covering)
        return found._replace(is_repeatable=True)

    def is_covering(self, bases: Product, sample: Sample) -> bool:
        return bool((~sample.added).sum() >= self._first_round(bases))

    @property
    def goal(self) -> float | None:
        return self.tolerance

    def points(self, bases: Product, start: int, stop: int) -> Array:
        """Runs `start` … `stop - 1`, shape `(runs, inputs)`. The first k meet all of k labels."""
        points = self._filling(bases, start, stop)
        choices = {
            j: basis for j, basis in enumerate(bases) if isinstance(basis, Choice) and basis.size > start
        }
        first = self._filling(bases, 0, max(one.size for one in choices.values())) if choices else points
        for j, choice in choices.items():
            x, is_repeat = first[: choice.size, j], np.ones(choice.size, bool)
            is_repeat[np.unique(x, return_index=True)[1]] = False
            x[is_repeat] = np.random.default_rng([self.seed, j, 2]).permutation(
                np.setdiff1d(choice.coordinates, x)
            )
            points[: choice.size - start, j] = x[start:stop]
        return points

    def _filling(self, bases: Product, start: int, stop: int) -> Array:
        u = np.full((stop - start, len(bases)), 0.5)
        varying = _varying(bases)
        for group, first in enumerate(range(0, len(varying) if len(u) else 0, GROUP)):
            columns = varying[first : first + GROUP]
            u[:, columns] = self._sobol(group, len(columns), start, stop)
        return bases.quantile(u)

    def _sobol(self, group: int, inputs: int, start: int, stop: int) -> Array:
        """One long Sobol sequence would do, but its later columns are strongly correlated over few runs."""
        from scipy.stats import qmc

        first, last = start // BLOCK, math.ceil(stop / BLOCK)
        engine = qmc.Sobol(inputs, bits=30, rng=np.random.default_rng([self.seed, group]))
        if first:
            engine.fast_forward(first * BLOCK)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            u = engine.random((last - first) * BLOCK) + 2.0**-31  # never 0, whose quantile may be infinite
        # Shuffling makes the groups independent. Without it, every second run would lie in the same half.
        stream = np.random.PCG64([self.seed, group, 1]).advance(first * BLOCK)
        order = np.argsort(stream.random_raw(len(u)).reshape(-1, BLOCK), axis=1)
        u = np.take_along_axis(u.reshape(-1, BLOCK, inputs), order[:, :, None], axis=1).reshape(u.shape)
        return u[start - first * BLOCK : stop - first * BLOCK]

    def rounds(self, bases: Product) -> list[int]:
        """The counts of runs after which `tolerance` is checked. The last is `runs`."""
        counts = []
        count = self._first_round(bases)
        while self.tolerance is not None and count < self.runs:
            counts.append(count)
            count = round(GROWTH * count)
        return [*counts, self.runs]

    def _first_round(self, bases: Product) -> int:
        return max(2 * BLOCK, 2 * len(_varying(bases)))


def regression(
    inputs: Inputs,
    sample: Sample,
    runs: Array,
    analysis: Analysis,
    schedule: Schedule,
    seed: int,
    is_covering: bool,
    coarse: Terms | None = None,
    offered: Array | None = None,
    held_out: int = ENOUGH_HELD_OUT,
) -> Recovery:
    """The fit of those `runs` of a sample, which lie all over the inputs' range.

    The search also tries the `offered` index vectors. Folds take turns until `held_out` runs are tested.
    """
    if len(runs) < FEWEST_RUNS:
        raise ModelError("too few runs gave a value")
    outputs, added = sample.outputs, sample.added[np.isin(sample.runs, runs)]
    if analysis.coarse:
        pairs = zip(inputs.bases, analysis.coarse.inputs.bases, strict=True)  # whose bases may have grown
        bases = [
            resized(ours, theirs.size) if is_default(theirs) and theirs.size > ours.size else ours
            for ours, theirs in pairs
        ]
        inputs = replace(inputs, bases=Product(bases, inputs.bases.copula))
        coarse = converted(analysis.coarse, inputs.bases, outputs, analysis.is_log(outputs))
    if gradients := sample.gradients():
        own = np.isin(numbers := sample.runs[gradients.rows], runs)
        gradients = (
            Gradients(np.searchsorted(runs, numbers[own]), gradients.values[own]) if own.any() else None
        )
    observations = Observations(
        inputs,
        outputs,
        sample.points(runs),
        sample.values(runs),
        runs,
        gradients,
        not added.any(),
        is_covering,
        partial(_points_of, sample, runs),
        held_out,
    )
    fitted, notes, remedy = analyse(
        observations, analysis, seed, Tasks(schedule, sample.checkpoints), coarse, offered
    )
    kinds = {"space-filling points": not added.all(), "runs made elsewhere": added.any()}
    method = ", and ".join(kind for kind, is_there in kinds.items() if is_there)
    validation = "Each run is predicted by a fit that did not see it (cross-validation)."
    return Recovery(fitted, notes, len(runs), method, validation, remedy)


def _own(runs: Runs) -> Array:
    return np.asarray(~runs.added & ~runs.structured)


def _points_of(sample: Sample, runs: Array, rows: Array) -> Array:
    return sample.points(runs[rows])


def _varying(bases: Product) -> list[int]:
    return [j for j, basis in enumerate(bases) if not isinstance(basis, Fixed)]

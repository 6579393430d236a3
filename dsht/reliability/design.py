"""`Reliability`: a few plain points, as many from a wider distribution, and then batches near the limit."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dsht.auto import Auto
from dsht.basis import Array, Product
from dsht.basis.linalg import batches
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
    Tasks,
)
from dsht.errors import finite_number, listing, suggestion, whole_number
from dsht.inputs import Inputs
from dsht.regression.design import MAX_RUNS, Scatter, regression
from dsht.regression.fields.skeleton import SkeletonSample
from dsht.reliability.batch import next_batch, widening
from dsht.reliability.margin import MOST_RUNS, Margin
from dsht.reliability.modes import drivers, failure_modes
from dsht.reliability.sampling import Weighted, likely_failures
from dsht.statistics.confidence import normal_quantile
from dsht.surrogate import Note, Validation

FEWEST, MOST_INPUTS, LARGEST_BATCH = 10, 500, 500
FIRST_SHARE, PLAIN_SHARE, BATCHES = 0.2, 0.35, 12  # of the runs; of the first batch; after that
SAMPLES, FINAL_SAMPLES, MOST_SCORES = 30_000, 400_000, 2**23  # of importance sampling
TIGHT, WIDE = 1.1, 2  # ratios of the interval's ends: to stop early, and to warn
EXPLORED = 48  # runs in batches before it may stop, so that a dozen have looked for other modes


class Chosen(Factors):
    """Points that are no sample of the inputs. The store keeps two copies, as they cannot be drawn again."""

    dimensions = {"chosen_points": ("chosen_run", "input")}  # noqa: RUF012
    is_adaptive = True

    def __init__(self, points: Array) -> None:
        self.arrays, self.total = (points,), len(points)

    def points(self, rows: Array) -> Array:
        return self.arrays[0][rows]


@dataclass(frozen=True)
class Reliability(Design):
    """Up to `runs` runs, for the probability that `output` lies `above` or `below` a threshold.

    An array fails if any of its entries does. It stops early when the probability's interval is tight.
    """

    runs: int
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    output: str | None = None
    seed: int = 0

    kind = "reliability"
    sizes = Scatter.sizes

    def __post_init__(self) -> None:
        if (self.above is None) == (self.below is None):
            raise ValueError("give one threshold: above = ... or below = ..., past which the output fails")
        if not isinstance(self.output, str | None):
            raise TypeError(f"output must be the name of an output, not {self.output!r}")
        vars(self)["runs"] = whole_number("runs", self.runs, FEWEST, MAX_RUNS)
        vars(self)["seed"] = whole_number("seed", self.seed, 0)
        vars(self)[self._side] = finite_number(self._side, getattr(self, self._side))

    @property
    def _side(self) -> str:
        return "below" if self.above is None else "above"

    @property
    def _limit(self) -> float:
        """The threshold, with the sign that makes failure large."""
        return -getattr(self, self._side) if self.above is None else self.above

    @property
    def _auto(self) -> Auto:
        return Auto(self.runs, seed=self.seed)

    @property
    def adjustable(self) -> frozenset[str]:
        return frozenset({"runs", "above", "below", "output"})

    def carries_on(self, other: Design) -> bool:
        return isinstance(other, Reliability | Auto | Scatter)

    def require_outputs(self, names: tuple[str, ...]) -> None:
        if self.output is None and len(names) > 1:
            raise ValueError(
                f"there are several outputs ({listing(names)}): name the one that fails, with output"
            )
        if self.output is not None and self.output not in names:
            raise ValueError(f"there is no output {self.output!r}; {suggestion(self.output, names)}")

    def cost(self, bases: Product, columns: int) -> Cost:
        whole_number("the number of inputs of a reliability design", len(bases), most=MOST_INPUTS)
        if bases.dtype.kind == "c":
            raise ValueError("a reliability design takes no Fourier inputs; use Cosine or a distribution")
        return self._auto.cost(bases, columns)._replace(in_rounds=True)

    def _first_batch(self, bases: Product) -> int:
        return min(max(round(FIRST_SHARE * self.runs), len(bases) + 4), self.runs // 2 + 1, LARGEST_BATCH)

    def select(self, bases: Product, runs: Runs) -> Array:
        """Every run that has ended, and as many others as there is room for."""
        ended, others = np.flatnonzero(runs.finished), np.flatnonzero(~runs.finished & ~runs.added)
        # Another design may have planned more plain points than this one wants.
        is_spare = ~runs.structured[others] & (
            np.cumsum(~runs.added & ~runs.structured)[others] > self._plain(bases)
        )
        return np.union1d(ended, others[~is_spare][: max(self.runs - len(ended), 0)])

    def _plain(self, bases: Product) -> int:
        return max(round(PLAIN_SHARE * self._first_batch(bases)), FEWEST_RUNS)

    def size(self, bases: Product, runs: Runs) -> int:
        return len(self.select(bases, runs)) or self._first_batch(bases)

    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Points]:
        return self._auto.redraw(bases, start, stop)

    def unpack(self, bases: Product, arrays: Sequence[Array]) -> Factors:
        return Chosen(*arrays) if len(arrays) == 1 else self._auto.unpack(bases, arrays)

    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterable[Points]:
        made = self.select(bases, runs)
        room, rng = self.runs - len(made), np.random.default_rng([self.seed, len(made)])
        if evidence is None:
            return self._opening(bases, runs, room, rng)
        size = min(math.ceil((self.runs - self._opened(runs, made)) / BATCHES), LARGEST_BATCH, room)
        if size <= 0:
            return []
        found = (self._margin(bases, sample, evidence.schedule) for sample in evidence.samples())
        if not (margin := next(filter(None, found), None)):
            return self._widened(bases, size, rng) if evidence.samples() else []
        sample, z = Weighted.around(margin, likely_failures(margin, rng), SAMPLES, rng), normal_quantile(0.95)
        low, high = (sample.weights @ (sample.mean + side * z * sample.std > 0) for side in (-1, 1))
        if high < TIGHT * low and runs.structured.sum() >= self._first_batch(bases) + EXPLORED:
            return []
        points = next_batch(margin, sample, runs.points(made), size, rng)
        return [Chosen(points)] if len(points) else []

    def _opened(self, runs: Runs, made: Array) -> int:
        """The runs that came before the batches, roughly."""
        plain = int((~runs.structured[made]).sum())
        return max(plain, round(FIRST_SHARE * self.runs)) if plain < self.runs / 2 else plain

    def _opening(self, bases: Product, runs: Runs, room: int, rng: np.random.Generator) -> Iterator[Points]:
        """What the store lacks of the first batch."""
        own, plain = int((~runs.added & ~runs.structured).sum()), self._plain(bases)
        if (count := min(plain - own, room)) > 0 and not runs.structured.any():
            yield from self.redraw(bases, own, own + count)
            room -= count
        if not runs.structured.any() and room > 0:
            yield from self._widened(bases, min(self._first_batch(bases) - plain, math.ceil(room / 3)), rng)

    def _widened(self, bases: Product, count: int, rng: np.random.Generator) -> list[Points]:
        from scipy.special import ndtri
        from scipy.stats import qmc

        scores = ndtri(qmc.LatinHypercube(len(bases), rng=rng).random(count))
        return [Chosen(bases.at_scores(widening(sum(basis.size > 1 for basis in bases)) * scores))]

    def _peaks(self, sample: Sample) -> Array | None:
        """For each run, the value that is nearest to failing, with the sign that makes failure large."""
        whole = sample.whole if isinstance(sample, SkeletonSample) else sample
        if (name := self.output or whole.outputs.names[0]) not in whole.outputs.names:
            return None
        columns, sign = whole.outputs.columns(name), -1 if self.above is None else 1
        known = whole.memo.setdefault(("peaks", name, sign), {})
        new = np.setdiff1d(whole.runs, list(known)).astype(int)
        for rows in batches(len(new), whole.outputs.width):
            values = whole.values(new[rows])[:, columns][:, ~whole.outputs.masked[columns]]
            if np.iscomplexobj(values):
                raise ValueError(
                    f"{name} is complex, and so has no order; return its modulus or its real part"
                )
            known.update(zip(new[rows].tolist(), (sign * values).max(axis=1), strict=True))
        return np.array([known[run] for run in whole.runs.tolist()])

    def _margin(self, bases: Product, sample: Sample, schedule: Schedule) -> Margin | None:
        """None if the sample lacks the output, or shows no change in it."""
        if (peaks := self._peaks(sample)) is None or len(peaks) < FEWEST_RUNS or not np.ptp(peaks):
            return None
        if len(np.unique(points := sample.points(sample.runs), axis=0)) < FEWEST_RUNS:
            return None
        return Margin.fit(bases, points, peaks, self._limit, Tasks(schedule))

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        """All runs teach the surrogate, but only the plain ones test it."""
        runs = sample.runs
        found = regression(inputs, sample, runs, analysis, schedule, self.seed, True, held_out=len(runs))
        own = (start + np.arange(len(x)) for start, x in sample.own_batches() if not isinstance(x, Factors))
        plain = np.isin(runs, np.concatenate([runs[:0], *own]))
        rows, seen = plain if plain.sum() >= FEWEST_RUNS else slice(None), found.fitted.validation
        validation = Validation.of(seen.observed[rows], seen.predicted[rows])
        validation = validation.unknown_in(np.full(len(seen.errors), plain.sum() < FEWEST_RUNS))
        figures, notes = self._figures(inputs, sample, schedule)
        return found._replace(
            fitted=found.fitted._replace(validation=validation),
            notes=notes,
            method=f"{plain.sum():,} space-filling points, and the others chosen for the probability",
            validation="Each space-filling run is predicted by a fit that did not see it.",
            remedy=lambda name: (
                "the runs were chosen for the probability, which does not rest on this surrogate"
            ),
            reliability=figures,
        )

    def _figures(
        self, inputs: Inputs, sample: Sample, schedule: Schedule
    ) -> tuple[dict[str, Any], list[Note]]:
        if (peaks := self._peaks(sample)) is None:
            return {}, []
        name, threshold = self.output or sample.outputs.names[0], getattr(self, self._side)
        failing = peaks > self._limit
        ends, about = [float(failing.mean()), 0.0, 1.0], dict[str, Any](modes=[], drivers={})
        if margin := self._margin(inputs.bases, sample, schedule):
            rng, count = np.random.default_rng(self.seed), min(FINAL_SAMPLES, MOST_SCORES // len(inputs))
            weighted = Weighted.around(margin, likely_failures(margin, rng), count, rng)
            ends = [weighted.probability(side * normal_quantile(0.95)) for side in (0, -1, 1)]
            about = {"modes": failure_modes(margin, weighted), "drivers": drivers(inputs, weighted)}
        figures = {"output": name, self._side: threshold, "probability": ends[0], "interval": ends[1:]}
        notes = []
        if not failing.any():
            figures["interval"][0] = 0.0
            notes.append(
                f"no run has {name} {self._side} {threshold:.6g}, so its probability is an extrapolation; "
                "check the threshold and its side, or raise runs"
            )
        elif ends[2] > WIDE * ends[1]:
            cap = f", although it learns from at most {MOST_RUNS}" if len(peaks) >= MOST_RUNS else ""
            notes.append(
                f"the probability may be anywhere from {ends[1]:.2g} to {ends[2]:.2g}; raise runs{cap}"
            )
        return figures | about, [Note(text, [name]) for text in notes]

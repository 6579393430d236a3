"""The structured design: its points as factors, and its recovery."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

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
    Steps,
)
from dsht.errors import ModelError
from dsht.grid.adaptive import FIRST_RUNS, AdaptiveGrid, is_unfinished
from dsht.grid.cosamp import Variant
from dsht.grid.fixed import FixedGrid
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.layout.blocks import Block, GridPoints, Layout, Role, varying_bases, varying_inputs
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.published import Published
from dsht.grid.samples import GridSamples
from dsht.grid.settings import SET_BY_HAND, Settings
from dsht.grid.source import OwnRuns, memo_of
from dsht.inputs import Inputs
from dsht.regression.design import regression
from dsht.statistics.accuracy import USABLE
from dsht.statistics.logarithm import exponentiated
from dsht.surrogate import Chaos, Fitted, Note, Validation
from dsht.surrogate.base import logarithms

_FULL = (
    f"a cap limits the accuracy: a grid keeps at most {MOST_DENSE:,} terms of a function that is noisy or "
    'not sparse. Auto (kind = "auto") has no such cap'
)
_HIDDEN = (
    "a few runs fit far worse than the others. A term of high degree in many inputs does that, and at "
    "this grid's anchors it would be too small to find. So the error is set to 1"
)


class Grid(Settings, Design):
    """The paper's grid, which finds any function of few terms.

    With `sparsity`, all its runs are planned at once, for up to so many terms. With `runs` instead, it is
    adaptive: it adds batches until it is exact, has an `error` below `tolerance`, or has spent so many runs.

    order: the most nonzero entries of a term (d).

    The rest go with `sparsity` alone.

    pairing: "pursuit" solves for pairs over a balanced tree; "energy" is Algorithm 3 as published.
    oversampling: multiplies the number of runs; raise it for a noisy model.

    The paper's sizes can be set by hand: `entry_anchors` (m), `pair_points` (m₁), `pair_anchors` (m₂),
    `estimation_points` (m₁′) and `proxies` (L). `validation_points` are held out for `error`. Algorithm 1
    stops after `rounds`, or at a residual of `tolerance` (η) times the function's norm.
    """

    kind = "grid"
    sizes = (16, 10)

    def __repr__(self) -> str:
        chosen = (f"{k}={v!r}" for k, v in vars(self).items() if v != getattr(Grid, k, None))
        return f"Grid({', '.join(chosen)})"

    @property
    def adjustable(self) -> frozenset[str]:
        """An adaptive grid can carry on from one whose sparsity was guessed."""
        return frozenset({"tolerance", "rounds", *(("runs", "sparsity", *SET_BY_HAND) if self.runs else ())})

    @property
    def needs_every_run(self) -> bool:
        return not self.runs

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "runs" or self.runs}

    def _variant(self, bases: Product) -> Variant:
        kind = AdaptiveGrid if self.runs else Published if self.pairing == "energy" else FixedGrid
        return kind(self, varying_bases(bases))

    def cost(self, bases: Product, columns: int) -> Cost:
        if bases.copula:
            raise ValueError(
                "a Grid combines the values of its inputs freely, so it cannot follow correlated inputs; "
                'use a Scatter (kind = "scatter")'
            )
        return self._variant(bases).cost(columns)

    def size(self, bases: Product, runs: Runs) -> int:
        if own := int((~runs.added).sum()):
            return own
        return FIRST_RUNS if self.runs else self.cost(bases, 1).runs

    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterable[Points]:
        """A fixed-sparsity grid is one batch. An adaptive one serves the first outputs that need runs."""
        variant = self._variant(bases)
        if not len(runs.added):
            return [GridPoints(variant.first_batch(), bases, is_adaptive=bool(self.runs))]
        room = (self.runs or 0) - len(self.select(bases, runs))
        if not isinstance(variant, AdaptiveGrid) or evidence is None or room <= 0:
            return []
        for sample in evidence.samples():
            samples = GridSamples(self, variant.bases, OwnRuns(sample, evidence.analysis))
            with evidence.schedule(samples, samples.is_light) as compute:
                if batch := variant.next_batch(samples, compute, memo_of(sample), room, evidence.error):
                    return [GridPoints(batch, bases, is_adaptive=True)]
        return []

    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Points]:
        if isinstance(variant := self._variant(bases), FixedGrid):
            for was_first in (False, True):
                yield GridPoints(variant.first_batch(as_first_released=was_first), bases)

    def unpack(self, bases: Product, arrays: Sequence[Array]) -> Factors:
        blocks, nodes, anchors = arrays
        return GridPoints(Layout(tuple(map(Block._make, blocks.tolist())), nodes, anchors), bases)

    def select(self, bases: Product, runs: Runs) -> Array:
        """No other point can stand in for one of the grid's. Added runs test the result."""
        return np.flatnonzero(~runs.added | runs.finished)

    def scattered(self, runs: Array, sample: Sample) -> Array:
        source = OwnRuns(sample, Analysis())
        random = np.concatenate([source.random(role) for role in (Role.ESTIMATION, Role.VALIDATION)])
        return runs[np.isin(runs, random) | ~np.isin(runs, source.numbers)]

    def require_suited(self, analysis: Analysis) -> None:
        if analysis.coarse is not None:
            raise ValueError(
                "a grid cannot build on a coarse result: its runs are set by the sparsity, and the "
                "correction is no sparser than the model; use a scatter design"
            )

    @property
    def goal(self) -> float | None:
        return self.tolerance if self.runs else None

    def first_steps(self, bases: Product) -> Steps:
        return self._variant(bases).first_steps()

    def shared(self, bases: Product, sample: Sample, analysis: Analysis) -> GridSamples:
        source, variant = OwnRuns(sample, analysis), self._variant(bases)
        for role in (Role.ESTIMATION, Role.VALIDATION):
            if np.isin(source.random(role), sample.runs).sum() < FEWEST_RUNS:
                raise ModelError("too few runs gave a value")
        return GridSamples(self, variant.bases, source, variant.weights)

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        bases, outputs, is_log = inputs.bases, sample.outputs, analysis.is_log(sample.outputs)
        samples = self.shared(bases, sample, analysis)
        with schedule(samples, samples.is_light) as compute:
            (surrogate, validation), hiding = self._variant(bases).recover(
                samples, compute, memo_of(sample), first
            )
        indices = np.zeros((len(surrogate.latent.terms.indices), len(bases)), int)
        indices[:, varying_inputs(bases)] = surrogate.latent.terms.indices
        chaos = Chaos(bases, surrogate.latent.terms._replace(indices=indices), surrogate.latent.is_real)
        fitted = Fitted(chaos, _tested(chaos, validation, sample, is_log))
        if is_log.any():
            points = sample.points(self.scattered(sample.runs, sample))
            fitted = exponentiated(fitted, outputs, is_log, points)
        if self.runs and fitted.errors.max() > USABLE and is_unfinished(samples.layout):
            # The terms so far are a coarse model for a regression on the runs that took no part in them.
            runs = self.scattered(sample.runs, sample)
            if len(chaos.used):
                runs = np.setdiff1d(runs, OwnRuns(sample, analysis).random(Role.ESTIMATION))
            return regression(inputs, sample, runs, analysis, schedule, self.seed, True, chaos.terms.varying)
        notes = [Note(_HIDDEN, outputs.names_in(slice(k, k + 1))) for k in hiding]
        if len(indices) >= 0.9 * MOST_DENSE and fitted.errors.max() > NEARLY_EXACT:
            notes.append(Note(_FULL))
        method, tested = "a structured grid", "Runs that took no part in the recovery."
        return Recovery(
            fitted, notes, len(sample.runs), method, tested, lambda name: self._remedy(len(indices))
        )

    def _remedy(self, terms: int) -> str:
        order = "" if self.order is None else "order, "
        if self.sparsity is None:
            return f"raise runs, or else {order}the sizes of the bases"
        if terms >= self.sparsity:
            remedy = f"raise sparsity (all {terms} terms are in use), or else {order}the sizes of the bases"
        else:
            remedy = f"raise oversampling, {order}sparsity or the sizes of the bases"
        if self.pairing == "pursuit":
            remedy += ". To keep these runs, give runs in place of sparsity, and the grid grows from them"
        return remedy


def _tested(chaos: Chaos, validation: Validation, sample: Sample, is_log: Array) -> Validation:
    """Added runs join the held-out ones, and the error is the larger of those with and without them."""
    if not len(runs := sample.runs[sample.added]):
        return validation
    observed = np.concatenate([validation.observed, logarithms(sample.values(runs), is_log)])
    predicted = np.concatenate([validation.predicted, chaos.predict(sample.points(runs))])
    return Validation.of(observed, predicted).at_least(validation.errors)

"""The structured design: its points as factors, and its recovery."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dsht.basis import Array, Fixed, Product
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
from dsht.design.protocol import above_tolerance
from dsht.errors import ModelError
from dsht.grid import adaptive as growth
from dsht.grid import cosamp, sweeps
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import blocks_of, terms_in
from dsht.grid.layout.drawing import draw
from dsht.grid.samples import Samples
from dsht.grid.settings import MAX_RUNS, SET_BY_HAND, Settings
from dsht.inputs import Inputs
from dsht.statistics.accuracy import USABLE
from dsht.surrogate.record import Fitted, relative_errors

_LIGHT = 30_000  # runs of a block times terms, up to which a task spends little time in BLAS
_HIDDEN = (
    "a few runs miss by far more than the others. A term of high degree in many inputs does that, and at "
    "this grid's anchors it would be too small to find. So the error is set to 1"
)


class Grid(Settings, Design):
    """The paper's grid, which finds any function of few terms.

    With `sparsity`, all its runs are planned at once, for up to so many terms. With `runs` instead, it grows
    in batches until it is exact, has an `error` below `tolerance`, or has spent so many runs.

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
        """A grid that grows can carry on from one whose sparsity was guessed."""
        return frozenset({"tolerance", "rounds", *(("runs", "sparsity", *SET_BY_HAND) if self.runs else ())})

    @property
    def needs_every_run(self) -> bool:
        return not self.runs

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "runs" or self.runs}

    def cost(self, bases: Product, columns: int) -> Cost:
        if bases.copula:
            raise ValueError(
                "a Grid combines the values of its inputs freely, so it cannot follow correlated inputs; "
                'use a Scatter (kind = "scatter")'
            )
        cost = (growth.cost if self.runs else cosamp.cost)(self, _varying(bases), columns)
        if cost.runs > MAX_RUNS:
            raise ValueError(
                f"this grid needs {cost.runs:,} runs, past the limit of {MAX_RUNS:,}; "
                "lower sparsity or oversampling, or use a scatter design"
            )
        return cost

    def size(self, bases: Product, runs: Runs) -> int:
        if own := int((~runs.added).sum()):
            return own
        return growth.FIRST_RUNS if self.runs else sum(one.runs for one in blocks_of(self, _varying(bases)))

    def propose(self, bases: Product, runs: Runs, evidence: Evidence | None = None) -> Iterable[Points]:
        """A told grid is one batch. One that grows serves the first outputs that want more runs."""
        if not len(runs.added):
            layout = growth.first_batch(self, _varying(bases)) if self.runs else draw(self, _varying(bases))
            return [GridPoints(layout, bases, is_adaptive=bool(self.runs))]
        if not self.runs or evidence is None or (room := self.runs - len(self.select(bases, runs))) <= 0:
            return []
        for sample in evidence.samples():
            samples = Samples(self, _varying(bases), _Source(sample))
            with evidence.schedule(samples, self._is_light(samples)) as compute:
                memo = _memo(sample)
                batch = growth.next_batch(samples, compute, memo, room, evidence.error)
            if batch:
                return [GridPoints(batch, bases, is_adaptive=True)]
        return []

    def redraw(self, bases: Product, start: int, stop: int) -> Iterator[Points]:
        for was_first in () if self.runs else (False, True):
            yield GridPoints(draw(self, _varying(bases), as_first_released=was_first), bases)

    def unpack(self, bases: Product, arrays: Sequence[Array]) -> Factors:
        blocks, nodes, anchors = arrays
        return GridPoints(Layout(tuple(map(Block._make, blocks.tolist())), nodes, anchors), bases)

    def select(self, bases: Product, runs: Runs) -> Array:
        """No other point can stand in for one of the grid's. Added runs test the result."""
        return np.flatnonzero(~runs.added | runs.finished)

    def scattered(self, runs: Array, sample: Sample) -> Array:
        source = _Source(sample)
        random = np.concatenate([source.random(role) for role in (Role.ESTIMATION, Role.VALIDATION)])
        return runs[np.isin(runs, random) | ~np.isin(runs, source.numbers)]

    def require_suited(self, analysis: Analysis) -> None:
        if analysis.coarse is not None:
            raise ValueError(
                "a grid cannot build on a coarse result: its runs are set by the sparsity, and the "
                "correction is no sparser than the model; use a scatter design"
            )

    def shortfall(self, error: float) -> list[str]:
        return above_tolerance(error, self.tolerance) if self.runs else []

    def first_steps(self, bases: Product) -> Steps:
        bases = _varying(bases)
        if self.runs:
            return sweeps.first_steps(len(bases))
        return cosamp.one_round(self, blocks_of(self, bases), terms_in(self, bases), None)

    def shared(self, bases: Product, sample: Sample) -> Samples:
        source = _Source(sample)
        for role in (Role.ESTIMATION, Role.VALIDATION):
            if np.isin(source.random(role), sample.runs).sum() < FEWEST_RUNS:
                raise ModelError("too few runs gave a value")
        return Samples(self, _varying(bases), source)

    def recover(
        self, inputs: Inputs, sample: Sample, analysis: Analysis, schedule: Schedule, first: Any = None
    ) -> Recovery:
        samples = self.shared(inputs.bases, sample)
        with schedule(samples, self._is_light(samples)) as compute:
            if self.runs:
                fitted, may_hide_terms = sweeps.recover(samples, compute, _memo(sample), first)
            else:
                fitted, may_hide_terms = cosamp.recover(self, samples.bases, samples.layout, compute, first)
        indices = np.zeros((len(fitted.indices), len(inputs)), fitted.indices.dtype)
        indices[:, _varies(inputs.bases)] = fitted.indices
        fitted = _tested(replace(fitted, indices=indices), inputs.bases, sample)
        return Recovery(
            fitted,
            [_HIDDEN] * may_hide_terms,
            self._remedy(len(indices)),
            "a structured grid",
            "Runs that took no part in the recovery.",
            is_premature=bool(self.runs and fitted.errors.max() > USABLE and growth.is_early(samples)),
        )

    def _remedy(self, terms: int) -> str:
        order = "" if self.order is None else "order, "
        if self.sparsity is None:
            return f"raise runs, or else {order}the sizes of the bases"
        grow = ". To keep these runs, give runs in place of sparsity, and the grid grows from them"
        if terms >= self.sparsity:
            remedy = f"raise sparsity (all {terms} terms are in use), or else {order}the sizes of the bases"
        else:
            remedy = f"raise oversampling, {order}sparsity or the sizes of the bases"
        return remedy + grow * (self.pairing == "pursuit")

    def _is_light(self, samples: Samples) -> bool:
        runs = max(block.runs for block in samples.layout.blocks)
        return runs * (self.sparsity or runs // 4) < _LIGHT


class GridPoints(Factors):
    """A layout, which knows only the inputs that vary, with the fixed ones put back."""

    dimensions = {"blocks": ("block", "field"), "nodes": ("node",), "anchors": ("anchor", "varying_input")}  # noqa: RUF012

    def __init__(self, layout: Layout, bases: Product, *, is_adaptive: bool = False) -> None:
        self.layout, self.total, self.is_adaptive = layout, layout.total, is_adaptive
        self.arrays = np.array(layout.blocks, np.int64), layout.nodes, layout.anchors
        self._fixed = np.array(
            [basis.value if isinstance(basis, Fixed) else np.nan for basis in bases], float
        )

    def points(self, rows: Array) -> Array:
        if (varies := np.isnan(self._fixed)).all():
            return self.layout.points(rows)
        points = np.tile(self._fixed, (len(rows), 1))
        points[:, varies] = self.layout.points(rows)
        return points


class _Source:
    """The grid's own runs, counted without any that were added between its batches."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def __reduce__(self) -> tuple[Any, ...]:
        return _Source, (self._sample,)

    @cached_property
    def _batches(self) -> list[tuple[int, GridPoints]]:
        return cast(list[tuple[int, GridPoints]], self._sample.own_batches())

    @cached_property
    def grid(self) -> Layout:
        return Layout.joined([points.layout for _, points in self._batches])

    @cached_property
    def numbers(self) -> Array:
        """Each run's number in the table."""
        return np.concatenate([start + np.arange(points.total) for start, points in self._batches])

    def random(self, role: Role) -> Array:
        return self.numbers[np.concatenate([self.grid.runs_of(b) for b in self.grid.with_role(role)])]

    def values(self, runs: range) -> Array:
        return self._sample.values(self.numbers[runs.start : runs.stop])


def _memo(sample: Sample) -> dict[Any, Any]:
    """What earlier rounds worked out for these outputs, unless one of their runs has gained a value."""
    total, runs, memo = sample.memo.get(sample.outputs.names, (0, sample.runs[:0], {}))
    if not np.array_equal(sample.runs[sample.runs < total], runs):
        memo = {}
    start, last = sample.own_batches()[-1]
    total = start + cast(GridPoints, last).total
    sample.memo[sample.outputs.names] = total, sample.runs[sample.runs < total], memo
    return memo


def _varies(bases: Product) -> list[int]:
    return [j for j, basis in enumerate(bases) if not isinstance(basis, Fixed)]


def _varying(bases: Product) -> Product:
    columns = _varies(bases)
    return bases if len(columns) == len(bases) else Product([bases[j] for j in columns])


def _tested(fitted: Fitted, bases: Product, sample: Sample) -> Fitted:
    """Added runs join the held-out ones, and the error is the larger of those with and without them."""
    if not len(runs := sample.runs[sample.added]):
        return fitted
    values, predicted = (
        sample.values(runs),
        bases.combine(sample.points(runs), fitted.indices, fitted.coefficients),
    )
    observed = np.concatenate([fitted.observed, values])
    predicted = np.concatenate([fitted.predicted, predicted if np.iscomplexobj(values) else predicted.real])
    errors = np.maximum(fitted.errors, relative_errors(observed, predicted))
    return replace(fitted, errors=errors, observed=observed, predicted=predicted)

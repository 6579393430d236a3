"""The grid's values, block by block, and what an expansion leaves of them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import added_up, batches, distinct_rows
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import terms_in
from dsht.grid.settings import Settings
from dsht.surrogate import Terms
from dsht.surrogate.scaling import Scaling

LEADING, RANDOM = 8, 4  # mixtures that stand for many outputs in the search
FEWEST_RANDOM = 12  # runs, from which the outputs get their units
_LIGHT = 30_000  # runs of a block times terms, up to which a task spends little time in BLAS


class RunSource(Protocol):
    """Where the runs are."""

    @property
    def grid(self) -> Layout: ...

    def values(self, runs: range) -> Array:
        """`(len(runs), columns)`, with NaN for a failed run."""


class View(NamedTuple):
    """All runs of a sweep that vary one range of inputs."""

    blocks: list[Block]
    nodes: Array  # W, (points, inputs in the range)
    values: Array  # H, (points, anchors, mixtures), with NaN for failed runs
    residual: Array  # what the known terms leave of H


class GridSamples:
    """What every step of the recovery is given.

    The search sees the outputs in comparable units, and many of them as a few mixtures.
    """

    def __init__(
        self,
        grid: Settings,
        bases: Product,
        source: RunSource,
        weights: Callable[[Array], Array | None] = lambda points: None,
    ) -> None:
        """`weights` gives those of estimation points, if they need any."""
        self.grid, self.bases, self.source, self.weights = grid, bases, source, weights
        self.sparsity = terms_in(grid, bases)
        self.floor = rounding_floor(bases)

    @property
    def layout(self) -> Layout:
        return self.source.grid

    def values(self, b: int, rows: slice = slice(None)) -> Array:
        """Of the outputs themselves, one run a row."""
        return self.source.values(self.layout.runs_of(b)[rows])

    def random_runs(self, blocks: Sequence[int]) -> tuple[Array, Array]:
        """The points and values of blocks that have no anchors, without their failed runs."""
        points = np.concatenate([self.layout.nodes_of(b) for b in blocks])
        values = np.concatenate([self.values(b) for b in blocks])
        usable = ~np.isnan(values[:, 0])
        return points[usable], values[usable]

    @cached_property
    def first_values(self) -> Array:
        """Of the first random runs. Later batches leave them as they are, and so the search's units too."""
        blocks = sorted(self.layout.with_role(Role.ESTIMATION) + self.layout.with_role(Role.VALIDATION))
        counts = range(1, len(blocks) + 1)
        return next(
            values
            for k in counts
            if len(values := self.random_runs(blocks[:k])[1]) >= FEWEST_RANDOM or k == len(blocks)
        )

    @cached_property
    def scale(self) -> Array:
        """For each output, the factor that brings its spread near 1."""
        return Scaling.of(self.first_values).exact_factors()

    @property
    def is_mixed(self) -> bool:
        return len(self.scale) > LEADING + RANDOM

    @property
    def is_light(self) -> bool:
        runs = max(block.runs for block in self.layout.blocks)
        return runs * (self.grid.sparsity or runs // 4) < _LIGHT

    @cached_property
    def mixing(self) -> Array:
        """`(columns, mixtures)`."""
        scale = self.scale
        if not self.is_mixed:
            return np.diag(scale)
        # The leading directions hold the large terms, and random ones leave no term unseen.
        leading = np.linalg.svd(self.first_values[:200] * scale, full_matrices=False)[2][:LEADING].conj().T
        others = np.random.default_rng(self.grid.seed).standard_normal((len(scale), RANDOM)) / np.sqrt(RANDOM)
        return scale[:, None] * np.hstack([leading, others - leading @ (leading.conj().T @ others)])

    def block(self, b: int) -> Array:
        """H, shape `(points, anchors, mixtures)`."""
        block = self.layout.blocks[b]
        parts = [self.values(b, rows) @ self.mixing for rows in batches(block.runs, len(self.mixing))]
        return np.concatenate(parts).reshape(block.anchors, block.points, -1).transpose(1, 0, 2)

    def factors(self, b: int, indices: Array) -> tuple[Array, Array, Array]:
        """On a block, a term is an outer product of a column of B and one of C.

        Gives the distinct parts that make up B, which of them each term has, and C `(anchors, terms)`.
        """
        block, outside = self.layout.blocks[b], indices.copy()
        outside[:, block.start : block.stop] = 0
        first, which = distinct_rows(indices[:, block.start : block.stop])
        return (
            indices[first, block.start : block.stop],
            which,
            self.bases.matrix(self.layout.anchors_of(b), outside),
        )

    def residual(
        self, b: int, known: Terms, values: Array | None = None, nodes: Array | None = None
    ) -> Array:
        """H - B·R·Cᵀ, shaped like `block`, for coefficients R of the mixtures.

        Other `values` and `nodes` may take the block's place, with its range and anchors.
        """
        values = self.block(b) if values is None else values
        if not len(known.indices):
            return values
        nodes = self.layout.nodes_of(b) if nodes is None else nodes
        block, (parts, which, outer) = self.layout.blocks[b], self.factors(b, known.indices)
        at_anchors = (outer.T[:, :, None] * known.coefficients[:, None, :]).reshape(len(which), -1)
        inside = self.bases.part(block.start, block.stop)
        sums = inside.combine(nodes, parts, added_up(at_anchors, which, len(parts)))
        return values - sums.reshape(values.shape)

    def view(self, sweep: int, start: int, stop: int, known: Terms) -> View:
        numbers = self.layout.over(sweep, start, stop)
        if not numbers:
            nothing = np.zeros((0, 1, self.mixing.shape[1]))
            return View([], np.zeros((0, stop - start)), nothing, nothing)
        nodes = np.concatenate([self.layout.nodes_of(b) for b in numbers])
        values = np.concatenate([self.block(b) for b in numbers])
        residual = self.residual(numbers[0], known, values, nodes)
        return View([self.layout.blocks[b] for b in numbers], nodes, values, residual)


def rounding_floor(bases: Product) -> float:
    """The share of the values that is rounding. It grows with the phases that a model has to work out."""
    phases = sum(max(-basis.first, basis.first + basis.size) for basis in bases)
    return float(np.finfo(float).eps * (20 + np.pi * phases))


def usable_part(values: Array) -> tuple[Array, Array]:
    """The points and the anchors of a block that hold the most values without a failed run among them."""
    failed = np.isnan(values[:, :, 0])
    if not failed.any():
        return np.arange(failed.shape[0]), np.arange(failed.shape[1])
    order = np.argsort(failed.sum(axis=0), kind="stable")
    whole = ~np.logical_or.accumulate(failed[:, order], axis=1)
    count = np.argmax(whole.sum(axis=0) ** 2 * np.arange(1, len(order) + 1))  # points matter more
    return np.flatnonzero(whole[:, count]), np.sort(order[: count + 1])

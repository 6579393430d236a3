"""Grids of a fixed sparsity: all runs are planned at once, and every iteration reads the same ones."""

from typing import ClassVar

import numpy as np

from dsht.design import Compute, Cost, Step, Steps
from dsht.design.steps import given, shape
from dsht.grid.cosamp import Memo, Variant
from dsht.grid.estimate.coefficients import Estimate, nothing, pursuit_steps
from dsht.grid.identify.sweep import Sweep
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import MOST_DENSE, anchor_count, as_lattices, completed, pursuit_blocks, terms_in
from dsht.grid.layout.drawing import with_nodes
from dsht.grid.samples import LEADING, RANDOM, GridSamples
from dsht.grid.settings import MAX_RUNS

GAIN = 0.98  # an iteration that leaves more than this share of the least misfit so far has stalled


class FixedGrid(Variant):
    """By default it identifies by pursuit. `Published` overrides what the paper does otherwise."""

    most_iterations: ClassVar[int] = 8
    rounding: ClassVar[float] = 3  # times the rounding floor: a smaller misfit is exact

    @property
    def patience(self) -> int:
        """Stalls in a row after which more iterations are no use."""
        return 1 if self.bases.is_fourier.all() else 2

    def blocks(self, *, as_first_released: bool = False) -> list[Block]:
        blocks = pursuit_blocks(self.grid, self.bases)
        if not as_first_released:
            blocks = [part for block in blocks for part in as_lattices(self.grid, self.bases, block)]
        return completed(self.grid, self.bases, blocks, as_first_released)

    def first_batch(self, *, as_first_released: bool = False) -> Layout:
        rng, blocks = np.random.default_rng(self.grid.seed), self.blocks(as_first_released=as_first_released)
        anchors = level_anchors(self.bases, rng, anchor_count(blocks))
        if not as_first_released:
            anchors = at_ends(self.bases, anchors, np.random.default_rng([self.grid.seed, 2]))
        return with_nodes(self.grid, self.bases, blocks, anchors, rng)

    def steps(self) -> Steps:
        """From ("sweep",), which holds the known terms, to ("estimate",)."""
        return pursuit_steps(len(self.bases))

    def first_steps(self) -> Steps:
        return {("sweep",): Step(_first_sweep), **self.steps()}

    def iteration(
        self, samples: GridSamples, compute: Compute, memo: Memo, estimates: list[Estimate]
    ) -> Estimate:
        return compute(
            {("sweep",): Step(given, (Sweep(0, estimates[-1].terms),)), **self.steps()}, ("estimate",)
        )

    def halts(self, samples: GridSamples, estimates: list[Estimate]) -> bool:
        misfits = [estimate.misfit for estimate in estimates]
        least = np.minimum.accumulate(misfits)
        has_stalled = (misfits[1:] >= GAIN * least[:-1])[-self.patience :].sum() == self.patience
        is_met = least[-1] <= max(self.rounding * samples.floor, self.grid.tolerance or 0)
        return is_met or has_stalled or len(estimates) > (self.grid.rounds or self.most_iterations)

    def best(self, estimates: list[Estimate]) -> Estimate:
        return min(reversed(estimates), key=lambda estimate: estimate.misfit)

    def cost(self, columns: int) -> Cost:
        grid, bases, blocks = self.grid, self.bases, self.blocks()
        sparsity, runs = terms_in(grid, bases), sum(block.runs for block in blocks)
        nodes = sum(block.points * (block.stop - block.start) for block in blocks)
        points, mixtures = 8 * (nodes + anchor_count(blocks) * len(bases)), min(columns, LEADING + RANDOM)
        tables = 20 * sparsity**2 + max(
            block.points * (2 if block.role == Role.ENTRY and not block.prime else 8 * sparsity)
            + 8 * block.runs * mixtures
            for block in blocks
        )
        has_lattices = any(block.prime for block in blocks if block.role == Role.PAIRING)
        if has_lattices and bases.is_fourier.all() and sparsity > MOST_DENSE // 2:
            tables = 2 * sparsity**2  # the candidate pairs at the root; noise would limit the terms to fewer
        memory = points + bases.dtype.itemsize * (tables + 4 * blocks[0].points * columns)
        if runs > MAX_RUNS:
            raise ValueError(
                f"this grid needs {runs:,} runs, past the limit of {MAX_RUNS:,}; "
                "lower sparsity or oversampling, or use a scatter design"
            )
        return Cost(runs, points, memory, *shape(self.first_steps()), setting="sparsity")


def _first_sweep(samples: GridSamples) -> Sweep:
    return Sweep(0, nothing(samples).terms)

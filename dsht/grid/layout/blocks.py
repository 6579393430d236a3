"""The grid as its factors. Points are expanded only for the runs that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Fixed, Product
from dsht.design import Factors


class Role(IntEnum):
    ESTIMATION = 0  # the least squares of Algorithm 1
    VALIDATION = 1  # held out
    ENTRY = 2  # Algorithm 2
    PAIRING = 3  # Algorithm 3; over one input, more points for its entries


class Block(NamedTuple):
    """`points` values W of the inputs `start` … `stop - 1`, crossed with `anchors` values Z of the rest."""

    role: int
    start: int
    stop: int
    points: int
    anchors: int = 1
    first_anchor: int = 0  # with pursuit pairing, this is also the number of the block's sweep
    prime: int = 0  # the smallest modulus of a sparse transform, the size of a rank-1 lattice, or 0

    @property
    def runs(self) -> int:
        return self.points * self.anchors


@dataclass(frozen=True, eq=False)
class Layout:
    """Blocks in the order of their runs. Within a block, all points go with one anchor, then the next."""

    blocks: tuple[Block, ...]
    nodes: Array  # each block's W, flattened, one after another
    anchors: Array  # (anchors, inputs)

    @classmethod
    def joined(cls, layouts: Sequence["Layout"]) -> "Layout":
        """Batches in turn. One that has the anchor of the batch before it carries on with that sweep."""
        blocks, anchors, first = list(layouts[0].blocks), [layouts[0].anchors], 0
        for layout in layouts[1:]:
            if not np.array_equal(layout.anchors, anchors[-1]):
                first += len(anchors[-1])
                anchors.append(layout.anchors)
            blocks += (block._replace(first_anchor=first) for block in layout.blocks)
        nodes = np.concatenate([one.nodes for one in layouts]) if layouts[1:] else layouts[0].nodes
        return cls(tuple(blocks), nodes, np.concatenate(anchors))

    @cached_property
    def anchored(self) -> dict[tuple[int, int, int], list[int]]:
        """The blocks that have anchors, by their sweep and their range."""
        found: dict[tuple[int, int, int], list[int]] = {}
        for b, block in enumerate(self.blocks):
            if block.role in (Role.ENTRY, Role.PAIRING):
                found.setdefault((block.first_anchor, block.start, block.stop), []).append(b)
        return found

    @cached_property
    def sweeps(self) -> list[int]:
        """Those that have their lines; before any has, the first."""
        return sorted({block.first_anchor for block in self.blocks if block.role == Role.ENTRY}) or [0]

    def over(self, sweep: int, start: int, stop: int) -> list[int]:
        """The blocks that vary these inputs in a sweep. The estimation points so far serve the root."""
        own = self.anchored.get((sweep, start, stop), [])
        is_root = 1 < stop - start == self.anchors.shape[1]
        return self.with_role(Role.ESTIMATION, sweep) + own if is_root else own

    @cached_property
    def _run_offsets(self) -> Array:
        return np.cumsum([0, *(block.runs for block in self.blocks)])

    @cached_property
    def _node_offsets(self) -> Array:
        return np.cumsum([0, *(block.points * (block.stop - block.start) for block in self.blocks)])

    @property
    def total(self) -> int:
        return int(self._run_offsets[-1])

    def with_role(self, role: Role, last_sweep: float = np.inf) -> list[int]:
        return [b for b, one in enumerate(self.blocks) if one.role == role and one.first_anchor <= last_sweep]

    def runs_of(self, b: int) -> range:
        return range(self._run_offsets[b], self._run_offsets[b + 1])

    def nodes_of(self, b: int) -> Array:
        """W, shape `(points, stop - start)`."""
        return self.nodes[self._node_offsets[b] : self._node_offsets[b + 1]].reshape(
            self.blocks[b].points, -1
        )

    def anchors_of(self, b: int) -> Array:
        """Z, shape `(anchors, inputs)`. The block's own columns are not used."""
        block = self.blocks[b]
        return self.anchors[block.first_anchor : block.first_anchor + block.anchors]

    def points(self, runs: Array) -> Array:
        """`(len(runs), inputs)`."""
        points = np.empty((len(runs), self.anchors.shape[1]))
        owners = np.searchsorted(self._run_offsets, runs, side="right") - 1
        starts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
        for first, last in zip(starts, [*starts[1:], len(runs)], strict=False):
            b = owners[first]
            block = self.blocks[b]
            anchor, node = np.divmod(runs[first:last] - self._run_offsets[b], block.points)
            points[first:last] = self.anchors_of(b)[anchor]
            points[first:last, block.start : block.stop] = self.nodes_of(b)[node]
        return points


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


def varying_inputs(bases: Product) -> list[int]:
    return [j for j, basis in enumerate(bases) if not isinstance(basis, Fixed)]


def varying_bases(bases: Product) -> Product:
    columns = varying_inputs(bases)
    return bases if len(columns) == len(bases) else Product([bases[j] for j in columns])

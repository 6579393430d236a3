"""The grid as its factors. Points are expanded only for the runs that are asked for."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array


class Role(IntEnum):
    ESTIMATION = 0  # the least squares of Algorithm 1
    VALIDATION = 1  # held out
    ENTRY = 2  # Algorithm 2
    PAIRING = 3  # Algorithm 3


class Block(NamedTuple):
    """`points` values W of the inputs `start` … `stop - 1`, crossed with `anchors` values Z of the rest."""

    role: int
    start: int
    stop: int
    points: int
    anchors: int = 1
    first_anchor: int = 0
    prime: int = 0  # the smallest modulus of a sparse transform, or 0 for none

    @property
    def runs(self) -> int:
        return self.points * self.anchors


@dataclass(frozen=True, eq=False)
class Layout:
    """Blocks in the order of their runs. Within a block, all points go with one anchor, then the next."""

    blocks: tuple[Block, ...]
    nodes: Array  # each block's W, flattened, one after another
    anchors: Array  # (anchors, inputs)

    @cached_property
    def _run_offsets(self) -> Array:
        return np.cumsum([0, *(block.runs for block in self.blocks)])

    @cached_property
    def _node_offsets(self) -> Array:
        return np.cumsum([0, *(block.points * (block.stop - block.start) for block in self.blocks)])

    @property
    def total(self) -> int:
        return int(self._run_offsets[-1])

    def with_role(self, role: Role) -> list[int]:
        return [b for b, block in enumerate(self.blocks) if block.role == role]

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

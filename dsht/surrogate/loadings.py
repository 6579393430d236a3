"""Long fields as scores times loadings, so that no table has a column for each of their entries.

A table of *scores* has a column for each component of such a field, and the other outputs' own columns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches


class Block(NamedTuple):
    """The loadings of one field, whose first entry is the column `start`."""

    start: int
    matrix: Array  # (components, entries)
    is_log: bool = False  # the product is the field's logarithm

    @property
    def stop(self) -> int:
        return self.start + self.matrix.shape[1]


@dataclass(frozen=True, eq=False)
class Loadings:
    """A block-diagonal map from components to columns. It is the identity outside its `blocks`."""

    blocks: tuple[Block, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.blocks)

    @classmethod
    def side_by_side(cls, parts: Sequence[tuple[Array, "Loadings", int]]) -> tuple["Loadings", list[Array]]:
        """From each part's columns, loadings and number of components. Also gives where those go."""
        anchors = [columns[own.first_columns(components)] for columns, own, components in parts]
        places = np.argsort(np.argsort(np.concatenate(anchors), kind="stable"))
        blocks = (b._replace(start=int(columns[b.start])) for columns, own, _ in parts for b in own.blocks)
        joined = cls(tuple(sorted(blocks, key=lambda block: block.start)))
        return joined, np.split(places, np.cumsum(list(map(len, anchors)))[:-1])

    def width(self, components: int) -> int:
        return components + sum(block.matrix.shape[1] - len(block.matrix) for block in self.blocks)

    def pieces(self, components: int) -> Iterator[tuple[slice, slice, Block | None]]:
        """In turn: some components, the columns that they give, and the block that does so, if any."""
        first = column = 0
        for block in self.blocks:
            if plain := block.start - column:
                yield slice(first, first + plain), slice(column, block.start), None
            first, column = first + plain + len(block.matrix), block.stop
            yield slice(first - len(block.matrix), first), slice(block.start, column), block
        if first < components:
            yield slice(first, components), slice(column, column + components - first), None

    def first_columns(self, components: int) -> Array:
        """For each component, the first column that it adds to."""
        parts = (
            np.full(len(block.matrix), block.start) if block else np.arange(columns.start, columns.stop)
            for _, columns, block in self.pieces(components)
        )
        return np.concatenate(list(parts))

    def __call__(self, scores: Array) -> Array:
        """`(..., columns)` from `(..., components)`."""
        if not self.blocks:
            return scores
        kind = np.result_type(scores, *(block.matrix for block in self.blocks))
        values = np.empty((*scores.shape[:-1], self.width(scores.shape[-1])), kind)
        for own, columns, block in self.pieces(scores.shape[-1]):
            if block:
                np.matmul(scores[..., own], block.matrix, out=values[..., columns])
            else:
                values[..., columns] = scores[..., own]
        return values

    def select(self, columns: slice, components: int) -> tuple[slice, "Loadings"]:
        """The components that some neighbouring columns need, and the loadings of those."""
        if not self.blocks:
            return columns, self
        (start, stop, _), ends, blocks = columns.indices(self.width(components)), [], []
        for own, theirs, block in self.pieces(components):
            low, high = max(start - theirs.start, 0), min(stop, theirs.stop) - theirs.start
            if low < high and block:
                ends += [own.start, own.stop]
                blocks.append(Block(theirs.start + low - start, block.matrix[:, low:high], block.is_log))
            elif low < high:
                ends += [own.start + low, own.start + high]
        return slice(ends[0], ends[-1]), Loadings(tuple(blocks))

    def squares(self, scores: Array) -> Array:
        """For each column, the sum of its squares over the rows: a small quadratic form in its loadings."""
        found = np.zeros(self.width(scores.shape[1]))
        for own, columns, block in self.pieces(scores.shape[1]):
            if block is None:
                found[columns] = np.vecdot(scores[:, own].T, scores[:, own].T).real
                continue
            triangle = np.asarray(np.linalg.qr(scores[:, own], mode="r"))
            for part in batches(block.matrix.shape[1], 16 * len(triangle)):
                product = triangle @ block.matrix[:, part]
                found[columns][part] = np.einsum("ij,ij->j", product.conj(), product).real
        return found

    def row_squares(self, scores: Array, weights: Array) -> Array:
        """For each row, the sum of its squares over the columns, each times its weight."""
        found = np.zeros(len(scores))
        for own, columns, block in self.pieces(scores.shape[1]):
            if block is None:
                found += np.abs(scores[:, own]) ** 2 @ weights[columns]
                continue
            for part in batches(block.matrix.shape[1], len(block.matrix)):
                weighted = block.matrix[:, part] * np.sqrt(weights[columns][part])
                found += np.vecdot(scores[:, own], scores[:, own] @ (weighted @ weighted.conj().T)).real
        return np.maximum(found, 0)

    def describe(self) -> dict[str, Array]:
        if not self.blocks:
            return {}
        starts = np.array([block.start for block in self.blocks], np.int64)
        return {"field_starts": starts} | {f"loadings_{k}": b.matrix for k, b in enumerate(self.blocks)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], is_log: Array) -> "Loadings":
        starts = enumerate(arrays.get("field_starts", np.zeros(0, int)).tolist())
        return cls(tuple(Block(at, arrays[f"loadings_{k}"], bool(is_log[at:][:1].any())) for k, at in starts))

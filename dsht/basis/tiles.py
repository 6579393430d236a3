"""Products with the matrix of many terms at many points, without that matrix.

A term is a *head*, in the inputs that are used most, times a *tail*, in the others. Many terms share each, so
the coefficients form a sparse matrix of heads by tails. Small dense *tiles* cover it. The work for each term
is then inside BLAS, and only heads and tails are ever tabulated.

Here a term is a row of *factor* numbers, padded with zeros, which stand for the constant.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsht.basis.base import Array
from dsht.basis.linalg import squared

# Set by hand on 20,000 terms in 30 inputs.
TAILS = 256  # in a tile. The first tiles, whose tails have the most heads, are narrower
POINTS = 512  # at once, so that a tile's heads and tails stay in the processor's cache
HEAD_COST = 3  # in tails, since a head is in several tiles


class Scratch:
    """Memory that each product overwrites. Fresh arrays cost as much in page faults as all the arithmetic."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def result(self, operation: np.ufunc, shape: tuple[int, ...], left: Array, right: Array) -> Array:
        dtype = np.result_type(left, right)
        if (size := math.prod(shape) * dtype.itemsize) > len(self._bytes):
            self._bytes = np.empty(size, np.uint8)
        return np.asarray(operation(left, right, out=self._bytes[:size].view(dtype).reshape(shape)))


class Tabulated(NamedTuple):
    """The tiles at a few points."""

    parts: list[tuple[Array, Array]]  # each one's heads and tails, `(rows, points)`
    scratch: tuple[Scratch, Scratch]

    def combined(self, dense: list[Array]) -> Array:
        """`(columns, points)`: the sum of the terms."""
        total = np.zeros((), np.float32)
        for (heads, tails), table in zip(self.parts, dense, strict=True):
            by_head = self.scratch[0].result(np.matmul, (len(table), *heads.shape), table, tails)
            total = total + np.einsum("chp,hp->cp", by_head, heads)
        return total

    def add_moments(self, values: Array, sums: list[Array]) -> None:
        """Adds to `sums` each head times each tail times `values` `(columns, points)`, over the points."""
        for (heads, tails), table in zip(self.parts, sums, strict=True):
            weighted = self.scratch[0].result(np.multiply, (len(table), *heads.shape), heads, values[:, None])
            table += self.scratch[1].result(np.matmul, table.shape, weighted, tails.T)

    def squared(self) -> "Tabulated":
        """Of the absolute values. Real ones are overwritten."""
        parts = [(_square(heads), _square(tails)) for heads, tails in self.parts]
        return self._replace(parts=parts)


class Tile(NamedTuple):
    heads: Array  # their numbers
    tails: Array  # rows of factors, the longest first
    lengths: list[int]  # how many tails have a second factor, a third, …
    terms: Array  # the numbers of the terms in it
    places: Array  # of those, in the flattened matrix (heads, tails)


@dataclass(frozen=True, eq=False)
class Tiles:
    """A list of terms, laid out for products. Within it, factors are numbered by their place in `factors`."""

    count: int
    factors: Array  # those that some term has, from the constant on
    heads: Array
    tiles: list[Tile]

    @classmethod
    def of(cls, terms: Array, inputs: Array) -> "Tiles":
        """`inputs` has the input of each factor."""
        factors = np.flatnonzero(np.bincount(np.append(0, terms)))
        terms = np.searchsorted(factors, terms)
        codes = np.random.default_rng(0).integers(2**64, size=len(factors), dtype=np.uint64)[terms]
        is_head = _in_head(np.where(terms, inputs[factors][terms], -1), codes * (terms > 0))
        (heads, head), (tails, tail) = (
            _distinct((codes * side).sum(axis=1), terms * side) for side in (is_head, ~is_head & (terms > 0))
        )
        # Tails whose rarest head is about as rare have most heads in common.
        rarest = np.zeros(len(tails), int)
        np.maximum.at(rarest, tail, _ranks(np.bincount(head))[head])
        starts = np.append([TAILS // 16, TAILS // 5, TAILS // 2], np.arange(TAILS, len(tails), TAILS))
        tile, tiles = np.searchsorted(starts, _ranks(rarest), "right")[tail], []
        for members in np.split(np.argsort(tile, kind="stable"), np.cumsum(np.bincount(tile))[:-1]):
            rows, row = np.unique(head[members], return_inverse=True)
            columns, column = np.unique(tail[members], return_inverse=True)
            places = (row * len(columns) + column).astype(np.int32)
            tiles.append(
                Tile(rows, tails[columns], _lengths(tails[columns]), members.astype(np.int32), places)
            )
        return cls(len(terms), factors, heads, tiles)

    @property
    def area(self) -> int:
        """Of all tiles. It is a small multiple of `count`, unless the terms have few parts in common."""
        return sum(len(tile.heads) * len(tile.tails) for tile in self.tiles)

    def combine(self, tables: Iterable[Array], coefficients: Array) -> Array:
        """`(points, columns)`: the sum of the terms, from tables of the factors at the points in turn."""
        dense = self.dense(coefficients)
        return np.hstack([part.combined(dense) for table in tables for _, part in self.tabulated(table)]).T

    def tabulated(self, table: Array) -> Iterator[tuple[slice, Tabulated]]:
        """For a few points at a time, from the `table` `(factors, points)`. Each overwrites the last."""
        scratch = Scratch(), Scratch()
        counts = [len(self.heads), *(len(part) for tile in self.tiles for part in tile[:2])]
        memory, lengths = np.empty((sum(counts) + max(counts)) * POINTS, table.dtype), _lengths(self.heads)
        for start in range(0, table.shape[1], POINTS):
            part = np.ascontiguousarray(table[:, start : start + POINTS])
            rows = memory[: len(memory) // POINTS * part.shape[1]].reshape(-1, part.shape[1])
            heads, *others, spare = np.split(rows, np.cumsum(counts))
            _multiply(part, self.heads, lengths, heads, spare)
            tabulated = list(zip(others[::2], others[1::2], strict=True))
            for tile, (own, tails) in zip(self.tiles, tabulated, strict=True):
                heads.take(tile.heads, 0, own, "clip")
                _multiply(part, tile.tails, tile.lengths, tails, spare)
            yield slice(start, start + POINTS), Tabulated(tabulated, scratch)

    def dense(self, coefficients: Array) -> list[Array]:
        """`(columns, heads, tails)` for each tile, from `(terms, columns)`."""
        tables = self.zeros(coefficients.shape[1], coefficients.dtype)
        for tile, table in zip(self.tiles, tables, strict=True):
            table.reshape(len(table), -1)[:, tile.places] = coefficients[tile.terms].T
        return tables

    def zeros(self, columns: int, dtype: np.dtype) -> list[Array]:
        return [np.zeros((columns, len(tile.heads), len(tile.tails)), dtype) for tile in self.tiles]

    def listed(self, dense: list[Array]) -> Array:
        """The reverse of `dense`."""
        found = np.empty((self.count, len(dense[0])), dense[0].dtype)
        for tile, table in zip(self.tiles, dense, strict=True):
            found[tile.terms] = table.reshape(len(table), -1)[:, tile.places].T
        return found


def products(table: Array, terms: Array) -> Iterator[tuple[Array, Array]]:
    """The numbers of a few terms at a time, and their values `(terms, points)`. Each overwrites the last."""
    terms = -np.sort(-terms, axis=1)
    order = np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")
    rows, spare = np.empty((2, TAILS // 2, table.shape[1]), table.dtype)
    for some in np.split(order, range(len(rows), len(order), len(rows))):
        _multiply(table, terms[some], _lengths(terms[some]), rows[: len(some)], spare)
        yield some, rows[: len(some)]


def _square(rows: Array) -> Array:
    return squared(rows) if np.iscomplexobj(rows) else np.square(rows, out=rows)


def _lengths(terms: Array) -> list[int]:
    return [count for count in np.count_nonzero(terms[:, 1:], axis=0).tolist() if count]


def _multiply(table: Array, terms: Array, lengths: list[int], rows: Array, spare: Array) -> None:
    table.take(terms[:, 0], 0, rows, "clip")  # which, unlike the default, makes no copy
    for column, count in enumerate(lengths, 1):
        rows[:count] *= table.take(terms[:count, column], 0, spare[:count], "clip")


def _ranks(sizes: Array) -> Array:
    return np.argsort(np.argsort(-sizes, kind="stable"))


def _in_head(inputs: Array, codes: Array) -> Array:
    """For each factor of each term. The cut is the one that leaves the fewest heads and tails."""
    uses, keys = np.bincount(inputs[inputs >= 0], minlength=1), codes.sum(axis=1)
    rank = np.where(inputs >= 0, _ranks(uses)[inputs], len(uses))

    def rows(cut: int) -> int:
        heads = (codes * (rank < cut)).sum(axis=1)
        return HEAD_COST * _count(heads) + _count(keys - heads)

    cuts = np.unique(np.geomspace(1, max(int(np.count_nonzero(uses)) // 2, 1), 8).round().astype(int))
    return np.asarray(rank < min(cuts.tolist(), key=rows))


def _count(keys: Array) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys))))


def _distinct(keys: Array, parts: Array) -> tuple[Array, Array]:
    """The distinct `parts`, the longest first and with their zeros last; and which of them each is."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    rank = _ranks(np.count_nonzero(parts[first], axis=1))
    return -np.sort(-parts[first[np.argsort(rank)]], axis=1), rank[which]

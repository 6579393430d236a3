"""Pairing many Fourier terms on rank-1 lattices, in time that is nearly linear in their number.

On the points z + k·h/P, one FFT sorts the terms into buckets by n·h mod P, and gives each bucket's sum at the
anchor z. The two halves of a range sort the same terms by their parts. So every pair of parts lies in one
bucket of each of several tables. A pair with an empty bucket is absent. One that is the only candidate in a
bucket, or the only one in two buckets of the same value, has that value. Taking it out empties further
buckets. This is peeling, as in FFAST (Pawar and Ramchandran) and in the decoding of erasure codes.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import added_up, batches
from dsht.grid.layout.drawing import in_periods
from dsht.grid.samples import View

MOST_CANDIDATES = 5 * 10**8
MOST_SURVIVORS = 2 * 10**7  # of the first test for empty buckets; each takes about 60 bytes


class Buckets(NamedTuple):
    """The bucket of the pair (p, q) is (left[p] + right[q]) mod the number of buckets."""

    left: Array
    right: Array
    sums: Array  # (buckets, mixtures)

    def buckets(self, p: Array, q: Array) -> Array:
        return (self.left[p] + self.right[q]) % len(self.sums)

    def without(self, p: Array, q: Array, values: Array) -> "Buckets":
        return self._replace(sums=self.sums - added_up(values, self.buckets(p, q), len(self.sums)))


def tables(
    bases: Product, anchor: Array, view: View, left: Array, right: Array, total: Array
) -> list[Buckets]:
    """Those of the view's lattices that have no failed run. `total` is the residual at the anchor."""
    found, start = [], 0
    for block in view.blocks:
        values = view.residual[start : start + block.points, 0]
        if block.prime and not np.isnan(values).any():
            generator = np.rint(
                (in_periods(bases, view.nodes[start]) - in_periods(bases, anchor)) * block.prime
            )
            halves = np.split(generator.astype(int) % block.prime, [left.shape[1]])
            hashes = (
                side % block.prime @ half % block.prime
                for side, half in zip((left, right), halves, strict=True)
            )
            found.append(
                Buckets(
                    next(hashes), next(hashes), np.fft.fft(np.vstack([total, values]), axis=0, norm="forward")
                )
            )
        start += block.points
    return found


def peel(tables: list[Buckets], tolerance: float) -> tuple[Array, Array, Array, list[Buckets]]:
    """The pairs (p, q) that come free, their values, and what they leave of the tables."""
    p, q = _survivors(tables, tolerance)
    found = [(p[:0], q[:0], tables[0].sums[:0])]
    while len(p):
        buckets = [table.buckets(p, q) for table in tables]
        alive = np.logical_and.reduce(
            [is_full(t, tolerance)[b] for t, b in zip(tables, buckets, strict=True)]
        )
        p, q, buckets = p[alive], q[alive], [b[alive] for b in buckets]
        source = np.full(len(p), -1)  # the table in which a pair's value stands alone
        for k, own in enumerate(buckets):
            source[np.bincount(own)[own] == 1] = k
        keys = [projected(table.sums)[own] for table, own in zip(tables, buckets, strict=True)]
        for one, other in combinations(range(len(tables)), 2):
            same = np.flatnonzero(np.abs(keys[one] - keys[other]) <= tolerance)
            same = same[np.abs(keys[one][same]) > 1e3 * tolerance]
            source[same[np.bincount(own := buckets[one][same])[own] == 1]] = one
        if not (free := source >= 0).any():
            break
        values = np.stack([t.sums[b[free]] for t, b in zip(tables, buckets, strict=True)])
        found.append((p[free], q[free], values[source[free], np.arange(free.sum())]))
        tables = [table.without(*found[-1]) for table in tables]
        p, q = p[~free], q[~free]
    return *map(np.concatenate, zip(*found, strict=True)), tables  # type: ignore[return-value]


def is_full(table: Buckets, tolerance: float) -> Array:
    return np.asarray(np.abs(table.sums).max(axis=1) > tolerance)


def terms_left(table: Buckets, tolerance: float) -> float:
    """From the share of empty buckets, since terms fall into them at random. Infinite if none is empty."""
    empty = 1 - is_full(table, tolerance).mean()
    return -len(table.sums) * math.log(empty) if empty else math.inf


def projected(values: Array) -> Array:
    """One real number for each row, so that rows can be sorted. Rows that differ almost never share it."""
    turns = np.sqrt(np.arange(2, 2 + values.shape[1]) + 0.1)
    return np.asarray((values @ np.exp(2j * np.pi * turns)).real / np.sqrt(values.shape[1]))


def _survivors(tables: list[Buckets], tolerance: float) -> tuple[Array, Array]:
    """The pairs without an empty bucket; none, if they are too many to list."""
    full = [is_full(table, tolerance) for table in tables]
    rows, columns = np.flatnonzero(full[0]), np.flatnonzero(full[1])
    found, count = [(rows[:0], columns[:0])], 0
    for part in batches(len(rows), len(columns)) if len(rows) * len(columns) <= MOST_CANDIDATES else ():
        p, q = np.repeat(rows[part], len(columns)), np.tile(columns, len(rows[part]))
        for table, is_taken in sorted(zip(tables[2:], full[2:], strict=True), key=lambda one: one[1].mean()):
            alive = is_taken[table.buckets(p, q)]
            p, q = p[alive], q[alive]
        if (count := count + len(p)) > MOST_SURVIVORS:
            return found[0]
        found.append((p, q))
    return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]

"""Which parts of two neighbouring ranges belong together.

The unknown is a sparse matrix, with a row for each left part and a column for each right one. Its row and
column sums at the anchor are known from the two halves. Each point of the range gives one more equation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsht.basis import Array, Product
from dsht.grid.identify.greedy import Chosen, choose_pairs
from dsht.grid.identify.lattice import projected
from dsht.grid.identify.sweep import PartialSupport, at_first_anchor
from dsht.grid.least_squares import row_weights


@dataclass(frozen=True, eq=False)
class Pairing:
    """The equations of one node of the tree, from its runs that did not fail."""

    bases: Product  # of the range
    order: int | None
    left: PartialSupport
    right: PartialSupport
    nodes: Array
    anchors: Array  # those of the block that are used
    values: Array  # (points, anchors · mixtures), of the residual

    @cached_property
    def allowed(self) -> Array:
        counts = [np.count_nonzero(side.indices, axis=1) for side in (self.left, self.right)]
        return np.asarray(np.add.outer(*counts) <= (self.order or len(self.bases)))

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        """Each side's parts at the points."""
        split = self.left.indices.shape[1]
        return (
            self.bases.part(0, split).matrix(self.nodes[:, :split], self.left.indices),
            self.bases.part(split, len(self.bases)).matrix(self.nodes[:, split:], self.right.indices),
        )

    @cached_property
    def sizes(self) -> Array:
        """For each point, the norm of all pairs' functions there."""
        first, second = (row_weights(table)[:, 0] for table in self.tables)
        return np.asarray(1 / first / second)

    @cached_property
    def sums(self) -> Array:
        return np.concatenate([self.left.values, self.right.values])

    @property
    def noise(self) -> float:
        return max(self.left.noise, self.right.noise)

    @property
    def has_sums(self) -> bool:
        return self.anchors.tolist() == [0] and bool(np.nan_to_num(self.sums).any())

    def guess(self) -> Array:
        """Flat positions of the pairs whose values match."""
        p, q = matches(self.left, self.right)
        return (p * len(self.right.indices) + q)[self.allowed[p, q]]

    def solved(
        self,
        errors: Array,
        sum_errors: Array | None,
        start: Array,
        limit: int,
        floor: float,
        least: int | None = None,
    ) -> Chosen:
        """Each equation is divided by its error. The residual has the points first, then any sums."""
        (first, second), values = self.tables, self.values / errors[:, None]
        weights = row_weights(second)
        first, second = first / (errors[:, None] * weights), second * weights
        if sum_errors is not None:
            # A sum is the anchor itself, with all but one of a side's parts left out.
            known = np.flatnonzero(~np.isnan(self.sums[:, 0]))
            left, right = self.left.factors, self.right.factors
            weight = row_weights(right[None])
            rows = np.vstack([np.diag(left), np.tile(left, (len(right), 1))])[known]
            columns = np.vstack([np.tile(right, (len(left), 1)), np.diag(right)])[known]
            first = np.vstack([first, rows / (sum_errors[known, None] * weight)])
            second = np.vstack([second, columns * weight])
            values = np.vstack([values, self.sums[known] / sum_errors[known, None]])
        return choose_pairs(
            first, second, values, self.allowed, start[: len(values) // 2], limit, floor, least
        )

    def found(self, chosen: Chosen, error: float) -> PartialSupport:
        """`error` is that of the equations, after they were divided."""
        p, q = np.divmod(chosen.pairs, max(len(self.right.indices), 1))
        factors = self.left.factors[p] * self.right.factors[q]
        values = at_first_anchor(chosen.coefficients, self.anchors) * factors[:, None]
        errors = error * np.sqrt(chosen.variances) * np.abs(factors)
        return joined(self.left, self.right, p, q, values, errors)._replace(
            exact=chosen.exact and self.anchors[0] == 0
        )


def joined(
    left: PartialSupport, right: PartialSupport, p: Array, q: Array, values: Array, errors: Array
) -> PartialSupport:
    indices = np.hstack([left.indices[p], right.indices[q]])
    return PartialSupport(
        indices, left.factors[p] * right.factors[q], values, errors, noise=max(left.noise, right.noise)
    )


def matches(left: PartialSupport, right: PartialSupport) -> tuple[Array, Array]:
    """A term that shares neither part with another has one value at the anchor, seen from both sides.

    Gives the parts p and q whose values are nearest to each other, and the same within their errors.
    """
    if not len(left.values) or not len(right.values):
        return np.zeros(0, int), np.zeros(0, int)
    ours, theirs = (np.where(np.isnan(key), 0, key) for key in map(projected, (left.values, right.values)))
    q, p = _nearest(theirs, ours), np.arange(len(ours))
    slack = 3 * (left.errors + right.errors[q])
    gaps, sizes = np.abs(left.values - right.values[q]).max(axis=1), np.abs(left.values).max(axis=1)
    is_match = (_nearest(ours, theirs)[q] == p) & (gaps <= slack) & (gaps < 0.2 * sizes)
    return p[is_match], q[is_match]


def _nearest(among: Array, wanted: Array) -> Array:
    order = np.argsort(among)
    return np.asarray(order[np.searchsorted((among[order[1:]] + among[order[:-1]]) / 2, wanted)])

"""Moments and indices of any surrogate, from its values alone, by Jansen's pick-freeze estimator.

Half the mean square of the change, when all but a set of inputs are drawn anew, is E Var[y | set]. This has
no control variate, so it serves where the other integrals do not: peaks, learners and long fields.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, squared
from dsht.statistics.decomposition import Decomposition, Integrated, relative_standard_error
from dsht.statistics.integration.scores import Scores
from dsht.statistics.shapley import power_of_two
from dsht.surrogate import Chaos, Surrogate

BLOCKS = 8  # of points, whose estimates give a standard error
# Points times the values worked out at each, for one set of inputs: about half a second.
WORK, FEWEST_POINTS, MOST_POINTS = 2**26, 2**10, 2**16
MOMENT_POINTS = 4  # times those
FEW_INPUTS = 6  # more inputs share the work of so many
POOLED = 256  # entries that stand for a long field in its pooled indices


class Sampled(Integrated):
    """`blocks` is how many of these share the work of one output."""

    def __init__(self, surrogate: Surrogate, blocks: int) -> None:
        self._whole, self._blocks = surrogate, blocks
        chaos = (surrogate := surrogate.for_sampling).latent
        self.inputs, self.used = len(chaos.bases), chaos.bases.with_partners(surrogate.used)
        self.is_independent = chaos.bases.copula is None
        drawn = self.used if len(self.used) else np.zeros(1, int)
        self._drawn, self._scores = drawn, Scores(chaos.bases, drawn)
        self._surrogate = surrogate.on(chaos.bases.subset(drawn.tolist()), drawn.tolist())
        # A plain chaos is linear in its components, so those stand for its values until the end.
        self._linear = chaos.loadings if isinstance(surrogate, Chaos) else None
        each = 4 * len(drawn) + surrogate.work + (0 if self._linear else chaos.width)
        self._moment_points = MOMENT_POINTS * power_of_two(WORK / blocks / each, FEWEST_POINTS, MOST_POINTS)
        each *= max(1, len(drawn) // FEW_INPUTS)
        self._points = power_of_two(WORK / blocks / each, FEWEST_POINTS, MOST_POINTS)

    def _values(self, scores: Array) -> Array:
        points, chaos = self._scores.points(scores), self._surrogate.latent
        if self._linear:
            return chaos.as_output(chaos.bases.combine(points, *chaos.scores))
        return self._surrogate.predict(points)

    def _squares(self, table: Array) -> Array:
        """The mean square of each column."""
        return (self._linear.squares(table) if self._linear else squared(table).sum(axis=0)) / len(table)

    def _pairs(self, total: int) -> Iterable[tuple[int, float, Array, Array]]:
        """In batches: the block, the batch's share of it, and two independent sets of scores."""
        width = 0 if self._linear else self._surrogate.width
        for k, (own, other) in enumerate(self._scores.pairs(total, total // BLOCKS)):
            for rows in batches(total // BLOCKS, width):
                yield k, (rows.stop - rows.start) * BLOCKS / total, own[:, rows], other[:, rows]

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean, and `BLOCKS` estimates of the variance."""
        squares, shift = np.zeros((BLOCKS, self._surrogate.width)), np.zeros(1)
        first = (pilot := self._values(next(self._scores.pairs(64, 64))[0]))[0] + (pilot - pilot[0]).mean(
            axis=0
        )
        for k, share, own, _ in self._pairs(self._moment_points):
            change = self._values(own) - first
            shift = shift + share / BLOCKS * change.mean(axis=0)
            squares[k] += share * self._squares(change)
        mean = self._linear(first + shift) if self._linear else first + shift
        return mean, squares - self._squares(shift[None])

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @cached_property
    def std(self) -> Array:
        return np.sqrt(np.maximum(self._moments[1].mean(axis=0), 0))

    @property
    def variance_error(self) -> Array:
        return relative_standard_error(self._moments[1])

    def closed(self, sets: Iterable[Array]) -> Array:
        masks, rng = [inside[self._drawn] for inside in sets], np.random.default_rng(0)
        left = np.zeros((len(masks) + 1, BLOCKS, self._surrogate.width))  # the last is the whole variance
        for k, share, own, other in self._pairs(self._points):
            first = self._values(own)
            for row, inside in zip(left, [*masks, np.zeros(len(own), bool)], strict=True):
                scores = np.where(inside[:, None], own, other)
                for group in self._scores.groups:
                    scores[group.members] = self._scores.given(group, inside[group.members], own, other, rng)
                row[k] += 0 if inside.all() else share * self._squares(self._values(scores) - first)
        return (left[-1] - left[:-1]) / (left[-1].mean(axis=0) + 1e-300)

    def main_effect(self, j: int, x: Array) -> Array:
        if j not in self.used:
            return np.full(len(x), self.mean[0].real)
        count = power_of_two(4 * self._points / len(x), 64, 2048)
        draws, first = self._scores.held_at(int(np.searchsorted(self.used, j)), x, count), slice(0, 1)
        return np.array(
            [self._surrogate.select(first).predict(self._scores.points(s)).real.mean() for s in draws]
        )

    def pooled(self, weights: Array) -> tuple[Decomposition, Array]:
        """Entries at even steps of the cumulative weights."""
        if len(weights) <= POOLED:
            return self, weights
        count = max(POOLED // self._blocks, 16)
        entries = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
        return Sampled(self._whole.take(entries), self._blocks), np.full(count, weights.sum() / count)

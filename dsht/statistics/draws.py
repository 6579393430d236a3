"""Monte Carlo on a surrogate, in bounded memory."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.basis.product import FARTHEST
from dsht.surrogate import Loadings, Parts

HELD_VALUES = 2**24  # 128 MB. A quantile needs all of one output's samples at once, so this limits them.
# A surrogate that is no expansion is taken to stay within so many times its range at so many points.
BEYOND_REACH, PROBES = 1000, 1000


class Draws:
    """A surrogate at random inputs.

    `centre`, `reach` and `deviations` are on the surrogate's latent scale, and the rest on the outputs'.
    Only inputs that it depends on are drawn, and those correlated with them. Each has a random stream of its
    own, so an output's samples do not depend on the batches, or on which other outputs come with it.
    """

    def __init__(self, parts: Parts, samples: int, seed: int) -> None:
        surrogate = parts.surrogate.for_sampling
        chaos = surrogate.latent
        self._used = chaos.bases.with_partners(surrogate.used).tolist() or [0]
        self._bases = chaos.bases.subset(self._used)
        self._surrogate = surrogate.on(self._bases, self._used)
        self.parts, self.samples, self.seed, self.dimensions = parts, samples, seed, len(self._used)

    @cached_property
    def _probed(self) -> Array:
        return self._surrogate.predict_latent(self._bases.draw(np.random.default_rng(0), PROBES))

    @cached_property
    def centre(self) -> Array:
        return (
            self._surrogate.latent.constant.real
            if self._surrogate.is_expansion
            else self._probed.mean(axis=0)
        )

    def _batches(self, columns: slice) -> Iterator[tuple[slice, Array]]:
        """Rows, and their values `(columns, rows)`."""
        streams = [np.random.default_rng([self.seed, j]) for j in self._used]
        surrogate = self._surrogate.select(columns)
        for rows in batches(self.samples, max(self.dimensions, surrogate.width)):
            u = np.array([stream.random(rows.stop - rows.start) for stream in streams])
            yield rows, surrogate.predict(self._bases.quantile(np.maximum(u.T, 2.0**-53))).T

    def _blocks(self, step: int) -> Iterator[slice]:
        width = self.parts.outputs.width
        return (slice(start, min(start + step, width)) for start in range(0, width, step))

    def values(self, columns: slice) -> Array:
        """`(columns, samples)`."""
        kind = float if self.parts.is_real else complex
        values = np.empty((columns.stop - columns.start, self.samples), kind)
        for rows, batch in self._batches(columns):
            values[:, rows] = batch
        return values

    def deviations(self, scores: Array, columns: Array) -> Array:
        """Values less the centre, each column at its own normal scores `(columns, samples, dimensions)`."""
        points = self._bases.at_scores(scores.reshape(-1, self.dimensions)).reshape(scores.shape)
        parts = [self._surrogate.select(slice(k, k + 1)) for k in columns.tolist()]
        if not self._surrogate.is_expansion:
            values = [one.predict_latent(x)[:, 0] for x, one in zip(points, parts, strict=True)]
            return np.array(values) - self.centre[columns, None]
        own = (one.latent.terms.varying for one in parts)
        return np.array(
            [self._bases.combine(x, *terms)[:, 0].real for x, terms in zip(points, own, strict=True)]
        )

    @cached_property
    def reach(self) -> Array:
        """For each column, how far from its centre it can be at most, if every term is at its largest."""
        from scipy.special import ndtr

        if not self._surrogate.is_expansion:
            return BEYOND_REACH * np.ptp(self._probed, axis=0)
        u = np.tile(ndtr(np.linspace(-FARTHEST, FARTHEST, 401))[:, None], self.dimensions)
        chaos = self._surrogate.latent
        points, terms = self._bases.marginal_quantile(u), chaos.scores.varying
        peaks = np.ones(len(terms.indices))
        for basis, x, entries in zip(self._bases, points.T, terms.indices.T, strict=True):
            distinct, which = np.unique(np.append(0, entries), return_inverse=True)
            peaks *= np.abs(basis.evaluate(x, distinct)).max(axis=0)[which[1:]]
        sizes = Loadings(
            tuple(block._replace(matrix=np.abs(block.matrix)) for block in chaos.loadings.blocks)
        )
        return 1.1 * sizes(peaks @ np.abs(terms.coefficients))  # with a margin for peaks between those points

    def quantile(self, q: Array) -> Array:
        """`(len(q), columns)`."""
        place, parts = q * (self.samples - 1), []
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        for columns in self._blocks(HELD_VALUES // self.samples):
            values = self.values(columns)
            values.sort()  # vectorised, and so faster than the partition in `np.quantile`
            parts.append(values[:, below] + (place - below) * (values[:, above] - values[:, below]))
            del values
        return np.concatenate(parts).T

    def exceedance(self, levels: Array) -> Array:
        """For `levels` `(count, columns)`."""
        counts = np.zeros((len(levels), self.parts.outputs.width))
        for columns in self._blocks(HELD_VALUES // min(self.samples, 10_000)):
            for _, values in self._batches(columns):
                for row, level in zip(counts, levels, strict=True):
                    row[columns] += np.count_nonzero(values > level[columns, None], axis=1)
        return counts / self.samples

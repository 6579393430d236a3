"""Monte Carlo on a surrogate, in bounded memory."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.basis.product import batches
from dsht.surrogate.record import Parts

HELD_VALUES = 2**24  # 128 MB. A quantile needs all of one output's samples at once, so this limits them.
FARTHEST = 8.2  # the normal score of 1 - 1e-16, the last float below 1


class Draws:
    """A sum of terms at random inputs.

    `mean`, `reach` and `deviations` are those of the sum, which may be log y; the rest is of y.

    Only inputs that some term depends on are drawn, and those correlated with them. Each has a random stream
    of its own, so an output's samples do not depend on the batches, or on which other outputs come with it.
    """

    def __init__(self, parts: Parts, samples: int, seed: int) -> None:
        bases, fitted = parts.inputs.bases, parts.fitted
        self._used = bases.with_partners(np.flatnonzero(fitted.indices.any(axis=0))).tolist()
        self._bases = bases.subset(self._used)
        self._indices, self._coefficients = fitted.indices[:, self._used], fitted.coefficients
        self.parts, self.samples, self.seed, self.dimensions = parts, samples, seed, len(self._used)
        self._varying = self._indices.any(axis=1)
        self.mean = self._coefficients[~self._varying].sum(axis=0).real

    def _terms(self, width: int) -> Iterator[tuple[slice, Array]]:
        """Batches `(terms, samples)` of the terms' values, small enough to sum into `width` outputs."""
        streams = [np.random.default_rng([self.seed, j]) for j in self._used]
        for rows in batches(self.samples, max(*self._indices.shape, width)):
            u = np.empty((len(streams), rows.stop - rows.start))
            for stream, row in zip(streams, u, strict=True):
                stream.random(out=row)
            points = self._bases.quantile(np.maximum(u.T, 2.0**-53))
            yield rows, self._bases.matrix(points, self._indices).T

    def _sum(self, terms: Array, columns: slice) -> Array:
        values = self._coefficients[:, columns].T @ terms
        return self.parts.fitted.restored(values.real.T if self.parts.real else values.T, columns).T

    def values(self, columns: slice, terms: Iterable[tuple[slice, Array]] | None = None) -> Array:
        """`(columns, samples)`."""
        values = np.empty((columns.stop - columns.start, self.samples), float if self.parts.real else complex)
        for rows, batch in terms or self._terms(len(values)):
            values[:, rows] = self._sum(batch, columns)
        return values

    def _points(self, scores: Array) -> Array:
        from scipy.special import ndtr

        return self._bases.quantile(ndtr(np.clip(scores, -FARTHEST, FARTHEST)))

    def deviations(self, scores: Array, columns: Array) -> Array:
        """Values less the mean, each column at its own normal scores `(columns, samples, dimensions)`."""
        flat, indices = scores.reshape(-1, self.dimensions), self._indices[self._varying]
        table, count = self._coefficients[np.ix_(self._varying, columns)], scores.shape[1]
        values = np.empty(len(flat))
        for rows in batches(len(flat), max(indices.shape)):
            terms = self._bases.matrix(self._points(flat[rows]), indices)
            for k in range(rows.start // count, -(-rows.stop // count)):
                own = slice(max(k * count - rows.start, 0), (k + 1) * count - rows.start)
                values[rows][own] = (terms[own] @ table[:, k]).real
        return values.reshape(-1, count)

    @cached_property
    def reach(self) -> Array:
        """For each column, how far from its mean it can be at most, if every term is at its largest."""
        from scipy.special import ndtr

        u = np.tile(ndtr(np.linspace(-FARTHEST, FARTHEST, 401))[:, None], self.dimensions)
        points = self._bases.marginal_quantile(u)
        peaks = self._varying.astype(float)
        for basis, x, entries in zip(self._bases, points.T, self._indices.T, strict=True):
            distinct, which = np.unique(entries, return_inverse=True)
            peaks *= np.abs(basis.evaluate(x, distinct)).max(axis=0)[which]
        return 1.1 * peaks @ np.abs(self._coefficients)  # with a margin for peaks between those points

    def quantile(self, q: Array) -> Array:
        """`(*q.shape, columns)`, a block of columns at a time."""
        width = self._coefficients.shape[1]
        step = min(width, HELD_VALUES // self.samples)
        reuse = step < width and self.samples * len(self._indices) <= HELD_VALUES
        terms = list(self._terms(step)) if reuse else None
        place = q * (self.samples - 1)
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        result = np.empty((width, *q.shape))
        for start in range(0, width, step):
            columns = slice(start, min(start + step, width))
            values = self.values(columns, terms)
            values.sort()  # vectorised, and so faster than the partition in `np.quantile`
            result[columns] = values[:, below] + (place - below) * (values[:, above] - values[:, below])
            del values
        return np.moveaxis(result, 0, -1)

    def exceedance(self, levels: Array) -> Array:
        """`(*levels.shape, columns)`."""
        width = self._coefficients.shape[1]
        counts = np.zeros((*levels.shape, width))
        step = min(width, 256)
        for _, terms in self._terms(step):
            for start in range(0, width, step):
                columns = slice(start, start + step)
                values = self._sum(terms, columns)
                for where, level in np.ndenumerate(levels):
                    counts[where][columns] += np.count_nonzero(values > level, axis=1)
        return counts / self.samples

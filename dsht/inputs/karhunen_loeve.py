"""The Karhunen–Loève expansion of a stationary Gaussian field, on points that have weights.

Many points are gathered into clusters, whose centres are a quadrature for the integral equation. Nyström's
method extends its eigenvectors to all points. A Rayleigh–Ritz step on all points then makes them orthogonal
there, and measures the variance that they keep, which the clusters alone would overstate.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches

MOST_MODES = 1000
MOST_VALUES = 2**28  # modes times points: 2 GB
# Tried in turn, until there are enough for each mode. See workflows/benchmarks/fields.py.
CLUSTERS, CLUSTERS_PER_MODE = (1024, 2048, 4096), 12
SPARE = 1.3  # times the modes that the clusters call for
NEGLIGIBLE = 1e-12  # of the largest eigenvalue


class Correlation:
    """As a function of distance over length. Matérn's with infinite `smoothness` is the Gaussian."""

    def __init__(self, smoothness: float) -> None:
        self._smoothness = smoothness

    def __call__(self, x: Array, other: Array) -> Array:
        from scipy.spatial.distance import cdist

        if self._smoothness == np.inf:
            return np.exp(-cdist(x, other, "sqeuclidean") / 2)
        s = cdist(x, other) * np.sqrt(2 * self._smoothness)
        if self._smoothness in _POLYNOMIALS:
            return _POLYNOMIALS[self._smoothness](s) * np.exp(-s)
        place = (np.log(np.clip(s, *_RANGE)) - np.log(_RANGE[0])) * ((_KNOTS - 2) / np.ptp(np.log(_RANGE)))
        below = place.astype(int)
        return np.where(s > 0, self._table[below] + (place - below) * np.diff(self._table)[below], 1)

    @cached_property
    def _table(self) -> Array:
        """Bessel functions are too slow to call for every pair of points."""
        from scipy.special import gammaln, kve

        nu, s = self._smoothness, np.append(np.geomspace(*_RANGE, _KNOTS - 1), _RANGE[1])
        return np.minimum(
            np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(s) + np.log(kve(nu, s)) - s), 1
        )


_POLYNOMIALS: dict[float, Callable[[Array], Array | float]] = {
    0.5: lambda s: 1.0,
    1.5: lambda s: 1 + s,
    2.5: lambda s: 1 + s * (1 + s / 3),
}
_RANGE, _KNOTS = (1e-9, 300.0), 2**18


class Modes(NamedTuple):
    """Of a field of variance 1."""

    shapes: Array  # (modes, points): eigenfunctions times the roots of their eigenvalues, the largest first
    weights: Array  # of the points, with sum 1

    @property
    def variances(self) -> Array:
        """The eigenvalues: each mode's share of the field's variance."""
        return np.array([shape**2 @ self.weights for shape in self.shapes])


def modes_of(x: Array, weights: Array, correlation: Correlation, share: float, count: int | None) -> Modes:
    """`count` modes, or else those that hold `share`. The points `x` are in units of the lengths."""
    weights, most = weights / weights.sum(), min(MOST_MODES, MOST_VALUES // len(x))
    if count and count > min(most, len(x)):
        raise ValueError(
            f"modes ({count:,}) is past the limit of {min(most, len(x)):,} for {len(x):,} points"
        )
    for clusters in CLUSTERS:
        centres, masses = _clustered(x, weights, clusters)
        matrix = correlation(centres, centres) * np.sqrt(np.outer(masses, masses))
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
        usable, is_exact = int((values > NEGLIGIBLE * values[0]).sum()), len(x) <= clusters
        wanted = min(count or _needed(values, share), usable)
        if wanted > most or (not count and wanted > max(0.8 * clusters, most / 2) and len(x) > 2 * clusters):
            raise _too_many(share, values[:most].sum(), most)
        if is_exact or wanted * CLUSTERS_PER_MODE <= clusters:
            break
    offered = wanted if is_exact else min(round(SPARE * wanted) + 8, usable)
    while True:
        extension = vectors[:, :offered] * np.sqrt(masses[:, None] / values[:offered])
        features, gram = np.empty((offered, len(x))), np.zeros((offered, offered))
        for rows in batches(len(x), 16 * len(centres)):
            features[:, rows] = (correlation(x[rows], centres) @ extension).T
        for rows in batches(len(x), offered):
            gram += features[:, rows] * weights[rows] @ features[:, rows].T
        kept, turns = (part[..., ::-1] for part in np.linalg.eigh(gram))
        wanted = count or _needed(kept, share)
        if wanted <= offered or offered == usable or offered > most:
            break
        offered = min(round(SPARE**2 * offered), usable)
    if not count and (wanted > most or (wanted > offered and kept.sum() < share - 1e-6)):
        raise _too_many(share, kept[:most].sum(), min(most, offered))
    shapes = turns[:, :wanted].T @ features
    # Signs are set by a smooth function without symmetries, so that other meshes mostly get the same.
    tilt = np.exp((x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-300) @ np.array([1, 1.7, 2.3])[: x.shape[1]])
    shapes *= np.where(shapes @ (weights * tilt) < 0, -1, 1)[:, None]
    return Modes(shapes, weights)


def _needed(eigenvalues: Array, share: float) -> int:
    return int(np.searchsorted(np.cumsum(eigenvalues), share - 1e-10)) + 1


def _too_many(share: float, kept: float, most: int) -> ValueError:
    return ValueError(
        f"the field needs too many modes to keep {100 * share:g}% of its variance: {most:,} keep at most "
        f"{100 * kept:.3g}%, and no more are allowed. Raise length or smoothness, lower share, or give modes"
    )


def _clustered(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The centres and weights of up to `count` boxes. The one that stands for its points worst is halved."""
    import heapq

    x, weights = x[weights > 0], weights[weights > 0]
    if len(x) <= count:
        return x, weights

    def box(rows: Array) -> tuple[float, int, Array, Array, int]:
        centre = weights[rows] @ x[rows] / weights[rows].sum()
        squares = weights[rows] @ (x[rows] - centre) ** 2 * (np.ptp(x[rows], axis=0) > 0)
        return -squares.sum(), int(rows[0]), rows, centre, int(squares.argmax())

    boxes = [box(np.arange(len(x)))]
    while len(boxes) < count and boxes[0][0] < 0:
        _, _, rows, centre, axis = heapq.heappop(boxes)
        along = x[rows, axis]
        is_low = along <= min(max(centre[axis], along.min()), np.nextafter(along.max(), -np.inf))
        heapq.heappush(boxes, box(rows[is_low]))
        heapq.heappush(boxes, box(rows[~is_low]))
    return np.array([one[3] for one in boxes]), np.array([weights[one[2]].sum() for one in boxes])

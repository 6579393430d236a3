"""The figures of a surrogate under a joint sample of its inputs: plain averages over the draws."""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, root_mean_square
from dsht.statistics.draws import Draws
from dsht.surrogate import Parts

NO_INDICES = (
    "a joint sample gives no Sobol indices, Shapley effects or main effects, since those need some inputs "
    "drawn anew while the others are held. It gives means, stds, quantiles and probabilities"
)


def joint_moments(parts: Parts, points: Array) -> dict[str, Array]:
    means, stds = [], []
    for columns in batches(parts.outputs.width, len(points)):
        values = parts.surrogate.select(columns).predict(points)
        means.append(values.mean(axis=0))
        stds.append(root_mean_square(values - means[-1]))
    # That of normal values; it stands for the sampling error of the mean too.
    error = np.full(parts.outputs.width, np.sqrt(2 / len(points)))
    return {"mean": np.concatenate(means), "std": np.concatenate(stds), "variance_error": error}


class JointDraws(Draws):
    """Every draw once; or `samples` of them at random."""

    def __init__(self, parts: Parts, points: Array, samples: int | None = None, seed: int = 0) -> None:
        super().__init__(parts, samples or len(points), seed)
        self._points = (
            points[np.random.default_rng(seed).integers(len(points), size=samples)] if samples else points
        )
        self.reach = np.zeros(parts.outputs.width)  # so that no tail is simulated

    def _batches(self, columns: slice) -> Iterator[tuple[slice, Array]]:
        surrogate = self.parts.surrogate.select(columns)
        for rows in batches(self.samples, surrogate.width):
            yield rows, surrogate.predict(self._points[rows]).T

"""The size of each output column, so that a large output does not hide a small one from a search."""

from dataclasses import dataclass

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, root_mean_square

ROUNDING = 2e-13  # of the standard deviation, about 1,000 ulps: what a model and a fit may lose together
LAST_BITS = 8 * np.finfo(float).eps  # of a value: the rounding of a few operations


@dataclass(frozen=True, eq=False)
class Scaling:
    """Each column's mean and standard deviation."""

    mean: Array
    spread: Array  # 0 for a constant
    rounding: Array  # the size of rounding errors, as a share of `spread`

    @classmethod
    def of(cls, values: Array) -> "Scaling":
        mean, spread = values[0].copy(), np.zeros(values.shape[1])
        for part in batches(values.shape[1], len(values)):
            block = values[:, part]
            mean[part] += ((block - block[0]) / len(block)).sum(axis=0)
            spread[part] = np.where(is_constant(block), 0, root_mean_square(block - mean[part]))
        last_bits = np.finfo(float).eps * np.abs(mean) / np.where(spread > 0, spread, np.inf)
        return cls(mean, spread, np.maximum(ROUNDING, last_bits))

    def standard(self, values: Array, columns: Array) -> Array:
        """Some of the columns, with mean 0 and variance 1."""
        return (values[:, columns] - self.mean[columns]) / self.spread[columns]

    def exact_factors(self) -> Array:
        """Powers of two, which cost no digit, that bring each spread near 1 and no mean above about 10⁴."""
        size = np.maximum(self.spread, 1e-4 * np.abs(self.mean))
        return 2.0 ** -np.rint(np.log2(np.where(size > 1e-300, size, size.max() or 1)))


def is_constant(values: Array) -> Array:
    """For each column, whether it varies by no more than its last bits."""
    return np.abs(values - values[0]).max(axis=0) <= LAST_BITS * np.abs(values).max(axis=0)

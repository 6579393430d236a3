"""The inputs as a Gaussian process sees them."""

from dataclasses import dataclass, replace

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import root_mean_square
from dsht.inputs.one_hot import OneHot


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The inputs that vary, or their logarithms where those are less skewed, with mean 0 and variance 1.

    A choice has a coordinate of -1 or 1 for each label, so that all labels lie equally far apart.
    """

    one_hot: OneHot
    is_log: Array
    mean: Array
    std: Array

    @classmethod
    def of(cls, bases: Product) -> "Coordinates":
        from scipy.stats import skew

        one_hot = OneHot.of(bases)
        one_hot = one_hot.only(np.array([basis.size > 1 for basis in bases])[one_hot.inputs])
        columns, is_label = one_hot.inputs, one_hot.is_label
        x = np.column_stack([bases[j].quantile((np.arange(512) + 0.5) / 512) for j in columns.tolist()])
        x[:, is_label] = np.arange(512)[:, None]  # which is not positive, and so gets no logarithm
        is_positive = np.array([bases[j].support[0] >= 0 for j in columns.tolist()]) & (x.min(axis=0) > 0)
        x, logs = x / np.abs(x).max(axis=0), np.log(np.where(is_positive, x, 1 + np.arange(512)[:, None]))
        is_log = is_positive & (np.abs(skew(logs)) < skew(x - x.mean(axis=0)) - 0.1)
        plain = cls(one_hot, is_log, np.zeros(len(columns)), np.ones(len(columns)))
        typical = plain(bases.marginal_quantile(np.tile((np.arange(512) + 0.5)[:, None] / 512, len(bases))))
        std = root_mean_square(typical - typical.mean(axis=0))
        mean, std = np.where(is_label, 0.5, [typical.mean(axis=0), np.where(std > 0, std, 1)])
        return replace(plain, mean=mean, std=std)

    @property
    def columns(self) -> Array:
        """The input of each coordinate."""
        return self.one_hot.inputs

    def __call__(self, points: Array) -> Array:
        x = self.one_hot(points)
        x[:, self.is_log] = np.log(np.maximum(x[:, self.is_log], 1e-300))
        return (x - self.mean) / self.std

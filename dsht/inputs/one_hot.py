"""One-hot encoding of categorical inputs, for the methods that measure distances or ranks."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis, Choice, Product


def _marked(basis: Basis) -> Array:
    if not isinstance(basis, Choice):
        return np.array([np.nan])
    return basis.coordinates[basis.ranked[1:] if basis.size == 2 else basis.ranked]


class OneHot(NamedTuple):
    """A choice becomes a column of 0 and 1 for each label, or one column if it has two. Other inputs stay."""

    inputs: Array  # (columns,): the input that each belongs to
    marked: Array  # (columns,): the coordinate that gives 1, or NaN if the input is no choice

    @classmethod
    def of(cls, bases: Product) -> "OneHot":
        marked = list(map(_marked, bases))
        return cls(np.repeat(np.arange(len(bases)), list(map(len, marked))), np.concatenate(marked))

    @property
    def is_label(self) -> Array:
        return ~np.isnan(self.marked)

    def only(self, columns: Array) -> "OneHot":
        return OneHot(self.inputs[columns], self.marked[columns])

    def __call__(self, points: Array) -> Array:
        x = points[:, self.inputs]
        x[:, self.is_label] = x[:, self.is_label] == self.marked[self.is_label]
        return x

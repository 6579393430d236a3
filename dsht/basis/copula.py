"""A Gaussian copula: the inputs' normal scores are jointly normal, with a given correlation matrix."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from dsht.basis.base import Array
from dsht.errors import listing, whole_number

MAX_CORRELATED = 300  # inputs; the work for their Sobol indices grows with the cube of this
LEAST_EIGENVALUE = 1e-8  # below it, conditional distributions lose half of their digits
_EDGE = 2.0**-53  # probabilities stay this far from 0 and 1, where quantiles may be infinite


class Copula:
    """`matrix` correlates the inputs at `columns`, which are sorted. All other inputs are independent."""

    def __init__(self, columns: Array, matrix: Array) -> None:
        self.columns, self.matrix = columns, matrix

    @classmethod
    def of(cls, pairs: dict[tuple[int, int], float]) -> "Copula | None":
        """From the correlations of pairs of columns. None if all are 0."""
        pairs = {pair: value for pair, value in pairs.items() if value}
        if not pairs:
            return None
        columns, places = np.unique(list(pairs), return_inverse=True)
        matrix = np.eye(whole_number("the number of correlated inputs", len(columns), most=MAX_CORRELATED))
        i, k = places.reshape(-1, 2).T
        matrix[i, k] = matrix[k, i] = list(pairs.values())
        return cls(columns, matrix)

    @classmethod
    def restore(cls, description: list[list[Any]]) -> "Copula | None":
        return cls.of({(i, k): value for i, k, value in description})

    def describe(self) -> list[list[Any]]:
        return [[i, k, value] for (i, k), value in self.pairs.items()]

    @cached_property
    def pairs(self) -> dict[tuple[int, int], float]:
        """The correlations that are not 0, each with the lower column first."""
        places = np.argwhere(np.triu(self.matrix, 1))
        return {(int(self.columns[i]), int(self.columns[k])): float(self.matrix[i, k]) for i, k in places}

    @cached_property
    def groups(self) -> list[Array]:
        """The columns, in sets that are independent of each other."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.matrix != 0)
        return [self.columns[labels == k] for k in range(count)]

    @cached_property
    def factor(self) -> Array:
        return np.linalg.cholesky(self.matrix)

    def among(self, columns: Array) -> Array:
        """The correlation matrix of some of its own columns."""
        places = np.searchsorted(self.columns, columns)
        return self.matrix[np.ix_(places, places)]

    def subset(self, columns: Sequence[int]) -> "Copula | None":
        """The copula of these inputs alone, numbered in this order."""
        place = {j: k for k, j in enumerate(columns)}
        return Copula.of(
            {(place[i], place[k]): r for (i, k), r in self.pairs.items() if {i, k} <= place.keys()}
        )

    def coupled(self, u: Array) -> Array:
        """Dependent probabilities from independent ones, both `(points, inputs)`."""
        from scipy.special import ndtr, ndtri

        scores, u = ndtri(np.clip(u[:, self.columns], _EDGE, 1 - _EDGE)), u.copy()
        # Not a matrix product, whose rounding depends on the batch: a design's points must repeat exactly.
        mixed = np.zeros(scores.shape)
        for k in range(len(self.columns)):
            mixed[:, k:] += scores[:, k, None] * self.factor[k:, k]
        u[:, self.columns] = np.clip(ndtr(mixed), _EDGE, 1 - _EDGE)
        return u

    def require_valid(self, names: Sequence[str]) -> None:
        """Raises ValueError, with a smallest set of inputs whose correlations cannot hold together."""

        def least(columns: Any) -> float:
            return float(np.linalg.eigvalsh(self.among(columns))[0])

        for group in (group for group in self.groups if least(group) < LEAST_EIGENVALUE):
            weights, kept = np.abs(np.linalg.eigh(self.among(group))[1][:, 0]), group.tolist()
            for j in group[np.argsort(weights)].tolist():
                if least(rest := [k for k in kept if k != j]) < LEAST_EIGENVALUE:
                    kept = rest
            values = {(i, k): self.pairs.get((i, k), 0) for i, k in combinations(kept, 2)}
            pairs = listing((f"{names[i]!r} and {names[k]!r} ({r:g})" for (i, k), r in values.items()), 10)
            if least(kept) > -LEAST_EIGENVALUE:
                raise ValueError(
                    f"the correlation of {pairs} makes one input a function of the rest, so the matrix is "
                    "singular; weaken it, or leave that input out and let the model compute it"
                )
            raise ValueError(
                f"the correlations of {pairs} cannot all hold: their matrix is not positive definite (it has "
                f"the eigenvalue {least(kept):.2g}). A pair that is not listed has 0; "
                "list it, or weaken the others"
            )

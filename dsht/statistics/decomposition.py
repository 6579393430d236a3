"""The analysis of variance of a surrogate: read off its coefficients, or found by integration."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import distinct_rows
from dsht.statistics.shapley import SHAPLEY_SETS, from_subsets
from dsht.surrogate import Chaos, Loadings

SMALL_PAIR = 1e-5  # an integrated pair is 0 if one of its inputs has less than this in all its interactions


class Decomposition(ABC):
    """The moments of some columns, and the shares of their variance. The columns are on the last axis."""

    @property
    @abstractmethod
    def mean(self) -> Array: ...

    @property
    @abstractmethod
    def std(self) -> Array: ...

    @property
    @abstractmethod
    def singles(self) -> Array:
        """`(2, inputs, columns)`: first-order and total indices."""

    @property
    @abstractmethod
    def shapley(self) -> Array:
        """`(inputs, columns)`."""

    @abstractmethod
    def group(self, inside: Array) -> Array:
        """`(2, columns)`: the first-order and the total index of the inputs of a mask, taken as one."""

    @abstractmethod
    def interactions(self, most_pairs: int | None = None) -> tuple[Array, Array]:
        """Masks `(sets, inputs)` and the shares of exactly those inputs together. A set may repeat."""

    @abstractmethod
    def main_effect(self, j: int, x: Array) -> Array:
        """E[y | coordinate j] of the first column, at the values `x`."""

    @property
    def index_error(self) -> Array:
        """For each column, a bound on the integration error of its indices."""
        return np.zeros(len(self.std))

    @property
    def variance_error(self) -> Array:
        """For each column, about the relative integration error of its variance."""
        return np.zeros(len(self.std))

    def pooled(self, weights: Array) -> tuple["Decomposition", Array]:
        """Columns and their weights, which give the same weighted mean of any index as `weights` do here."""
        return self, weights


class Orthonormal(Decomposition):
    """Of a chaos in independent inputs, where each term's square is its part of the variance."""

    def __init__(self, chaos: Chaos, owners: Array | None = None) -> None:
        """Coordinates that have the same one of the `owners` are one input, as a random field's modes are."""
        (indices, table), self._chaos = chaos.scores.varying, chaos
        if chaos.is_real and chaos.bases.has_conjugates:
            # The real part of the sum averages each term with its conjugate, which may be missing.
            twin = distinct_rows(np.vstack([indices, chaos.bases.conjugates(indices)]))[1][len(indices) :]
            has_twin, table = twin < len(indices), table.copy()
            table[has_twin] = (table[has_twin] + table[twin[has_twin]].conj()) / 2
            table[~has_twin] /= np.sqrt(2)
        self._active = indices != 0
        if owners is not None:
            self._active = np.logical_or.reduceat(
                self._active, np.unique(owners, return_index=True)[1], axis=1
            )
        self._order, self._loadings = self._active.sum(axis=1)[:, None], chaos.loadings
        if self._loadings:
            self._table, self._std = table, np.sqrt(self._loadings.squares(table))
        else:
            peak = np.abs(table).max(axis=0, initial=0)
            squares = (np.abs(table) / np.where(peak > 0, peak, 1)) ** 2
            self._table, self._std = squares / np.maximum(squares.sum(0), 1), peak * np.sqrt(squares.sum(0))

    def _sums(self, weights: Array) -> Array:
        """`(sets, columns)`: the terms' shares of the variance, added up with weights `(sets, terms)`."""
        if not self._loadings:
            return weights @ self._table
        sums = np.zeros((len(weights), len(self._std)))
        for k in np.flatnonzero(weights.any(axis=1)):
            terms = np.flatnonzero(weights[k])
            sums[k] = self._loadings.squares(self._table[terms] * np.sqrt(weights[k, terms, None] * 1.0))
        sums /= np.where(self._std > 0, self._std, 1) ** 2
        return sums

    @property
    def mean(self) -> Array:
        return self._chaos.as_output(self._chaos.constant)

    @property
    def std(self) -> Array:
        return self._std

    @property
    def singles(self) -> Array:
        alone = self._active & (self._order == 1)
        return self._sums(np.hstack([alone, self._active]).T).reshape(2, -1, len(self._std))

    @property
    def shapley(self) -> Array:
        """A term's share is split equally among its inputs."""
        return self._sums((self._active / self._order).T)

    def group(self, inside: Array) -> Array:
        return self._sums(np.array([~self._active[:, ~inside].any(1), self._active[:, inside].any(1)]))

    def interactions(self, most_pairs: int | None = None) -> tuple[Array, Array]:
        """Of a field with loadings, only pairs."""
        if not self._loadings:
            return self._active[self._order[:, 0] > 1], self._table[self._order[:, 0] > 1]
        masks = np.unique(self._active[self._order[:, 0] == 2], axis=0)
        return masks, self._sums((masks[:, None] == self._active).all(axis=2))

    def main_effect(self, j: int, x: Array) -> Array:
        bases, terms = self._chaos.bases, self._chaos.terms
        indices, table = terms.only(np.count_nonzero(terms.indices, axis=1) == (terms.indices[:, j] != 0))
        return bases.subset([j]).combine(x[:, None], indices[:, [j]], table)[:, 0].real

    def pooled(self, weights: Array) -> tuple[Decomposition, Array]:
        """One column, so that a long field needs no table of inputs by entries."""
        one, variances = copy.copy(self), np.where(self._std > 0, self._std, 1) ** 2
        shares = (
            self._loadings.row_squares(self._table, weights / variances)
            if self._loadings
            else self._table @ weights
        )
        one._table, one._std, one._loadings = shares[:, None], self._std[:1], Loadings()
        return one, np.ones(1)


class Integrated(Decomposition):
    """By numerical integration. All indices follow from `closed`."""

    inputs: int
    used: Array  # the inputs that the columns depend on, and those correlated with them
    is_independent = True  # of those inputs; otherwise a first-order index may exceed the total one
    is_truncated = False  # the inputs' far tails are left out

    @abstractmethod
    def closed(self, sets: Iterable[Array]) -> Array:
        """Var E[y | set] / Var y for each mask of inputs, several times: `(sets, estimates, columns)`."""

    def _effects(self) -> Array:
        """Estimates of the Shapley effects `(used, columns)`, in any unit."""
        return from_subsets(lambda sets: self.closed(sets).mean(axis=1), self.used, self.inputs, SHAPLEY_SETS)

    def _groups(self, sets: list[Array]) -> tuple[Array, Array]:
        """First-order and total indices `(2, sets, columns)`, and each column's largest standard error."""
        found = self.closed([np.ones(self.inputs, bool), *sets, *(~inside for inside in sets)])
        found = np.array([found[1 : len(sets) + 1], found[0] - found[len(sets) + 1 :]])
        first, total = np.clip(found.mean(axis=2), 0, 1)
        errors = found.std(axis=2).max(axis=(0, 1), initial=0) / np.sqrt(found.shape[2] - 1)
        return np.array([first, np.maximum(first, total) if self.is_independent else total]), errors

    @cached_property
    def _each_alone(self) -> tuple[Array, Array]:
        return self._groups([np.arange(self.inputs) == j for j in self.used])

    @property
    def singles(self) -> Array:
        table = np.zeros((2, self.inputs, len(self.std)))
        table[:, self.used] = self._each_alone[0]
        return table

    @property
    def index_error(self) -> Array:
        return 4 * self._each_alone[1] + SMALL_PAIR

    @cached_property
    def shapley(self) -> Array:
        table = np.zeros((self.inputs, len(self.std)))
        table[self.used] = np.maximum(self._effects(), 0) if len(self.used) else 0
        return table / (table.sum(axis=0) + 1e-300)

    def group(self, inside: Array) -> Array:
        return self._groups([inside])[0][:, 0]

    def interactions(self, most_pairs: int | None = None) -> tuple[Array, Array]:
        """Only pairs: those that may be largest."""
        first, total = self.singles
        room = (total - first).max(axis=1)
        pairs = np.array(list(combinations(np.flatnonzero(room > SMALL_PAIR), 2)), int).reshape(-1, 2)
        pairs = pairs[np.argsort(-room[pairs].prod(axis=1), kind="stable")[:most_pairs]]
        masks = (np.arange(self.inputs) == pairs[..., None]).any(axis=1)
        if not len(pairs):
            return masks, first[:0]
        shares = self.closed(masks).mean(axis=1) - first[pairs].sum(axis=1)
        return masks, np.clip(shares, 0, (total - first)[pairs].min(axis=1))


class Grouped(Integrated):
    """An integral whose coordinates are one input where they have the same one of the `owners`."""

    def __init__(self, inner: Integrated, owners: Array) -> None:
        self._inner, self._owners = inner, owners
        self.inputs, self.used = int(owners.max()) + 1, np.unique(owners[inner.used])
        self.is_independent, self.is_truncated = inner.is_independent, inner.is_truncated

    @property
    def mean(self) -> Array:
        return self._inner.mean

    @property
    def std(self) -> Array:
        return self._inner.std

    @property
    def variance_error(self) -> Array:
        return self._inner.variance_error

    def closed(self, sets: Iterable[Array]) -> Array:
        return self._inner.closed(inside[self._owners] for inside in sets)

    def main_effect(self, j: int, x: Array) -> Array:
        return self._inner.main_effect(j, x)

    def pooled(self, weights: Array) -> tuple[Decomposition, Array]:
        inner, weights = self._inner.pooled(weights)
        return self if inner is self._inner else Grouped(cast(Integrated, inner), self._owners), weights


def relative_standard_error(estimates: Array) -> Array:
    """Of the mean of `(estimates, columns)`, for each column."""
    return (estimates / (np.abs(estimates.mean(axis=0)) + 1e-300)).std(axis=0) / np.sqrt(len(estimates) - 1)

"""The analysis of variance of a surrogate: read off its coefficients, or found by integration."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import distinct_rows
from dsht.surrogate import Chaos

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
        """E[y | input j] of the first column, at the values `x`."""

    @property
    def index_error(self) -> Array:
        """For each column, a bound on the integration error of its indices."""
        return np.zeros(len(self.std))

    def pooled(self, weights: Array) -> tuple["Decomposition", Array]:
        """Columns and their weights, which give the same weighted mean of any index as `weights` do here."""
        return self, weights


class Orthonormal(Decomposition):
    """Of a chaos in independent inputs, where each term's square is its part of the variance."""

    def __init__(self, chaos: Chaos) -> None:
        (indices, table), self._chaos = chaos.terms.varying, chaos
        sizes = np.abs(table)
        if chaos.is_real and chaos.bases.has_conjugates:
            # The real part of the sum averages each term with its conjugate, which may be missing.
            twin = distinct_rows(np.vstack([indices, chaos.bases.conjugates(indices)]))[1][len(indices) :]
            has_twin = twin < len(indices)
            sizes[has_twin] = np.abs(table[has_twin] + table[twin[has_twin]].conj()) / 2
            sizes[~has_twin] /= np.sqrt(2)
        peak = sizes.max(axis=0, initial=0)
        squares = (sizes / np.where(peak > 0, peak, 1)) ** 2
        self._std, self._shares = peak * np.sqrt(squares.sum(axis=0)), squares / np.maximum(squares.sum(0), 1)
        self._active, self._order = indices != 0, np.count_nonzero(indices, axis=1)[:, None]

    @property
    def mean(self) -> Array:
        return self._chaos.as_output(self._chaos.terms.mean)

    @property
    def std(self) -> Array:
        return self._std

    @property
    def singles(self) -> Array:
        return np.array(
            [terms.T @ self._shares for terms in (self._active & (self._order == 1), self._active)]
        )

    @property
    def shapley(self) -> Array:
        """A term's share is split equally among its inputs."""
        return (self._active / self._order).T @ self._shares

    def group(self, inside: Array) -> Array:
        return np.array([~self._active[:, ~inside].any(1), self._active[:, inside].any(1)]) @ self._shares

    def interactions(self, most_pairs: int | None = None) -> tuple[Array, Array]:
        return self._active[self._order[:, 0] > 1], self._shares[self._order[:, 0] > 1]

    def main_effect(self, j: int, x: Array) -> Array:
        bases, terms = self._chaos.bases, self._chaos.terms
        indices, table = terms.only(np.count_nonzero(terms.indices, axis=1) == (terms.indices[:, j] != 0))
        return bases.subset([j]).combine(x[:, None], indices[:, [j]], table)[:, 0].real

    def pooled(self, weights: Array) -> tuple[Decomposition, Array]:
        """One column, so that a long field needs no table of inputs by entries."""
        one = copy.copy(self)
        one._shares, one._std = self._shares @ weights[:, None], self._std[:1]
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

    @property
    @abstractmethod
    def variance_error(self) -> Array:
        """For each column, about the relative integration error of its variance."""

    @abstractmethod
    def _effects(self) -> Array:
        """Estimates of the Shapley effects `(used, columns)`, in any unit."""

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


def relative_standard_error(estimates: Array) -> Array:
    """Of the mean of `(estimates, columns)`, for each column."""
    return (estimates / (np.abs(estimates.mean(axis=0)) + 1e-300)).std(axis=0) / np.sqrt(len(estimates) - 1)

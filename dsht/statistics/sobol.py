"""Sobol indices, read off the squared coefficients, or from sampling where those do not give them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.inputs import Inputs
from dsht.surrogate.outputs import Outputs
from dsht.wording import text_table

MOST_PAIRS = 2**25  # inputs² times outputs: 256 MB
MOST_PRINTED = 20  # inputs
MOST_SAMPLED_PAIRS = 28  # that a report ranks
SMALL_PAIR = 1e-5  # a sampled pair is 0 if one of its inputs has less than this in all its interactions


class Group(NamedTuple):
    """The share of the variance due to a group of inputs alone (`first`), and with any others (`total`)."""

    first: Any
    total: Any
    first_interval: Array
    total_interval: Array


class Interaction(NamedTuple):
    """The share of the variance due to exactly these inputs together."""

    names: tuple[str, ...]
    share: float
    interval: Array


class Sampled(ABC):
    """The figures of some columns, by integration of their surrogate. All indices follow from `closed`."""

    inputs: int
    used: Array  # the inputs that the columns depend on, and those correlated with them
    is_independent = True  # of those inputs; otherwise a first-order index may exceed the total one

    @property
    @abstractmethod
    def mean(self) -> Array: ...

    @property
    @abstractmethod
    def std(self) -> Array: ...

    @abstractmethod
    def closed(self, sets: Iterable[Array]) -> Array:
        """Var E[y | set] / Var y for each mask of inputs, several times: `(sets, estimates, columns)`."""

    @abstractmethod
    def main_effect(self, j: int, x: Array) -> Array:
        """E[y | input j] of the first column, at the values `x`."""

    @property
    @abstractmethod
    def doubt(self) -> Array:
        """For each column, about the share of its variance that the integration leaves uncertain."""

    @abstractmethod
    def _effects(self) -> Array:
        """Estimates of the Shapley effects `(used, columns)`, in any unit."""

    @cached_property
    def shapley(self) -> Array:
        """`(inputs, columns)`."""
        table = np.zeros((self.inputs, len(self.mean)))
        table[self.used] = np.maximum(self._effects(), 0) if len(self.used) else 0
        return table / (table.sum(axis=0) + 1e-300)

    def groups(self, sets: list[Array]) -> tuple[Array, Array]:
        """First-order and total indices `(2, sets, columns)`, and each column's largest standard error."""
        found = self.closed([np.ones(self.inputs, bool), *sets, *(~inside for inside in sets)])
        found = np.array([found[1 : len(sets) + 1], found[0] - found[len(sets) + 1 :]])
        first, total = np.clip(found.mean(axis=2), 0, 1)
        errors = found.std(axis=2).max(axis=(0, 1), initial=0) / np.sqrt(found.shape[2] - 1)
        return np.array([first, np.maximum(first * self.is_independent, total)]), errors

    @cached_property
    def singles(self) -> tuple[Array, Array]:
        """The same for each input alone."""
        found, errors = self.groups([np.arange(self.inputs) == j for j in self.used])
        table = np.zeros((2, self.inputs, len(errors)))
        table[:, self.used] = found
        return table, errors

    def pairs(self, most: int | None = None) -> tuple[Array, Array]:
        """The inputs `(pairs, 2)` and shares `(pairs, columns)` of the pairs that may be largest."""
        first, total = self.singles[0]
        room = (total - first).max(axis=1)
        twos = np.array(list(combinations(np.flatnonzero(room > SMALL_PAIR), 2)), int).reshape(-1, 2)
        twos = twos[np.argsort(-room[twos].prod(axis=1), kind="stable")[:most]]
        if not len(twos):
            return twos, first[:0]
        closed = self.closed(np.isin(np.arange(self.inputs), two) for two in twos).mean(axis=1)
        return twos, np.clip(closed - first[twos].sum(axis=1), 0, (total - first)[twos].min(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class Sobol:
    """Shares of the variance. They end with the shape of the mean; a constant output has NaN.

    An interval has the lower and the upper end on its first axis.
    """

    _inputs: Inputs
    _outputs: Outputs
    _active: Array  # (terms, inputs), without the constant term
    _shares: Array  # (terms, columns)
    _errors: Array  # (columns,), NaN for a constant
    _sampled: tuple[tuple[slice, Sampled], ...] = ()  # columns that have no shares
    _weights: Array | None = None  # of those columns, if all are pooled into one

    @property
    def names(self) -> tuple[str, ...]:
        return self._inputs.names

    def _added(self, table: Array, figure: Callable[[Sampled], Array]) -> Array:
        """The table, whose last axis is the columns, with the `figure` of the sampled ones added in place."""
        for columns, sampled in self._sampled:
            if self._weights is None:
                table[..., columns] += figure(sampled)
            else:
                table[..., 0] += figure(sampled) @ self._weights[columns]
        return table

    def _sum(self, membership: Array, figure: Callable[[Sampled], Array]) -> Any:
        """Indices from a table `(terms, sets)` of which term counts towards which set."""
        sums = np.minimum(self._added(membership.T.astype(float) @ self._shares, figure), 1)
        return self._outputs.shaped(np.where(np.isnan(self._errors), np.nan, sums))

    @cached_property
    def first(self) -> Array:
        """`(inputs,)`: the share of each input alone."""
        return self._sum(
            self._active & (self._active.sum(axis=1) == 1)[:, None], lambda one: one.singles[0][0]
        )

    @cached_property
    def total(self) -> Array:
        """`(inputs,)`: the share of each input with all its interactions."""
        return self._sum(self._active, lambda one: one.singles[0][1])

    @cached_property
    def pairs(self) -> Array:
        """`(inputs, inputs)`, symmetric: the share of the interaction of exactly these two."""
        if self._inputs.bases.copula:
            raise ValueError(
                "the variance of correlated inputs does not split into interactions; "
                "ask for group([a, b]), or for shapley()"
            )
        if (values := len(self.names) ** 2 * len(self._errors)) > MOST_PAIRS:
            raise ValueError(
                f"the table of all pairs would hold {values:,} values, past the limit of {MOST_PAIRS:,}; "
                "ask for the inputs that matter with group([a, b]), or pick one output"
            )
        twos = self._active.sum(axis=1) == 2
        i, j = np.nonzero(self._active[twos])[1].reshape(-1, 2).T
        table = np.zeros((len(self.names), len(self.names), len(self._errors))) + 0 * self._errors
        np.add.at(table, (i, j), self._shares[twos])
        self._added(table, _pair_table)
        return self._outputs.shaped(table + table.swapaxes(0, 1))

    @property
    def first_interval(self) -> Array:
        return self._interval(self.first)

    @property
    def total_interval(self) -> Array:
        return self._interval(self.total)

    @property
    def pairs_interval(self) -> Array:
        return self._interval(self.pairs)

    def group(self, inputs: Iterable[str | int]) -> Group:
        """The indices of several inputs taken as one, given by name or position."""
        members = [inputs] if isinstance(inputs, str) else inputs
        inside = np.zeros(len(self.names), bool)
        inside[[self._inputs.position(which) for which in members]] = True
        touches, strays = self._active[:, inside].any(axis=1), self._active[:, ~inside].any(axis=1)
        first, total = self._sum(
            np.column_stack([~strays, touches]), lambda one: one.groups([inside])[0][:, 0]
        )
        return Group(first, total, self._interval(first), self._interval(total))

    def _interval(self, index: Any) -> Array:
        """Where the model's own index lies, if the surrogate's `error` is right.

        An index is sin² of the angle between the centred function and a subspace, and the angle between
        model and surrogate is at most arcsin(error). So this covers left-out terms as well as chance.
        """
        angle = np.arcsin(np.sqrt(np.clip(index, 0, 1)))
        slack = np.arcsin(np.minimum(self._outputs.shaped(self._errors) + 1e-14, 1))
        low, high = np.sin(np.clip([angle - slack, angle + slack], 0, np.pi / 2)) ** 2
        chance = self._added(np.zeros(len(self._errors)), lambda one: 4 * one.singles[1] + SMALL_PAIR)
        return np.clip([low - self._outputs.shaped(chance), high + self._outputs.shaped(chance)], 0, 1)

    def __repr__(self) -> str:
        if not self._outputs.is_scalar:
            return f"Sobol indices of {len(self.names)} inputs for {self._outputs}"
        leading = np.argsort(-self.total, kind="stable")[:MOST_PRINTED]
        rows = [(self.names[j], f"{self.first[j]:.4f}", f"{self.total[j]:.4f}") for j in leading]
        rest = len(self.names) - len(rows)
        return text_table([("", "first", "total"), *rows]) + f"\nand {rest} more" * (rest > 0)


def relative_standard_error(estimates: Array) -> Array:
    """Of the mean of `(estimates, columns)`, for each column."""
    return (estimates / (np.abs(estimates.mean(axis=0)) + 1e-300)).std(axis=0) / np.sqrt(len(estimates) - 1)


def pooled(sobol: Sobol, weights: Array, error: float) -> Sobol:
    """The weighted mean of the columns' indices."""
    shares = (sobol._shares @ weights)[:, None]
    return Sobol(sobol._inputs, Outputs(), sobol._active, shares, np.array([error]), sobol._sampled, weights)


def shapley_effects(sobol: Sobol) -> Array:
    """A term's share is split equally among its inputs."""
    return sobol._sum(sobol._active / sobol._active.sum(axis=1, keepdims=True), lambda one: one.shapley)


def _pair_table(sampled: Sampled) -> Array:
    twos, shares = sampled.pairs()
    table = np.zeros((sampled.inputs, sampled.inputs, shares.shape[1]))
    table[*twos.T] = shares
    return table


def interactions(sobol: Sobol) -> list[Interaction]:
    """Those of a single number, by falling share: of any order, or the leading pairs if it is sampled."""
    if sobol._inputs.bases.copula:
        return []
    sums: dict[tuple[str, ...], float] = {}
    for columns, sampled in sobol._sampled:
        for two, shares in zip(*sampled.pairs(MOST_SAMPLED_PAIRS), strict=True):
            names = tuple(sobol.names[j] for j in two)
            part = shares[0] if sobol._weights is None else shares @ sobol._weights[columns]
            sums[names] = sums.get(names, 0) + float(part)
    for active, part in zip(sobol._active, sobol._shares[:, 0].tolist(), strict=True):
        if len(names := tuple(sobol.names[j] for j in np.flatnonzero(active))) > 1 and not sobol._sampled:
            sums[names] = sums.get(names, 0) + part
    ranked = sorted(sums.items(), key=lambda item: -item[1])
    return [Interaction(names, part, sobol._interval(part)) for names, part in ranked]

"""Sobol indices as users get them, with bounds or confidence intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.inputs import Inputs
from dsht.statistics.decomposition import Decomposition
from dsht.surrogate import Outputs
from dsht.wording import text_table

MOST_PAIRS = 2**25  # inputs² times outputs: 256 MB
MOST_PRINTED = 20  # inputs
MOST_INTEGRATED_PAIRS = 28  # that a report ranks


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


@dataclass(frozen=True, eq=False, repr=False)
class Sobol:
    """Shares of the variance. They end with the shape of the mean; a constant output has NaN.

    An interval has the lower and the upper end on its first axis.
    """

    _inputs: Inputs
    _outputs: Outputs
    _blocks: Sequence[Decomposition]  # of the columns, in turn
    _errors: Array  # (columns,), NaN for a constant
    _weights: Array | None = None  # of the blocks' columns, if they are pooled into one
    _turns: Array | None = None  # (columns,), of confidence intervals; see `Residuals.turn`

    @property
    def names(self) -> tuple[str, ...]:
        """Of the inputs. A random field is one."""
        return self._inputs.whole_names

    def _columns(self, tables: Iterable[Array]) -> Array:
        """One figure from a table for each block."""
        table = np.concatenate(list(tables), axis=-1)
        table = table if self._weights is None else table @ self._weights[:, None]
        return self._outputs.shaped(np.where(np.isnan(self._errors), np.nan, np.minimum(table, 1)))

    @cached_property
    def _singles(self) -> Array:
        return self._columns(block.singles for block in self._blocks)

    @property
    def first(self) -> Array:
        """`(inputs,)`: the share of each input alone."""
        return self._singles[0]

    @property
    def total(self) -> Array:
        """`(inputs,)`: the share of each input with all its interactions."""
        return self._singles[1]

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
        return self._columns(map(_pair_table, self._blocks))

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
        inside[[self._inputs.whole_position(which) for which in members]] = True
        first, total = self._columns(block.group(inside) for block in self._blocks)
        return Group(first, total, self._interval(first), self._interval(total))

    def _interval(self, index: Any) -> Array:
        """Where the model's own index lies, if the surrogate's `error` is right.

        An index is sin² of the angle between the centred function and a subspace, and the angle between
        model and surrogate is at most arcsin(error). So this covers left-out terms as well as chance.
        With confidence, the residual turns it far less, and may only add or take its own share.
        """
        angle = np.arcsin(np.sqrt(np.clip(index, 0, 1)))
        slack = np.arcsin(np.minimum(self._outputs.shaped(self._errors) + 1e-14, 1))
        low, high = np.sin(np.clip([angle - slack, angle + slack], 0, np.pi / 2)) ** 2
        if self._turns is not None:
            turn, share = self._outputs.shaped(self._turns + 1e-14), np.sin(slack) ** 2
            near, far = np.sin(np.clip([angle - turn, angle + turn], 0, np.pi / 2)) ** 2
            low, high = np.maximum(low, near * (1 - share)), np.minimum(high, far * (1 - share) + share)
        return np.clip([low - self._integration_error, high + self._integration_error], 0, 1)

    @cached_property
    def _integration_error(self) -> Array:
        return self._columns(block.index_error for block in self._blocks)

    def __repr__(self) -> str:
        if not self._outputs.is_scalar:
            return f"Sobol indices of {len(self.names)} inputs for {self._outputs}"
        leading = np.argsort(-self.total, kind="stable")[:MOST_PRINTED]
        rows = [(self.names[j], f"{self.first[j]:.4f}", f"{self.total[j]:.4f}") for j in leading]
        rest = len(self.names) - len(rows)
        return text_table([("", "first", "total"), *rows]) + (f"\nand {rest} more" if rest else "")


def _pair_table(block: Decomposition) -> Array:
    masks, shares = block.interactions()
    is_pair = masks.sum(axis=1) == 2
    table = np.zeros((masks.shape[1], masks.shape[1], shares.shape[1]))
    np.add.at(table, tuple(np.nonzero(masks[is_pair])[1].reshape(-1, 2).T), shares[is_pair])
    return table + table.swapaxes(0, 1)


def pooled(sobol: Sobol, weights: Array, error: float, turn: Array | None) -> Sobol:
    """The weighted mean of the columns' indices."""
    stops = np.cumsum([len(block.std) for block in sobol._blocks])
    pairs = [block.pooled(own) for block, own in zip(sobol._blocks, np.split(weights, stops), strict=False)]
    blocks, parts = zip(*pairs, strict=True)
    return Sobol(sobol._inputs, Outputs(), blocks, np.array([error]), np.concatenate(parts), turn)


def shapley_effects(sobol: Sobol) -> Array:
    return sobol._columns(block.shapley for block in sobol._blocks)


def interactions(sobol: Sobol) -> list[Interaction]:
    """Those of a single number, by falling share: of any order, or the leading pairs if it is integrated."""
    sums: dict[tuple[str, ...], float] = {}
    weights = np.ones(1) if sobol._weights is None else sobol._weights
    for block in () if sobol._inputs.bases.copula else sobol._blocks:
        masks, shares = block.interactions(MOST_INTEGRATED_PAIRS)
        own, weights = np.split(weights, [shares.shape[1]])
        for mask, share in zip(masks, (shares @ own).tolist(), strict=True):
            names = tuple(compress(sobol.names, mask))
            sums[names] = sums.get(names, 0) + share
    ranked = sorted(sums.items(), key=lambda item: -item[1])
    return [Interaction(names, share, sobol._interval(share)) for names, share in ranked]

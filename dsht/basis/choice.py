"""A categorical input: one of a few labels, numbers or booleans, which have no order."""

import math
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from functools import cached_property
from itertools import islice
from numbers import Real
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np

from dsht.basis.base import Array, Basis
from dsht.errors import finite_number, listing, suggestion, whole_number

Label: TypeAlias = str | bool | int | float

MAX_CHOICES = 200
# A number matches a choice within both tolerances, which were set by judgement.
_RELATIVE_TOLERANCE = 1e-6  # of the number, for digits that a file or single precision loses
_GAP_TOLERANCE = 1e-3  # of the smallest gap between two choices


class Choice(Basis):
    """One of `values`, with probabilities in proportion to `weights`; by default all are equally likely.

    The values are all text, all numbers or all booleans. In an array of points a number or a boolean stands
    for itself, and a text is its position in `values`: that is its *coordinate*. Templates, tables and
    functions that take their inputs by name see the value.
    """

    is_discrete = True

    def __init__(self, values: Iterable[Label], weights: Iterable[float] | None = None) -> None:
        self.values = _checked_values(values)
        self.size, self.is_text = len(self.values), isinstance(self.values[0], str)
        self.weights = _checked_weights(weights, self.values)
        self.coordinates = np.array(range(self.size) if self.is_text else self.values, float)
        # The positions in `values`, most probable first. Ties go by value, so the listed order has no effect.
        self.ranked = np.array(sorted(range(self.size), key=lambda k: (-self.weights[k], self.values[k])))
        self._order = np.argsort(self.coordinates)
        self._sorted = self.coordinates[self._order]
        self._cumulative = np.append(0, np.cumsum(self.weights[self._order]))
        self._cumulative /= self._cumulative[-1]

    def __repr__(self) -> str:
        weights = f", weights=[{listing((f'{w:.6g}' for w in self.weights), 20)}]"
        return f"Choice([{listing(map(repr, self.values), 20)}]{weights if np.ptp(self.weights) else ''})"

    @cached_property
    def table(self) -> Array:
        """`(values, functions)`. Each function but the constant contrasts one value with all the others.

        They are the columns of the Householder reflection that takes the likeliest value to the constant.
        Unlike Helmert's contrasts or polynomials they treat all other values alike, and have no zeros, at
        which a grid's anchors would miss a term. They do not depend on the order of `values`.
        """
        roots = np.sqrt(self.weights[self.ranked])
        normal = roots + np.eye(self.size)[0]
        table = (np.eye(self.size) - np.outer(normal, normal) / normal[0]) / roots[:, None]
        table[:, 0] = 1
        return table[np.argsort(self.ranked)]

    def positions(self, x: Array) -> Array:
        """The place in `values` of the value whose coordinate is nearest."""
        return self._order[np.searchsorted(self._sorted[:-1] / 2 + self._sorted[1:] / 2, x)]

    def evaluate(self, x: Array, indices: Array) -> Array:
        return np.where(np.isnan(x)[:, None], np.nan, self.table[:, indices][self.positions(x)])

    def derivative(self, x: Array, indices: Array) -> Array:
        return np.zeros((len(x), len(indices)))

    def quantile(self, u: Array) -> Array:
        return self._sorted[np.searchsorted(self._cumulative[1:-1], u)]

    def cdf(self, x: Array) -> Array:
        return self._cumulative[np.searchsorted(self._sorted, x, side="right")]

    def nodes(self) -> Array:
        return self._sorted.copy()

    def nearest(self, x: Array) -> Array:
        return np.where(np.isfinite(x), self.coordinates[self.positions(x)], x)

    def describe(self) -> dict[str, Any]:
        return {"kind": "choice", "values": list(self.values), "weights": self.weights.tolist()}

    def label(self, x: float) -> Label:
        """The value that a coordinate stands for. NaN stays NaN."""
        return self.values[int(self.positions(np.array(x)))] if math.isfinite(x) else x

    def encoded(self, column: Array) -> Array:
        """Coordinates from an object array of values, or from an array of coordinates. NaN where missing."""
        if column.dtype != object:
            return self._matched(column)
        try:  # True and 1 are one key, but not one label
            keys = [(type(cell), cell) for cell in column.tolist()]
            known = {key: self._coordinate(key[1]) for key in dict.fromkeys(keys)}
        except TypeError:
            raise ValueError("each of its values must be one label or number") from None
        return self._matched(np.array([known[key] for key in keys], float))

    def unknown(self, value: Any) -> ValueError:
        """The error for a value that was never declared."""
        hint = suggestion(value, map(str, self.values)) if isinstance(value, str) and self.is_text else ""
        hint = f"; {hint}" if hint.endswith("?") else ""
        return ValueError(f"{value!r} is none of its choices ({listing(map(repr, self.values), 20)}){hint}")

    def _coordinate(self, cell: Any) -> float:
        if isinstance(cell, str):
            if self.is_text and cell in self.values:
                return self.values.index(cell)
            if not self.is_text:
                with suppress(ValueError):
                    return float({"true": 1, "false": 0}.get(cell.casefold(), cell))
            raise self.unknown(str(cell))
        if cell is None or type(cell).__name__ == "NAType":  # pandas' missing value
            return math.nan
        if not isinstance(cell, Real | np.bool_) or (self.is_text and isinstance(cell, bool | np.bool_)):
            raise self.unknown(cell)
        # pandas reads the label "304" as a number, which must not pass for another label's position.
        spelt = [k for k, value in enumerate(self.values) if self.is_text and _reads_as(value, float(cell))]
        if len(spelt) > 1 or (spelt and spelt[0] != cell and cell in range(self.size)):
            raise ValueError(
                f"the number {cell} may be the label {self.values[spelt[0]]!r}, or stand for another one; "
                "give labels as text, or positions in a NumPy array of floats"
            )
        return spelt[0] if spelt else float(cell)

    def _matched(self, x: Array) -> Array:
        nearest = self.nearest(x)
        gap = np.diff(self._sorted).min(initial=np.inf)
        slack = np.minimum(_RELATIVE_TOLERANCE * np.abs(nearest), _GAP_TOLERANCE * gap)
        with np.errstate(invalid="ignore"):
            strays = x[np.abs(x - nearest) > slack]
        for value in strays[:1].tolist():
            error = self.unknown(int(value) if value.is_integer() else value)
            raise ValueError(f"{error}, nor a position from 0 to {self.size - 1}") if self.is_text else error
        return nearest


def _reads_as(label: Label, number: float) -> bool:
    try:
        return float(label) == number
    except ValueError:
        return False


def _listed(name: str, given: Any) -> list[Any]:
    """`given` as a list. A set is refused, because weights and stored positions depend on the order."""
    if isinstance(given, str | bytes | Mapping | Set) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, not {given!r:.80}")
    whole_number(f"the number of {name.removeprefix('the ')}", length_hint(given), 0, MAX_CHOICES)
    return [item.item() if isinstance(item, np.generic) else item for item in islice(given, MAX_CHOICES + 1)]


def _checked_values(given: Any) -> tuple[Label, ...]:
    values = _listed("the choices", given)
    whole_number("the number of choices", len(values), most=MAX_CHOICES)
    for k, value in enumerate(values):
        if not isinstance(value, str | int | float):
            raise TypeError(f"a choice must be a text, a number or a boolean, not {value!r:.80}")
        if any(isinstance(value, kind) != isinstance(values[0], kind) for kind in (str, bool)):
            raise TypeError(
                f"the choices {values[0]!r} and {value!r} are of different kinds; write all as text, all as "
                "numbers or all as booleans"
            )
        if isinstance(value, str):
            if not value or value != value.strip() or any(letter < " " for letter in value):
                raise ValueError(
                    f"the choice {value!r} would not survive a table: a label must not be empty, begin or "
                    "end with a blank, or hold a control character"
                )
        elif isinstance(value, int) and abs(value) > 2**53:
            raise ValueError(f"the choice {value} is past 2^53, where floats skip numbers; write it as text")
        elif not math.isfinite(value):
            raise ValueError(f"a choice ({value}) must be finite")
        if value in values[:k]:
            raise ValueError(f"the choice {value!r} is listed twice; to make it likelier, give weights")
    return tuple(str.__str__(value) if isinstance(value, str) else value for value in values)


def _checked_weights(given: Any, values: tuple[Label, ...]) -> Array:
    weights = [1] * len(values) if given is None else _listed("weights", given)
    if len(weights) != len(values):
        raise ValueError(f"there are {len(values)} choices but {len(weights)} weights; give one for each")
    pairs = zip(values, weights, strict=True)
    shares = np.array([finite_number(f"the weight of {v!r}", weight, positive=True) for v, weight in pairs])
    if shares.min() < 1e-12 * shares.max():
        raise ValueError(
            f"the weight of {values[shares.argmin()]!r} ({shares.min():g}) must be at least 1e-12 of the "
            "largest; leave that choice out"
        )
    if shares.max() <= 1 and abs(math.fsum(shares) - 1) < 1e-14:  # stored weights come back unchanged
        return shares
    return shares / shares.max() / math.fsum(shares / shares.max())

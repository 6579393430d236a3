"""A model's inputs: their names and bases, from what the user declared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from dsht.basis import Array, Basis, Choice, Fixed, Legendre, Polynomials, Product
from dsht.basis.base import MAX_TABULATED_SIZE
from dsht.basis.choice import Label
from dsht.basis.copula import Copula
from dsht.basis.description import agree, describe, restore
from dsht.basis.marginal import Marginal, is_distribution
from dsht.basis.polynomials import as_default, is_default
from dsht.errors import finite_number, listing, suggestion, whole_number
from dsht.inputs.correlated import Correlated, estimated, named_entries

MAX_INPUTS = 10_000
_ROUNDING = 1e-6  # relative error of a value that went through a file or single precision, by judgement
FEW_LEVELS = 20  # a column with fewer distinct values gets a smaller basis; by judgement


@dataclass(frozen=True, eq=False)
class Inputs:
    """Names and bases in declared order. `named` is false if dsht supplied the names x1, x2, …"""

    names: tuple[str, ...]
    bases: Product
    named: bool = True

    @classmethod
    def declared(cls, inputs: Any, sizes: tuple[int, int]) -> "Inputs":
        """From a list or dict of bases, distributions and numbers.

        A distribution gets `sizes[0]` polynomials if it is bounded, and otherwise `sizes[1]`.
        """
        if isinstance(inputs, Inputs):
            return inputs
        if isinstance(inputs, Correlated):
            if inputs.correlation is None:
                raise ValueError(
                    "only `fit` can estimate correlations, from runs that exist; give the numbers, as in "
                    "Correlated(inputs, {('a', 'b'): 0.6})"
                )
            return cls.declared(inputs.inputs, sizes).with_copula(inputs.copula)
        entries, named = named_entries(inputs), isinstance(inputs, Mapping)
        whole_number("the number of inputs", len(entries), most=MAX_INPUTS)
        made: dict[int, Basis] = {}  # by identity, so that `[distribution] * 1000` builds one basis
        for name, entry in entries.items():
            if not isinstance(name, str) or not name:
                raise TypeError(f"input names must be text, not {name!r}")
            try:
                if id(entry) not in made:
                    made[id(entry)] = as_basis(entry, sizes)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"input {name!r}: {error}") from error
        if all(isinstance(basis, Fixed) for basis in made.values()):
            raise ValueError("every input is fixed; give at least one a distribution or a basis")
        return cls(tuple(entries), Product([made[id(entry)] for entry in entries.values()]), named)

    @classmethod
    def of_runs(cls, inputs: Any, sizes: tuple[int, int], points: Any) -> "Inputs":
        """As `declared`, but correlations that are left open are estimated from the points."""
        if not isinstance(inputs, Correlated) or inputs.correlation is not None:
            return cls.declared(inputs, sizes)
        own = cls.declared(inputs.inputs, sizes)
        ordered = [j for j, basis in enumerate(own.bases) if not isinstance(basis, Fixed | Choice)]
        return own.with_copula(estimated(own.as_points(points), ordered))

    def with_copula(self, copula: Copula | None) -> "Inputs":
        return replace(self, bases=Product(self.bases, copula))

    @property
    def correlation(self) -> dict[tuple[str, str], float]:
        """The correlations that are not 0, by pair of names."""
        pairs = self.bases.copula.pairs if self.bases.copula else {}
        return {(self.names[i], self.names[k]): value for (i, k), value in pairs.items()}

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Inputs":
        systems = [restore(system) for system in description["systems"]]
        for k in description.get("default_sizes", ()):
            as_default(systems[k])
        copula = Copula.restore(description.get("correlation", []))
        bases = Product([systems[k] for k in description["system_of"]], copula)
        return cls(tuple(description["names"]), bases, description["named"])

    def describe(self) -> dict[str, Any]:
        """Plain data for a store. Inputs that share a basis share its description, under "systems"."""
        distinct = {id(basis): basis for basis in self.bases}
        place = {key: k for k, key in enumerate(distinct)}
        return {
            "names": list(self.names),
            "named": self.named,
            "systems": [describe(basis) for basis in distinct.values()],
            "system_of": [place[id(basis)] for basis in self.bases],
            "default_sizes": [k for k, basis in enumerate(distinct.values()) if is_default(basis)],
        } | ({"correlation": self.bases.copula.describe()} if self.bases.copula else {})

    def difference(self, stored: dict[str, Any]) -> str | None:
        """How these inputs differ from described ones, in words; None if they do not."""
        if list(self.names) != stored["names"]:
            return f"its inputs are {listing(stored['names'])}, not {listing(self.names)}"
        own = self.describe()
        for j, (k, other) in enumerate(zip(own["system_of"], stored["system_of"], strict=True)):
            if not agree(own["systems"][k], stored["systems"][other]):
                return (
                    f"its input {self.names[j]!r} is {restore(stored['systems'][other])}, not {self.bases[j]}"
                )
        ours, theirs = ({(i, k): r for i, k, r in one.get("correlation", [])} for one in (own, stored))
        for i, k in sorted(ours.keys() | theirs.keys()):
            if abs((old := theirs.get((i, k), 0)) - (new := ours.get((i, k), 0))) > 1e-12:
                return f"its correlation of {self.names[i]!r} and {self.names[k]!r} is {old}, not {new}"
        return None

    def __len__(self) -> int:
        return len(self.names)

    def position(self, which: str | int) -> int:
        """The column of an input, given by name or by column."""
        if isinstance(which, Integral):
            return whole_number("an input's position", which, 0, len(self) - 1)
        if which not in self.names:
            raise ValueError(f"there is no input {which!r}; {suggestion(str(which), self.names)}")
        return self.names.index(which)

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The values of the fixed inputs, by name."""
        pairs = zip(self.names, self.bases, strict=True)
        return {name: basis.value for name, basis in pairs if isinstance(basis, Fixed)}

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the inputs that are not fixed."""
        return tuple(name for name in self.names if name not in self.fixed)

    @cached_property
    def choices(self) -> dict[int, Choice]:
        """The categorical inputs, by column."""
        return {j: basis for j, basis in enumerate(self.bases) if isinstance(basis, Choice)}

    @property
    def named_choices(self) -> dict[str, Choice]:
        return {self.names[j]: choice for j, choice in self.choices.items()}

    @property
    def differentiable(self) -> tuple[str, ...]:
        """The names of the inputs that a gradient covers: all but fixed ones and choices."""
        pairs = zip(self.names, self.bases, strict=True)
        return tuple(name for name, basis in pairs if not isinstance(basis, Fixed | Choice))

    def labelled(self, point: Array | Sequence[float]) -> list[Label]:
        """One point as users know it, with a choice's value in place of its coordinate."""
        row = np.asarray(point).tolist()
        for j, choice in self.choices.items():
            row[j] = choice.label(row[j])
        return row

    def as_points(self, points: Any) -> Array:
        """`(runs, inputs)` from an array, or from a data frame or dict whose columns are matched by name."""
        labels = list(points) if isinstance(points, Mapping) else list(getattr(points, "columns", []))
        if any(isinstance(label, str) for label in labels) and (self.named or set(self.names) <= set(labels)):
            points = self._by_name(points, labels)
        is_plain = isinstance(points, np.ndarray) and points.dtype.kind in "biufc"
        array = np.asarray(points, object) if self.choices and not is_plain else _real(points)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(self) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(self):
            raise ValueError(
                f"points have shape {np.shape(points)}, but need one column for each of the "
                f"{len(self)} inputs ({listing(self.names)}), fixed ones included"
            )
        if self.choices:
            array = array.copy()
        for j, choice in self.choices.items():
            try:
                array[:, j] = choice.encoded(array[:, j])
            except ValueError as error:
                raise ValueError(f"input {self.names[j]!r}: {error}") from None
        return _real(array)

    def _by_name(self, table: Any, labels: list[Any]) -> Array:
        columns = []
        for name, basis in zip(self.names, self.bases, strict=True):
            if labels.count(name) > 1:
                raise ValueError(f"points have {labels.count(name)} columns called {name!r}")
            if name in labels:
                columns.append(np.asarray(table[name], object if self.choices else None))
            elif isinstance(basis, Fixed):
                columns.append(np.asarray(basis.value))
            else:
                raise ValueError(f"points have no column {name!r}; their columns are {listing(labels, 20)}")
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def outside(self, points: Array) -> Array:
        """`(runs, inputs)`: true where a value is out of range, or between those of a discrete input.

        A deviation that rounding in a file could explain is accepted.
        """
        low, high = np.array([basis.support for basis in self.bases]).T
        with np.errstate(invalid="ignore"):
            slack = _ROUNDING * np.where(low == high, np.abs(low), np.nan_to_num(high - low, posinf=0))
            outside = (points < low - slack) | (points > high + slack)
            for j, basis in enumerate(self.bases):
                if basis.is_discrete:
                    x = points[:, j]
                    outside[:, j] |= abs(x - basis.nearest(x)) > _ROUNDING * abs(x).clip(max=1e3) + 1e-300
        return outside


def _real(points: Any) -> Array:
    try:
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        return np.asarray(points, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"points must be real numbers, one run a row: {error}") from error


def as_basis(entry: Any, sizes: tuple[int, int]) -> Basis:
    if isinstance(entry, Basis):
        if not type(entry).__module__.startswith("dsht."):
            _check_shape(entry)
        if describe(entry)["kind"] == "custom":
            _check_orthonormal(entry)
        return entry
    if isinstance(entry, Real):
        value = finite_number("a fixed value", entry)
        return Fixed(int(entry) if isinstance(entry, Integral) else value)
    if not is_distribution(entry):
        hint = "; for labels, use dsht.Choice([...]), and for measurements dsht.Empirical(...)"
        raise TypeError(
            f"expected a basis, a SciPy distribution of one variable or a number, not {entry!r:.200}"
            + (hint if isinstance(entry, str | list | tuple | np.ndarray) else "")
        )
    marginal = Marginal(entry)
    if marginal.name == "uniform":
        return as_default(Legendre(sizes[0], *marginal.support))
    # Measurements may have long tails, so they count as unbounded.
    is_bounded = np.isfinite(marginal.support).all() and not marginal.is_empirical
    return as_default(Polynomials.up_to(marginal, sizes[0] if is_bounded else sizes[1]))


def _check_shape(basis: Basis) -> None:
    whole_number("size", getattr(basis, "size", None), most=MAX_TABULATED_SIZE)
    shape = np.shape(basis.evaluate(basis.quantile(np.array([0.3, 0.6])), basis.indices[:1]))
    if shape != (2, 1):
        raise ValueError(f"evaluate gave shape {shape} for two points and one index; it must give (2, 1)")


def _check_orthonormal(basis: Basis) -> None:
    """Check the first eight functions. If they are not orthonormal, moments would be silently wrong."""
    from scipy.special import ndtr

    z = np.linspace(-8, 8, 20_001)
    weights = np.exp(-(z**2) / 2)
    indices = basis.indices[np.argsort(np.abs(basis.indices), kind="stable")[:8]]
    table = basis.evaluate(basis.quantile(ndtr(z)), indices)
    if indices[0] != 0 or not np.allclose(table[:, 0], 1):
        raise ValueError("the function with index 0 must be the constant 1")
    gram = table.conj().T * (weights / weights.sum()) @ table
    i, k = np.unravel_index(np.argmax(np.abs(gram - np.eye(len(gram)))), gram.shape)
    if not abs(gram[i, k] - (i == k)) < 0.01:
        raise ValueError(
            f"the basis is not orthonormal under its own quantile function: the mean of "
            f"T_{indices[i]}·T_{indices[k]} is {gram[i, k]:.3g}, not {int(i == k)}"
        )


def observed_inputs(points: Array) -> list[object]:
    """One declaration for each column of `(runs, inputs)`. Missing values are passed over."""
    return [_spanning(column[np.isfinite(column)], j) for j, column in enumerate(np.asarray(points, float).T)]


def _spanning(values: Array, column: int) -> object:
    from scipy import stats

    levels = np.unique(values)
    if not len(levels):
        raise ValueError(f"column {column + 1} of the points holds no number, so it has no range")
    low, high = float(levels[0]), float(levels[-1])
    if high - low <= 8 * np.finfo(float).eps * max(abs(low), abs(high)):
        return Fixed(low)
    if len(levels) < FEW_LEVELS:  # on k levels, degrees from k on cannot be told from lower ones
        return Legendre(len(levels), low, high)
    return stats.uniform(low, high - low)

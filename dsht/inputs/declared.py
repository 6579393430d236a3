"""A model's inputs: their names and bases, from what the user declared."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from dsht.inputs.correlated import Correlated, estimated, linked_measurements, named_entries
from dsht.inputs.random_field import RandomField

MAX_INPUTS = 10_000
_ROUNDING = 1e-6  # relative error of a value that went through a file or single precision, by judgement
FEW_LEVELS = 20  # a column with fewer distinct values gets a smaller basis; by judgement


@dataclass(frozen=True, eq=False)
class Inputs:
    """Names and bases in declared order. `named` is false if dsht supplied the names x1, x2, …

    A random field k has a *coordinate* for each mode, k[0], k[1], …, and is one *whole* input in the indices.
    """

    names: tuple[str, ...]
    bases: Product
    named: bool = True
    fields: dict[str, RandomField] = field(default_factory=dict)
    # The correlations, row by row, of measured inputs.
    linked: dict[tuple[str, str], float] = field(default_factory=dict)

    @classmethod
    def declared(
        cls, inputs: Any, sizes: tuple[int, int], stored: Mapping[str, RandomField] | None = None
    ) -> "Inputs":
        """From a list or dict of bases, distributions, numbers and random fields.

        A distribution gets `sizes[0]` polynomials if it is bounded, and otherwise `sizes[1]`.
        A random field keeps the modes of a `stored` one that is the same.
        """
        if isinstance(inputs, Inputs):
            return inputs
        if isinstance(inputs, Correlated):
            if inputs.correlation is None:
                raise ValueError(
                    "only `fit` can estimate correlations, from runs that exist; give the numbers, as in "
                    "Correlated(inputs, {('a', 'b'): 0.6})"
                )
            plain = cls.declared(inputs.inputs, sizes, stored)
            return plain.with_copula(plain.by_coordinates(inputs.copula))
        entries, named = named_entries(inputs), isinstance(inputs, Mapping)
        whole_number("the number of inputs", len(entries), most=MAX_INPUTS)
        made: dict[int, Basis] = {}  # by identity, so that `[distribution] * 1000` builds one basis
        fields, names, bases = {}, list[str](), list[Basis]()
        for name, entry in entries.items():
            if not isinstance(name, str) or not name:
                raise TypeError(f"input names must be text, not {name!r}")
            try:
                own = [name]
                if isinstance(entry, RandomField):
                    fields[name] = entry.like((stored or {}).get(name))
                    own = coordinate_names(name, fields[name].modes)
                if id(entry) not in made:
                    made[id(entry)] = as_basis(_standard_normal() if name in fields else entry, sizes)
                names += own
                bases += [made[id(entry)]] * len(own)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"input {name!r}: {error}") from error
        if all(isinstance(basis, Fixed) for basis in made.values()):
            raise ValueError("every input is fixed; give at least one a distribution or a basis")
        whole_number("the number of inputs and modes", len(names), most=MAX_INPUTS)
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise ValueError(f"{name!r} is the name of both an input and a random field's mode")
        return cls(tuple(names), Product(bases), named, fields, linked_measurements(entries))

    @classmethod
    def of_runs(cls, inputs: Any, sizes: tuple[int, int], points: Any) -> "Inputs":
        """As `declared`, but correlations that are left open are estimated from the points."""
        if not isinstance(inputs, Correlated) or inputs.correlation is not None:
            return cls.declared(inputs, sizes)
        own = cls.declared(inputs.inputs, sizes)
        ordered = [j for j, basis in enumerate(own.bases) if not isinstance(basis, Fixed | Choice)]
        ordered = [j for j in ordered if own.names[j] in own.whole_names]
        return own.with_copula(estimated(own.as_points(points), ordered))

    @cached_property
    def wholes(self) -> dict[str, slice]:
        """The coordinates of each whole input."""
        firsts, found, j = {f"{name}[0]": name for name in self.fields}, {}, 0
        while j < len(self):
            name = firsts.get(self.names[j], self.names[j])
            found[name] = slice(j, j := j + (self.fields[name].modes if name in self.fields else 1))
        return found

    @cached_property
    def whole_names(self) -> tuple[str, ...]:
        return tuple(self.wholes)

    @property
    def owners(self) -> Array | None:
        """For each coordinate, the number of its whole input. None without a random field."""
        counts = [part.stop - part.start for part in self.wholes.values()]
        return np.repeat(np.arange(len(counts)), counts) if self.fields else None

    def by_coordinates(self, copula: Copula | None) -> Copula | None:
        """From a copula that counts whole inputs."""
        firsts = np.array([part.start for part in self.wholes.values()])
        return copula and Copula(firsts[copula.columns], copula.matrix)

    def with_copula(self, copula: Copula | None) -> "Inputs":
        return replace(self, bases=Product(self.bases, copula))

    @property
    def correlation(self) -> dict[tuple[str, str], float]:
        """The correlations that are not 0, by pair of names."""
        pairs = self.bases.copula.pairs if self.bases.copula else {}
        return {(self.names[i], self.names[k]): value for (i, k), value in pairs.items()}

    @property
    def warnings(self) -> list[str]:
        lines = [f"{a}.{b} = {r:.2f}" for (a, b), r in self.linked.items() if (a, b) not in self.correlation]
        return [
            "some measured inputs are correlated row by row, but are drawn independently. If their rows "
            f"belong together, declare that under [correlation], or with Correlated: {listing(lines, 10)}"
        ] * bool(lines)

    @classmethod
    def restore(cls, description: dict[str, Any], fields: dict[str, RandomField] | None = None) -> "Inputs":
        systems = [restore(system) for system in description["systems"]]
        for k in description.get("default_sizes", ()):
            as_default(systems[k])
        copula = Copula.restore(description.get("correlation", []))
        bases = Product([systems[k] for k in description["system_of"]], copula)
        return cls(tuple(description["names"]), bases, description["named"], fields or {})

    def describe(self) -> dict[str, Any]:
        """Plain data for a store. Inputs that share a basis share its description, under "systems"."""
        distinct = {id(basis): basis for basis in self.bases}
        place = {key: k for k, key in enumerate(distinct)}
        fields = {name: [one.settings, one.digest] for name, one in self.fields.items()}
        optional = {"correlation": self.bases.copula and self.bases.copula.describe(), "fields": fields}
        return {
            "names": list(self.names),
            "named": self.named,
            "systems": [describe(basis) for basis in distinct.values()],
            "system_of": [place[id(basis)] for basis in self.bases],
            "default_sizes": [k for k, basis in enumerate(distinct.values()) if is_default(basis)],
        } | {key: value for key, value in optional.items() if value}

    def difference(self, stored: dict[str, Any]) -> str | None:
        """How these inputs differ from described ones, in words; None if they do not."""
        fields = stored.get("fields", {})
        for name in sorted(fields.keys() & self.fields.keys()):
            for key, value in self.fields[name].settings.items():
                if (was := fields[name][0][key]) != value:
                    change = (
                        "lies on another mesh" if key == "mesh" else f"has {key} = {was!r}, not {value!r}"
                    )
                    return f"its random field {name!r} {change}"
            if fields[name][1] != self.fields[name].digest:
                return f"its random field {name!r} has other modes; make the campaign again to take them over"
        if list(self.names) != stored["names"] or fields.keys() != self.fields.keys():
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
        return _position(which, self.names)

    def whole_position(self, which: str | int) -> int:
        return _position(which, self.whole_names)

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
        has_names = self.named or set(self.names) <= set(labels) or set(self.whole_names) <= set(labels)
        if any(isinstance(label, str) for label in labels) and has_names:
            points = self._by_name(points, labels)
        is_plain = isinstance(points, np.ndarray) and points.dtype.kind in "biufc"
        array = np.asarray(points, object) if self.choices and not is_plain else _real(points)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(self) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(self):
            raise ValueError(
                f"points have shape {np.shape(points)}, but need one column for each of the "
                f"{len(self)} inputs ({listing(self.names)}), fixed ones included"
                + ("; or give a dict, with a random field's values under its name" if self.fields else "")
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
        columns, modes, counts = [], self.field_columns(table, set(labels)), Counter(labels)
        for name, basis in zip(self.names, self.bases, strict=True):
            if counts[name] > 1:
                raise ValueError(f"points have {counts[name]} columns called {name!r}")
            if name in modes:
                columns.append(modes[name])
            elif counts[name]:
                columns.append(np.asarray(table[name], object if self.choices else None))
            elif isinstance(basis, Fixed):
                columns.append(np.asarray(basis.value))
            else:
                raise ValueError(f"points have no column {name!r}; their columns are {listing(labels, 20)}")
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def field_columns(self, table: Any, labels: set[Any]) -> dict[str, Array]:
        """The coordinates of the random fields that are given as a whole, or by a column for each value."""
        found: dict[str, Array] = {}
        for name, one in self.fields.items():
            if name in labels:
                given = _real(table[name].tolist() if hasattr(table[name], "iloc") else table[name])
            elif f"{name}[{one.modes}]" in labels:
                given = _real(
                    [table[label] for label in coordinate_names(name, one.size) if label in labels]
                ).T
            else:
                continue
            if not 1 <= given.ndim <= 2 or given.shape[-1] not in (one.size, one.modes):
                raise ValueError(
                    f"input {name!r} has shape {given.shape}, but each point needs its {one.size:,} values, "
                    f"or the coordinates of its {one.modes:,} modes"
                )
            given = one.coordinates(given) if given.shape[-1] == one.size else given
            found |= zip(coordinate_names(name, one.modes), given.T, strict=True)
        return found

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


def coordinate_names(name: str, count: int) -> list[str]:
    return [f"{name}[{k}]" for k in range(count)]


def _position(which: str | int, names: tuple[str, ...]) -> int:
    if isinstance(which, Integral):
        return whole_number("an input's position", which, 0, len(names) - 1)
    if which not in names:
        raise ValueError(f"there is no input {which!r}; {suggestion(str(which), names)}")
    return names.index(which)


def _standard_normal() -> Any:
    from scipy import stats

    return stats.norm()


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

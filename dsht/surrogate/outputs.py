"""A model's outputs, flattened side by side into the columns of one table."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.errors import suggestion
from dsht.mesh import Geometry, LabelledGrid, Mesh, OnMesh
from dsht.mesh.mesh import fields_of, is_meshio

SHORTEST_FIELD = 9  # by judgement: a shorter array is more likely a few figures, each in units of its own
IN_MASK = 1.0  # what masked entries are fitted as: a constant, which also has a logarithm


@dataclass(frozen=True)
class Axis:
    """Where the entries of a 1-D output lie, such as the times of a curve."""

    name: str
    values: tuple[float, ...]


class Derivative(NamedTuple):
    """Of an output by an input. It stands for a name in a dict of outputs."""

    output: str
    input: str

    def __str__(self) -> str:
        return f"d{self.output}/d{self.input}"


@dataclass(frozen=True)
class Output:
    """A number, or an array whose entries take one column each, in C order."""

    name: str
    shape: tuple[int, ...] = ()
    axis: Axis | None = field(default=None, compare=False)  # tables give none, so it tells no outputs apart
    # Not compared, so that columns which were stored before gradients were turned on become gradients.
    derivative: Derivative | None = field(default=None, compare=False)
    mesh_id: str = ""  # the digest of its mesh or grid. Values on another mesh are another output.
    on: str = "nodes"  # or "cells"
    mesh: Geometry | None = field(default=None, compare=False)  # if it is at hand
    masked: Array | None = field(default=None, compare=False)  # (width,): the entries that no run has
    entries: Array | None = field(default=None, compare=False)  # of a longer field, for which these stand

    def __post_init__(self) -> None:
        if self.axis is not None and self.shape != (len(self.axis.values),):
            raise ValueError(
                f"output {self.name!r} has shape {self.shape}, but an axis of {len(self.axis.values):,} "
                "values; an axis has one value for each entry of a 1-D output"
            )

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape))
        return f"{self.name} ({f'{size} values' if size else 'a number'})"

    @property
    def is_field(self) -> bool:
        return self.width >= (2 if self.axis or self.mesh_id else SHORTEST_FIELD)

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """One for each column: `p`; or `v[0]`, `v[1]`, …; or `u[0,0]`, `u[0,1]`, …"""
        return [self._label(index) for index in np.ndindex(self.shape)]

    def _label(self, index: tuple[Any, ...]) -> str:
        return f"{self.name}[{','.join(map(str, index))}]" if index else self.name

    def label(self, k: int) -> str:
        return self._label(np.unravel_index(k, self.shape))

    def entry(self, k: int) -> "Output":
        """Column `k` as a number of its own, named for people: `u[0,1]`, or `v at t = 0.5`."""
        if self.axis is not None:
            return Output(f"{self.name} at {self.axis.name} = {self.axis.values[k]:.6g}")
        return Output(self.label(k))


@dataclass(frozen=True)
class Outputs:
    """All of a model's outputs. An unnamed output is called y."""

    members: tuple[Output, ...] = (Output("y"),)

    @classmethod
    def gather(cls, returned: Any, runs: int | None = None) -> tuple["Outputs", Array]:
        """The layout and table `(runs, width)` of what a model returned: for one run, if `runs` is None."""
        if runs is None and isinstance(returned, float):
            return _NUMBER, np.array([[returned]])
        named = by_name(returned, runs)
        if not named or not all(isinstance(name, str | Derivative) and name for name in named):
            raise ValueError(f"outputs by name need at least one name, and text as names, not {list(named)}")
        members, tables = [], []
        for name, part in named.items():
            array, mark = _numbers(str(name), part, runs), name if isinstance(name, Derivative) else None
            axis = _axis_of(part, runs) if array.ndim == 2 and not mark else None
            mesh, on = (part.mesh, part.on) if isinstance(part, OnMesh) else (_grid_of(part, runs), "nodes")
            if isinstance(mesh, Mesh) and array.shape[1:2] != (mesh.count(on),):
                raise ValueError(
                    f"output {str(name)!r} has shape {array.shape[1:]}, but its mesh has "
                    f"{mesh.count(on):,} {on}"
                )
            members.append(
                Output(str(name), array.shape[1:], axis, mark, mesh.digest if mesh else "", on, mesh)
            )
            tables.append(array.reshape(len(array), members[-1].width))
        return cls(tuple(members)), np.concatenate(tables, axis=1)

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Outputs":
        """From what `describe` gave, or from the names and lengths that version 0.1.0 stored."""
        names = description["names"]
        shapes = description.get("shapes") or [() if n is None else (n,) for n in description["lengths"]]
        axes = {
            name: Axis(axis["name"], tuple(axis["values"]))
            for name, axis in description.get("axes", {}).items()
        }
        marks = {str(key): key for key in map(Derivative._make, description.get("derivatives", ()))}
        meshes = description.get("meshes", {})
        return cls(
            tuple(
                Output(name, tuple(shape), axes.get(name), marks.get(name), *meshes.get(name, ()))
                for name, shape in zip(names, shapes, strict=True)
            )
        )

    def describe(self) -> dict[str, Any]:
        """As JSON."""
        axes = {
            one.name: {"name": one.axis.name, "values": list(one.axis.values)} for one in self if one.axis
        }
        fields = {"names": list(self.names), "shapes": [list(one.shape) for one in self], "axes": axes}
        marks = [list(one.derivative) for one in self if one.derivative]
        meshes = {one.name: [one.mesh_id, one.on] for one in self if one.mesh_id}
        return fields | {key: value for key, value in (("derivatives", marks), ("meshes", meshes)) if value}

    def with_meshes(self, find: Callable[[str], Geometry | None]) -> "Outputs":
        """With what `find` gives for each mesh's digest."""
        if not any(one.mesh_id for one in self):
            return self
        return Outputs(tuple(replace(one, mesh=find(one.mesh_id)) if one.mesh_id else one for one in self))

    @cached_property
    def masked(self) -> Array:
        """For each column, whether no run has it."""
        return np.concatenate(
            [np.zeros(one.width, bool) if one.masked is None else one.masked for one in self]
        )

    def with_mask(self, masked: Array) -> "Outputs":
        parts = ((one, masked[self.columns(one.name)]) for one in self)
        return Outputs(tuple(replace(one, masked=own) if own.any() else one for one, own in parts))

    def blanked(self, values: Array) -> Array:
        """`(..., columns)`, with NaN in the masked ones."""
        has_mask = values.dtype.kind in "fc" and any(one.masked is not None for one in self)
        return np.where(self.masked, np.nan, values) if has_mask else values

    def __iter__(self) -> Iterator[Output]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __str__(self) -> str:
        return ", ".join(map(str, self))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self)

    @property
    def widths(self) -> list[int]:
        return [output.width for output in self]

    @cached_property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def are_values(self) -> Array:
        """For each output, whether it is no derivative."""
        return np.array([not output.derivative for output in self], bool)

    @property
    def is_scalar(self) -> bool:
        return len(self) == 1 and not self.members[0].shape

    @property
    def labels(self) -> list[str]:
        return [label for output in self for label in output.labels]

    def label(self, column: int) -> str:
        output, columns = self._find(self.names_in(slice(column, column + 1))[0])
        return output.label(column - columns.start)

    @property
    def coordinates(self) -> dict[str, Array]:
        """By the name of each axis: its value at every column, and NaN at those of other outputs."""
        found: dict[str, Array] = {}
        for output in self:
            if axis := output.axis:
                values = found.setdefault(axis.name, np.full(self.width, np.nan))
                values[self.columns(output.name)] = axis.values
        return found

    @cached_property
    def _lookup(self) -> dict[str, tuple[Output, slice]]:
        stops = zip(self, accumulate(self.widths), strict=True)
        return {output.name: (output, slice(stop - output.width, stop)) for output, stop in stops}

    def _find(self, name: str) -> tuple[Output, slice]:
        if not isinstance(name, str) or name not in self._lookup:
            raise KeyError(f"there is no output {name!r}; {suggestion(name, self.names)}")
        return self._lookup[name]

    def columns(self, name: str) -> slice:
        return self._find(name)[1]

    def names_in(self, columns: slice) -> tuple[str, ...]:
        """Of the outputs that have any of these columns."""
        start, stop, _ = columns.indices(self.width)
        first, last = np.searchsorted(np.cumsum(self.widths), [start, stop - 1], "right")
        return self.names[first : last + 1]

    def only(self, name: str) -> "Outputs":
        return Outputs((self._find(name)[0],))

    def shaped(self, array: Array) -> Any:
        """An array whose last axis is the columns, as users see it: a single output has its own shape."""
        array = self.blanked(array)
        return array.reshape(array.shape[:-1] + self.members[0].shape)[()] if len(self) == 1 else array


_NUMBER = Outputs()


def by_name(returned: Any, runs: int | None) -> Mapping[Any, Any]:
    if is_meshio(returned):
        return fields_of(returned)
    if isinstance(returned, Mapping):  # also an xarray Dataset
        named, missing = dict[Any, Any](), np.nan if runs is None else np.full(runs, np.nan)
        for name, part in returned.items():
            found = fields_of(part) if is_meshio(part) else {name: missing if part is None else part}
            named |= {name: found.popitem()[1]} if len(found) == 1 else found
        return named
    if hasattr(returned, "columns") and not hasattr(returned, "dims"):  # a data frame
        return {str(name): returned[name] for name in returned.columns}
    if runs is not None and isinstance(getattr(returned, "name", None), str):  # one of its columns
        return {returned.name: returned}
    if runs is None and hasattr(returned, "iloc") and len(returned) and isinstance(returned.index[0], str):
        return by_name(returned.to_dict(), runs)  # one of its rows
    return {"y": returned}


def _numbers(name: str, part: Any, runs: int | None) -> Array:
    """One output, with the runs on the first axis."""
    try:
        array = np.ma.filled(part.astype(np.result_type(part, float)), np.nan) if np.ma.isMA(part) else part
        array = np.asarray(array)
        if part is None or array.dtype.kind not in "biufcO":
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"output {name!r} must be numbers, not {repr(part)[:80]}") from None
    table = array[None] if runs is None else array
    if table.shape[:1] != (1 if runs is None else runs,) or 0 in table.shape[1:]:
        wanted = "at least one number" if runs is None else f"({runs},) or ({runs}, ...), one run a row"
        raise ValueError(f"output {name!r} has shape {array.shape}; it must be {wanted}")
    return table


def _grid_of(part: Any, runs: int | None) -> LabelledGrid | None:
    """Of an xarray DataArray of several dimensions. Those without numbers are counted."""
    names = getattr(part, "dims", ())[0 if runs is None else 1 :] if hasattr(part, "coords") else ()
    if len(names) < 2:
        return None
    axes = {str(name): np.asarray(part[name]) for name in names}
    return LabelledGrid({name: LabelledGrid.numbers(values) for name, values in axes.items()})


def _axis_of(part: Any, runs: int | None) -> Axis | None:
    """The numeric coordinate of a 1-D output: a solver's curve, an xarray DataArray or a pandas Series."""
    if isinstance(axis := getattr(part, "axis", None), Axis):
        return axis
    if hasattr(part, "coords"):
        along = [name for name, coordinate in part.coords.items() if coordinate.dims == part.dims[-1:]]
        along.sort(key=lambda name: name != part.dims[-1])  # the dimension's own coordinate comes first
        candidates = [(name, np.asarray(part.coords[name])) for name in along]
    elif runs is None and hasattr(part, "iloc"):
        index = np.asarray(part.index)
        candidates = [] if np.array_equal(index, np.arange(len(index))) else [(part.index.name, index)]
    else:
        return None
    for name, values in candidates:
        if values.dtype.kind in "iuf" and np.isfinite(values).all():
            return Axis("axis" if name is None else str(name), tuple(values.astype(float).tolist()))
    return None

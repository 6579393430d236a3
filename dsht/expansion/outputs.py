"""A model's outputs, laid side by side as the columns of one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import suggestion


@dataclass(frozen=True)
class Outputs:
    """Names, each with a length; a single number has the length None. An unnamed output is called y."""

    names: tuple[str, ...] = ("y",)
    lengths: tuple[int | None, ...] = (None,)

    @classmethod
    def gather(cls, returned: Any, runs: int | None = None) -> tuple["Outputs", Array]:
        """The layout and table `(runs, width)` of what a model returned: for one run, if `runs` is None."""
        if hasattr(returned, "columns"):  # a data frame
            returned = {str(name): returned[name] for name in returned.columns}
        elif runs is not None and isinstance(getattr(returned, "name", None), str):  # one of its columns
            returned = {returned.name: returned}
        elif runs is None and hasattr(returned, "iloc") and isinstance(returned.index[0], str):  # or a row
            returned = returned.to_dict()
        parts = dict(returned) if isinstance(returned, Mapping) else {"y": returned}
        if not parts or not all(isinstance(name, str) and name for name in parts):
            raise ValueError(f"outputs by name need at least one name, and text as names, not {list(parts)}")
        arrays = [_numbers(name, part, runs) for name, part in parts.items()]
        lengths = tuple(array.shape[1] if array.ndim == 2 else None for array in arrays)
        return cls(tuple(parts), lengths), np.column_stack(arrays)

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Outputs":
        return cls(tuple(description["names"]), tuple(description["lengths"]))

    def describe(self) -> dict[str, Any]:
        return {"names": list(self.names), "lengths": list(self.lengths)}

    def __str__(self) -> str:
        pairs = zip(self.names, self.lengths, strict=True)
        return ", ".join(f"{name} ({'a number' if n is None else f'{n} values'})" for name, n in pairs)

    @property
    def widths(self) -> list[int]:
        return [length or 1 for length in self.lengths]

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def is_scalar(self) -> bool:
        return self.lengths == (None,)

    @property
    def labels(self) -> list[str]:
        """One for each column: `p`, `v[0]`, `v[1]`, …"""
        pairs = zip(self.names, self.lengths, strict=True)
        return [name if n is None else f"{name}[{i}]" for name, n in pairs for i in range(n or 1)]

    def columns(self, name: str) -> slice:
        if name not in self.names:
            raise KeyError(f"there is no output {name!r}; {suggestion(name, self.names)}")
        k = self.names.index(name)
        start = sum(length or 1 for length in self.lengths[:k])
        return slice(start, start + (self.lengths[k] or 1))

    def only(self, name: str) -> "Outputs":
        return Outputs((name,), (self.lengths[self.names.index(name)],))

    def matches(self, other: "Outputs") -> bool:
        """Whether both hold the same outputs, in any order."""
        return set(zip(self.names, self.lengths, strict=True)) == set(
            zip(other.names, other.lengths, strict=True)
        )

    def arrange(self, table: Array, layout: "Outputs") -> Array:
        """A table in a matching `layout`, with its columns put in this one's order."""
        return table if layout == self else np.hstack([table[:, layout.columns(name)] for name in self.names])

    def shaped(self, array: Array) -> Any:
        """An array whose last axis is the columns, as users see it: a single number has no such axis."""
        return array[..., 0][()] if self.is_scalar else array


def _numbers(name: str, part: Any, runs: int | None) -> Array:
    """One output as `(runs,)` or `(runs, length)`."""
    try:
        array = np.ma.filled(part.astype(np.result_type(part, float)), np.nan) if np.ma.isMA(part) else part
        array = np.asarray(array)
        if part is None or array.dtype.kind not in "biufcO":
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError):
        raise ValueError(f"output {name!r} must be numbers, not {repr(part)[:80]}") from None
    shape = array.shape
    if runs is None:
        array = array[None]
    if array.ndim not in (1, 2) or len(array) != (1 if runs is None else runs) or 0 in array.shape[1:]:
        wanted = (
            "a number or a 1-D array" if runs is None else f"({runs},) or ({runs}, outputs), one run a row"
        )
        raise ValueError(f"output {name!r} has shape {shape}; it must be {wanted}")
    return array

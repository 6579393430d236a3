"""Inputs as a joint sample: a posterior, or draws from elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import listing, suggestion
from dsht.inputs.declared import Inputs, coordinate_names

FEWEST_POINTS = 20_000  # into which a sample of some inputs is repeated, beside draws of the others


class Joint:
    """Equally likely draws of some inputs, one a row, from a dict of columns or a data frame.

    `under` takes it. A random field has a column for each mode, or one of shape `(count, values)`.
    """

    def __init__(self, table: Any) -> None:
        if not isinstance(table, Mapping) and not hasattr(table, "columns"):
            raise TypeError(f"a Joint takes a dict of columns or a data frame, not {type(table).__name__}")
        self._columns: dict[str, Array] = {}
        for name in table:
            if not isinstance(name, str):
                raise TypeError(f"a Joint's columns bear the names of inputs, not {name!r}")
            column = np.array(table[name].tolist() if hasattr(table[name], "iloc") else table[name])
            if not 1 <= column.ndim <= 2 or column.dtype.kind not in "biufUT":
                raise ValueError(f"the column {name!r} must hold one real number or label for each draw")
            if column.dtype.kind == "f" and not np.isfinite(column).all():
                raise ValueError(f"the column {name!r} has missing or infinite values; leave those rows out")
            names = [name] if column.ndim == 1 else coordinate_names(name, column.shape[1])
            self._columns |= zip(names, np.atleast_2d(column.T), strict=True)
        if len(counts := set(map(len, self._columns.values()))) != 1 or min(counts) < 2:
            raise ValueError(f"a Joint needs columns of one length, at least 2, not of {sorted(counts)}")

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __getitem__(self, name: str) -> Array:
        """One input's draws."""
        if name not in self._columns:
            raise KeyError(f"there is no input {name!r}; {suggestion(name, self.names)}")
        return self._columns[name].copy()

    def __repr__(self) -> str:
        return f"Joint({len(self):,} draws of {listing(self.names)})"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._columns)

    @property
    def draws(self) -> Array:
        """`(count, inputs)`. It holds objects if some input has labels."""
        has_labels = any(column.dtype.kind in "UT" for column in self._columns.values())
        return np.column_stack(
            [column.astype(object if has_labels else float) for column in self._columns.values()]
        )

    @property
    def mean(self) -> Array:
        """`(inputs,)`, with NaN for labels."""
        return np.array([np.nan if x.dtype.kind in "UT" else x.mean() for x in self._columns.values()])

    @property
    def std(self) -> Array:
        return np.array([np.nan if x.dtype.kind in "UT" else x.std() for x in self._columns.values()])


def joint_columns(inputs: Inputs, points: Array) -> dict[str, Array]:
    """By name, with labels in place of their coordinates."""
    columns = dict(zip(inputs.names, points.T, strict=True))
    for name, choice in inputs.named_choices.items():
        columns[name] = np.array(choice.values)[choice.positions(columns[name])]
    return columns


def joint_points(joint: Joint, inputs: Inputs) -> tuple[Array, list[int]]:
    """Points of all `inputs`, and the columns that the sample gives. The others keep their distributions."""
    known = {
        *inputs.names,
        *(name for k, one in inputs.fields.items() for name in coordinate_names(k, one.size)),
    }
    for name in (name for name in joint.names if name not in known):
        raise ValueError(f"there is no input {name!r}; {suggestion(name, inputs.names)}")
    named = [j for j, name in enumerate(inputs.names) if name in joint.names]
    for pair in (pair for pair in inputs.correlation if len(set(pair) & set(joint.names)) == 1):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} are correlated, so a joint sample needs both or neither"
        )
    times = 1 if set(inputs.varying) <= set(joint.names) else -(-FEWEST_POINTS // len(joint))
    others = joint_columns(inputs, inputs.bases.draw(np.random.default_rng(0), times * len(joint)))
    return inputs.as_points(others | {name: np.tile(joint[name], times) for name in joint.names}), named

"""Columns of derivatives, called `dlift/dx1`; or `du/dx1[0]`, `du/dx1[1]`, … for a field."""

import re
from collections.abc import Collection, Mapping, Sequence

from dsht.basis import Array
from dsht.errors import listing
from dsht.run_tables.roles import grouped_outputs, named_outputs
from dsht.tables.names import ColumnNames
from dsht.tables.table import Table
from dsht.tables.text import note

_DERIVATIVE = re.compile(r"d.+/d.+", re.IGNORECASE)


def derivative_columns(table: Table, reserved: Sequence[str]) -> list[int]:
    """The columns that are named like a derivative, except the `reserved` inputs and outputs."""
    taken = {k for output in named_outputs(table, reserved).values() for k in output.columns}
    return [k for k, label in enumerate(table.labels) if _DERIVATIVE.match(label) and k not in taken]


def read_gradients(
    table: Table, columns: Collection[int], values: Mapping[str, Array], varying: Sequence[str]
) -> dict[str, Array]:
    """The derivatives of these outputs by the `varying` inputs, by name."""
    groups = grouped_outputs(table, sorted(columns))
    stems, found, used = list(groups), dict[str, Array](), list[int]()
    header = ColumnNames(stems)
    for output in values:
        names = [f"d{output}/d{name}" for name in varying]
        own = {name: groups[stems[places[0]]] for name in names if (places := header.find(name))}
        found |= {name: group.values(table) for name, group in own.items()}
        used += [k for group in own.values() for k in group.columns]
        if own and len(own) < len(names):
            note(f"{table.source} has no column {listing(name for name in names if name not in own)}")
    if unused := sorted(set(columns) - set(used)):
        note(f"{table.source}: derivatives not used: {listing(map(table.title, unused))}")
    return found


def require_gradients(found: object, source: str, outputs: Collection[str], inputs: Sequence[str]) -> None:
    if not found:
        example = f"d{next(iter(outputs))}/d{inputs[0]}"
        raise ValueError(f"--gradients needs columns called like {example!r}, but {source} has none")

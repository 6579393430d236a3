"""Which row of a table of outputs belongs to which row of a table of inputs."""

from collections.abc import Mapping

import numpy as np

from dsht.basis import Array
from dsht.tables.table import Table
from dsht.tables.text import note

# Relative to a column's largest value, by judgement: the two files may be printed with different digits.
_POINT_TOLERANCE = 1e-3


def matching_rows(first: Table, second: Table, inputs: Mapping[str, int]) -> Array:
    """For each row of `first`, its row of `second`, or -1. `inputs` are columns of `first`."""
    here, there = _identifying(first), _identifying(second)
    for column in here:
        if (other := second.find(first.labels[column])) in there:
            rows = _by_identifier(first, column, second, other)
            break
    else:
        if here and there:
            _require_same_order(first, here[0], second, there[0])
        rows = _by_position(first, second)
    _require_same_points(first, second, inputs, rows)
    return rows


def _identifying(table: Table) -> list[int]:
    """The columns that identify runs, named ones first. A table without a header has none."""
    columns = filter(table.is_identifier, range(len(table.labels)) if any(table.labels) else ())
    return sorted(columns, key=lambda column: not table.labels[column])


def _require_same_order(first: Table, column: int, second: Table, other: int) -> None:
    here, there = first.identifiers(column), second.identifiers(other)
    if here != there and sorted(here) == sorted(there):
        raise ValueError(
            f"column {first.title(column)} of {first.source} and column {second.title(other)} of "
            f"{second.source} list the same runs in different orders; give both one name to pair rows by it"
        )


def _require_same_points(first: Table, second: Table, inputs: Mapping[str, int], rows: Array) -> None:
    for name, column in inputs.items():
        if (other := second.shared_column(name)) is None:
            continue
        here, there = first.numbers([column])[:, 0], second.numbers([other])[rows, 0]
        size = np.abs(here[np.isfinite(here)]).max()
        for row in np.flatnonzero((rows >= 0) & (np.abs(here - there) > _POINT_TOLERANCE * size))[:1]:
            raise ValueError(
                f"{second.place(rows[row], other)} has {there[row]:.10g}, but its partner, row "
                f"{first.rows[row]} of {first.source}, has {here[row]:.10g}; put both in the same order"
            )


def _by_position(first: Table, second: Table) -> Array:
    if len(first) == len(second):
        return np.arange(len(first))
    here, there = first.rows - first.top, second.rows - second.top
    if here[-1] == there[-1] == len(first):  # a blank line stands for a run without a value
        rows = np.full(len(first), -1)
        rows[there - 1] = np.arange(len(second))
        return rows
    raise ValueError(
        f"{first.source} has {len(first):,} runs but {second.source} has {len(second):,}; "
        "write nan for a run without a value, or give both files a column called run"
    )


def _by_identifier(first: Table, column: int, second: Table, other: int) -> Array:
    here, there = first.identifiers(column), second.identifiers(other)
    if here == there:
        return np.arange(len(first))
    row_of = {identifier: row for row, identifier in enumerate(there)}
    known = set(here)
    if len(row_of) < len(there) or len(known) < len(here):
        raise ValueError(
            f"column {first.title(column)} differs between {first.source} and {second.source}, and has "
            "repeated values, so their rows cannot be paired; put inputs and outputs in one file"
        )
    for row, identifier in enumerate(there):
        if identifier not in known:
            raise ValueError(f"{second.place(row, other)}: {first.source} has no run {identifier}")
    note(f"the rows of {first.source} and {second.source} are paired by column {first.title(column)}")
    return np.array([row_of.get(identifier, -1) for identifier in here])

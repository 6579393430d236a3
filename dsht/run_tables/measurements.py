"""One column of a table, as the sample of an input."""

from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import listing, whole_number
from dsht.run_tables.roles import spare_columns
from dsht.tables.parsing.formats import read_table
from dsht.tables.summaries import without_summaries
from dsht.tables.text import note


def read_measurements(path: Path, column: str | int | None = None, **options: Any) -> Array:
    """The numbers in a column, given by name or counted from 1. The `options` are those of `read_table`."""
    table = without_summaries(read_table(path, [column] if isinstance(column, str) else [], **options))
    if isinstance(column, str):
        if (found := table.find(column)) is None:
            raise table.lacks([column])
    elif column is not None:
        found = whole_number(f"the column of {path}", column, most=len(table.labels)) - 1
    elif len(spare := [0] if len(table.labels) == 1 else spare_columns(table, ())) == 1:
        found = spare[0]
    else:
        titles = listing(map(table.title, range(len(table.labels))), 30)
        raise ValueError(f"{path} has the columns {titles}; choose one with column = ...")
    values = table.numbers([found])[:, 0]
    if np.iscomplexobj(values):
        raise ValueError(f"{path}: column {table.title(found)} holds complex numbers")
    if (missing := ~np.isfinite(values)).all():
        raise ValueError(f"{path}: column {table.title(found)} holds no number")
    if missing.any():
        note(f"{path}: no finite value for {table.title(found)} in {table.where(missing)}, which is left out")
    return np.where(missing, np.nan, values)

"""Columns of a solver's table, by the names in its header."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from dsht.models.readers.cells import position
from dsht.tables.numbers import parse_number

if TYPE_CHECKING:
    from dsht.tables.table import Table


def with_column(text: str, name: str, known: dict[int, "Table"]) -> "Table":
    """Whatever stands above the first line with the column's name is passed over, however long it is.

    `known` keeps the tables that this text has given, by where their header starts; -1 if it was not found.
    """

    def header_before(end: int) -> re.Match[str] | None:
        return re.search(rf'(?im)^(?:(?!#).*[,;\t])? *"?{re.escape(name)}"? *(?:[,;\t].*)?$', text[:end])

    for start, table in known.items():
        with suppress(ValueError):  # several columns are like the name
            is_named = (column := table.find(name)) is not None and table.labels[column] == name
            if is_named and (start == 0 or (start > 0 and not header_before(start))):
                return table
    start = header.start() if (header := header_before(len(text))) else -1
    if start not in known or known[start].find(name) is None:
        known[start] = parse("\n" * text.count("\n", 0, max(start, 0)) + text[max(start, 0) :], [name])
    return known[start]


def parse(text: str, expected: Sequence[str]) -> "Table":
    """Nobody reads notes here, so a row that may have lost its values is an error."""
    from dsht.tables.parsing import delimited, tabulation  # late, as NumPy would slow the start of children

    source = "the table"
    text, separator = delimited.find_separator(source, text)
    table = tabulation.tabulate(source, delimited.split(source, text, separator), expected, separator)
    for reason in tabulation.SUMMARY, tabulation.UNITS if len(table.labels) == 1 else tabulation.TEXT_ALONE:
        if lost := table.skipped.get(reason):
            raise ValueError(f"row {lost[0]} is no row of the table ({reason})")
    if text.lstrip("# \n").startswith(f"%{table.labels[0]}") and table.labels[0]:  # `%error` is a name here
        table = replace(table, labels=(f"%{table.labels[0]}", *table.labels[1:]))
    if table.notes:
        raise ValueError(table.notes[0].partition(";")[0])
    return table if "," in text else replace(table, decimal=".")  # solvers print no thousands points


def column_of(table: "Table", name: str | int) -> list[float]:
    """A table allows blanks and stars for missing values. From a solver, only nan and inf will do."""
    if isinstance(name, int):
        column = position(name, len(table.labels), "column")
    elif (found := table.find(name)) is not None:
        column = found
    else:
        raise table.lacks([name])
    values: list[float] = table.numbers([column])[:, 0].tolist()
    for row in (row for row, value in enumerate(values) if math.isnan(value)):
        try:
            values[row] = parse_number(table.cells[row, column])
        except ValueError as error:
            raise ValueError(f"{table.place(row, column)}: {error}") from None
    return values

"""Columns of a solver's table, by the names in its header."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from dsht.errors import warn
from dsht.models.readers.cells import position
from dsht.tables.numbers import is_literal, is_remark, parse_number

if TYPE_CHECKING:
    from dsht.tables.table import Table

_CELL = re.compile(r'[^\s,;"#]+')
_NUMBER_START = re.compile(r'(?<![^\s,;"#])(?=[-+]?\.?\d)')
_MARK = "\u01c2"  # a letter that no solver prints


def with_column(text: str, name: str, known: dict[int, "Table"]) -> "Table":
    """The table whose header is the first line with the column's name. The text above it is ignored.

    `known` keeps the tables that this text has given, by where their header starts; -1 if it was not found.
    """

    def header_start(end: int) -> int:
        cell = re.escape(name)
        found = re.search(rf'(?im)^(?:(?!#).*[,;\t])? *"?{cell}"? *(?:[,;\t].*)?$', text[:end])
        return found.start() if found else -1

    for start, table in known.items():
        with suppress(ValueError):  # several columns are like the name
            is_named = (column := table.find(name)) is not None and table.labels[column] == name
            if is_named and start >= 0 and header_start(start) < 0 and not is_literal(name):
                return table
    start = header_start(len(text))
    if start not in known or known[start].find(name) is None:
        above, below = text[: max(start, 0)], text[max(start, 0) :]
        known[start] = _parse_from_header("\n" * above.count("\n") + below, name, start >= 0)
    if name.isdecimal() and 0 < int(name) <= len(known[start].labels) and known[start].find(name) is not None:
        warn(
            f'column = "{name}" is taken for a name, so the first row that holds {name} is the header; '
            f"for the column at position {name}, write column = {name}"
        )
    return known[start]


def _parse_from_header(text: str, name: str, starts_with_header: bool) -> "Table":
    """Names such as 10 and 20 look like data, so each is marked as text while the table is parsed."""
    lines = text.split("\n")
    filled = [k for k, line in enumerate(lines) if line.strip()]
    first = next((k for k in filled if starts_with_header or not lines[k].startswith("#")), 0)
    candidates = [first]
    if first and not starts_with_header:  # the header may be the last comment, if it fits the numbers below
        comment, row = (_CELL.findall(line) for line in lines[first - 1 : first + 1])
        fits = len(comment) == len(row) and all(map(is_literal, row))
        candidates.insert(0 if fits else 1, first - 1)
    for k in candidates:
        line = re.sub(r'^# *(?=")', "", lines[k])
        if starts_with_header or name in _CELL.findall(line) or f'"{name}"' in line:
            lines[k] = _NUMBER_START.sub(_MARK, line)
            table = parse("\n".join(lines), [_NUMBER_START.sub(_MARK, name)])
            return replace(table, labels=tuple(label.replace(_MARK, "") for label in table.labels))
    return parse(text, [name])


def parse(text: str, expected: Sequence[str]) -> "Table":
    """A solver's table. Whatever would draw a note in a user's table, such as a skipped row, is an error."""
    from dsht.tables.parsing import delimited, tabulation  # late, as NumPy would slow the start of children

    source = "the table"
    text, separator = delimited.find_separator(source, text)
    table = tabulation.tabulate(source, delimited.split(source, text, separator), expected, separator)
    for reason in tabulation.SUMMARY, tabulation.UNITS if len(table.labels) == 1 else tabulation.TEXT_ALONE:
        if lost := table.skipped.get(reason):
            raise ValueError(f"row {lost[0]} is no row of the table ({reason})")
    if words := _words_among_keys(table, separator):
        raise ValueError(f"{table.place(words[0], 0)} starts with a word, but the other rows with numbers")
    if text.lstrip("# \n").startswith(f"%{table.labels[0]}") and table.labels[0]:  # `%error` is a name here
        table = replace(table, labels=(f"%{table.labels[0]}", *table.labels[1:]))
    if table.notes:
        raise ValueError(table.notes[0].partition(";")[0])
    return table if "," in text else replace(table, decimal=".")  # solvers print no thousands points


def _words_among_keys(table: "Table", separator: str) -> list[int]:
    """Rows such as "CFL: 0.9" or "Total,7", which have as many cells as the others only by chance."""
    from dsht.tables.summaries import SUMMARY_WORD

    firsts = table.cells[:, 0].tolist() if len(table.labels) > 1 else []
    words = [k for k, cell in enumerate(firsts) if cell[:1].isalpha() and is_remark(cell)]
    if 2 * len(words) >= len(firsts):
        return []
    return [k for k in words if separator == " " or SUMMARY_WORD.fullmatch(firsts[k])]


def where_filled(table: "Table", name: str) -> "Table":
    """Without the rows in which this column is blank, unless all are."""
    if (column := table.find(name)) is None or (blank := table.cells[:, column] == "").all():
        return table
    return table.only(~blank)


def column_of(table: "Table", name: str | int, only: int | None = None) -> list[float]:
    """A column's numbers, or that of the row `only`. Blanks and stars there are errors."""
    if isinstance(name, int):
        column = position(name, len(table.labels), "column")
    elif (found := table.find(name)) is not None:
        column = found
    else:
        raise table.lacks([name])
    values: list[float] = table.numbers([column])[:, 0].tolist()
    rows = range(len(values)) if only is None else [position(only, len(values), "row")]
    for row in (row for row in rows if math.isnan(values[row])):
        try:
            values[row] = parse_number(table.cells[row, column])
        except ValueError as error:
            raise ValueError(f"{table.place(row, column)}: {error}") from None
    return [values[row] for row in rows]

"""Writing tables. Numbers keep all their digits, and text stays text in a spreadsheet."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

from dsht.errors import optional
from dsht.tables.numbers import is_number

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384


class TypedNumber(NamedTuple):
    """A number as the user typed it. Text files get the text, and JSON and workbooks the value."""

    text: str
    value: int | float


Cell = str | int | float | TypedNumber


@dataclass(frozen=True)
class Sheet:
    """A table to write. NaN is a value that is missing or undefined."""

    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[Cell]]
    about: Mapping[str, Any] = field(default_factory=dict)  # metadata, which only JSON and workbooks hold


def distinct(names: Iterable[str], taken: Iterable[str], ending: str = "_") -> list[str]:
    """Each name, with `ending` added for as long as a column has it already."""
    used, chosen = set(taken), []
    for name in names:
        while name in used:
            name += ending
        used.add(name)
        chosen.append(name)
    return chosen


def escape_formula(cell: str) -> str:
    """The cell with an apostrophe before anything that a spreadsheet would run as a formula (CSV injection).

    Spreadsheets that split at semicolons ignore the quotes, so text after a semicolon is escaped too.
    """
    cell = _INNER_FORMULA.sub("'", cell)
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) else cell


def write_delimited(sheet: Sheet, file: IO[str], separator: str = ",") -> None:
    def spelt(cell: Cell) -> Cell:
        if isinstance(cell, TypedNumber):
            return cell.text
        if isinstance(cell, str):
            return escape_formula(cell.replace("\r", "\n"))
        return "" if math.isnan(cell) else cell

    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    writer.writerow(map(spelt, sheet.header))
    writer.writerows(map(spelt, row) for row in sheet.rows)


def write_json(sheet: Sheet, file: IO[str]) -> None:
    """One object, with a list of one object for each row under the sheet's title."""
    keys = distinct(sheet.header, ())
    about = "".join(f"{json.dumps(key)}: {json.dumps(value)},\n " for key, value in sheet.about.items())
    file.write(f"{{{about}{json.dumps(sheet.title)}: [")
    for k, row in enumerate(sheet.rows):
        file.write((",\n  " if k else "\n  ") + json.dumps(dict(zip(keys, map(_value, row), strict=True))))
    file.write("\n]}\n")


def write_workbook(sheet: Sheet, file: IO[bytes]) -> None:
    openpyxl = optional("openpyxl", "excel")
    if len(sheet.header) > _EXCEL_COLUMNS:
        raise ValueError(f"a workbook holds {_EXCEL_COLUMNS:,} columns, not {len(sheet.header):,}; write CSV")
    book = openpyxl.Workbook(write_only=True)

    def entry(page: Any, cell: Cell) -> Any:
        if (value := _value(cell)) is None:
            return None
        # openpyxl would make a formula of "=...", and round a number to 16 digits.
        made = openpyxl.cell.WriteOnlyCell(page, _NOT_IN_XML.sub("\ufffd", str(value)))
        made.data_type = "s" if isinstance(value, str | bool) else "n"
        return made

    page = book.create_sheet(sheet.title)
    page.append([entry(page, name) for name in sheet.header])
    for count, row in enumerate(sheet.rows, 2):
        if count > _EXCEL_ROWS:
            raise ValueError(f"a workbook holds {_EXCEL_ROWS:,} rows, and this table has more; write CSV")
        page.append([entry(page, cell) for cell in row])
    if remarks := [text for text in sheet.about.values() if isinstance(text, str)]:
        page = book.create_sheet("about")
        for text in remarks:
            page.append([entry(page, text)])
    book.save(file)


def _value(cell: Cell) -> str | int | float | None:
    """A cell's value in JSON or a workbook, where numbers differ from text. None if the cell is empty."""
    value = cell.value if isinstance(cell, TypedNumber) else cell
    return (value or None) if isinstance(value, str) else value if math.isfinite(value) else None

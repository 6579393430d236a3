"""Tables in Excel workbooks (xlsx)."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from dsht.errors import listing, optional, suggestion
from dsht.tables.parsing.headings import matches
from dsht.tables.parsing.rows import Row, head, limited
from dsht.tables.parsing.tabulation import tabulate
from dsht.tables.table import Table
from dsht.tables.text import note, reporting_damage

MAX_WORKBOOK_CELLS = 2_000_000  # openpyxl reads about 100,000 a second
NUMBER_SUFFIX = "e+0"  # after a number such as 1.234, so that its point is never taken for a thousands mark


def read_workbook(source: str, data: bytes, expected: Sequence[str], sheet: str | None) -> Table:
    openpyxl = optional("openpyxl", "excel")
    _check_cells(source, data)
    with warnings.catch_warnings(), reporting_damage(source):
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        sheets = {page.title: page for page in book.worksheets}
        title = _likeliest(source, sheets, expected) if sheet is None else _named(source, sheets, sheet)
        source = f"{source}, sheet {title!r}" if len(sheets) > 1 else source
        return tabulate(source, limited(source, _rows(source, sheets[title])), expected)


def _check_cells(source: str, data: bytes) -> None:
    """Refuse too many cells. They are counted in the raw XML, which is much faster than reading them."""
    with reporting_damage(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        cells = sum(xml.count(b"</v>") + xml.count(b"</is>") for xml in sheets)
    if cells > MAX_WORKBOOK_CELLS:
        raise ValueError(
            f"{source} has {cells:,} cells, past the limit of {MAX_WORKBOOK_CELLS:,}; save it as CSV"
        )


def _named(source: str, sheets: dict[str, Any], name: str) -> str:
    for title in sheets:
        if title.strip().casefold() == name.strip().casefold():
            return title
    raise ValueError(f"{source} has no sheet {name!r}; {suggestion(name, sheets)}")


def _likeliest(source: str, sheets: dict[str, Any], expected: Sequence[str]) -> str:
    """The one sheet with numbers under most of the expected names."""
    scores = {}
    for title, page in sheets.items():
        rows = head(_rows(source, page))
        if any(row.numbers for row in rows):
            scores[title] = (max(matches(row.cells, expected) for row in rows), page.sheet_state == "visible")
    if not scores:
        raise ValueError(f"{source} has no rows of numbers; if it has formulas, open it and save it again")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(
            f"{source} has tables in the sheets {listing(map(repr, best))}; choose one with --sheet"
        )
    if len(scores) > 1:
        note(f"{source}: read the sheet {best[0]!r} only; --sheet chooses another")
    return best[0]


def _rows(source: str, page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers declare a range that leaves out rows
    with reporting_damage(source):
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            cells = [_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            yield Row(number, cells)


def _text(value: Any) -> str:
    text = "" if value is None else str(value).strip()
    is_ambiguous = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return text + NUMBER_SUFFIX if is_ambiguous else text

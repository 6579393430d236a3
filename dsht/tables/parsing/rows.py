"""The rows of a text file or a sheet, and where the numbers begin among them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from dsht.tables.numbers import is_missing, is_number
from dsht.tables.table import check_size

HEADER_ROWS = 200  # the header is one of the first so many rows
_HEAD_ROWS = HEADER_ROWS + 20  # with some data below the last of them


@dataclass
class Row:
    number: int
    cells: list[str]
    line: str = ""  # as it stands in a text file

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @cached_property
    def numbers(self) -> int:
        """How many of its first and last cells are numbers."""
        return sum(map(is_number, self.cells[:50] + self.cells[50:][-50:]))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith(("#", "%", "!", "//")) and not is_missing(first)


def limited(source: str, rows: Iterable[Row]) -> Iterator[Row]:
    """Pass the rows on, and raise ValueError once they exceed the limits on a table's size."""
    count = width = 0
    for row in rows:
        if any(row.cells):
            count += 1
        width = max(width, len(row.cells))
        if count % 1000 == 0 or width > 1000:  # checking at every row would be slow
            check_size(source, count - _HEAD_ROWS, width)
        yield row


def head(rows: Iterator[Row]) -> list[Row]:
    """The first rows that are not empty; fewer if they are very long."""
    taken, cells = [], 0
    for row in islice((row for row in rows if any(row.cells)), _HEAD_ROWS):
        taken.append(row)
        cells += len(row.cells)
        if cells > 200_000 and len(taken) > 10:
            break
    return taken


def first_data(rows: list[Row]) -> int:
    """The position of the first row of data: the first that resembles the fullest of the last rows."""
    candidates = [k for k, row in enumerate(rows) if not row.is_comment and row.numbers]
    if not candidates:
        return len(rows)
    model = rows[max(candidates[-10:], key=lambda k: (rows[k].numbers, k))]
    alike = [not row.is_comment and _is_like(row, model) for row in rows]
    return alike.index(True) if any(alike) else candidates[0]


def _is_like(row: Row, model: Row) -> bool:
    """Whether a row is a run like `model`, perhaps with missing or spoilt values, and no title or header."""
    cells = [a for a, b in zip(row.cells, model.cells[:100], strict=False) if is_number(b)]
    words = [cell for cell in cells if not is_missing(cell) and not is_number(cell)]
    if not words:
        return len(cells) > model.numbers / 4 and (row.numbers > 0 or row.filled == model.filled)
    # One spoilt cell is allowed, but not in a short row, which may be a title such as "Runs,200".
    return len(words) == 1 and row.filled == model.filled > 2 and row.numbers > 1

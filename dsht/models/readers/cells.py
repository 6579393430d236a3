"""Rows and columns of a solver's output, still as text. Only the cells that are read must be numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from dsht.errors import suggestion
from dsht.tables.numbers import parse_number


def position(number: int, count: int, what: str) -> int:
    """The index of a row or column that is counted from 1, or from the end if negative."""
    if abs(number) > count:
        raise ValueError(f"there is no {what} {number}, only {count} {what}{'' if count == 1 else 's'}")
    return number - 1 if number > 0 else count + number


@dataclass(frozen=True)
class Cells:
    rows: Sequence[Sequence[str]]
    headers: Sequence[Sequence[str]] = ()  # the lines above the rows, the likeliest header first

    def cell(self, row: int, column: int | str) -> float:
        return self._number(self._row_index(row), self._column_index(column))

    def row(self, row: int) -> list[float]:
        return self._numbers(self._row_index(row))

    def column(self, column: int | str) -> list[float]:
        index = self._column_index(column)
        return [self._number(row, index) for row in range(len(self.rows))]

    def where_filled(self, column: int | str) -> "Cells":
        """Without the rows in which this column is blank, unless all are."""
        k = self._column_index(column)
        return Cells([row for row in self.rows if list(row[k : k + 1]) != [""]] or self.rows, self.headers)

    def everything(self) -> list[float]:
        return [value for row in range(len(self.rows)) for value in self._numbers(row)]

    def name(self, column: int | str) -> str:
        index = self._column_index(column)
        if isinstance(column, str):
            return column
        return next((header[index] for header in self._full_headers), f"column {index + 1}")

    @property
    def are_numbered(self) -> bool:
        """Whether the rows start with whole numbers, such as those of nodes, and go on with real ones."""
        return all(row[0].isdigit() and "." in "".join(row[1:]) for row in self.rows)

    @cached_property
    def _width(self) -> int:
        return Counter(map(len, self.rows)).most_common(1)[0][0]

    @property
    def _full_headers(self) -> list[Sequence[str]]:
        """The headers that have a name for each column."""
        return [header for header in self.headers if len(header) == self._width]

    def _row_index(self, row: int) -> int:
        try:
            return position(row, len(self.rows), "row")
        except ValueError as error:
            raise ValueError(f"{error}; the last is {self._shown(-1)}") from None

    def _column_index(self, column: int | str) -> int:
        if isinstance(column, int):
            try:
                return position(column, self._width, "column")
            except ValueError as error:
                raise ValueError(f"{error}; the first row is {self._shown(0)}") from None
        places = {
            k for header in self._full_headers for k, name in enumerate(header) if name == column.strip()
        }
        if len(places) == 1:
            return places.pop()
        if places or not self._full_headers:
            raise ValueError(
                f"no header tells which column of {self._shown(0)} is {column!r}; give the column's number"
            )
        raise ValueError(f"there is no column {column!r}; {suggestion(column, self._full_headers[0])}")

    def _number(self, row: int, column: int) -> float:
        if len(self.rows[row]) != self._width:
            raise ValueError(
                f"row {row + 1} is {self._shown(row)}, but other rows have {self._width} columns"
            )
        return self._parse(row, column)

    def _numbers(self, row: int) -> list[float]:
        return [self._parse(row, column) for column in range(len(self.rows[row]))]

    def _parse(self, row: int, column: int) -> float:
        try:
            return parse_number(self.rows[row][column])
        except ValueError as error:
            raise ValueError(f"in row {row + 1}, column {column + 1}, {error}") from None

    def _shown(self, row: int) -> str:
        return repr(" ".join(self.rows[row])[:100])

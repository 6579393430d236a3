"""A table that has been read, from whatever kind of file."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse, islice

import numpy as np

from dsht.basis import Array, Choice
from dsht.basis.linalg import batches
from dsht.errors import listing, suggestion
from dsht.tables.labels import coordinates
from dsht.tables.names import ColumnNames
from dsht.tables.numbers import cell_number, decimal_mark, is_missing, is_number, marks_shown
from dsht.tables.text import errors_at, note

MAX_BYTES = 250_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 20_000_000

_INDEX_NAME = re.compile(
    r"|#|unnamed: \d+|(eval|run|case|sample|row|sim|simulation|trial|job)?"
    r"[ _.-]?(id|idx|index|no\.?|nr\.?|number|#)?|.+[ _.-]id"
)
_ORDER_NAME = re.compile(r"std|seq(uence)?|(std|standard|run|random)[ _.-]?order")


def check_size(source: str, rows: int, columns: int) -> None:
    sizes = (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", rows * columns, MAX_CELLS),
    )
    for what, count, limit in sizes:
        if count > limit:
            raise ValueError(f"{source} has at least {count:,} {what}, past the limit of {limit:,}")


@dataclass(frozen=True, eq=False)
class Table:
    """A file's cells and column names. A column is parsed on demand, so unused ones may hold anything."""

    source: str  # for messages
    labels: tuple[str, ...]  # "" where a column has no name
    cells: Array  # (rows, columns) of text, or of numbers from a NumPy file
    rows: Array  # each row's number in the file
    top: int = 0  # the number of the header's last row
    separator: str = ""
    decimal: str | None = None  # as the user gave it
    is_dakota: bool = False
    skipped: Mapping[str, list[int]] = field(default_factory=dict)  # rows of the file, by reason
    notes: Sequence[str] = ()  # on whatever else could have been read in another way
    choices: Mapping[int, Choice] = field(default_factory=dict)  # by column; its numbers are coordinates
    text_rows: Mapping[int, list[str]] = field(default_factory=dict)  # the cells of rows skipped as mere text

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "T"

    @cached_property
    def _header(self) -> ColumnNames:
        return ColumnNames(self.labels)

    def find(self, name: str) -> int | None:
        """The column of this name, if there is one."""
        columns = self._header.find(name)
        if len(columns) > 1:
            found = listing(f"{column + 1} ({self.labels[column]!r})" for column in columns)
            raise ValueError(f"{self.source}: {name!r} may be any of the columns {found}; rename all but one")
        return columns[0] if columns else None

    def shared_column(self, name: str) -> int | None:
        """As `find`, for a name from another table. pandas' default names 0, 1, … do not count."""
        return None if name.isdigit() or not any(self.labels) else self.find(name)

    def lacks(self, names: Sequence[str], among: Sequence[int] | None = None) -> ValueError:
        """The error for columns that are not there. It suggests one from `among`."""
        labels = [label for label in self.labels if label]
        problem = f"{self.source} has no column {listing(map(repr, names))}"
        if self.is_text and ColumnNames(self.cells[:1000, 0].tolist()).find(names[0]):
            return ValueError(f"{problem}, but a row of that name; transpose it, so that each run is a row")
        if not labels:
            return ValueError(f"{problem}: it has no row of column names above its numbers")
        hint = suggestion(names[0], labels if among is None else [self.labels[column] for column in among])
        return ValueError(
            f"{problem}; {hint + ' Its' if hint.endswith('?') else 'its'} columns are {listing(labels, 30)}"
        )

    def title(self, column: int) -> str:
        return repr(self.labels[column]) if self.labels[column] else str(column + 1)

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.rows[row]}, column {self.title(column)}"

    def where(self, rows: Array) -> str:
        """The file's row numbers for a mask, as in "rows 3, 7"."""
        return f"{'rows' if rows.sum() > 1 else 'row'} {listing(self.rows[rows])}"

    def only(self, rows: Array) -> "Table":
        return replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def with_blanks_in(self, names: Sequence[str]) -> "Table":
        """Put back the skipped rows of text that are blank in the columns of these names."""
        columns = [column for name in names for column in self._header.find(name)]
        blank = {
            row: cells for row, cells in self.text_rows.items() if all(is_missing(cells[k]) for k in columns)
        }
        if not (blank and columns):
            return self
        order = np.argsort(rows := np.r_[self.rows, list(blank)])
        cells = np.concatenate([self.cells, np.array(list(blank.values()), "T")])
        skipped = {
            why: left for why, some in self.skipped.items() if (left := [k for k in some if k not in blank])
        }
        return replace(self, cells=cells[order], rows=rows[order], skipped=skipped, text_rows={})

    def without(self, columns: Collection[int]) -> "Table":
        if not columns:
            return self
        kept = [column for column in range(len(self.labels)) if column not in columns]
        choices = {k: self.choices[column] for k, column in enumerate(kept) if column in self.choices}
        labels = tuple(self.labels[column] for column in kept)
        return replace(self, labels=labels, cells=self.cells[:, kept], choices=choices)

    def with_choices(self, choices: Mapping[int, Choice]) -> "Table":
        return replace(self, choices={**self.choices, **choices}) if choices else self

    def with_named_choices(self, choices: Mapping[str, Choice]) -> "Table":
        found = {self.find(name): choice for name, choice in choices.items()}
        return self.with_choices({column: one for column, one in found.items() if column is not None})

    def note_skipped(self, reason: str, rows: list[int]) -> None:
        note(f"{self.source}: skipped {'rows' if len(rows) > 1 else 'row'} {listing(rows, 12)} ({reason})")

    def note_unused(self, used: Collection[int]) -> None:
        if unused := sorted(set(range(len(self.labels))) - set(used)):
            note(f"{self.source}: columns not used: {listing(map(self.title, unused), 12)}")

    def numbers(self, columns: Sequence[int]) -> Array:
        """`(rows, columns)`, with NaN for missing values. Any other cell that is no number is an error."""
        if not self.is_text:
            block = self.cells[:, columns]
            for k, column in enumerate(columns):
                if column in self.choices:
                    with errors_at(f"{self.source}, column {self.title(column)}"):
                        block[:, k] = self.choices[column].encoded(block[:, k].real)
            return block if block.imag.any() else block.real
        block = np.empty((len(self), len(columns)))
        for k, column in enumerate(columns):
            block[:, k] = self._parse(column)
        return block

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        parts = batches(len(self), len(self.labels))
        shown = [marks_shown("\n".join(self.cells[part].ravel().tolist())) for part in parts]
        return set().union(*(marks[0] for marks in shown)), set().union(*(marks[1] for marks in shown))

    def _parse(self, column: int) -> Array | list[float]:
        cells: list[str] = self.cells[:, column].tolist()
        lines = "\n".join(cells)
        decimal = self.decimal or decimal_mark(lines, *self._marks, self.separator)
        if column in self.choices:
            return coordinates(self.choices[column], cells, decimal, lambda row: self.place(row, column))
        # Python's float is many times faster than cell_number, but would accept 1_000.
        plain = decimal is not None and not re.search("[_,]" if decimal == "." else "[_.]", lines)
        values = []
        for row, cell in enumerate(cells):
            try:
                values.append(float(cell.replace(",", ".") if plain else "?"))
            except ValueError:
                try:
                    values.append(cell_number(cell, decimal))
                except ValueError as error:
                    raise ValueError(f"{self.place(row, column)}: {error}") from None
        return values

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant to hold numbers, even if some cells do not."""
        if not self.is_text:
            return bool(np.isfinite(self.cells[:, column]).any())
        given = list(islice(filterfalse(is_missing, self.cells[:, column]), 200))
        return 2 * sum(map(is_number, given)) >= max(len(given), 1)

    def is_index(self, column: int) -> bool:
        """Whether a column numbers the rows, by its name or by its numbers.

        Without such a name, it must be one of the first three columns and count up by 1. A shuffled count to
        the left of that column also qualifies, as the standard order does in a design-of-experiments sheet.
        """
        label = self.labels[column].casefold()
        by_name = any(self.labels) and _INDEX_NAME.fullmatch(label)
        if (by_name or _ORDER_NAME.fullmatch(label)) and (values := self._whole(column)) is not None:
            return bool(by_name) or len(set(values)) == len(values) > 2
        for k in range(min(len(self.labels), 3) if column < 3 and len(self) > 2 else 0):
            if (values := self._whole(k)) is None or np.any(np.diff(np.sort(values)) != 1):
                break
            if np.all(np.diff(values) == 1):
                return column <= k
        return False

    def _whole(self, column: int) -> Array | None:
        """A column's values, if all are whole numbers."""
        try:
            values = self.numbers([column])[:, 0]
        except ValueError:
            return None
        return values if np.isfinite(values).all() and np.all(values == np.round(values)) else None

    def is_identifier(self, column: int) -> bool:
        """Whether a column tells the runs apart, by number or by name."""
        label = self.labels[column].casefold()
        return self.is_index(column) or bool(
            label and _INDEX_NAME.fullmatch(label) and not self.is_numeric(column)
        )

    def identifiers(self, column: int) -> list[str]:
        if self.is_numeric(column):
            return [f"{value:.17g}" for value in self.numbers([column])[:, 0]]
        return self.cells[:, column].tolist()

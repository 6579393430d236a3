"""Blocks of numbers in what a solver prints: where one starts, and which rows belong to it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from dsht.errors import warn
from dsht.models.readers.cells import Cells
from dsht.models.readers.free_text import describe_contents
from dsht.models.readers.interruptions import Lines, PrintedTable, is_summary
from dsht.models.readers.printed_lines import PrintedLine, lines_from
from dsht.tables.numbers import is_literal, refuse_decimal_comma

T = TypeVar("T")

# These numbers are by judgement.
_MAX_HEADINGS = 20  # lines of text between a label and its rows
_MAX_OTHER_ROWS = 10_000  # of other tables, after which this one is not expected to go on


@dataclass
class NumberBlock(PrintedTable):
    is_csv: bool = False
    doubtful: list[PrintedLine] = field(default_factory=list)  # rows that may or may not belong to the block
    unlikely: list[PrintedLine] = field(default_factory=list)  # rows like the block's, after it seems to end

    def gather(self, lines: Iterator[PrintedLine]) -> "NumberBlock":
        """Collect headings and rows from the lines, up to the end of the block."""
        other_rows = 0  # since the block's last row
        for gap, rows in _row_groups(lines, self.labels):
            if not self.rows:
                for line in (line for line in gap if line.cells):
                    if self.labels and (self.is_next_title(line) or len(self.headings) > _MAX_HEADINGS):
                        return self
                    self.headings.append(line)
                self.add(rows)
                self.doubtful += filter(self._is_stray_row, self.headings[1:] if rows else ())
                continue
            if not other_rows:
                self._note_stray_rows(gap)
            if not rows:
                break
            if other_rows:
                finding = self.after_other_table(gap, rows) if self._has_form(rows) else "ends"
            elif self._is_underlined_header(gap, rows):
                self.headings.append(self.rows.pop())
                finding = "goes on"
            elif gap and all(map(self._is_damaged_row, gap)):
                rows, finding = gap + rows, "goes on"
            else:
                finding = self.after_gap(gap, rows) if self._has_form(rows) else "ends"
            if finding == "goes on" and not self._is_in_doubt:
                self.add(rows)
                other_rows = 0
                continue
            if finding != "ends":
                (self.unlikely if finding == "seems to end" else self.doubtful).extend(rows)
            elif not other_rows and rows[-1].is_like(self.rows[-1]) and not rows[0].is_like(rows[-1]):
                self.doubtful += filter(rows[-1].is_like, rows)  # they follow a message's rows directly
            other_rows += len(rows)
            if other_rows > _MAX_OTHER_ROWS or any(line.end in self.labels for line in gap):
                break
        return self

    def read(self, reader: Callable[[Cells], T]) -> T:
        """Raises ValueError if the answer depends on whether the doubtful rows are its own."""
        found = reader(self._own_cells)

        def changes_answer(others: Lines) -> bool:
            rows = sorted({*self.rows, *others}, key=lambda row: row.end)
            return repr(found) != repr(reader(self._cells(rows)))

        if self.doubtful and changes_answer(self.doubtful):
            raise ValueError(
                f"it is unclear whether the row {self.doubtful[0].text.strip()[:60]!r} belongs to the "
                "table, since other lines stand between them; count the row from the top, or use regex"
            )
        with suppress(ValueError):  # rows that cannot be read are not its own
            if self.unlikely and changes_answer(self.unlikely):
                warn(
                    "a solver's table is taken to end at a line of text or a ruled line, although rows like "
                    "its own follow; if those belong to it, read it with regex"
                )
        return found

    @cached_property
    def _own_cells(self) -> Cells:
        return self._cells(self.rows)

    def _cells(self, rows: Lines) -> Cells:
        """Raises ValueError if there are no rows, or if a number may have been split into two cells."""
        if not rows:
            shown = describe_contents("\n".join(line.text for line in self.headings))
            where = " below the label" if self.labels else ""
            raise ValueError(f"there is no block of numbers{where}; {shown}")
        headers = [line for line in reversed(self.headings) if not any(map(is_literal, line.cells))]
        width, cells = len(rows[0].cells), [row.cells for row in rows]
        if not self.is_csv:
            words = [row.text.split() for row in rows if "," in row.text and ";" not in row.text]
            if not any("," in line.text and len(line.cells) == width for line in headers):
                refuse_decimal_comma([word for line in words for word in line])
            for word in (word for line in words if len(line) > 1 for word in line):
                refuse_decimal_comma([word])
        elif len(set(map(len, cells))) > 1:  # a last comma stands before a blank cell
            cells = [
                [*row.cells, ""] if row.text.rstrip().endswith((",", ";")) else row.cells for row in rows
            ]
        for row in rows:
            row.refuse_fragments()
        headers.sort(key=lambda line: any(cell.startswith(("(", "[")) for cell in line.cells))  # units last
        return Cells(cells, [line.cells for line in headers])

    @property
    def _is_in_doubt(self) -> bool:
        """Whether doubtful rows follow the block's last, so that all later rows are doubtful too."""
        return bool(self.doubtful) and self.doubtful[-1].is_row and self.doubtful[-1].end > self.rows[-1].end

    def _has_form(self, rows: Lines) -> bool:
        """Whether `rows` are like the block's, at either end, since some may have a flag as well."""
        return any(row.is_like(own) for row in (rows[0], rows[-1]) for own in (self.rows[0], self.rows[-1]))

    def _is_underlined_header(self, gap: Lines, rows: Lines) -> bool:
        """Whether the only row so far is a header of numbers."""
        is_underlined = len(self.rows) == 1 < len(rows) and gap and all(line.is_ruled_line for line in gap)
        return bool(is_underlined) and not (self._has_form(rows) and self.is_in_step(rows))

    def _is_damaged_row(self, line: PrintedLine) -> bool:
        """Whether a line is like "7 diverged", which must not be taken for the end of the table."""
        is_title = line.breaks_page or line.is_comment or line.end in self.labels
        return line.starts_with_number and is_literal(line.cells[0]) and not is_title

    def _is_stray_row(self, line: PrintedLine) -> bool:
        """Whether text may be a row: one with a message behind it, or a lone one that starts with a name."""
        last = self.rows[-1]
        if not last.starts_with_number:
            return line.is_row and line.is_like(last) and not is_summary(line)
        width = len(last.cells)
        is_full = len(line.cells) > width > 1 and all(map(is_literal, line.cells[:width]))
        return is_full and self._is_damaged_row(line)

    def _note_stray_rows(self, gap: Lines) -> None:
        for k, line in enumerate(gap):
            if line.end in self.labels:
                break
            if self._is_stray_row(line) and (k == 0 or self.after_gap(gap[:k], [line]) != "ends"):
                self.doubtful.append(line)
                break


def blocks_below(
    text: str, labels: Sequence[int], is_csv: bool, label_repeats: bool = False
) -> list[NumberBlock]:
    """The block below each label, given where the labels end. One repeated within a block is skipped."""
    starts = list(dict.fromkeys(text.rfind("\n", 0, end) + 1 for end in labels))
    ends = {next(lines_from(text, start)).end for start in starts}
    blocks, done = [], 0
    for start in starts:
        if start >= done:
            lines = lines_from(text, start)
            block = NumberBlock(ends, [next(lines)], label_repeats=label_repeats, is_csv=is_csv)
            blocks.append(block.gather(lines))
            done = (block.rows or block.headings)[-1].end
    return blocks


def single_block(text: str, is_csv: bool) -> NumberBlock:
    """The one block of a file. The rows of a regular CSV file may hold more text than numbers."""
    if is_csv:
        lines = [line for line in lines_from(text, 0) if line.cells and not line.is_comment]
        start = next((k for k, line in enumerate(lines) if any(map(is_literal, line.cells))), len(lines))
        rows = lines[start:]
        if rows and all(map(rows[0].is_like, rows)) and not all(row.is_row for row in rows):
            return NumberBlock(set(), lines[:start], rows, is_csv=True)
    block = NumberBlock(set(), is_csv=is_csv).gather(lines_from(text, 0))
    if block.rows and (other := NumberBlock(set()).gather(lines_from(text, block.rows[-1].end))).rows:
        first, second = (" ".join(one.rows[0].cells)[:60] for one in (block, other))
        raise ValueError(
            f"it has several blocks of numbers, which start with {first!r} and {second!r}; "
            "name the label above one with after"
        )
    return block


def is_row_next(text: str, label: int) -> bool:
    """Whether a row of numbers directly follows the label's line."""
    lines = lines_from(text, label)
    next(lines, None)
    return next((line.is_row and line.starts_with_number for line in lines if line.cells), False)


def _row_groups(
    lines: Iterator[PrintedLine], labels: set[int]
) -> Iterator[tuple[list[PrintedLine], list[PrintedLine]]]:
    """Each group of adjacent rows, with the other lines that precede it. The last group may be empty."""
    gap: list[PrintedLine] = []
    rows: list[PrintedLine] = []
    for line in lines:
        is_row = line.is_row and line.end not in labels
        if rows and not (is_row and line.starts_with_number == rows[0].starts_with_number):
            if _is_table(rows):
                yield gap, rows
                gap = []
            else:
                gap += rows
            rows = []
        (rows if is_row else gap).append(line)
    yield (gap, rows) if rows and _is_table(rows) else (gap + rows, [])


def _is_table(rows: list[PrintedLine]) -> bool:
    """Rows may start with a name, but one such line alone is text: "step 1 0.5", "total 3 4"."""
    return rows[0].starts_with_number or (len(rows) > 1 and rows[0].is_like(rows[1]))

"""Blocks of numbers in what a solver prints: where one starts, what interrupts it, and where it ends."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeVar

from dsht.models.readers.cells import Cells
from dsht.models.readers.free_text import describe_contents
from dsht.models.readers.interruptions import after_text, words_of
from dsht.models.readers.printed_lines import PrintedLine, lines_from
from dsht.tables.numbers import is_literal, refuse_decimal_comma

T = TypeVar("T")

_MAX_HEADINGS = 20  # lines of text between a label and its rows; set by judgement
_REMARK = re.compile(r"\W*(?:warning|note|info)\b", re.I)


@dataclass
class NumberBlock:
    labels: set[int]  # where each line with the label ends; empty if there is no label
    headings: list[PrintedLine] = field(default_factory=list)  # the label's line comes first
    rows: list[PrintedLine] = field(default_factory=list)
    doubts: list[tuple[PrintedLine, list[PrintedLine]]] = field(
        default_factory=list
    )  # text, and rows after it
    _is_ordered: bool = True  # whether the first column never falls
    _is_spaced: bool = True  # whether no two rows are adjacent

    def cells(self, is_csv: bool) -> Cells:
        """Raises ValueError if there are no rows, or if a number may have been split into two cells."""
        if not self.rows:
            shown = describe_contents("\n".join(line.text for line in self.headings))
            where = " below the label" if self.labels else ""
            raise ValueError(f"there is no block of numbers{where}; {shown}")
        headers = [line for line in reversed(self.headings) if not any(map(is_literal, line.cells))]
        width = len(self.rows[0].cells)
        words = [row.text.split() for row in self.rows if "," in row.text and ";" not in row.text]
        if not (is_csv or any("," in line.text and len(line.cells) == width for line in headers)):
            refuse_decimal_comma([word for line in words for word in line])
        for word in (word for line in words if len(line) > 1 and not is_csv for word in line):
            refuse_decimal_comma([word])
        for row in self.rows:
            row.refuse_fragments()
        headers.sort(key=lambda line: any(cell.startswith(("(", "[")) for cell in line.cells))  # units last
        rows = [row.cells for row in self.rows]
        if is_csv and len(set(map(len, rows))) > 1:  # a last comma stands before a blank cell
            rows = [row.cells + [""] * row.text.rstrip().endswith((",", ";")) for row in self.rows]
        return Cells(rows, [line.cells for line in headers])

    def gather(self, lines: Iterator[PrintedLine]) -> "NumberBlock":
        """Collect headings and rows from the lines, up to the end of the block."""
        passed = list[PrintedLine]()
        for gap, rows in _row_groups(lines, self.labels):
            if not self.rows:
                for line in (line for line in gap if line.cells):
                    if self.labels and (self._is_next_title(line) or len(self.headings) > _MAX_HEADINGS):
                        return self
                    self.headings.append(line)
            elif not rows:
                break
            elif len(self.rows) == 1 < len(rows) and gap and all(line.is_ruled_line for line in gap):
                self.headings.append(self.rows.pop())  # a header of numbers, underlined
            elif gap and not passed and all(map(self._is_damaged_row, gap)):
                rows = gap + rows
            elif not rows[0].is_like(self.rows[-1]):  # another table, after which this one may go on
                passed += gap + rows[:1]
                if any(line.end in self.labels for line in gap):
                    break
                continue
            elif not self._continues_with(passed + gap, rows):
                break
            passed = []
            keys = pairwise(row.key for row in (*self.rows[-1:], *rows))
            self._is_ordered &= all(a is not None and b is not None and a <= b for a, b in keys)
            self._is_spaced &= len(rows) == 1
            self.rows += rows
        return self

    def _is_damaged_row(self, line: PrintedLine) -> bool:
        """Whether a line is like "7 diverged", which must not be taken for the end of the table."""
        is_title = line.breaks_page or line.is_comment or line.end in self.labels
        return line.starts_with_number and is_literal(line.cells[0]) and not is_title

    def _is_next_title(self, line: PrintedLine) -> bool:
        """Whether a line is worded like the label's, which means that the label's own table is empty."""
        title = self.headings[0]
        own, other = words_of(title), words_of(line)
        are_numbered = all(re.search(r"\b\d", one.text) for one in (title, line))
        is_similar = are_numbered and len(own & other) >= max(3, len(own) / 3)
        return is_similar or (line.end in self.labels and own == other)

    def _continues_with(self, gap: list[PrintedLine], rows: list[PrintedLine]) -> bool:
        """Whether the rows after a gap belong to the block. In the next step, the first column restarts."""
        first, last, new = self.rows[0], self.rows[-1], rows[0]
        rises = self._is_ordered and last.key is not None and new.key is not None and new.key >= last.key
        is_counted = self._is_ordered and all(row.cells[0].isdigit() for row in (first, last, new))
        restarts = first.cells[0] != last.cells[0] and (
            new.cells[0] == first.cells[0] or (is_counted and not rises)
        )
        is_page = any(line.breaks_page for line in gap)
        is_next_page = is_page and rises and new.key != first.key
        known = [heading.cells for heading in self.headings]
        texts = [line for line in gap if line.cells and not line.has_page_number]
        if any(line.end in self.labels for line in gap):
            return is_next_page and all(line.cells in known for line in texts if line.end in self.labels)
        if (
            not (texts or is_page or self._is_spaced)
            and len(rows) == 1
            and any(line.is_ruled_line for line in gap)
        ):
            return False  # a total below the table's last ruled line
        if all(line.cells in known or self._is_remark(line) for line in texts):
            return not restarts
        if is_next_page and (texts[-1].cells in known or texts[-1].breaks_page):
            return True
        if restarts and not (
            is_counted and new.cells[0] != first.cells[0] and new.cells[0] in self._recent_keys
        ):
            return False
        if self.labels and any(map(self._is_next_title, texts)):
            return False
        if (finding := after_text(self.headings, self.rows, texts, rows)) == "unclear":
            self.doubts.append((texts[0], rows))
        return finding == "goes on"

    @property
    def _recent_keys(self) -> list[str]:
        """A solver that starts again from a checkpoint repeats some of them."""
        return [row.cells[0] for row in self.rows[len(self.rows) // 2 :]]

    def read(self, is_csv: bool, reader: Callable[[Cells], T]) -> T:
        """Raises ValueError if the answer depends on whether the table goes on, and that is unclear."""
        found = reader(self.cells(is_csv))
        for text, rows in self.doubts:
            if repr(found) != repr(reader(replace(self, rows=self.rows + rows).cells(is_csv))):
                raise ValueError(
                    f"the table may go on after the line {text.text.strip()[:60]!r}, or another may begin "
                    "there; count the row from the top, or use regex"
                )
        return found

    def _is_remark(self, line: PrintedLine) -> bool:
        titles_are_comments = bool(self.labels) and self.headings[0].is_comment
        return bool(_REMARK.match(line.text)) or (line.is_comment and not titles_are_comments)


def blocks_below(text: str, labels: Sequence[int]) -> list[NumberBlock]:
    """The block below each label, given where the labels end. One repeated on a new page is skipped."""
    starts = list(dict.fromkeys(text.rfind("\n", 0, end) + 1 for end in labels))
    ends = {next(lines_from(text, start)).end for start in starts}
    blocks, done = [], 0
    for start in starts:
        if start >= done:
            lines = lines_from(text, start)
            blocks.append(block := NumberBlock(ends, [next(lines)]).gather(lines))
            done = (block.rows or block.headings)[-1].end
    return blocks


def single_block(text: str, is_csv: bool) -> NumberBlock:
    """The one block of a file. The rows of a regular CSV file may hold more text than numbers."""
    if is_csv:
        lines = [line for line in lines_from(text, 0) if line.cells and not line.is_comment]
        start = next((k for k, line in enumerate(lines) if any(map(is_literal, line.cells))), len(lines))
        if (
            (rows := lines[start:])
            and all(map(rows[0].is_like, rows))
            and not all(row.is_row for row in rows)
        ):
            return NumberBlock(set(), lines[:start], rows)
    block = NumberBlock(set()).gather(lines_from(text, 0))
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

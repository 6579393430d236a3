"""Whether a printed table goes on after other lines, or another table begins there.

A table ends only at a sign of a new one: a first column that starts again, a title, another header, a total.
It goes on after a plain message. In other cases it "seems to end", which draws a warning, or its end is
"unclear", which fails the run. Both matter only if the later rows would change the output.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, TypeAlias

from dsht.models.readers.printed_lines import PrintedLine
from dsht.tables.numbers import is_literal, parse_number

Lines: TypeAlias = Sequence[PrintedLine]
Finding: TypeAlias = Literal["goes on", "ends", "seems to end", "unclear"]

_LONGEST_STEP = 4  # times the first column's longest nearby; by judgement
_NEARBY_ROWS = 100
_REMARK = re.compile(r"\W*(?:warning|note|info)\b", re.I)
_SUMMARY = re.compile(
    r"\b(?:totals?|sums?|summary|resultants?|averages?|means?|max\w*|min\w*|final|elapsed|cpu|timings?"
    r"|finished|termination)\b",
    re.I,
)
# A title names something. A message is a sentence, has a verb, or tells of what solvers do between steps.
_MESSAGE = re.compile(
    r"[.!…]\s*$|\w\s+(?:\w{2,}[^\We]ed|done|is|was|were|has)\b(?!\s+(?!to|in|at|by|for|after|until)[a-z]{4})"
    r"|\b(?:writ(?:e|ing|ten)|wrote|sav(?:e|ing)|re-?(?:start|mesh|try|fining|ducing)\w*|checkpoint\w*"
    r"|cut ?back|updating|adapting|dumping)\b|warning|\berror\s*[:!]",
    re.I,
)


@dataclass
class PrintedTable:
    """The part of a table that has been read so far."""

    labels: set[int]  # where each line with the label ends; empty if there is no label
    headings: list[PrintedLine] = field(default_factory=list)  # the label's line comes first
    rows: list[PrintedLine] = field(default_factory=list)
    label_repeats: bool = False  # whether the label may stand again in one table, as a header does
    _is_ordered: bool = True  # whether the first column never falls
    _is_spaced: bool = True  # whether no two rows are adjacent

    def add(self, rows: Lines) -> None:
        keys = pairwise(row.key for row in (*self.rows[-1:], *rows))
        self._is_ordered &= all(a is not None and b is not None and a <= b for a, b in keys)
        self._is_spaced &= len(rows) == 1
        self.rows += rows

    def after_gap(self, gap: Lines, more: Lines) -> Finding:
        """`gap` stands between the rows so far and `more` of their form."""
        first, last, new = self.rows[0], self.rows[-1], more[0]
        rises = self._is_ordered and last.key is not None and new.key is not None and new.key >= last.key
        is_counted = self._is_ordered and all(row.cells[0].isdigit() for row in (first, last, new))
        is_first_again = new.cells[0] == first.cells[0]
        restarts = first.cells[0] != last.cells[0] and (is_first_again or (is_counted and not rises))
        is_page = any(line.breaks_page for line in gap)
        is_next_page = is_page and rises and new.key != first.key
        texts = [line for line in gap if line.cells and not line.has_page_number]
        if labels := [line for line in gap if line.end in self.labels]:
            repeats = self.label_repeats and len(new.cells) > 1 < len(self.rows) and self.is_in_step(more)
            is_same = all(self._is_known(line) for line in labels if line in texts)
            return "goes on" if is_same and (is_next_page or repeats) else "ends"
        is_ruled_off = not (texts or is_page or self._is_spaced) and any(line.is_ruled_line for line in gap)
        if is_ruled_off and len(more) == 1:
            return "ends" if self._is_total(new) else "unclear" if self.is_in_step(more) else "seems to end"
        if all(self._is_known(line) or self._is_remark(line) for line in texts):
            if not restarts:
                return "goes on"
        elif is_next_page and (self._is_known(texts[-1]) or texts[-1].breaks_page):
            return "goes on"
        elif not (restarts or (is_first_again and len(self.rows) == 1)):
            return self._after_text(texts, more, is_set_off=not gap[0].cells)
        # A solver that starts again from a checkpoint repeats some of its latest rows.
        is_resumed = not is_first_again and any(row.key == new.key for row in self.rows[1:])
        return "unclear" if is_resumed and any(map(self._is_message, texts[-2:])) else "ends"

    def after_other_table(self, gap: Lines, more: Lines) -> Finding:
        """As `after_gap`, where `gap` follows the rows of another table, to which `more` may belong."""
        if not self.is_in_step(more) or any(line.end in self.labels for line in gap):
            return "ends" if gap else "seems to end"
        texts = [line for line in gap if line.cells]
        if not texts or all(map(self._is_known, texts)):
            return "unclear"
        return self._after_text(texts, more, is_set_off=True, follows_table=True)

    def is_in_step(self, more: Lines) -> bool:
        """Whether the first column goes on in its direction, by a step like those around it."""
        keys = [row.key for row in (*self.rows[-_NEARBY_ROWS:], *more[:2])]
        steps = [b - a for a, b in pairwise(keys) if a is not None and b is not None]
        if len(steps) < max(len(keys) - 1, 2) or min(steps) < 0 < max(steps):
            return False
        own = steps.pop(-len(more[:2]))
        return 0 < abs(own) <= _LONGEST_STEP * max(map(abs, steps))

    def is_next_title(self, line: PrintedLine) -> bool:
        """Whether a line is worded like the label's, and numbered like it."""
        title = self.headings[0]
        own, other = _words(title), _words(line)
        are_numbered = all(re.search(r"\b\d", one.text) for one in (title, line))
        is_similar = are_numbered and len(own & other) >= max(3, len(own) / 3)
        return is_similar or (line.end in self.labels and own == other)

    @property
    def headers(self) -> list[PrintedLine]:
        """The lines above the rows that have a name for each column."""
        below_title = self.headings[1:] if len(self.rows[0].cells) == 1 else self.headings
        return [line for line in below_title[-3:] if self._is_header(line)]

    def _after_text(
        self, texts: Lines, more: Lines, is_set_off: bool, follows_table: bool = False
    ) -> Finding:
        is_in_step, headers = self.is_in_step(more), self.headers
        is_headed = any(line.cells == header.cells for line in texts[-3:] for header in headers)
        others = [line for line in texts if not (self._is_known(line) or self._is_remark(line))] or texts
        last, is_message = others[-1], self._is_message(others[-1])
        if any(map(self._is_like_title, others)) or (not is_headed and self._has_new_header(others)):
            return "ends"
        if is_message:
            return "goes on" if is_in_step else "unclear"
        is_like_top = len(texts) == len(self.headings) > 1 and self._is_header(last)
        if not is_headed and (
            is_like_top or last.text.rstrip().endswith(":") or any(map(is_summary, others))
        ):
            return "seems to end"
        # A table with a header would be followed by another with one.
        lacks_header = not is_headed and any(line.end not in self.labels for line in headers)
        is_long = len(last.text.split()) > 3 or bool(re.search(r"\d", last.text))
        if is_in_step:
            is_plain = is_long and not (is_headed or follows_table) and (lacks_header or not is_set_off)
            if is_plain and len(self.rows) > 1:
                return "goes on"
            return "seems to end" if is_set_off and not (lacks_header or follows_table) else "unclear"
        is_warned = any(map(self._is_remark, texts))  # and the warning has several lines
        return "unclear" if not is_set_off and (lacks_header or is_warned) else "seems to end"

    def _has_new_header(self, texts: Lines) -> bool:
        """Two words over two columns may be a message. A header has a title, units or a familiar name."""
        names = {name for header in self.headers for name in header.cells}
        return any(
            self._is_header(line)
            and not _MESSAGE.search(line.text)
            and (
                (len(line.cells) > 1 and k > 0 and not self._is_remark(texts[k - 1]))
                or re.search(r"\w ?[(\[]", line.text)
                or names & set(line.cells)
            )
            for k, line in list(enumerate(texts))[-2:]
        )

    def _is_header(self, line: PrintedLine) -> bool:
        return len(line.cells) == len(self.rows[0].cells) and not any(map(is_literal, line.cells))

    def _is_like_title(self, line: PrintedLine) -> bool:
        if not self.headings:
            return False
        title = self.headings[0]
        own, other = _words(title), _words(line)
        if all(re.fullmatch(r"\W*\w{1,2}\W*", one.text) for one in (title, line)):  # symbols, such as U and V
            return True
        if title.is_comment and line.is_comment and self.labels:
            return not _MESSAGE.search(line.text)
        is_similar = 2 * len(own & other) >= max(len(own), len(other), 2)
        return is_similar or (bool(self.labels) and self.is_next_title(line))

    def _is_message(self, line: PrintedLine) -> bool:
        """By its words; or by starting in lower case, if the table's own title starts with a capital."""
        starts = [re.sub(r"^[\W\d_]+", "", one.text)[:1] for one in (*self.headings[:1], line)]
        is_lower = starts[0].isupper() and not starts[-1].isupper() and not self._is_header(line)
        return bool(_MESSAGE.search(line.text)) or is_lower

    def _is_known(self, line: PrintedLine) -> bool:
        return any(line.cells == heading.cells for heading in self.headings)

    def _is_remark(self, line: PrintedLine) -> bool:
        titles_are_comments = bool(self.labels) and self.headings[0].is_comment
        return bool(_REMARK.match(line.text)) or (line.is_comment and not titles_are_comments)

    def _is_total(self, line: PrintedLine) -> bool:
        """Whether its last number is the sum of those above it."""
        cells = [row.cells[-1] for row in (line, *self.rows)]
        if not all(map(is_literal, cells)):
            return False
        total, *parts = map(parse_number, cells)
        return math.isclose(total, sum(parts), rel_tol=1e-3)


def is_summary(line: PrintedLine) -> bool:
    """Whether a line announces totals. One that gives its own values, as "max: 0.5" does, is a message."""
    return bool(_SUMMARY.search(line.text)) and not re.search(r"[:=]\s*[-+.]?\d", line.text)


def _words(line: PrintedLine) -> set[str]:
    return set(re.findall(r"[^\W\d]{2,}", line.text))

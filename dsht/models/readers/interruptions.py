"""Whether a printed table goes on after lines of other text, or a new one begins."""

import re
from itertools import pairwise
from typing import Literal

from dsht.models.readers.printed_lines import PrintedLine
from dsht.tables.numbers import is_literal

LONGEST_STEP = 4  # times the first column's longest so far; by judgement
_SUMMARY = re.compile(r"\b(?:totals?|sums?|summary|resultants?|averages?|means?|max\w*|min\w*)\b", re.I)


def words_of(line: PrintedLine) -> set[str]:
    return set(re.findall(r"[^\W\d]{2,}", line.text))


def after_text(
    headings: list[PrintedLine], rows: list[PrintedLine], texts: list[PrintedLine], more: list[PrintedLine]
) -> Literal["goes on", "ends", "unclear"]:
    """`texts` stand between the `rows` so far and `more` of the same form, which do not start again."""
    keys, new = [row.key for row in rows[-100:] if row.key is not None], more[0].key
    steps = [b - a for a, b in pairwise(keys)]
    sign = -1 if steps and max(steps) <= 0 else 1
    step = sign * (new - keys[-1]) if keys and new is not None else -1
    is_in_step = all(sign * one >= 0 for one in steps) and step > 0
    is_in_step &= not steps or step <= LONGEST_STEP * max(map(abs, steps))
    known = [line.cells for line in headings]

    def is_header(line: PrintedLine) -> bool:
        is_sentence = line.text.rstrip().endswith((".", "!"))
        return len(line.cells) == len(rows[0].cells) and not (is_sentence or any(map(is_literal, line.cells)))

    if any(line.is_row and line.starts_with_number for line in texts):  # another table came between
        is_new = is_header(texts[-1]) and texts[-1].cells not in known
        return "goes on" if is_in_step and steps and not is_new else "ends"
    if any(is_header(line) and line.cells not in known for line in texts[-2:]):
        return "unclear" if is_in_step and steps and len(texts) == 1 else "ends"
    if len(more) == 1 and any(_SUMMARY.search(line.text) for line in texts) and not (is_in_step and steps):
        return "ends"
    title = words_of(headings[0]) if headings else set()
    if any(2 * len(title & words_of(line)) >= max(len(title), len(words_of(line)), 2) for line in texts):
        return "ends"  # worded like its own title
    if not any(len(word) > 2 for line in texts for word in words_of(line)):
        return "ends"  # the symbol of another quantity
    # A table with a header would be followed by another with one. A title is short, and a message is not.
    is_message = any(len(line.text.split()) > 3 or re.search(r"\d|[.!]$", line.text) for line in texts)
    is_titled = any(line.cells[0][:1].isupper() for line in texts)
    if is_message or (any(map(is_header, headings[-3:])) and not is_titled):
        return "goes on" if is_in_step else "unclear"
    return "unclear" if is_in_step and steps else "ends"

"""From a file's rows to a table: the title, units and comments are skipped, and shifted rows refused."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.tables.names import bare_name
from dsht.tables.numbers import is_literal, is_missing, is_number
from dsht.tables.parsing.headings import find_header, matches, splits
from dsht.tables.parsing.rows import HEADER_ROWS, Row, first_data, head
from dsht.tables.summaries import SUMMARY, SUMMARY_WORD
from dsht.tables.table import Table

TEXT_ALONE, UNITS = "text alone", "text under the header, taken as units"  # reasons to skip a row
_RULE = re.compile(r"[-=+_]{5,}")


def tabulate(source: str, rows: Iterator[Row], expected: Sequence[str], separator: str = "") -> Table:
    """The table in a file's rows. Its `skipped` lists the rows that were passed over."""
    first = head(rows)
    start, labels = find_header(first, expected, separator)
    above, below = first[:start], first[start + 1 if labels else start :]
    has_numbers = any(row.numbers for row in below if not row.is_comment)
    is_as_expected = below and 0 < len(expected) == matches(labels, expected)  # all its inputs may be labels
    if not has_numbers and not is_as_expected:
        problem = f"{source} has no rows of numbers{' below its header' if labels else ''}"
        if len(first) > HEADER_ROWS:
            problem += f"; at most {HEADER_ROWS - 1} rows may stand above the header"
        raise ValueError(problem)
    header = first[start] if labels else None
    top = header.number if header else above[-1].number if above else 0
    skipped: dict[str, list[int]] = defaultdict(list)
    texts: list[Row] = []
    for row in above:
        if row.numbers == below[-1].numbers > 1 and row.filled == below[-1].filled and not row.is_comment:
            raise ValueError(f"{source}, row {row.number}: numbers stand above the header, in row {top}")
        skipped["above the table"].append(row.number)
    for _ in range(max(first_data(below), 1) if header and has_numbers else 0):
        if below[0].is_comment or not _holds_units(below[0]) or _holds_labels(below[0], below[1:]):
            break
        texts.append(below.pop(0))
        skipped[UNITS].append(top := texts[-1].number)
    numbers, cells, longest = _body(source, header, labels, chain(below, rows), separator, skipped, texts)
    notes = []
    if header and separator and (bare := [label for label in labels[longest:] if label]):
        problem = (
            f"{source}, row {header.number} has {len(labels)} names, but the rows below have {longest} cells"
        )
        if separator == " ":
            raise ValueError(
                f"{problem}; put quotes around names with a blank in them, or two blanks between names"
            )
        notes.append(f"{problem}; {listing(map(repr, bare))} is taken to be empty")
    if header and separator not in ("", " ") and labels[0] == "" != header.cells[0]:
        notes.append(f"{source}: the header has one name too few, so the first column is taken as row names")
    labels += [""] * (cells.shape[1] - len(labels))
    used = [k for k, label in enumerate(labels) if label or (cells[:, k] != "").any()]
    if len(used) < len(labels):
        cells = cells[:, used]
    dakota = labels[:1] == ["eval_id"] and separator == " "
    text_rows = {row.number: [row.cells[k] if k < len(row.cells) else "" for k in used] for row in texts}
    names = tuple(labels[k] for k in used)
    return Table(source, names, cells, numbers, top, separator, None, dakota, skipped, notes, {}, text_rows)


def _holds_units(row: Row) -> bool:
    """Whether a row holds units, settings or a ruled line, and is not a run. A dash or 1 means "no unit"."""
    cells = [cell for cell in row.cells if cell]
    if "=" in cells:
        return True
    if any((is_number(cell) or is_literal(cell) or "***" in cell) and cell != "1" for cell in cells):
        return False
    words = sum(not is_missing(cell) and cell != "1" for cell in cells)
    return words > cells.count("1") or (len(cells) > 1 and not "".join(cells).strip("-–—"))


def _holds_labels(row: Row, later: list[Row]) -> bool:
    """Whether a row such as `oak, wet, 1` is a run: its words stand over words, and not over numbers."""
    words = {k: cell for k, cell in enumerate(row.cells) if not is_missing(cell) and cell != "1"}
    under = [(cell, other.cells[k]) for other in later for k, cell in words.items() if k < len(other.cells)]
    if not under or any(is_number(other) for _, other in under):
        return False
    return "1" in row.cells or any(cell == other for cell, other in under)


def _body(
    source: str,
    header: Row | None,
    labels: list[str],
    rows: Iterator[Row],
    separator: str,
    skipped: dict[str, list[int]],
    texts: list[Row],
) -> tuple[Array, Array, int]:
    """Row numbers, cells, and the longest row's length. Rows whose cells may have shifted are refused."""
    numbers: list[int] = []
    blocks, block = [], []
    width, longest = len(labels), 0
    shortest: Row | None = None
    for row in rows:
        cells = row.cells
        if not any(cells):
            continue
        if reason := _reason_to_skip(row, header, width):
            if reason == "comments" and numbers and _is_other_header(row, labels, separator):
                raise ValueError(
                    f"{source}, row {row.number} names the columns again, but differently; "
                    "give all rows the same columns, or delete that row if it is only a remark"
                )
            skipped[reason].append(row.number)
            if reason == TEXT_ALONE:
                texts.append(row)
            continue
        width, longest = width or len(cells), max(longest, len(cells))
        if any(cells[width:]):
            raise _wrong_length(source, row, width, separator)
        if len(cells) < (len(shortest.cells) if shortest else width) and separator:
            shortest = row
        numbers.append(row.number)
        block.append(cells[:width] + [""] * (width - len(cells)))
        if len(block) * width > 100_000:
            blocks.append(np.array(block, "T"))
            block = []
    if not numbers:
        raise ValueError(f"{source} has no rows of numbers below its header")
    table = np.concatenate([*blocks, np.array(block, "T").reshape(-1, width)])
    if shortest:  # only remarks at the end of a row may be left off
        lacking = table[:, len(shortest.cells) :]
        if any(map(is_number, lacking[lacking != ""][:1000].tolist())):
            raise _wrong_length(source, shortest, width, separator)
    return np.array(numbers), table, longest


def _reason_to_skip(row: Row, header: Row | None, width: int) -> str | None:
    """The reason to skip a row among the data, or None if it is a run."""
    first = row.cells[0] or next(cell for cell in row.cells if cell)
    if header and row.cells == header.cells and not (is_number(first) and row.cells[0]):
        return "the header again"
    if width > 1 and _RULE.fullmatch(first) and row.filled == 1:
        return "a ruled line"
    if first[0].isdigit() or first[0] in "+-.":
        return None
    if row.is_comment and not re.fullmatch(r"#\d+", first):
        return "comments"
    if width > 1 and row.filled == 1 and not is_missing(first):
        return TEXT_ALONE
    if row.line and len(row.cells) != width and SUMMARY_WORD.fullmatch(first):
        return SUMMARY
    return None


def _is_other_header(comment: Row, labels: list[str], separator: str) -> bool:
    """Whether a comment is a second header, which has at least half of the names but not in their places."""
    old = [bare_name(label) for label in labels]
    ways = (names for names in splits(comment, separator) if len(names) == len(old))
    new = [bare_name(name) for name in next(ways, labels)]
    return new != old and 2 * len(set(new) & set(old)) >= len(old)


def _wrong_length(source: str, row: Row, width: int, separator: str) -> ValueError:
    if len(row.cells) < width:
        cause = "is the file cut short? Write nan where a value is missing"
    elif separator == ",":
        cause = "numbers with a comma in them need quotes, or semicolons between the cells"
    else:
        cause = "does a column lack its name?"
    return ValueError(
        f"{source}, row {row.number} has {len(row.cells)} cells, but the table has {width} columns; {cause}"
    )

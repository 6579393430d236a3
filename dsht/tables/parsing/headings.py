"""Finding the row of column names, and matching its names to the columns below it.

A name too many or too few shifts every later name to another column. So a header counts only if some way to
split it gives one name for each column.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from dsht.tables.names import bare_name
from dsht.tables.numbers import is_number
from dsht.tables.parsing.rows import Row, first_data

_COMMENT_SIGN = re.compile(r"\s*(?:[#%!]+|//)\s*")
_KEYWORD = re.compile(r"\w+ *[=:]\s+|\w+=(?=\")")  # `VARIABLES = ` and `columns: ` stand before names


def find_header(rows: list[Row], expected: Sequence[str], separator: str) -> tuple[int, list[str]]:
    """The header's position and its names; if there is none, the position of the data and no names.

    It is the row with most of the expected names, or else the fullest row of text just above the data.
    """
    start = first_data(rows)
    data = [row for row in rows[start:] if not row.is_comment]
    names = [
        _names_for(row, data, separator) if k < start else _without_prefix(row.cells)
        for k, row in enumerate(rows)
    ]
    filled = [len(cells) - cells.count("") for cells in names]
    width, length = min((row.filled for row in data[-5:]), default=0), _usual_length(data)
    hits = {k: n for k, cells in enumerate(names) if (n := matches(cells, expected))}

    def merit(k: int) -> tuple[int, bool, bool, int]:
        fits = len(names[k]) == length  # unlike a title that mentions the names
        return hits[k], any(after.numbers for after in rows[k + 1 : k + 3]), fits, k if k < start else -k

    if named := [k for k in hits if filled[k] >= width - 1]:
        best = max(named, key=merit)
        return best, names[best]
    if start == 0:
        return 0, names[0] if rows and _counts_columns(names[0]) else []
    near = [
        k
        for k in range(max(0, start - 2), start)
        if (len(names[k]) == length and filled[k] >= width - 1)
        or (not rows[k].is_comment and filled[k] >= max(width - 1, min(width, 2)))
    ]
    # Names over rows that are too long for them are a fault to report, not a title to skip.
    near = near or [k for k in hits if k < start and filled[k] > 1 and not rows[k].is_comment]
    if not near:
        return start, []

    def likeness(k: int) -> tuple[bool, int, int]:
        """Prefer distinct words. Rows of units or of group titles have gaps, repeats or brackets."""
        distinct = len({name for name in names[k] if name[:1].isalpha()})
        if rows[k].is_comment:
            return False, length if distinct else 0, k
        return len(names[k]) == length and any(name[:1].isalnum() for name in names[k]), distinct, -k

    best = max(near, key=likeness)
    return best, names[best]


def matches(cells: list[str], expected: Iterable[str]) -> int:
    """How many of the expected names a row holds."""
    if all(is_number(cell) for cell in cells[:100] if cell):
        return 0
    return len(set(map(bare_name, expected)) & set(map(bare_name, _without_prefix(cells))))


def _counts_columns(cells: list[str]) -> bool:
    """pandas calls unnamed columns 0, 1, 2, …, and leaves the cell above its index empty."""
    numbers = cells if cells[0] else cells[1:]
    return len(cells) > 1 and numbers == [str(k) for k in range(len(numbers))]


def _usual_length(data: list[Row]) -> int:
    return Counter(len(row.cells) for row in data).most_common(1)[0][0] if data else 0


def _names_for(row: Row, data: list[Row], separator: str) -> list[str]:
    """A row's names, split so that there is one for each column of the data if that can be done."""
    ways = list(splits(row, separator))
    if not separator or not data:
        return ways[0]
    length = _usual_length(data)
    exact = [names for names in ways if len(names) == length]
    # R and pandas give their column of row names no heading. pandas leaves blanks in its place.
    indented = separator == " " and row.line[:1] == " " and all(run.line[:1] != " " for run in data)
    fewest = 2 if separator == "," else 1  # one name over two cells may stand over decimal commas
    short = [["", *names] for names in ways if len(names) == length - 1 >= fewest]
    marked = indented or row.cells[0] == "#"  # which may head the rows' numbers, and be no comment sign
    if short and data[0].cells[-1] and (indented or not exact) and _are_row_names(data, marked):
        return short[0]
    if any(len(run.cells) == len(ways[0]) for run in data):
        return ways[0]
    return (exact or ways)[0]


def _are_row_names(data: list[Row], marked: bool) -> bool:
    """Whether the first cells are words, numbers in quotes, or whole numbers that count the rows.

    Where the header has `marked` a place for them, any whole numbers will do.
    """
    firsts = [row.cells[0] for row in data]
    if not any(map(is_number, firsts)) or all(
        row.line.startswith('"') and '"' not in row.line[-3:] for row in data
    ):
        return True
    numbers = [int(cell) for cell in firsts if cell.isdecimal() and len(cell) < 16]
    if len(numbers) < sum(map(is_number, firsts)):
        return False
    return marked or (len(set(numbers)) == len(numbers) > 1 and max(numbers) <= 2 * len(numbers))


def splits(row: Row, separator: str) -> Iterator[list[str]]:
    """The ways to read a row as names, likeliest first. Programs often write them unlike the numbers."""
    line = row.line.strip()
    if row.is_comment and (sign := _COMMENT_SIGN.match(line)):
        line = line[sign.end() :]
    if keyword := _KEYWORD.match(line) if separator == " " or row.is_comment else None:
        yield [line]  # a setting such as `rows: 14`, unless names follow
        line = line[keyword.end() :]
        if not re.search(r"[^\W\d]", line):
            return
    elif separator != " ":
        yield _joined(_without_prefix(row.cells), separator)
    if not separator:
        return
    words = _cells(re.sub(r"\s", " ", line), " ")
    listed = [_cells(line, mark) for mark in ",;\t|" if mark in line and mark != separator]
    if separator == " ":
        has_list = any(word.endswith((",", ";")) for word in words)
        yield from listed if has_list else ()
        yield words
        yield [name.strip('"') for name in re.split(r"\s{2,}|\t", line)]
    else:
        yield _cells(line, separator)
        if separator == ",":
            yield re.split(r",(?! )", line)  # `stress, MPa`
    yield from listed
    if row.is_comment or separator == "\t":
        yield words


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.replace("\n", " ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = []
    return _joined(_without_prefix([cell.strip() for cell in cells] or [""]), separator)


def _joined(cells: list[str], separator: str) -> list[str]:
    """With the pieces of `u[0,1]`, `stress (MPa, peak)` and `width (m)` put together."""
    if not separator or not any("(" in cell or "[" in cell for cell in cells):
        return cells
    groups: list[list[str]] = []
    depth = 0
    for cell in cells:
        is_unit = (
            separator == " " and cell.startswith(("(", "[")) and groups and groups[-1][0][:1] not in "(["
        )
        if depth > 0 or is_unit:
            groups[-1].append(cell)
        else:
            groups.append([cell])
        depth = max(0, depth + sum(map(cell.count, "([")) - sum(map(cell.count, ")]")))
    return cells if depth else [separator.join(group) for group in groups]


def _without_prefix(cells: list[str]) -> list[str]:
    """Names without a comment sign before the first, or the apostrophe that keeps a formula text."""
    names = [cells[0].lstrip("#% ") or cells[0], *cells[1:]]
    return [re.sub(r"^'(?=[=+\-@])", "", name) if name[:1] == "'" else name for name in names]

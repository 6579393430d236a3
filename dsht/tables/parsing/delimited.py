"""Tables in text files: CSV, TSV, columns between spaces, Dakota's tables."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile

import numpy as np

from dsht.tables.numbers import is_missing, is_number
from dsht.tables.parsing.rows import HEADER_ROWS, Row, head, limited
from dsht.tables.parsing.tabulation import tabulate
from dsht.tables.table import Table, check_size
from dsht.tables.text import note, user_text

_SEPARATORS = "\t;|, "  # a tie goes to the earlier
_SPARE_LINES = 1000  # allowed past the limit on rows, for a title, comments and blank lines
_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?|nan", re.IGNORECASE)
# A header may start like markup, so the end of the file must look like markup too.
_MARKUP_START = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z])')
_MARKUP_END = re.compile(r"([\]}]|</[\w:.-]+>|/>|-->)$")
_TECPLOT_NAMES = re.compile(r'(?im)^( *VARIABLES *=.*)((?:\n *"[^"\n]*",? *$)+)')  # one name a line
_DECLARED_SEPARATOR = re.compile(r'\A"?sep=([^"\n])"?[^\n]*', re.IGNORECASE)  # Excel's first line


def read_delimited(
    source: str, data: bytes, expected: Sequence[str], encoding: str | None, decimal: str | None
) -> Table:
    text, guess = user_text(data, source, encoding, expected)
    if _MARKUP_START.match(text) and _MARKUP_END.search(text.rstrip()[-100:]):
        raise ValueError(f"{source} looks like JSON, XML or HTML, which dsht does not read; save it as CSV")
    lines = text.count("\n") + (0 if text.endswith("\n") else 1)
    check_size(source, lines - _SPARE_LINES, 1)
    text, separator = find_separator(source, text, decimal)
    check_size(source, lines - _SPARE_LINES, _cells(text, separator) // lines)
    table = tabulate(source, limited(source, split(source, text, separator)), expected, separator)
    if guess:
        note(f"{source} is not valid UTF-8 and was read as {guess}; if letters look wrong, give --encoding")
    return table


def find_separator(source: str, text: str, decimal: str | None = None) -> tuple[str, str]:
    """The text without Excel's line `sep=;`, and the character between its cells.

    Names that Tecplot has written on a line each are put on one line.
    """
    if declared := _DECLARED_SEPARATOR.match(text):
        return text[declared.end() :], declared[1]
    if names := _TECPLOT_NAMES.search(text, 0, 200_000):
        text = text.replace(names[0], names[0].replace("\n", " ") + "\n" * names[2].count("\n"), 1)
    sample = text[: max(text.rfind("\n", 0, 200_000), 0)] if len(text) > 200_000 else text
    if sample.count("\n") < 10:
        sample = "\n".join(text[:20_000_000].split("\n", 10)[:10])
    separator = max(_SEPARATORS, key=lambda separator: _separator_score(sample, separator))
    if separator == "," and decimal != "." and all(map(_COMMA_NUMBER.fullmatch, sample.split())):
        if decimal is None:
            raise ValueError(
                f"{source}: {sample.split()[0]!r} may be one number or two; "
                "give the decimal mark with --decimal point or --decimal comma"
            )
        separator = " "
    return text, separator


def _cells(text: str, separator: str) -> int:
    """An estimate of the number of cells, without splitting the text."""
    if separator != " ":
        return text.count(separator) + text.count("\n")
    count = 0
    for start in range(0, len(text), 2**22):
        blank = np.frombuffer(text[start : start + 2**22].encode(errors="replace"), np.uint8) <= ord(" ")
        count += int(np.count_nonzero(blank[1:] & ~blank[:-1]))
    return count


def _lines(text: str, separator: str, seen: list[str]) -> Iterator[str]:
    for match in re.finditer(r"[^\n]*\n|[^\n]+", text):
        seen.append(line := match[0])
        if line.startswith(("# ", "% ")) and line.count('"') % 2:  # a comment's lone quote opens no cell
            line = line.replace('"', "")
        yield line.replace("\t", " ").replace("\xa0", " ").strip(" \n") + "\n" if separator == " " else line


def split(source: str, text: str, separator: str) -> Iterator[Row]:
    seen: list[str] = []
    reader = csv.reader(_lines(text, separator, seen), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _holds_further_rows(cells, separator):
                raise ValueError(f'{source}, row {number}: a quote (") is opened and not closed')
            yield Row(number, [cell.strip() for cell in cells], "".join(seen))
            seen.clear()
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f'{source}, row {number}: a cell is too long; is a quote (") opened and not closed?'
        ) from None


def _holds_further_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like further rows."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(is_number, line.split(separator)[:100])) >= min(2, len(cells)) for line in lines)


def _separator_score(sample: str, separator: str) -> tuple[bool, float]:
    """Whether a separator gives a header as long as the rows, and how well it gives even rows of numbers."""
    if separator != " " and separator not in sample:
        return False, -1
    try:
        rows = head(split("", sample, separator))
    except ValueError:  # reported when the file is read, if this is the separator after all
        lines = sample.replace('"', "").split("\n")[: HEADER_ROWS + 20]
        rows = [Row(0, line.split(separator), line) for line in lines if line.strip()]
    data = [row for row in rows[len(rows) // 2 :] if not row.is_comment][-20:]
    data = list(dropwhile(_is_prose, data)) or data  # the end of a long title
    cells = [cell for row in data for cell in row.cells[:100] if not is_missing(cell)]
    if not cells:
        return False, 0
    width, even = Counter(len(row.cells) for row in data).most_common(1)[0]
    share = sum(map(is_number, cells)) / len(cells) * even / len(data)
    if width == 1:  # any character that the rows lack gives one column, so only the blank may win that way
        share = share if separator == " " else 0
        rows = [row for row in rows if not re.search("[,;]", row.cells[0])]  # `a,b` is two names
    lengths = (len(row.cells) for row in rows if not row.numbers)
    commented = (len(row.cells) - 1 for row in rows if row.is_comment and not row.numbers)  # less the sign
    return (width in lengths or width in commented) and share > 0.05, share  # 5% is by judgement


def _is_prose(row: Row) -> bool:
    return sum(map(str.isalpha, row.line[:200])) > sum(map(str.isdigit, row.line[:200]))

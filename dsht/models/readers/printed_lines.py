"""One line of what a solver prints: its cells, and whether it is a row of numbers, a ruled line or text."""

import csv
import re
from collections.abc import Iterator
from functools import cached_property

from dsht.tables.numbers import is_literal, is_missing, parse_number, refuse_fragment

_LINE = re.compile(r"[^\n]*\n|[^\n]+")
# Fewer stars than this may be a number that overflowed its field.
_RULED_LINE = re.compile(r"[\s#|+:┌├└╞]*(?:[-=_~─━═]{2}|\*{31})[-=_~*+|:#\s─-╿]*")
_PAGE = re.compile(r"\bpage\W+\d|\bcont(?:inued|'d)\b", re.I)
_NUMERIC = re.compile(r"[-+−]?\.?\d|[eEdD][-+]\d+$")  # a number, a damaged one, or a loose exponent
_BROKEN = re.compile(r"\*\*+|[-+]?\d[\d.]*(?:,\d\S*|[eEdD])")  # an overflow, a decimal comma, 1.5E 03
# Fortran leaves no blank before a minus sign or stars that fill a field: 1.0E+00-2.0E+00, but not 0.25-104.
_FUSED = re.compile(r"(?<=\d)(?=[-+]\d*\.\d|\*{3})|(?<=\*{3})(?=[-\d])")


class PrintedLine:
    def __init__(self, text: str, end: int) -> None:
        self.text, self.end = text.rstrip("\r\n"), end
        self.is_ruled_line = bool(_RULED_LINE.fullmatch(text))
        self.is_comment = text.lstrip().startswith(("#", "%", "!"))
        self.cells = [] if self.is_ruled_line else _split(text)
        numeric = [bool(_NUMERIC.match(cell)) for cell in self.cells]
        self._words = [k for k, cell in enumerate(self.cells) if not (numeric[k] or is_missing(cell))]
        self.starts_with_number = bool(self.cells) and self._words[:1] != [0]
        self.has_page_number = bool(_PAGE.search(text))
        # A row may have a flag or a name among its numbers, but "time = 1 2" and "3 steps" are text.
        is_text = self._words and (sum(numeric) <= len(self._words) or re.search(r"=|\D:", text))
        self.is_row = not (is_text or self.is_comment or self.has_page_number) and any(
            is_literal(cell) or _BROKEN.fullmatch(cell) for cell in self.cells
        )

    @property
    def breaks_page(self) -> bool:
        return self.has_page_number or "\f" in self.text

    @cached_property
    def key(self) -> float | None:
        """The first cell, which in most tables is a node's number or a time."""
        return parse_number(self.cells[0]) if is_literal(self.cells[0]) else None

    def is_like(self, other: "PrintedLine") -> bool:
        return len(self.cells) == len(other.cells) and self.starts_with_number == other.starts_with_number

    def refuse_fragments(self) -> None:
        """Raise ValueError if a number goes on in the next cell, as 1.5 E+03 does."""
        for k, cell in enumerate(self.cells[1:], 1):
            if (k in self._words or cell.startswith(tuple("eEdD"))) and is_literal(self.cells[k - 1]):
                refuse_fragment(self.cells[k - 1], " ".join(["", *self.cells[k:]]))


def lines_from(text: str, start: int) -> Iterator[PrintedLine]:
    return (PrintedLine(match[0], match.end()) for match in _LINE.finditer(text, start))


def _split(line: str) -> list[str]:
    line = line.strip().lstrip("#%!").partition(" # ")[0].strip().strip("|│")
    if re.match(r"[-+(\[\s]*\.?\d", line):  # brackets group a vector in a row; in a header, v(out) is a name
        line = _FUSED.sub(" ", re.sub(r"(?<!\S)[(\[]+|[)\]]+(?=[\s,]|$)", " ", line))
    separator = next((mark for mark in ";|│," if mark in line), None)
    if separator is None:
        return line.split()
    if separator == "," and re.search(r"(?:^|[\s,])[-+]?[\d.]+(?:[eEdD][-+]?\d+)?\s+[-+]?\.?\d", line):
        return re.split(r"\s*,\s*|\s+", line.strip().removesuffix(","))  # blanks separate numbers too
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in (cells if cells[-1].strip() else cells[:-1])]

"""Columns of labels: reading those of a declared choice, and finding those that nobody declared."""

import math
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from dsht.basis import Array, Choice
from dsht.tables.numbers import cell_number, is_missing, is_number
from dsht.tables.text import errors_at
from dsht.tables.writing import escape_formula

# An undeclared column of text may be an input within these limits, which were set by judgement.
MAX_OBSERVED_LABELS = 20
MIN_ROWS_PER_LABEL = 3  # on average; labels that hardly repeat are names or remarks
MAX_MISSING_SHARE = 0.1  # of the rows, which a fit would have to leave out

_BOOLEANS = {"true": True, "false": False}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")


def coordinates(choice: Choice, cells: list[str], decimal: str | None, place: Callable[[int], str]) -> Array:
    """The coordinate of each cell, or NaN if it is missing. `place` says where a row's cell is."""
    spellings = spellings_of(choice)
    for row, cell in enumerate(cells):
        if cell not in spellings:
            with errors_at(place(row)):
                spellings[cell] = _coordinate(choice, cell, decimal)
    return np.array([spellings[cell] for cell in cells], float)


def spellings_of(choice: Choice) -> dict[str, float]:
    """The coordinate of each label, as it was declared and as dsht writes it into a CSV file."""
    pairs = list(zip(map(str, choice.values), choice.coordinates.tolist(), strict=True))
    return {escape_formula(label): x for label, x in pairs} | dict(pairs)


def _coordinate(choice: Choice, cell: str, decimal: str | None) -> float:
    if is_missing(cell):
        return math.nan
    if not choice.is_text:
        value = cell_number(cell, decimal) if is_number(cell) else cell
        return float(choice.encoded(np.array([value], object))[0])
    # A spreadsheet rewrites the label 1.50 as 1.5, and true as TRUE. A number is never read as a position.
    same = [k for k, label in enumerate(map(str, choice.values)) if _value(label) == _value(cell)]
    if len(same) != 1:
        raise choice.unknown(cell)
    return same[0]


def _value(text: str) -> str | float:
    if text.casefold() in _BOOLEANS:
        return text.casefold()
    return cell_number(text, ".") if is_number(text) else text


def observed_choice(cells: list[str]) -> Choice | None:
    """A choice with the counts as weights, if the cells are a few labels that repeat."""
    counts = Counter(cell for cell in cells if cell.casefold() == "none" or not is_missing(cell))
    if (
        not 2 <= len(counts) <= min(MAX_OBSERVED_LABELS, counts.total() / MIN_ROWS_PER_LABEL)
        or counts.total() < (1 - MAX_MISSING_SHARE) * len(cells)
        or any(_CONTROL_CHARACTER.search(label) or label != label.strip() for label in counts)
    ):
        return None
    labels = sorted(counts)
    is_boolean = sorted(label.casefold() for label in labels) == sorted(_BOOLEANS)
    values = [_BOOLEANS[label.casefold()] if is_boolean else label for label in labels]
    return Choice(values, [counts[label] for label in labels])

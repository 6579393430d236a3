"""Rows of means, totals and the like among the runs. They are found by their numbers, so in any language."""

import math
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from dsht.basis import Array
from dsht.tables.labels import spellings_of
from dsht.tables.numbers import is_missing, is_number, last_digit
from dsht.tables.table import Table
from dsht.tables.text import note

SUMMARY = "a summary of other rows"
SUMMARY_WORD = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|std|st\.? ?dev|standard deviation|variance|count"
    r"|(?P<extreme>min(imum)?|max(imum)?))\s*[.:]?",
    re.IGNORECASE,
)

# Bounds on the work, not tuned: pandas' describe() adds 8 rows, and a few columns settle a match.
_END_ROWS, _ODD_ROWS, _COLUMNS = 16, 200, 8
# By judgement. A row whose label tells nothing is a summary only if a chance match is less likely than this.
_MAX_CHANCE = 1e-6


def without_summaries(table: Table, only_in: Collection[int] | None = None) -> Table:
    """Drop the summary rows, with a note. With `only_in`, only labels in those columns can mark one."""
    if not table.is_text or len(table) < 2:
        return table
    if table.choices:  # hide their labels, so that a declared `total` or a misspelt label marks no summary
        cells = table.cells.copy()
        for k, choice in table.choices.items():
            declared = spellings_of(choice)
            cells[:, k] = [
                cell if not cell or (cell not in declared and SUMMARY_WORD.fullmatch(cell)) else "0"
                for cell in cells[:, k].tolist()
            ]
        runs = without_summaries(replace(table, cells=cells, choices={}), only_in)
        return table.only(np.isin(table.rows, runs.rows))
    column = _label_column(table)
    if only_in is not None and column not in only_in:
        return table
    labels = [""] * len(table) if column is None else table.cells[:, column].tolist()
    forms = list(map(_pattern, labels))
    usual, count = Counter(forms).most_common(1)[0]
    odd = np.array([form != usual for form in forms])
    has_pattern = count > 1 and (usual == "#" or 2 * count > len(table))
    if has_pattern and odd.any():
        found = _among_odd_rows(table, column, odd, labels)
    elif has_pattern and "#" in usual:  # every row is numbered, so all are runs
        return table
    else:
        found = _at_the_ends(table, column, labels)
    kept = np.array([bool(SUMMARY_WORD.fullmatch(label)) for label in labels]) & ~found
    if kept.any():
        note(f"{table.source}: {table.where(kept)} may be a summary by name, but not by its numbers; kept")
    if not found.any():
        return table
    table.note_skipped(SUMMARY, table.rows[found].tolist())
    return table.only(~found)


def _label_column(table: Table) -> int | None:
    """The first column with a word near either end of the table, or else one that numbers the rows."""
    ends = np.concatenate([table.cells[:_END_ROWS, :50], table.cells[-_END_ROWS:, :50]])
    for column, cells in enumerate(ends.T.tolist()):
        if any(not is_missing(cell) and not is_number(cell) for cell in cells):
            return column
        if column == 0 and table.only(table.cells[:, 0] != "").is_index(0):
            return 0
    return None


def _pattern(label: str) -> str:
    """A label with # for its number or letter: `case 7` and `case B` give `case #`, but `25%` is kept."""
    return "#" if label.isdecimal() or is_number(label) else re.sub(r"\d+(?![\d%])|\b[A-Z]$", "#", label)


def _among_odd_rows(table: Table, label_column: int | None, odd: Array, labels: list[str]) -> Array:
    """The rows with an unusual label that summarise all runs, all rows above, or the group just above."""
    found, rows = np.zeros(len(table), bool), np.arange(len(table))
    values, digits = _numbers(table, label_column, odd)
    runs, others = np.flatnonzero(~odd), np.flatnonzero(odd)
    for row in others[-_ODD_ROWS:]:
        last = runs[runs < row].max(initial=0)
        group = runs[(runs <= last) & (runs > others[others < last].max(initial=-1))]
        chance = min(_chance(values, digits, row, pool) for pool in (runs, group, rows[:row][~found[:row]]))
        word = SUMMARY_WORD.fullmatch(labels[row])
        is_apart = not runs[0] < row < runs[-1] or found[row - 1] or word
        found[row] = (
            chance < 1
            or (chance == 1 and bool(is_apart))
            or bool(word and not word["extreme"])  # a mean may be out of date, but `max` may be a scenario
            or (row > runs[-1] and found[row - 1])  # the last block may hold statistics that we do not know
        )
    return found


def _at_the_ends(table: Table, label_column: int | None, labels: list[str]) -> Array:
    """For labels without a pattern: the longest block at either end whose rows all summarise the rest."""
    found, rows = np.zeros(len(table), bool), np.arange(len(table))
    values, digits = _numbers(table, label_column, found)
    for order in rows, rows[::-1]:
        order = order[~found[order]]
        for size in range(min(_END_ROWS, len(order) - 3), 0, -1):
            block, pool = order[-size:], order[:-size]
            if not all(_chance(values, digits, row, pool) <= 1 for row in block):
                continue
            sure = [
                bool(SUMMARY_WORD.fullmatch(labels[row])) or _chance(values, digits, row, pool) < _MAX_CHANCE
                for row in block
            ]
            found[block] = np.logical_or.accumulate(sure)  # centre points may stand before a summary
            if label_column is not None and (kept := np.isin(rows, block) & ~found).any():
                note(f"{table.source}: {table.where(kept)} may be {SUMMARY}; kept")
            break
    return found


def _numbers(table: Table, label_column: int | None, odd: Array) -> tuple[Array, Array]:
    """The values of a few columns from both sides, and `last_digit` of them in rows that may be summaries."""
    usual = table.only(~odd) if odd.any() else table
    width = len(table.labels)
    order = (k // 2 if k % 2 else width - 1 - k // 2 for k in range(min(width, 100)))
    numeric = (k for k in order if k != label_column and usual.is_numeric(k) and not usual.is_index(k))
    columns = list(islice(numeric, _COLUMNS))
    values = np.full((len(table), len(columns)), np.nan)
    digits = np.zeros(values.shape)
    rows = np.arange(len(table))
    rows = np.unique(np.r_[rows[:_END_ROWS], rows[-_END_ROWS:], rows[odd][-_ODD_ROWS:]])
    for k, column in enumerate(columns):
        with suppress(ValueError):  # reported when the column is read, if it ever is
            values[:, k] = table.numbers([column])[:, 0]
        digits[rows, k] = [last_digit(table.cells[row, column], values[row, k]) for row in rows]
    return np.where(np.isfinite(values), values, np.nan), np.nan_to_num(digits, posinf=0)


def _chance(values: Array, digits: Array, row: int, pool: Array) -> float:
    """How likely a run is to match a statistic of the `pool` as well as this row does; inf if it does not.

    It is 1 for a corner, a centre point or a replicate, since the runs of a design often match in those ways.
    """
    matches, chances, central, tied = [], [], False, False
    for k in np.flatnonzero(np.isfinite(values[row])):
        x, value = values[pool, k], values[row, k]
        if len(x := x[np.isfinite(x)]) < 2:
            continue
        # A spreadsheet computes statistics before it rounds the values for saving. Whole numbers are exact.
        printed = digits[pool, k]
        rounding = printed[printed < 0.5].max(initial=0) / 2
        with np.errstate(all="ignore"):
            statistics, slack = _statistics(x), digits[row, k] / 2 + rounding + 1e-12 * abs(value)
            slacks = np.r_[slack + 2 * rounding * len(x) ** 0.5, np.full(len(statistics) - 1, slack)]
            matches.append(np.abs(value - statistics) <= slacks)
            if not matches[-1].any():
                return np.inf
            if (scale := min(np.ptp(x), abs(value))) > 2 * slack:
                chances.append(2 * slack / scale)
            if np.ptp(x):
                central |= abs(value - (x.min() + x.max()) / 2) <= 1e-9 * np.ptp(x)
                tied |= bool(np.count_nonzero(x == value) > 1)
    if not matches:
        return np.inf
    same = np.logical_and.reduce(matches)
    if not same.any() and not all(match[:3].any() for match in matches):  # totals may mix the first three
        return np.inf
    is_replicate = (values[pool] == values[row]).all(axis=1).any()
    return 1.0 if central or tied or is_replicate or len(chances) < 2 else math.prod(chances)


def _statistics(x: Array) -> Array:
    """The statistics that a summary row may hold. `_chance` relies on the order of the first three."""
    n, mean, spread = len(x), x.mean(), x.std(ddof=1)
    spreads = [spread, x.std(), spread**2, x.var(), spread / n**0.5, spread / mean, np.ptp(x)]
    quantiles = np.percentile(x, [0, 5, 10, 25, 50, 75, 90, 95, 100])
    return np.r_[x.sum(), mean, n, spreads, np.sqrt(np.mean(x**2)), quantiles]

"""Numbers, users' text and tables, formatted for people."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from wcwidth import wcswidth

# Controls, halves of surrogate pairs, and marks that reverse the text after them.
_UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def text_table(rows: Iterable[Sequence[str]]) -> str:
    """Cells in left-aligned columns. Each stays as it is, even if it looks like a number."""
    from tabulate import tabulate

    cells = [[_UNSHOWABLE.sub("?", cell) for cell in row] for row in rows]
    return tabulate(cells, tablefmt="plain", disable_numparse=True)


def shown(text: object, most: int = 200) -> str:
    """One line of at most `most` columns. The middle goes, since long names tend to differ at an end."""
    line = _UNSHOWABLE.sub("?", re.sub(r"\s+", " ", str(text)))
    if len(line) <= most and wcswidth(line) <= most:
        return line
    head, tail = line[: (most - 2) // 2], line[-((most - 3) // 2) :]
    while wcswidth(head + tail) > most - 3:
        head, tail = (head[:-1], tail) if wcswidth(head) > wcswidth(tail) else (head, tail[1:])
    return f"{head}...{tail}"


def joined(names: Sequence[str], most: int, room: int) -> str:
    """An interaction in at most `most` parts, which share `room` columns."""
    named = names if len(names) <= most else names[: most - 1]
    others = [counted(len(names) - len(named), "other")] if len(named) < len(names) else []
    return " × ".join([shown(name, room // min(len(names), most)) for name in named] + others)


def number(value: Any, digits: int = 4) -> str:
    if np.isnan(value):
        return "undefined"
    return f"{value + 0:.{digits}g}"  # adding zero clears the sign of -0.0


def beside(value: Any, spread: float) -> str:
    """With enough digits to show a change by `spread`. A value that is negligible beside it prints as 0."""
    if abs(value) < 1e-13 * spread:
        return "0"
    if not (spread > 0 and 0 < abs(value) < np.inf):
        return number(value, 10)
    return number(value, int(np.clip(4 + np.log10(abs(value)) - np.log10(spread), 4, 15)))


def share(value: float) -> str:
    """A share of the variance. One that is small but not zero does not read as zero."""
    if np.isnan(value):
        return "undefined"
    return f"{value:.1e}" if 1e-20 < value < 5e-5 else f"{value:.4f}"


def span(interval: Any) -> str:
    """Rounded outwards, so that the text never claims more than the interval does."""
    low, high = np.round(np.asarray(interval) * 1e4, 6)
    return "undefined" if np.isnan(low) else f"{np.floor(low) / 1e4:.4f} to {np.ceil(high) / 1e4:.4f}"


def between(low: Any, high: Any) -> str:
    """An interval, rounded outwards to about two digits of its width."""
    if not 0 < high - low < np.inf:
        return "undefined" if np.isnan(low + high) else f"{number(low)} to {number(high)}"
    step = 10.0 ** np.floor(np.log10(max(high - low, 1e-9 * max(-low, high))) - 1)
    return f"{np.floor(low / step) * step + 0:.12g} to {np.ceil(high / step) * step + 0:.12g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"

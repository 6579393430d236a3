"""Numbers and users' text, made fit to read."""

import re
from collections.abc import Sequence
from typing import Any
from unicodedata import east_asian_width

import numpy as np

# Controls, halves of surrogate pairs, and marks that reverse the text after them.
_UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def width(text: str) -> int:
    """In columns of a terminal."""
    return sum(2 if east_asian_width(letter) in "WF" else 1 for letter in text)


def shown(text: object, most: int = 200) -> str:
    """One line of at most `most` columns. The middle goes, since long names tend to differ at an end."""
    line = _UNSHOWABLE.sub("?", re.sub(r"\s+", " ", str(text)))
    if len(line) <= most and width(line) <= most:
        return line
    head, tail = line[: (most - 2) // 2], line[-((most - 3) // 2) :]
    while width(head + tail) > most - 3:
        head, tail = (head[:-1], tail) if width(head) > width(tail) else (head, tail[1:])
    return f"{head}...{tail}"


def joined(names: Sequence[str], most: int, room: int) -> str:
    """An interaction in at most `most` parts, which share `room` columns."""
    named = names if len(names) <= most else names[: most - 1]
    others = [counted(len(names) - len(named), "other")] * (len(named) < len(names))
    return " × ".join([shown(name, room // min(len(names), most)) for name in named] + others)


def number(value: Any, digits: int = 4) -> str:
    if np.isnan(value):
        return "undefined"
    return f"{value + 0:.{digits}g}"  # adding zero clears the sign of -0.0


def beside(value: Any, spread: float) -> str:
    """With enough digits to show a change by `spread`. What is mere rounding next to that reads as 0."""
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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

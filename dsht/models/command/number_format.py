"""How templates write numbers, and whether the solver then still gets the value that the store holds."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from dsht.errors import warn

MAX_NUMBER_WIDTH = 20  # characters of a number that CalculiX reads; it silently drops the rest
# The largest rounding error that draws no warning, over the value's standard deviation. By judgement, a
# hundredth of the 1% error up to which a result is called accurate.
_ROUNDING_TOLERANCE = 1e-4

_FLOAT_FORMAT = re.compile(r"%[-+ #0]*\d{0,2}(?:\.\d{1,2})?[eEfFgG]")
_CONVERSION = re.compile(r"%(?:\((?P<key>[^)]*)\))?(?P<form>[-+ #0]*\d*(?:\.\d*)?[a-zA-Z%])")


def as_number_format(given: Any) -> str | None:
    if given is not None and not (isinstance(given, str) and _FLOAT_FORMAT.fullmatch(given)):
        raise (ValueError if isinstance(given, str) else TypeError)(
            f'number_format must be one printf format for a real number, such as "%.9e" or "%12.6f", '
            f"not {given!r}"
        )
    return given


def default_text(value: float) -> str:
    """The most digits that fit into `MAX_NUMBER_WIDTH` characters.

    There is always a decimal point: without one, YAML reads 1e-09 as text, and Fortran's F10.3 scales it.
    """
    text, digits = _with_point(repr(value)), 16
    while len(text) > MAX_NUMBER_WIDTH:
        text = min(_with_point(f"{value:.{digits}g}"), _with_point(f"{value:.{digits - 1}e}"), key=len)
        digits -= 1
    return text


def _with_point(text: str) -> str:
    return re.sub(r"^-?\d+(?=e|$)", r"\g<0>.0", text)


class WrittenNumber(NamedTuple):
    """A number as a template wrote it."""

    how: str  # the format or filter, in words
    name: str  # of the input; empty for the value of an expression
    value: float
    text: str


@dataclass(frozen=True)
class NumberPrinter:
    """Turns a template's numbers into text. With a `log`, it notes each of them there."""

    number_format: str | None = None
    log: list[WrittenNumber] | None = None

    def number(self, value: Any, name: str = "") -> Any:
        """Wrap a float, or those in a dict or an array, so that it becomes text through this printer."""
        if isinstance(value, dict):
            return {key: self.number(part, key) for key, part in value.items()}
        if getattr(value, "ndim", 0):
            return _Field(_Number(one, name, self) for one in value.tolist())
        return _Number(value, name, self) if type(value) is float else value

    def text(self, number: _Number) -> str:
        if self.number_format is None:
            return self.note(
                f"the limit of {MAX_NUMBER_WIDTH} characters", number, default_text(float(number))
            )
        return self.note(f"number_format {self.number_format!r}", number, self.number_format % float(number))

    def note(self, how: str, number: _Number, text: str) -> str:
        if self.log is not None:
            self.log.append(WrittenNumber(how, number.name, float(number), text))
        return text

    def note_percent(self, form: str, given: Any) -> None:
        """Note the numbers that `form % given` writes."""
        if self.log is None:
            return
        values = iter(given if isinstance(given, tuple) else [given])
        for match in _CONVERSION.finditer(form):
            if match["form"] != "%":
                value = given[match["key"]] if match["key"] else next(values, None)
                if isinstance(value, _Number) and match["form"][-1] in "eEfFgG":
                    self.note(f"the format {match[0]!r}", value, f"%{match['form']}" % float(value))


class _Field(list[float]):
    """A random field's values. As one text, they have a line each."""

    def __str__(self) -> str:
        return "\n".join(map(repr, self))


class _Number(float):
    name: str
    _printer: NumberPrinter

    def __new__(cls, value: float, name: str, printer: NumberPrinter) -> _Number:
        number = super().__new__(cls, value)
        number.name, number._printer = name, printer
        return number

    def __repr__(self) -> str:
        return self._printer.text(self)

    def __format__(self, spec: str) -> str:
        if not spec:
            return repr(self)
        return self._printer.note(f"the format {spec!r}", self, format(float(self), spec))

    def __round__(self, digits: Any = None) -> Any:
        return self._rounded("the filter round", round(float(self), digits))

    def __int__(self) -> int:
        return int(self._rounded("cutting to a whole number", int(float(self))))

    def _rounded(self, how: str, result: float) -> float:
        if self.name:  # rounding an expression, such as a count of cells, is part of the model
            self._printer.note(how, self, str(result))
        return result


def check_rounding(templates: Iterable[list[list[WrittenNumber]]]) -> None:
    """Warn if templates round off digits that matter, given what each wrote for some typical points.

    Raises ValueError if `number_format` leaves nothing of an input.
    """
    tags: dict[tuple[Any, ...], list[tuple[WrittenNumber, float]]] = defaultdict(list)
    for template, logs in enumerate(templates):
        for log in logs:
            seen: Counter[tuple[str, str]] = Counter()
            for written in log:
                seen[kind := (written.how, written.name)] += 1
                with suppress(ValueError):  # a format such as "{:.1%}" writes no plain number
                    if math.isfinite(written.value):
                        pair = written, float(written.text)
                        tags[template, kind, seen[kind]].append(pair)
    losses = []
    for pairs in tags.values():
        worst, read = max(pairs, key=lambda pair: abs(pair[1] - pair[0].value))
        if read == worst.value:
            continue
        spread = statistics.pstdev(written.value for written, _ in pairs)
        varies = spread > 1e-15 * abs(worst.value)  # by more than an expression's own rounding
        loss = abs(read - worst.value) / (spread if varies else abs(worst.value))
        example = f"{worst.how} writes {worst.name or 'a value'} = {worst.value:.10g} as {worst.text.strip()}"
        is_lost = loss >= 1 and len({read for _, read in pairs}) == 1
        if is_lost and worst.name and worst.how.startswith("number_format"):
            raise ValueError(f'{example}, so nothing of that input reaches the solver; use "%.9e", say')
        losses.append((loss, example, "standard deviation" if varies else "size"))
    if losses := [entry for entry in losses if entry[0] > _ROUNDING_TOLERANCE]:
        loss, example, scale = max(losses)
        others = f" ({len(losses) - 1} more tags are rounded too)" if len(losses) > 1 else ""
        warn(
            f"{example}, which is off by {100 * loss:.3g}% of its {scale}{others}. The store holds the "
            f"unrounded value, which the solver does not get; use enough digits for {_ROUNDING_TOLERANCE:.2%}"
        )

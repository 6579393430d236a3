"""How far a result can be trusted, in words."""

from typing import Literal, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.report.quantity import Quantity, least_accurate
from dsht.statistics.accuracy import ACCURATE, USABLE, describe_entries, weak_entries
from dsht.wording import counted, number, shown


class Verdict(NamedTuple):
    level: Literal["good", "fair", "poor"]
    headline: str
    detail: str


def verdict(found: list[Quantity]) -> Verdict:
    """For the least accurate output. A result that came with warnings is never simply good."""
    level, headline, detail = _by_error(found)
    if (warnings := len(found[0].series.warnings)) and level != "poor":
        level, headline = "fair", f"{headline}, with {counted(warnings, 'warning')}"
    return Verdict(level, headline, detail)


def _by_error(found: list[Quantity]) -> Verdict:
    worst = least_accurate(found)
    if np.isnan(worst.error):
        detail = (
            f"The error of {shown(worst.label, 40)} could not be estimated, so check it against new runs."
        )
        return Verdict("poor", "Accuracy unknown", detail)
    if worst.error <= USABLE and not any(quantity.varies for quantity in found):
        detail = "The output was the same in every run. Check that the inputs reach the model."
        return Verdict("fair", "Constant", detail)
    error = _error_in_words(worst, len(found))
    if worst.error > USABLE:
        poor = [shown(quantity.label, 40) for quantity in found if quantity.error > USABLE]
        headline = "Not reliable" if len(poor) == len(found) else f"Not reliable for {listing(poor, 3)}"
        advice = "Take predictions as rough. The intervals of the moments and indices allow for that."
        if worst.parts.record.runs is not None and "coarse" not in worst.parts.record.analysis:
            advice += " The convergence plot shows whether more runs would help."
        return Verdict("poor", headline, f"{error} {advice}{_unexplained(worst)}")
    for field in found:
        if (weak := weak_entries(field.parts.fitted)).any():
            return Verdict("fair", "Not reliable at every entry", f"{error} But the {_above(field, weak)}")
    for field in found:
        if (minor := field.parts.validation.errors > USABLE).any():
            error += f" The {_above(field, minor)}"
            break
    if worst.error > ACCURATE:
        advice = (
            "That will do for moments and for ranking the inputs, but not for small indices or the tails."
        )
        return Verdict("fair", "Usable", f"{error} {advice}")
    return Verdict("good", "Accurate", error)


def _error_in_words(worst: Quantity, outputs: int) -> str:
    size = f"{100 * worst.error:.3g}%" if 1e-5 <= worst.error < 9 else f"{number(worst.error, 2)} times"
    spread = f"{'of ' if size.endswith('%') else ''}the output's standard deviation"
    where = ", over the whole field" if worst.is_field else ""
    which = (
        f" That is for {shown(worst.label, 40)}, the least accurate of {outputs:,}." if outputs > 1 else ""
    )
    is_seen = worst.error < max(1.5 * worst.held_out_error, 1e-5)
    where_from = (
        "On held-out runs, predictions miss" if is_seen else "Away from the runs, predictions may miss"
    )
    return f"{where_from} by {size} {spread} (RMS{where}).{which}"


def _unexplained(worst: Quantity) -> str:
    """A poor surrogate's std can be far from the output's: for pure noise it is 0."""
    std = worst.parts.validation.std[0]
    if worst.is_field or not std or "changed inputs" in worst.parts.record.made:
        return ""
    own, seen = number(worst.series.std, 3), number(std, 3)
    return f" The surrogate's std is {own}; that of the held-out runs is {seen}."


def _above(field: Quantity, entries: Array) -> str:
    return f"error is above {USABLE} at {describe_entries(field.output, field.parts.fitted, entries)}."

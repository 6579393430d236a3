"""A result's figures as tables of text, which the terminal, the notebook and the page share."""

from collections.abc import Sequence
from typing import NamedTuple

from dsht.report.quantity import Quantity, leading
from dsht.report.verdict import USABLE
from dsht.report.wording import counted, joined, number, share, shown, span


class Table(NamedTuple):
    """Text throughout. The first column names the row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def moments_table(found: list[Quantity], most: int, name_width: int) -> Table:
    """Several outputs also get their leading input, since not all of them get a table of indices."""
    header, rows, several = ["output", "mean", "std", "error", "terms"], [], len(found) > 1
    for quantity in leading(found, most):
        label = shown(quantity.label, name_width) + (f" ({quantity.length:,} values)" * quantity.is_field)
        row = [label, *quantity.moments, number(quantity.error, 2), f"{quantity.terms:,}"]
        rows.append([*row, _leading_input(quantity)] if several else row)
    header += ["leading input (total index)"] * several
    return Table("", header, rows, more(len(found) - len(rows), "output"))


def _leading_input(quantity: Quantity) -> str:
    if not quantity.varies:
        return "none"
    j = quantity.ranking[0]
    return f"{shown(quantity.sobol.names[j], 32)} ({share(quantity.sobol.total[j])})"


def sobol_table(quantity: Quantity, most: int, name_width: int = 200) -> Table:
    title = f"Sobol indices of {shown(quantity.label, name_width)}" + ", over the field" * quantity.is_field
    if not quantity.varies:
        return Table(title, [], [], why_undefined(quantity))
    sobol, inputs = quantity.sobol, quantity.leaders(most)
    rest = quantity.ranking[len(inputs) :]
    firsts, totals = sobol.first_interval.T, sobol.total_interval.T
    rows = [
        [
            shown(sobol.names[j], name_width),
            *(share(sobol.first[j]), span(firsts[j])),
            *(share(sobol.total[j]), span(totals[j])),
        ]
        for j in inputs
    ]
    note = f"{more(len(rest), 'input')}, together {share(sobol.group(rest).total)} in total" if rest else ""
    return Table(title, ["input", "first", "interval", "total", "interval"], rows, note)


def interactions_table(quantity: Quantity, most: int) -> Table:
    found = quantity.interactions
    rows = [
        [joined(names, 6, 200), share(part), span(quantity.sobol._interval(part))]
        for names, part in found[:most]
    ]
    return Table("", ["inputs", "share", "interval"], rows, more(len(found) - len(rows), "interaction"))


def why_undefined(quantity: Quantity) -> str:
    if quantity.error <= USABLE:
        return "The output is constant: it has no variance to share among the inputs."
    return "No dependence on the inputs was found: the surrogate is a constant."


def more(count: int, noun: str) -> str:
    """The note under a table that was cut short."""
    return f"and {counted(count, f'more {noun}')}" if count else ""

"""A result in a screenful, for a terminal or a notebook."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import NamedTuple

from dsht.expansion import Series
from dsht.report.quantity import Quantity, leading, quantities
from dsht.report.verdict import USABLE, verdict
from dsht.report.wording import counted, number, share, shown, span, width

MOST_OUTPUTS = 20
MOST_RANKINGS = 4
MOST_INPUTS = 10


class Table(NamedTuple):
    """Text throughout. The first column names the row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def extent(series: Series) -> str:
    """One line on the size of a result."""
    record = series._record
    failed = f" ({len(record.failures):,} failed)" if record.failures else ""
    runs = counted(record.total, "run")
    runs = runs if record.done == record.total else f"{record.done:,} of {runs}"
    terms, inputs = counted(len(series.indices), "term"), counted(len(series.input_names), "input")
    return f"{terms} in {inputs}, from {runs}{failed}"


def moments_table(found: list[Quantity], most: int, name_width: int) -> Table:
    rows = []
    for quantity in leading(found, most):
        label = shown(quantity.label, name_width) + (f" ({quantity.length:,} values)" * quantity.is_field)
        rows.append([label, *quantity.moments, number(quantity.error, 2), f"{quantity.terms:,}"])
    note = f"and {counted(len(found) - most, 'more output')}" if len(found) > most else ""
    return Table("", ["output", "mean", "std", "error", "terms"], rows, note)


def sobol_table(quantity: Quantity, most: int, name_width: int) -> Table:
    title = f"Sobol indices of {shown(quantity.label, name_width)}" + ", over the field" * quantity.is_field
    if not quantity.varies:
        return Table(title, [], [], why_undefined(quantity))
    sobol, inputs, rest = quantity.sobol, quantity.ranking[:most], quantity.ranking[most:]
    firsts, totals = sobol.first_interval.T, sobol.total_interval.T
    rows = [
        [
            shown(sobol.names[j], name_width),
            *(share(sobol.first[j]), span(firsts[j])),
            *(share(sobol.total[j]), span(totals[j])),
        ]
        for j in inputs
    ]
    note = (
        rest and f"and {counted(len(rest), 'more input')}, together {share(sobol.group(rest).total)} in total"
    )
    return Table(title, ["input", "first", "interval", "total", "interval"], rows, note or "")


def why_undefined(quantity: Quantity) -> str:
    if quantity.error <= USABLE:
        return "The output is constant: it has no variance to share among the inputs."
    return "No dependence on the inputs was found: the surrogate is a constant."


def _tables(found: list[Quantity]) -> list[Table]:
    rankings = [sobol_table(quantity, MOST_INPUTS, 32) for quantity in found[:MOST_RANKINGS]]
    if len(found) > MOST_RANKINGS:
        note = f"Sobol indices of {counted(len(found) - MOST_RANKINGS, 'more output')} are not shown."
        rankings.append(Table("", [], [], note))
    return [moments_table(found, MOST_OUTPUTS, 32), *rankings]


def text_summary(series: Series) -> str:
    """The verdict, moments and leading indices. ASCII apart from users' names, and without the warnings."""
    found = quantities(series)
    _, headline, detail = verdict(found)
    opening = f"Expansion: {extent(series)}\n{fill(f'{headline}. {detail}', 100)}"
    return "\n\n".join([opening, *map(_as_text, _tables(found))])


def _as_text(table: Table) -> str:
    grid = [table.header, *table.rows]
    widths = [max(map(width, column)) for column in zip(*grid, strict=True)]
    lines = [
        "  ".join(cell + " " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)).rstrip()
        for row in grid
    ]
    return "\n".join(filter(None, [table.title, *lines, table.note]))


def html_summary(series: Series) -> str:
    """The same with the warnings, as a fragment that takes its looks from the notebook."""
    found = quantities(series)
    _, headline, detail = verdict(found)
    warnings = "".join(f"<li>{escape(shown(warning, 1000))}</li>" for warning in series.warnings[:10])
    return (
        f"<div><p><strong>Expansion</strong>: {extent(series)}</p>"
        f"<p><strong>{escape(headline)}.</strong> {escape(detail)}</p>"
        + (warnings and f"<ul>{warnings}</ul>")
        + "".join(map(_as_html, _tables(found)))
        + "</div>"
    ).replace("$", "<span>$</span>")  # or notebooks would typeset what lies between two of them


def _as_html(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    title = table.title and f"<p><strong>{escape(table.title)}</strong></p>"
    grid = body and f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
    return title + grid + (table.note and f"<p>{escape(table.note)}</p>")

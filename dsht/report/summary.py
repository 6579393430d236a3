"""A result in a screenful, for a terminal or a notebook."""

from collections.abc import Sequence
from html import escape
from textwrap import fill

from dsht.expansion import Series
from dsht.report.quantity import Quantity, quantities
from dsht.report.tables import Table, moments_table, sobol_table
from dsht.report.verdict import verdict
from dsht.report.wording import counted, shown, width

MOST_OUTPUTS = 20
MOST_RANKINGS = 6
MOST_INPUTS = 10
MOST_WARNINGS = 10


def extent(series: Series) -> str:
    """One line on the size of a result."""
    record = series._record
    failed = f" ({len(record.failures):,} failed)" if record.failures else ""
    runs = counted(record.total, "run")
    runs = runs if record.done == record.total else f"{record.done:,} of {runs}"
    terms, inputs = counted(len(series.indices), "term"), counted(len(series.input_names), "input")
    return f"{terms} in {inputs}, from {runs}{failed}"


def _tables(found: list[Quantity]) -> list[Table]:
    rankings = [sobol_table(quantity, MOST_INPUTS, 32) for quantity in found[:MOST_RANKINGS]]
    if len(found) > MOST_RANKINGS:
        note = f"Sobol indices of {counted(len(found) - MOST_RANKINGS, 'more output')} are not shown."
        rankings.append(Table("", [], [], note))
    return [moments_table(found, MOST_OUTPUTS, 32), *rankings]


def _warnings(series: Series) -> list[str]:
    return [f"Warning: {shown(warning, 1000)}" for warning in series.warnings[:MOST_WARNINGS]]


def text_summary(series: Series, *, warnings: bool = False) -> str:
    """The verdict, moments and leading indices. ASCII apart from users' names and the warnings."""
    found = quantities(series)
    _, headline, detail = verdict(found)
    opening = [f"Expansion: {extent(series)}", f"{headline}. {detail}", *_warnings(series) * warnings]
    return "\n\n".join(["\n".join(fill(line, 100) for line in opening), *map(_as_text, _tables(found))])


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
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in _warnings(series))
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

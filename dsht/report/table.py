"""A table of text, for a terminal, a notebook or the page."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from dsht.wording import counted, text_table


class TextTable(NamedTuple):
    """Text throughout. The first column names the row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


def more(count: int, noun: str) -> str:
    """The note under a table that was cut short."""
    return f"and {counted(count, f'more {noun}')}" if count else ""


def as_text(table: TextTable) -> str:
    grid = text_table([table.header, *table.rows]) if table.rows else ""
    return "\n".join(filter(None, [table.title, grid, table.note]))


def as_html(table: TextTable) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    title = table.title and f"<p><strong>{escape(table.title)}</strong></p>"
    grid = body and f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
    return title + grid + (table.note and f"<p>{'<br>'.join(map(escape, table.note.splitlines()))}</p>")

"""One self-contained HTML page. It has no script, and asks for nothing when it is opened."""

from importlib.resources import files
from os import PathLike
from pathlib import Path

from dsht.errors import listing, optional
from dsht.expansion import Series
from dsht.report import history
from dsht.report.figures import picture
from dsht.report.quantity import Quantity, leading, quantities
from dsht.report.summary import Table, extent, moments_table, sobol_table
from dsht.report.verdict import verdict
from dsht.report.wording import share, shown

MOST_PLOTTED = 12  # outputs
MOST_LISTED = 500  # outputs
MOST_RANKED = 100  # inputs, for each output
MOST_WARNINGS = 30


def write_page(series: Series, path: str | PathLike[str]) -> None:
    target = Path(path).expanduser()
    if target.is_dir():
        raise ValueError(f"{target} is a folder; name the page itself, such as {target / 'report.html'}")
    if target.suffix.lower() not in (".html", ".htm") and target.is_file() and target.stat().st_size:
        raise ValueError(f"{target} exists and is not named like a page, so it is left alone; end in .html")
    page = render(series)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(page, encoding="utf-8")


def render(series: Series) -> str:
    from jinja2 import Environment, StrictUndefined

    optional("matplotlib", "report")
    folder, found = files("dsht.report"), quantities(series)
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = shown
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        style=(folder / "page.css").read_text("utf-8"),
        title=listing([shown(name, 40) for name in series.output_names], 3),
        extent=extent(series),
        verdict=verdict(found),
        warnings=series.warnings[:MOST_WARNINGS],
        more_warnings=len(series.warnings[MOST_WARNINGS:]),
        moments=_moments(found),
        outputs=len(found),
        plotted=leading(found, MOST_PLOTTED),
        picture=picture,
        ranking=lambda quantity: sobol_table(quantity, MOST_RANKED, 200),
        record=series._record,
        reasons=history.reasons_table(series),
        failures=history.failures_table(series),
        facts=history.facts(series),
        inputs=history.inputs_table(series),
    )


def _moments(found: list[Quantity]) -> Table:
    """With each output's leading input, which is all that the page says of the indices of unplotted ones."""
    table = moments_table(found, MOST_LISTED, 200)
    rows = [
        [*row, _leading_input(quantity)]
        for row, quantity in zip(table.rows, leading(found, MOST_LISTED), strict=True)
    ]
    return table._replace(header=[*table.header, "leading input (total index)"], rows=rows)


def _leading_input(quantity: Quantity) -> str:
    if not quantity.varies:
        return "none"
    j = quantity.ranking[0]
    return f"{shown(quantity.sobol.names[j], 32)} ({share(quantity.sobol.total[j])})"

"""One self-contained HTML page. It has no script, and asks for nothing when it is opened."""

from importlib.resources import files
from os import PathLike
from pathlib import Path

from dsht.errors import listing, optional
from dsht.expansion import Series
from dsht.report import history
from dsht.report.figures import picture
from dsht.report.quantity import leading, quantities
from dsht.report.summary import extent
from dsht.report.tables import interactions_table, moments_table, sobol_table
from dsht.report.verdict import verdict
from dsht.report.wording import shown

MOST_PLOTTED = 12  # outputs
MOST_LISTED = 500  # outputs
MOST_RANKED = 100  # inputs, for each output
FEW_RANKED = 10  # for an output without plots
MOST_INTERACTIONS = 12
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
    plotted = leading(found, MOST_PLOTTED)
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
        moments=moments_table(found, MOST_LISTED, 200),
        outputs=len(found),
        plotted=plotted,
        unplotted=[sobol_table(one, FEW_RANKED) for one in leading(found, MOST_LISTED) if one not in plotted],
        picture=picture,
        ranking=lambda quantity: sobol_table(quantity, MOST_RANKED),
        interactions=lambda quantity: interactions_table(quantity, MOST_INTERACTIONS),
        record=series._record,
        reasons=history.reasons_table(series),
        failures=history.failures_table(series),
        facts=history.facts(series),
        inputs=history.inputs_table(series),
    )

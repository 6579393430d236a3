"""One self-contained HTML page. It has no script, and asks for nothing when it is opened."""

import math
import re
from collections import Counter
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Basis, Chebyshev, Choice, Cosine, Fixed, Fourier, Legendre, Polynomials
from dsht.basis.description import Absent, describe
from dsht.errors import listing, optional
from dsht.report.failure import failure_tables
from dsht.report.plots.catalogue import picture
from dsht.report.quantity import leading, least_accurate, quantities
from dsht.report.summary import (
    correlation_table,
    extent,
    interactions_table,
    labels_tables,
    moments_table,
    rankings_of,
    shapley_table,
    sobol_table,
)
from dsht.report.table import TextTable, more
from dsht.report.verdict import verdict
from dsht.statistics.series import Series, parts_of
from dsht.wording import beside, shown

MOST_PLOTTED = 12  # outputs
MOST_LISTED = 500  # outputs
MOST_RANKED = 100  # inputs, for each output
FEW_RANKED = 10  # for an output without plots
MOST_INTERACTIONS = 12
MOST_WARNINGS = 30
MOST_INPUTS = 200
MOST_REASONS = 8
MOST_FAILURES = 100
MOST_COORDINATES = 12  # of a failed run


def checked_target(path: str | PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise ValueError(f"{target} is a folder; name the page itself, such as {target / 'report.html'}")
    if target.suffix.lower() not in (".html", ".htm") and target.is_file() and target.stat().st_size:
        raise ValueError(f"{target} exists and is not named like a page, so it is left alone; end in .html")
    return target


def write_text(target: Path, page: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(page, encoding="utf-8")


def write_page(series: Series, path: str | PathLike[str]) -> None:
    write_text(checked_target(path), render(series))


def filled(template: str, **contents: Any) -> str:
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    def read(name: str) -> str:
        return (files("dsht.report") / name).read_text("utf-8")

    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        loader=FunctionLoader(read),
    )
    environment.filters["shown"] = shown
    return environment.get_template(template).render(style=read("page.css"), **contents)


def render(series: Series) -> str:
    optional("matplotlib", "report")
    plotted, record = leading(found := quantities(series), MOST_PLOTTED), parts_of(series).record
    return filled(
        "page.html",
        title=listing([shown(name, 40) for name in series.output_names], 3),
        extent=extent(series),
        verdict=verdict(found),
        warnings=series.warnings[:MOST_WARNINGS],
        more_warnings=len(series.warnings[MOST_WARNINGS:]),
        moments=_with_signs(moments_table(found, MOST_LISTED, 200)),
        failure=failure_tables(series, MOST_RANKED),
        outputs=len(found),
        plotted=plotted,
        worst=least_accurate(found),
        unplotted=[
            table
            for one in leading(found, MOST_LISTED)
            if one not in plotted and record.has_indices
            for table in rankings_of(one, FEW_RANKED)
        ],
        picture=picture,
        ranking=lambda quantity: sobol_table(quantity, MOST_RANKED),
        shapley=lambda quantity: shapley_table(quantity, MOST_RANKED),
        correlation=correlation_table(series, MOST_INPUTS),
        interactions=lambda quantity: interactions_table(quantity, MOST_INTERACTIONS),
        by_label=[table for one in plotted if record.has_indices for table in labels_tables(one, FEW_RANKED)],
        record=record,
        reasons=reasons_table(series),
        failures=failures_table(series),
        facts=facts(series),
        inputs=inputs_table(series),
    )


def _with_signs(table: TextTable) -> TextTable:
    """A terminal gets ASCII, but a page has ±."""
    return table._replace(rows=[[row[0], *(re.sub(r"^\+-", "±", c) for c in row[1:])] for row in table.rows])


def facts(series: Series) -> list[tuple[str, str]]:
    record = parts_of(series).record
    settings = {key: value for key, value in record.design.items() if value is not None}
    kind = settings.pop("kind", "unknown")
    digits = sum(math.log10(basis.size) for basis in parts_of(series).inputs.bases)
    candidates = f"{round(10**digits):,}" if digits < 9 else f"about 10^{digits:.0f}"
    rows = [
        ("design", record.method or kind),
        ("settings", ", ".join(f"{key} = {value}" for key, value in settings.items())),
        ("runs", f"{record.done:,} of {record.total:,} gave a value"),
        ("terms", f"{len(series.indices):,}, out of {candidates} in the basis"),
        *record.made.items(),
    ]
    return [(shown(key, 40), shown(value, 500)) for key, value in rows if value]


def inputs_table(series: Series) -> TextTable:
    highest = np.abs(series.indices).max(axis=0, initial=0)
    inputs, rows = parts_of(series).inputs, []
    for name, part in list(inputs.wholes.items())[:MOST_INPUTS]:
        basis, top = inputs.bases[part.start], highest[part].max()
        (distribution, functions), usual = _system(basis), _usual_range(basis)
        if name in inputs.fields:
            distribution, usual = str(inputs.fields[name]), ""
        rows.append([shown(name), distribution, usual, functions, f"{basis.size:,}", f"{top:,}"])
    header = ["input", "distribution", "5% to 95%", "basis", "size", "highest index used"]
    return TextTable("", header, rows, more(len(inputs.wholes) - len(rows), "input"))


def _usual_range(basis: Basis) -> str:
    """In the user's units, which SciPy's parameters often are not."""
    if isinstance(basis, Absent | Fixed | Choice):
        return ""
    ends = basis.quantile(np.array([0.05, 0.95]))
    return " to ".join(beside(end, np.ptp(ends)) for end in ends)


def _system(basis: Basis) -> tuple[str, str]:
    """The distribution and the functions, in words."""
    description = describe(basis)
    if description["kind"] != "custom":
        if isinstance(basis, Fixed):
            return f"fixed at {basis.value}", ""
        if isinstance(basis, Choice):
            pairs = zip(basis.values, basis.weights, strict=True)
            labels = (f"{shown(str(value), 30)} ({100 * w:.3g}%)" for value, w in pairs)
            return listing(labels, 12), "contrasts"
        if isinstance(basis, Polynomials):
            return str(basis.marginal), "its polynomials"
        if isinstance(basis, Chebyshev | Cosine | Fourier | Legendre):
            density = "arcsine" if isinstance(basis, Chebyshev) else "uniform"
            return f"{density} on [{basis.low:.10g}, {basis.high:.10g}]", type(basis).__name__
    return "that of the basis", shown(description["class"], 60)


def reasons_table(series: Series) -> TextTable:
    counts = Counter(failure.reason for failure in series.failures)
    rows = [[shown(reason, 400), f"{count:,}"] for reason, count in counts.most_common(MOST_REASONS)]
    return TextTable("", ["reason", "runs"], rows, more(len(counts) - len(rows), "reason"))


def failures_table(series: Series) -> TextTable:
    names = [shown(name, 24) for name in series.input_names[:MOST_COORDINATES]]
    rest = more(len(series.input_names) - len(names), "input")
    rows = []
    for run, point, reason in series.failures[:MOST_FAILURES]:
        values = (
            shown(str(x), 30) if isinstance(x, str | int) else f"{x:.6g}"
            for x in parts_of(series).inputs.labelled(point)
        )
        coordinates = [f"{name} = {value}" for name, value in zip(names, values, strict=False)]
        rows.append([str(run), ", ".join(filter(None, [*coordinates, rest])), shown(reason, 400)])
    return TextTable("", ["run", "point", "reason"], rows, more(len(series.failures) - len(rows), "run"))

"""A posterior for people: its tables, as text and as a page with plots."""

from os import PathLike
from textwrap import fill

import numpy as np

from dsht.calibration import Inferred
from dsht.report.page import checked_target, filled, write_text
from dsht.report.plots import posterior_plots
from dsht.report.plots.catalogue import drawn
from dsht.report.table import TextTable, as_text, more
from dsht.wording import beside, between, counted, number, shown


def label_shares(found: Inferred, j: int) -> dict[str, tuple[float, float]]:
    """Each label's probability before and after."""
    choice = found.inputs.choices[j]
    after = np.bincount(choice.positions(found.points[:, j]), minlength=choice.size) / len(found.points)
    return {str(label): (float(choice.weights[k]), float(after[k])) for k, label in enumerate(choice.values)}


def by_change(found: Inferred) -> list[int]:
    """The inputs that vary, with a random field's modes last, the most narrowed first."""
    ratios = found.points.std(axis=0) / (found.prior.std(axis=0) + 1e-300)
    varying = [j for j, name in enumerate(found.inputs.names) if name not in found.inputs.fixed]
    return sorted(varying, key=lambda j: (found.inputs.names[j] not in found.inputs.wholes, ratios[j]))


def tables(found: Inferred, most: int) -> list[TextTable]:
    names, order, rows = found.inputs.names, by_change(found), []
    for j in (j for j in order[:most] if j not in found.inputs.choices):
        pairs = (
            (beside(round(x.mean(), 3 - int(np.floor(np.log10(x.std() or 1)))), x.std()), number(x.std(), 3))
            for x in (found.prior[:, j], found.points[:, j])
        )
        ends = np.quantile(found.points[:, j], [0.025, 0.975])
        rows.append([shown(names[j], 32), *(cell for pair in pairs for cell in pair), between(*ends)])
    for name, x in found.noise.items():
        figures = number(x.mean(), 3), number(x.std(), 3), between(*np.quantile(x, [0.025, 0.975]))
        rows.append([f"noise of {shown(name, 24)}", "", "", *figures])
    header = ["input", "prior mean", "prior std", "mean", "std", "95% interval"]
    every = [TextTable("Prior and posterior", header, rows, more(len(order[most:]), "input"))]
    for j in (j for j in order[:most] if j in found.inputs.choices):
        rows = [
            [shown(label, 32), *(f"{p:.3f}" for p in both)] for label, both in label_shares(found, j).items()
        ]
        every.append(TextTable(f"Labels of {shown(names[j], 32)}", ["label", "prior", "posterior"], rows))
    mean, low, high = found.fit
    worst = np.sort(np.argsort(-np.abs(found.measured - mean) / (high - low + 1e-300))[:most])
    rows = [
        [
            shown(found.labels[k], 40),
            *(beside(x, 100 * (high[k] - low[k])) for x in (found.measured[k], mean[k])),
            between(low[k], high[k]),
        ]
        for k in worst
    ]
    note = more(len(mean) - len(worst), "place") + ", which fit better" * (len(mean) > most)
    return [
        *every,
        TextTable("Fit to the measurements", ["place", "measured", "fitted", "95% interval"], rows, note),
    ]


def _extent(found: Inferred) -> str:
    inputs, places = counted(len(found.inputs.wholes), "input"), counted(len(found.labels), "place")
    return f"{len(found.points):,} draws of {inputs}, from measurements at {places}"


def text_summary(found: Inferred, *, warnings: bool = True) -> str:
    lines = [
        f"Posterior: {_extent(found)}",
        *(f"Warning: {shown(one, 1000)}" for one in found.warnings if warnings),
    ]
    return "\n\n".join(["\n".join(fill(line, 100) for line in lines), *map(as_text, tables(found, 12))])


def write_page(found: Inferred, path: str | PathLike[str]) -> None:
    target, order = checked_target(path), by_change(found)
    plots = {
        "Prior (grey) and posterior (blue)": lambda figure: posterior_plots.marginals(figure, found, order),
        "Pairs of inputs": lambda figure: posterior_plots.pairs(figure, found, order),
        "Measurements, less the fit": lambda figure: posterior_plots.fit(figure.subplots(), found),
    }
    pictures = {title: drawn(title, draw) for title, draw in plots.items()}
    contents = {"extent": _extent(found), "warnings": found.warnings, "tables": tables(found, 200)}
    write_text(target, filled("calibration.html", pictures=pictures, **contents))

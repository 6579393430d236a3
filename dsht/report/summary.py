"""A result's tables, and its summary for a terminal or a notebook. The page shows the same tables."""

from html import escape
from textwrap import fill

import numpy as np

from dsht.errors import listing
from dsht.inputs.estimation import ESTIMATED
from dsht.report.failure import failure_tables
from dsht.report.quantity import Quantity, leading, quantities
from dsht.report.table import TextTable, as_html, as_text, more
from dsht.report.verdict import verdict
from dsht.statistics.accuracy import USABLE
from dsht.statistics.series import LEVEL, Series, parts_of
from dsht.statistics.sobol import interactions
from dsht.surrogate import Stacked
from dsht.surrogate.network import Networks
from dsht.wording import beside, counted, joined, number, share, shown, span

MOST_OUTPUTS = 20
MOST_RANKINGS = 6
MOST_INPUTS = 10
MOST_CHOICES, MOST_LABELS = 3, 20
MOST_WARNINGS = 10


def moments_table(found: list[Quantity], most: int, name_width: int) -> TextTable:
    """Several outputs also get their leading input, since not all of them get a table of indices."""
    rows, several = [], len(found) > 1 and found[0].parts.record.has_indices
    header = ["output", "mean", "interval", "std", "interval", "error", "terms"]
    for quantity in leading(found, most):
        size = " x ".join(f"{length:,}" for length in quantity.output.shape)
        label = shown(quantity.label, name_width) + (f" ({size} values)" if quantity.is_field else "")
        (mean, std), (means, stds) = quantity.moments, quantity.moment_intervals
        row = [label, mean, means, std, stds, number(quantity.error, 2), f"{len(quantity.series.indices):,}"]
        rows.append([*row, _leading_input(quantity)] if several else row)
    if several:
        header.append(f"leading input ({'Shapley effect' if found[0].is_correlated else 'total index'})")
    title = f"Moments, with {found[0].interval_heading}s"
    return TextTable(title, header, rows, more(len(found) - len(rows), "output"))


def _leading_input(quantity: Quantity) -> str:
    if not quantity.varies:
        return "none"
    j = quantity.ranking[0]
    return f"{shown(quantity.sobol.names[j], 32)} ({share(quantity.importance[j])})"


def _title(figures: str, quantity: Quantity, name_width: int) -> str:
    return (
        f"{figures} of {shown(quantity.label, name_width)}{', over the field' if quantity.is_field else ''}"
    )


def sobol_table(quantity: Quantity, most: int, name_width: int = 200) -> TextTable:
    title = _title("Sobol indices", quantity, name_width)
    if not quantity.varies:
        return TextTable(title, [], [], why_undefined(quantity))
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
    interval = quantity.interval_heading
    return TextTable(title, ["input", "first", interval, "total", interval], rows, note)


def shapley_table(quantity: Quantity, most: int, name_width: int = 200) -> TextTable:
    title = _title("Shapley effects", quantity, name_width)
    if not quantity.varies:
        return TextTable(title, [], [], why_undefined(quantity))
    inputs, effects = quantity.leaders(most), quantity.shapley
    rows = [[shown(quantity.sobol.names[j], name_width), share(effects[j])] for j in inputs]
    rest = quantity.ranking[len(inputs) :]
    note = f"{more(len(rest), 'input')}, together {share(effects[rest].sum())}" if rest else ""
    return TextTable(title, ["input", "share"], rows, note)


def rankings_of(quantity: Quantity, most: int, name_width: int = 200) -> list[TextTable]:
    """Correlated inputs lead with Shapley effects."""
    makers = [shapley_table, sobol_table] if quantity.is_correlated and quantity.varies else [sobol_table]
    return [make(quantity, most, name_width) for make in makers]


def correlation_table(series: Series, most: int, name_width: int = 200) -> TextTable:
    """The strongest first. Without a correlation it has no rows."""
    pairs = sorted(parts_of(series).inputs.correlation.items(), key=lambda item: -abs(item[1]))
    rows = [[" and ".join(shown(name, name_width) for name in two), f"{r:.4g}"] for two, r in pairs[:most]]
    return TextTable("Correlated inputs", ["pair", "of normal scores"], rows, more(len(pairs[most:]), "pair"))


def interactions_table(quantity: Quantity, most: int) -> TextTable:
    found = interactions(quantity.sobol)
    rows = [[joined(names, 6, 200), share(part), span(interval)] for names, part, interval in found[:most]]
    return TextTable(
        "", ["inputs", "share", quantity.interval_heading], rows, more(len(found) - len(rows), "interaction")
    )


def labels_tables(quantity: Quantity, most: int, name_width: int = 200) -> list[TextTable]:
    """The output's mean for each label, of the `most` leading inputs that have labels."""
    inputs, tables = quantity.parts.inputs, []
    ranked = (quantity.coordinates[j] for j in quantity.ranking)
    leaders = [j for j in ranked if inputs.names[j] in quantity.label_means and quantity.varies]
    for j in leaders[:most]:
        name, means = shown(inputs.names[j], name_width), quantity.label_means[inputs.names[j]]
        rows = [
            [shown(str(label), name_width), share(weight), beside(mean, np.ravel(quantity.series.std)[0])]
            for (label, mean), weight in zip(means.items(), inputs.choices[j].weights, strict=True)
        ]
        title = f"Mean of {shown(quantity.label, name_width)} by {name}"
        tables.append(
            TextTable(
                title, [name, "weight", "mean"], rows[:MOST_LABELS], more(len(rows[MOST_LABELS:]), "label")
            )
        )
    return tables


def why_undefined(quantity: Quantity) -> str:
    if quantity.error <= USABLE:
        return "The output is constant: it has no variance to share among the inputs."
    return "No dependence on the inputs was found: the surrogate is a constant."


def extent(series: Series) -> str:
    """One line on the size of a result."""
    record = parts_of(series).record
    failed = f" ({len(record.failures):,} failed)" if record.failures else ""
    runs = counted(record.total, "run")
    runs = runs if record.done == record.total else f"{record.done:,} of {runs}"
    terms = counted(len(series.indices), "term")
    inputs = counted(len(parts_of(series).inputs.wholes), "input")
    counts = {name: record.counts.get(name, record.done) for name in series.output_names}
    fewer = [f"{count:,} for {shown(name, 32)}" for name, count in counts.items() if count < record.done]
    if isinstance(surrogate := parts_of(series).surrogate, Stacked):
        networks = sum(isinstance(one, Networks) for one in surrogate.learners)
        kinds = {"Gaussian process": len(surrogate.learners) - networks, "ensemble": networks}
        more_kinds = (counted(count, kind) for kind, count in kinds.items() if count)
        terms = " plus ".join([terms, *more_kinds]) + " of networks" * bool(networks)
    line = f"{terms} in {inputs}, from {runs}{failed}"
    if fewer:
        line += f"; only {listing(fewer, 3)}"
    elif "coarse" in record.analysis:
        line += " and a coarse result"
    if record.design.get("kind") in ("auto", "reliability"):
        line += f": {record.method}"
    for name, field in list(parts_of(series).inputs.fields.items())[:MOST_CHOICES]:
        line += f"; {shown(name, 32)} is {field}"
    masks = [(one.name, one.masked) for one in parts_of(series).outputs if one.masked is not None]
    for name, mask in masks[:MOST_CHOICES]:
        line += f"; {mask.sum():,} entries of {shown(name, 32)} are NaN in every run, and stay so"
    if reduced := record.made.get("reduced"):
        line += f"; the figures are those of {shown(reduced, 100)}"
    if changed := record.made.get("changed inputs"):
        kind = "other distributions" if record.joint is None else "a joint sample"
        line += f"; under {kind} of {shown(changed, 100)}"
    if logs := [f"log({shown(name, 32)})" for name in parts_of(series).log_names]:
        line += f"; the terms are those of {listing(logs, 3)}, and all figures those of the output itself"
    return line


def _tables(series: Series, found: list[Quantity]) -> list[TextTable]:
    record = parts_of(series).record
    if not record.has_indices:
        return [
            moments_table(found, MOST_OUTPUTS, 32),
            TextTable("", [], [], "A joint sample gives no indices."),
        ]
    rankings = [
        table
        for quantity in found[:MOST_RANKINGS]
        for table in (*rankings_of(quantity, MOST_INPUTS, 32), *labels_tables(quantity, MOST_CHOICES, 32))
    ]
    if len(found) > MOST_RANKINGS:
        note = f"Sobol indices of {counted(len(found) - MOST_RANKINGS, 'more output')} are not shown."
        rankings.append(TextTable("", [], [], note))
    if found[0].is_correlated:
        rankings.append(correlation_table(found[0].series, MOST_INPUTS, 32))
    if estimated := record.made.get(ESTIMATED):
        rankings.append(TextTable("The figures hold for these estimated distributions:", [], [], estimated))
    return [*failure_tables(series, MOST_INPUTS), moments_table(found, MOST_OUTPUTS, 32), *rankings]


def _warnings(series: Series) -> list[str]:
    return [f"Warning: {shown(warning, 1000)}" for warning in series.warnings[:MOST_WARNINGS]]


def text_summary(series: Series, *, warnings: bool = False, level: float = LEVEL) -> str:
    """The verdict, moments and leading indices. ASCII apart from users' names and the warnings."""
    found = quantities(series, level)
    _, headline, detail = verdict(found)
    opening = [f"Expansion: {extent(series)}", f"{headline}. {detail}"]
    if warnings:
        opening += _warnings(series)
    return "\n\n".join(
        ["\n".join(fill(line, 100) for line in opening), *map(as_text, _tables(series, found))]
    )


def html_summary(series: Series) -> str:
    """The same with the warnings, as a fragment that takes its looks from the notebook."""
    found = quantities(series)
    _, headline, detail = verdict(found)
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in _warnings(series))
    return (
        f"<div><p><strong>Expansion</strong>: {escape(extent(series))}</p>"
        f"<p><strong>{escape(headline)}.</strong> {escape(detail)}</p>"
        + (warnings and f"<ul>{warnings}</ul>")
        + "".join(map(as_html, _tables(series, found)))
        + "</div>"
    ).replace("$", "<span>$</span>")  # or notebooks would typeset what lies between two of them

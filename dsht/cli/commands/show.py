"""`dsht show`: any result, with quantiles and probabilities."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.cli.figures import document, json_numbers, show_json, status_of
from dsht.cli.places import result_at
from dsht.cli.terminal import show
from dsht.errors import warn
from dsht.files.inputs import read_inputs
from dsht.inputs import Inputs, Joint
from dsht.report.summary import MOST_OUTPUTS, text_summary
from dsht.report.table import TextTable, as_text, more
from dsht.statistics.accuracy import reported
from dsht.statistics.confidence import normal_quantile
from dsht.statistics.series import LEVEL, Series, parts_of
from dsht.tables.parsing.formats import read_table
from dsht.tables.summaries import without_summaries
from dsht.tables.text import errors_at
from dsht.wording import beside, number, shown

_HEADINGS = {"quantiles": "quantile {}", "above": "P(> {})", "below": "P(< {})"}

Statistics = dict[str, dict[str, Array]]  # by kind and by the number as typed: values, or two ends, by column


def run(arguments: Namespace) -> None:
    level = LEVEL if arguments.level is None else arguments.level
    normal_quantile(level)
    with warnings.catch_warnings(record=True) as issued:
        result = result_at(arguments.result)
        if arguments.inputs is not None:
            result = result.under(_other_inputs(arguments.inputs, parts_of(result).inputs))
        result = result.reduce(arguments.reduce) if arguments.reduce else result
        statistics, outputs = _statistics(result, arguments, level), parts_of(result).outputs
    messages = dict.fromkeys(str(warning.message) for warning in issued)
    fresh = [message for message in messages if message not in result.warnings]
    if arguments.json:
        content = document(status_of(result), parts_of(result).inputs, result, level=arguments.level)
        content["warnings"] += fresh
        for name, figures in content["outputs"].items():
            columns, shaped = outputs.columns(name), outputs.only(name).shaped
            for kind, rows in statistics.items():
                figures[kind] = {
                    typed: json_numbers(shaped(row[..., columns])) for typed, row in rows.items()
                }
        show_json(content)
    else:
        show(text_summary(result, warnings=True, level=level))
        if statistics:
            show("\n" + as_text(_table(result, statistics, level)))
    for message in fresh:
        warn(message)


def _other_inputs(path: Path, inputs: Inputs) -> Any:
    """Distributions; or a joint sample, from a table whose columns bear the inputs' names."""
    try:
        return read_inputs(path)[0]
    except ValueError:
        if path.suffix.lower() not in (".csv", ".tsv", ".xlsx", ".npz", ".txt"):
            raise
        table = without_summaries(read_table(path, inputs.names).with_named_choices(inputs.named_choices))
        if not (found := {name: k for name in inputs.names if (k := table.find(name)) is not None}):
            raise
    for name in (
        name for name, one in inputs.fields.items() if table.find(f"{name}[{one.modes}]") is not None
    ):
        raise ValueError(f"{path}: give the coordinates of the modes of {name!r}, and not its values")
    table.note_unused(found.values())
    columns = {name: table.numbers([k])[:, 0] for name, k in found.items()}
    with errors_at(str(path)):
        return Joint(columns)


def _statistics(result: Series, arguments: Namespace, level: float) -> Statistics:
    found, width = {}, parts_of(result).outputs.width
    if typed := arguments.quantile:
        found["quantiles"] = dict(
            zip(typed, result.quantile(np.array(typed, float)).reshape(-1, width), strict=True)
        )
    for kind, typed in (pair for pair in (("above", arguments.above), ("below", arguments.below)) if pair[1]):
        x = np.array(typed, float) if kind == "above" else np.nextafter(np.array(typed, float), -np.inf)
        chances, ends = result.exceedance(x), result.exceedance_interval(x, level).reshape(2, -1, width)
        chances, ends = (chances, ends) if kind == "above" else (1 - chances, 1 - ends[::-1])
        found[kind] = dict(zip(typed, chances.reshape(-1, width), strict=True))
        found[f"{kind}_interval"] = dict(zip(typed, ends.swapaxes(0, 1), strict=True))
    return found


def _table(result: Series, statistics: Statistics, level: float) -> TextTable:
    """A row for each output. A field shows the range over its entries."""
    found, std = reported(parts_of(result).outputs), np.ravel(result.std)
    cases = [
        (own, typed, statistics[own][typed])
        for kind in _HEADINGS
        for typed in statistics.get(kind, ())
        for own in (kind, f"{kind}_interval")
        if own in statistics
    ]

    def cell(kind: str, values: Array, spread: float) -> str:
        ends = [
            beside(end, spread) if kind == "quantiles" else number(end, 3)
            for end in (np.nanmin(values), np.nanmax(values))
        ]
        return " to ".join(dict.fromkeys(ends))

    rows = [
        [
            shown(output.name, 32),
            *(cell(kind, row[..., columns], np.nanmax(std[columns])) for kind, _, row in cases),
        ]
        for output, columns in found[:MOST_OUTPUTS]
    ]
    header = [
        "output",
        *(_HEADINGS.get(kind, f"{100 * level:.10g}% interval").format(typed) for kind, typed, _ in cases),
    ]
    return TextTable("", header, rows, more(len(found) - len(rows), "output"))

"""`dsht show`: any result, with quantiles and probabilities."""

import warnings
from argparse import Namespace

import numpy as np

from dsht.basis import Array
from dsht.cli.figures import document, json_numbers, show_json, status_of
from dsht.cli.places import result_at
from dsht.cli.terminal import show
from dsht.errors import warn
from dsht.files.inputs import read_inputs
from dsht.report.summary import MOST_OUTPUTS, TextTable, as_text, more, text_summary
from dsht.statistics.accuracy import reported
from dsht.statistics.series import Series, parts_of
from dsht.wording import beside, number, shown

_HEADINGS = {"quantiles": "quantile {}", "above": "P(> {})", "below": "P(< {})"}

Statistics = dict[str, dict[str, Array]]  # by kind and by the number as typed: one value for each column


def run(arguments: Namespace) -> None:
    with warnings.catch_warnings(record=True) as issued:
        inputs = None if arguments.inputs is None else read_inputs(arguments.inputs)[0]
        result = result_at(arguments.result)
        result = result if inputs is None else result.under(inputs)
        result = result.reduce(arguments.reduce) if arguments.reduce else result
        statistics, outputs = _statistics(result, arguments), parts_of(result).outputs
    messages = dict.fromkeys(str(warning.message) for warning in issued)
    fresh = [message for message in messages if message not in result.warnings]
    if arguments.json:
        content = document(status_of(result), parts_of(result).inputs, result)
        content["warnings"] += fresh
        for name, figures in content["outputs"].items():
            columns, shaped = outputs.columns(name), outputs.only(name).shaped
            for kind, rows in statistics.items():
                figures[kind] = {typed: json_numbers(shaped(row[columns])) for typed, row in rows.items()}
        show_json(content)
    else:
        show(text_summary(result, warnings=True))
        if statistics:
            show("\n" + as_text(_table(result, statistics)))
    for message in fresh:
        warn(message)


def _statistics(result: Series, arguments: Namespace) -> Statistics:
    asked = {
        "quantiles": (arguments.quantile, result.quantile),
        "above": (arguments.above, result.exceedance),
        "below": (arguments.below, lambda levels: 1 - result.exceedance(np.nextafter(levels, -np.inf))),
    }
    return {
        kind: dict(zip(typed, method(np.array(typed, float)).reshape(len(typed), -1), strict=True))
        for kind, (typed, method) in asked.items()
        if typed
    }


def _table(result: Series, statistics: Statistics) -> TextTable:
    """A row for each output. A field shows the range over its entries."""
    found, std = reported(parts_of(result).outputs), np.ravel(result.std)
    cases = [(kind, typed, row) for kind, rows in statistics.items() for typed, row in rows.items()]

    def cell(kind: str, values: Array, spread: float) -> str:
        ends = [
            beside(end, spread) if kind == "quantiles" else number(end, 3)
            for end in (np.nanmin(values), np.nanmax(values))
        ]
        return " to ".join(dict.fromkeys(ends))

    rows = [
        [
            shown(output.name, 32),
            *(cell(kind, row[columns], np.nanmax(std[columns])) for kind, _, row in cases),
        ]
        for output, columns in found[:MOST_OUTPUTS]
    ]
    header = ["output", *(_HEADINGS[kind].format(typed) for kind, typed, _ in cases)]
    return TextTable("", header, rows, more(len(found) - len(rows), "output"))

"""`dsht calibrate`: the inputs' posterior, from a table of measurements."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.calibration import Inferred, inferred
from dsht.cli.figures import json_numbers, show_json
from dsht.cli.places import check_output, result_at, table_at, table_format, write_table
from dsht.cli.sheets import point_cells
from dsht.cli.terminal import say, show
from dsht.errors import warn
from dsht.report.calibration import label_shares, text_summary, write_page
from dsht.report.page import checked_target
from dsht.statistics.series import parts_of
from dsht.surrogate import Outputs
from dsht.tables.names import split_label
from dsht.tables.summaries import without_summaries
from dsht.tables.table import Table
from dsht.tables.writing import Sheet


def run(arguments: Namespace) -> None:
    for path in (arguments.output, arguments.next, arguments.report and checked_target(arguments.report)):
        check_output(path, arguments.table, arguments.result)
    form, next_form = table_format(arguments), table_format(Namespace(output=arguments.next, format=None))
    with warnings.catch_warnings(action="ignore"):  # those of the result are not about the posterior
        parts = parts_of(result_at(arguments.result))
    table = table_at(arguments.table, [*parts.outputs.names, *parts.outputs.coordinates], arguments)
    observed = _observed(without_summaries(table), parts.outputs, arguments.ignore)
    found = inferred(parts, observed, _noise(arguments.noise), arguments.seed)

    def write(points: Array, path: Path, form: str) -> None:
        write_table(Sheet("points", list(parts.inputs.names), point_cells(parts.inputs, points)), path, form)

    for message in found.warnings:
        warn(message)
    if len(found.next_points):
        names = (Path(f"next-points{f'-{k}' if k > 1 else ''}.csv") for k in count(1))
        path = arguments.next or next(one for one in names if not one.exists())
        write(found.next_points, path, next_form)
        say(f"The next points are in {path}. Add a column for each output, and give it to `dsht add`.")
    if arguments.output:
        write(found.points, arguments.output, form)
    if arguments.report:
        write_page(found, arguments.report)
    show_json(_document(found)) if arguments.json else show(text_summary(found, warnings=False))


def _observed(table: Table, outputs: Outputs, ignored: Sequence[str]) -> Any:
    """By the names of outputs, entries and axes. A table without names is laid out as the outputs are."""
    if absent := [name for name in ignored if table.find(name) is None]:
        raise table.lacks(absent)
    skipped = set(map(table.find, ignored))
    columns = [k for k in range(len(table.labels)) if k not in skipped]
    names = {table.find(name): name for name in (*outputs.coordinates, *outputs.names)}
    if not any(table.labels) or [*table.labels] == list(map(str, range(len(table.labels)))):
        values = table.numbers(columns)
        values = values.reshape(1, -1) if values.size == outputs.width else values
        return outputs.shaped(values) if values.shape[1] == outputs.width else values
    for k in (k for k in columns if k not in names and not table.is_index(k) and table.is_numeric(k)):
        stem, index, _ = split_label(table.labels[k])
        names[k] = f"{stem}[{','.join(map(str, index))}]" if index else table.labels[k]
    table.note_unused([*skipped - {None}, *(columns := [k for k in columns if k in names])])  # type: ignore[list-item]
    return {names[k]: table.numbers([k])[:, 0] for k in columns}


def _noise(words: list[str]) -> Any:
    pairs = [word.rpartition("=") for word in words]
    try:
        found = {name.strip(): float(value) for name, _, value in pairs}
        if "" in found and len(pairs) > 1:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"--noise takes a standard deviation such as 0.1, or head=0.05,flux=2; not {','.join(words)!r}"
        ) from None
    return found.get("", found or None)


def _figures(x: Array) -> dict[str, Any]:
    figures = {"mean": x.mean(), "std": x.std(), "interval": np.quantile(x, [0.025, 0.975])}
    return {key: json_numbers(value) for key, value in figures.items()}


def _document(found: Inferred) -> dict[str, Any]:
    inputs = {}
    for j, name in enumerate(found.inputs.names):
        own, prior = _figures(found.points[:, j]), _figures(found.prior[:, j])
        if choice := found.inputs.choices.get(j):
            for k, figures in enumerate((prior, own)):
                figures |= dict.fromkeys(figures if choice.is_text else ())
                figures["labels"] = {label: both[k] for label, both in label_shares(found, j).items()}
        inputs[name] = own | {"prior": prior}
    with np.errstate(all="ignore"):
        matrix = json_numbers(np.atleast_2d(np.corrcoef(found.points.T)))
    places = zip(found.labels, found.measured.tolist(), found.fit.T.tolist(), strict=True)
    return {
        "inputs": inputs,
        "correlation": {
            name: dict(zip(inputs, row, strict=True)) for name, row in zip(inputs, matrix, strict=True)
        },
        "noise": {name: _figures(x) for name, x in found.noise.items()},
        "fit": {label: {"measured": y, "mean": fit[0], "interval": fit[1:]} for label, y, fit in places},
        "unchanged": found.unchanged,
        "next_points": [dict(zip(inputs, found.inputs.labelled(x), strict=True)) for x in found.next_points],
        "warnings": found.warnings,
    }

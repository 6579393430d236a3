"""Runs from a table, or from a table of inputs beside one of outputs."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, takewhile
from typing import Any

import numpy as np

from dsht.basis import Array, Choice
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.inputs.declared import MAX_INPUTS
from dsht.run_tables.gradients import derivative_columns, read_gradients
from dsht.run_tables.join import matching_rows
from dsht.run_tables.roles import (
    OutputColumns,
    grouped_outputs,
    input_columns,
    label_columns,
    lacks_outputs,
    likely_outputs,
    named_outputs,
    read_points,
    spare_columns,
    unnamed_outputs,
)
from dsht.tables.names import run_label
from dsht.tables.numbers import is_missing
from dsht.tables.summaries import without_summaries
from dsht.tables.table import Table
from dsht.tables.text import note


@dataclass(frozen=True, eq=False)
class TableRuns:
    """Points and values, one run a row, with NaN where a value is missing."""

    names: tuple[str, ...]
    points: Array
    values: dict[str, Array]
    table: Table  # the table that holds the points
    suspects: tuple[str, ...] = ()  # undeclared inputs that look like outputs
    gradients: dict[str, Array] | None = None  # by names like `dlift/dx1`
    choices: Mapping[str, Choice] = field(default_factory=dict)  # declared, or taken from columns of labels


def read_runs(
    tables: Sequence[Table],
    inputs: Inputs | Mapping[str, Any] | None,
    outputs: Sequence[str],
    ignored: Sequence[str] = (),
    missing: Sequence[float] = (),
    gradients: bool = False,
    labelled: Collection[str] | None = (),
) -> TableRuns:
    """The runs in one table or two. `inputs` or `outputs` default to the other columns of numbers.

    A point outside the inputs' ranges is refused. An output that equals one of `missing` becomes NaN.
    Without `inputs`, the columns of labels in `labelled` are inputs too; with None, all that may be.
    """
    declared = None if inputs is None else Inputs.declared(inputs, (2, 2))  # only names and ranges matter
    choices = declared.named_choices if declared else {}
    outputs = list(dict.fromkeys(outputs))
    tables = _without([without_summaries(table.with_named_choices(choices)) for table in tables], ignored)
    if not named_outputs(tables[-1], outputs) and named_outputs(tables[0], outputs):
        tables = tables[::-1]  # from here on, the first table has the points and the last has the values
    reserved = [*(declared.names if declared else ()), *outputs]
    derivatives = [(table, derivative_columns(table, reserved) if gradients else []) for table in tables]
    tables = [table.without(set(columns)) for table, columns in derivatives]
    is_single = len(tables) == 1

    found, taken = _known_outputs(tables, outputs, declared is not None)
    if declared:
        columns = input_columns(tables[0], declared, None if is_single and not taken else taken)
    else:
        choices = label_columns(tables[0], taken) if labelled is None or labelled else {}
        choices = {name: one for name, one in choices.items() if labelled is None or name in labelled}
        tables = [table.with_named_choices(choices) for table in tables]
        columns = _other_columns(tables[0], taken)
    first, last, given = tables[0], tables[-1], list(columns.values())
    beside_values = given  # the inputs' columns in the table of values
    if not is_single:
        beside_values = [k for name in columns if (k := last.shared_column(name)) is not None]
    found = found or _remaining_outputs(last, outputs, spare_columns(last, beside_values))

    names = declared.names if declared else tuple(columns)
    points = read_points(first, columns, declared)
    values = {name: output.values(last) for name, output in found.items()}
    used = [column for output in found.values() for column in output.columns]
    _check_filled(first, given, points[:, [name in columns for name in names]])
    _check_filled(last, used, np.hstack([part.reshape(len(last), -1) for part in values.values()]))
    values = _markers_as_nan(last, values, missing)
    _check_numbering(first)
    varying = declared.differentiable if declared else [name for name in names if name not in choices]
    by_table = [read_gradients(table, own, values, varying) for table, own in derivatives]
    if is_single:
        first.note_unused([*given, *used])
    else:
        first.note_unused(given)
        last.note_unused([*beside_values, *used])
        rows = matching_rows(first, last, columns)
        values, by_table[1] = _at_rows(values, rows), _at_rows(by_table[1], rows)

    is_suspect = [] if declared else likely_outputs(given, points, used if is_single else []).tolist()
    suspects = tuple(name for name in compress(names, is_suspect) if name not in choices)
    runs = TableRuns(names, points, values, first, suspects, by_table[0] | by_table[-1] or None, choices)
    _note_incomplete(runs)
    if declared:
        _check_ranges(runs, declared)
    return runs


def _without(tables: Sequence[Table], names: Sequence[str]) -> Sequence[Table]:
    for name in names:
        found = [{k for part in named_outputs(one, [name]).values() for k in part.columns} for one in tables]
        if not any(found):
            raise tables[0].lacks([name])
        tables = list(map(Table.without, tables, found))
    return tables


def _known_outputs(
    tables: Sequence[Table], names: Sequence[str], are_inputs_declared: bool
) -> tuple[dict[str, OutputColumns], list[int]]:
    """The outputs that are found by name, and the columns of the first table that cannot be inputs."""
    table, is_single = tables[-1], len(tables) == 1
    found, is_unnamed = named_outputs(table, names), not any(table.labels)
    is_numbered = not is_single and all(map(str.isdigit, filter(None, table.labels)))  # as by pandas
    if len(found) < len(names) and (found or not (is_unnamed or is_numbered)):
        raise lacks_outputs(table, names)
    if not is_single:
        return found, []
    if not found and is_unnamed and (not are_inputs_declared or len(names) > 1):
        return found, list(range(len(table.labels)))[-max(len(names), 1) :]
    if not found and not are_inputs_declared:
        raise ValueError(f"name the outputs with --outputs; {table.source} has {listing(table.labels, 30)}")
    return found, [column for output in found.values() for column in output.columns]


def _at_rows(arrays: dict[str, Array], rows: Array) -> dict[str, Array]:
    """These rows of each array, with NaN for the row -1."""
    return {name: np.concatenate([part, part[:1] * np.nan])[rows] for name, part in arrays.items()}


def _other_columns(table: Table, outputs: Sequence[int]) -> dict[str, int]:
    columns = sorted({*spare_columns(table, outputs), *table.choices})
    if table.is_dakota and outputs:
        columns = [column for column in columns if column < min(outputs)]
        note(
            f"{table.source}: a Dakota table does not mark where its inputs end; "
            f"the columns before {table.title(min(outputs))} are taken as inputs"
        )
    if not columns:
        raise ValueError(
            f"{table.source} has no columns of numbers besides the outputs, so there are no inputs"
        )
    if len(columns) > MAX_INPUTS:
        raise ValueError(
            f"{table.source}: its {len(columns):,} other columns would be inputs, past the limit of "
            f"{MAX_INPUTS:,}; name the inputs with --inputs"
        )
    names = [table.labels[column] or f"x{k + 1}" for k, column in enumerate(columns)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{table.source} has several columns called {twice!r}; rename all but one")
    return dict(zip(names, columns, strict=True))


def _remaining_outputs(
    table: Table, names: Sequence[str], columns: Sequence[int]
) -> dict[str, OutputColumns]:
    if not columns:
        raise ValueError(f"{table.source} has no column of numbers left for an output")
    if names or not any(table.labels):
        return unnamed_outputs(table, names or ["y"], columns)
    found = grouped_outputs(table, columns)
    note(f"without --outputs, the outputs are taken to be {listing(found)}")
    return found


def _markers_as_nan(table: Table, values: dict[str, Array], markers: Sequence[float]) -> dict[str, Array]:
    for marker in markers:
        # A file of single precision holds -999.9 to seven digits.
        marked = {
            name: np.isclose(part, marker, rtol=0 if table.is_text else 1e-7, atol=0)
            for name, part in values.items()
        }
        if not any(where.any() for where in marked.values()):
            note(f"{table.source}: no output is {marker:g}, the value that marks a failed run")
        values = {name: np.where(marked[name], np.nan, part) for name, part in values.items()}
    return values


def _check_filled(table: Table, columns: Sequence[int], values: Array) -> None:
    if np.isfinite(values).any(axis=0).all():
        return
    empty = [column for column in columns if not np.isfinite(table.numbers([column])).any()]
    what = "label" if table.choices.keys() >= set(empty) else "number"
    is_workbook = table.is_text and not table.separator
    hint = "; if it holds formulas, open the workbook and save it again" if is_workbook else ""
    raise ValueError(f"{table.source}: column {listing(map(table.title, empty))} holds no {what}{hint}")


def _check_numbering(table: Table) -> None:
    """Refuse a word in the column of run numbers: its row may hold a statistic that was not recognised."""
    cells = table.cells[:, 0].tolist() if table.is_text else []
    count = len(list(takewhile(str.isdecimal, cells)))
    if 1 < count < len(cells) and not is_missing(word := cells[count]) and not re.search(r"\d", word):
        raise ValueError(
            f"{table.place(count, 0)}: {word!r} stands under the runs' numbers; delete the row if it is "
            "no run, and else give it a number"
        )


def _check_ranges(runs: TableRuns, inputs: Inputs) -> None:
    """`fit` and `Campaign.add` refuse these too, but cannot say where they are in the file."""
    outside = inputs.outside(runs.points) & np.isfinite(runs.points)
    for row, j in np.argwhere(outside)[:1]:
        low, high = inputs.bases[j].support
        fault = f"outside its range, {low:.10g} to {high:.10g}"
        if low == high:
            fault = f"not its fixed value {low:.10g}"
        elif low < runs.points[row, j] < high:
            fault = "none of the values that this discrete input takes"
        if (count := int(outside.any(axis=1).sum())) > 1:
            fault += f" ({count:,} rows are out of range)"
        raise ValueError(
            f"{runs.table.source}, row {runs.table.rows[row]}, input {runs.names[j]!r}: "
            f"{runs.points[row, j]:.10g} is {fault}"
        )


def _has_gap(values: Array) -> Array:
    return np.asarray(~np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _note_incomplete(runs: TableRuns) -> None:
    """The fit counts the missing values; this says where they are in the file."""
    inputs = dict(zip(runs.names, runs.points.T, strict=True))
    rest = "such rows still count for the other outputs" if len(runs.values) > 1 else "such rows are left out"
    for columns, effect in (inputs, "such rows are left out"), (runs.values, rest):
        holes = {name: _has_gap(part) for name, part in columns.items()}
        if places := [f"{name!r} in {runs.table.where(hole)}" for name, hole in holes.items() if hole.any()]:
            more = "; and more" if len(places) > 6 else ""
            note(f"{runs.table.source}: no finite value for {'; '.join(places[:6])}{more} ({effect})")


def read_answers(
    table: Table, inputs: Inputs, outputs: Sequence[str], gradients: bool = False
) -> tuple[Array, Array | None, dict[str, Array], dict[str, Array] | None]:
    """The runs' numbers, their points if the table still has them, their values by name, and any gradients.

    Rows whose outputs are all blank have not been run yet, and are left out.
    """
    label, table = run_label(inputs.names), without_summaries(table.with_named_choices(inputs.named_choices))
    if (numbering := table.find(label)) is None:
        raise ValueError(f"{table.lacks([label])}. Keep that column from the table that `dsht ask` wrote")
    present = {name: column for name in inputs.names if (column := table.find(name)) is not None}
    derivatives = derivative_columns(table, [*inputs.names, *outputs]) if gradients else []
    taken = [numbering, *present.values(), *derivatives]
    found = named_outputs(table, outputs) if outputs else grouped_outputs(table, spare_columns(table, taken))
    if len(found) < len(outputs):
        raise lacks_outputs(table, outputs)
    if not found:
        raise ValueError(f"{table.source} has no column of values; add one for each output, under its name")
    columns = [column for output in found.values() for column in output.columns]
    if shared := set(columns) & set(taken):
        raise ValueError(f"{table.source}: column {table.title(min(shared))} cannot be an output as well")
    if not outputs:
        note(f"without --outputs, the outputs are taken to be {listing(found)}")
    table.note_unused([*taken, *columns])
    table = _answered(table, columns)
    points = None
    if present.keys() - inputs.fixed.keys():
        points = read_points(table, input_columns(table, inputs, columns), inputs)
    values = {name: part.values(table) for name, part in found.items()}
    runs = _run_numbers(table, numbering)
    return runs, points, values, read_gradients(table, derivatives, values, inputs.differentiable) or None


def _answered(table: Table, columns: Sequence[int]) -> Table:
    if not table.is_text:
        return table
    blank = (table.cells[:, columns] == "").all(axis=1)
    if blank.all():
        raise ValueError(f"{table.source}: column {listing(map(table.title, columns))} holds no values yet")
    if blank.any():
        note(
            f"{table.source}: the outputs are blank in {table.where(blank)}; "
            "such runs stay missing (write nan for one that failed)"
        )
    return table.only(~blank)


def _run_numbers(table: Table, column: int) -> Array:
    runs = table.numbers([column])[:, 0]
    if not (valid := (runs >= 0) & (runs < 2**53) & (runs == np.round(runs))).all():
        row = int(np.argmin(valid))
        raise ValueError(f"{table.place(row, column)}: {str(table.cells[row, column])!r} is not a run number")
    order = np.argsort(runs, kind="stable")
    if len(again := order[1:][np.diff(runs[order]) == 0]):
        raise ValueError(f"{table.place(again[0], column)}: run {runs[again[0]]:.0f} is there twice")
    return runs.astype(int)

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
from dsht.tables.gradients import derivative_columns, read_gradients
from dsht.tables.join import partners
from dsht.tables.names import run_label
from dsht.tables.numbers import is_missing
from dsht.tables.roles import (
    Output,
    fixed_values,
    grouped,
    input_columns,
    label_columns,
    likely_outputs,
    named_outputs,
    read_points,
    spare_columns,
    unnamed_outputs,
    with_labels,
)
from dsht.tables.summaries import without_summaries
from dsht.tables.table import Table
from dsht.tables.text import note


@dataclass(frozen=True, eq=False)
class Runs:
    """Points and values, one run a row, with NaN where a value is missing."""

    names: tuple[str, ...]
    points: Array
    values: dict[str, Array]
    table: Table  # the one with the points
    suspects: tuple[str, ...] = ()  # inputs that nobody declared, and that look like outputs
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
) -> Runs:
    """Without `inputs`, every other column of numbers is one. Without `outputs`, likewise.

    A point outside the inputs' ranges is refused. An output that equals one of `missing` becomes NaN.
    Without `inputs`, the columns of labels in `labelled` are inputs too; with None, all that may be.
    """
    declared = None if inputs is None else Inputs.declared(inputs, (2, 2))  # only names and ranges matter
    choices = declared.named_choices if declared else {}
    tables, outputs = (
        _without([without_summaries(with_labels(table, choices)) for table in tables], ignored),
        list(dict.fromkeys(outputs)),
    )
    reserved = [*(declared.names if declared else ()), *outputs]
    apart = [(table, derivative_columns(table, reserved) if gradients else []) for table in tables]
    tables = [table.without(set(slopes)) if slopes else table for table, slopes in apart]
    first, last = tables[0], tables[-1]
    found = named_outputs(last, outputs)
    if first is not last and not found and named_outputs(first, outputs):
        first, last = last, first
        found = named_outputs(last, outputs)
    holds_points = [table is first for table in tables]
    if len(found) < len(outputs) and not _by_position(last, found, first is not last):
        raise last.lacks([name for name in outputs if not named_outputs(last, [name])] or outputs)
    taken = [column for output in found.values() for column in output.columns] if first is last else []
    fixed = {} if declared is None else fixed_values(declared)
    if first is last and not found and not any(first.labels) and (inputs is None or len(outputs) > 1):
        taken = list(range(len(first.labels)))[-max(len(outputs), 1) :]
    if declared is None:
        if first is last and not taken:
            raise ValueError(
                f"name the outputs with --outputs; {first.source} has {listing(first.labels, 30)}"
            )
        choices = label_columns(first, taken) if labelled is None or labelled else {}
        choices = {name: one for name, one in choices.items() if labelled is None or name in labelled}
        first, last = (
            (with_labels(first, choices),) * 2
            if first is last
            else (with_labels(first, choices), with_labels(last, choices))
        )
        columns = _other_columns(first, taken)
    else:
        columns = input_columns(first, declared.names, fixed, taken if taken or first is not last else None)
    if not found:
        shared = [k for name in columns if (k := last.twin(name)) is not None]
        rest = spare_columns(last, columns.values() if first is last else shared)
        found = _remaining_outputs(last, outputs, rest)
    names = tuple(columns) if declared is None else declared.names
    points = read_points(first, columns, declared)
    values = {name: output.values(last) for name, output in found.items()}
    used = [column for output in found.values() for column in output.columns]
    _check_filled(first, list(columns.values()), points[:, [name in columns for name in names]])
    _check_filled(last, used, np.hstack([part.reshape(len(last), -1) for part in values.values()]))
    values = _unmarked(last, values, missing)
    _check_numbering(first)
    varying = declared.differentiable if declared else [name for name in names if name not in choices]
    derivatives = {
        is_first: read_gradients(whole, slopes, values, varying)
        for is_first, (whole, slopes) in zip(holds_points, apart, strict=True)
    }
    if first is last:
        first.note_unused([*columns.values(), *used])
    else:
        first.note_unused(list(columns.values()))
        last.note_unused([*used, *(k for name in columns if (k := last.twin(name)) is not None)])
        rows = partners(first, last, columns)
        values, derivatives[False] = (
            {name: np.concatenate([part, part[:1] * np.nan])[rows] for name, part in some.items()}
            for some in (values, derivatives[False])
        )
    suspects: Any = (
        [] if declared else likely_outputs(list(columns.values()), points, used if first is last else [])
    )
    runs = Runs(
        names,
        points,
        values,
        first,
        tuple(name for name in compress(names, suspects) if name not in choices),
        derivatives[True] | derivatives.get(False, {}) or None,
        choices,
    )
    _note_incomplete(runs)
    if declared is not None:
        _check_ranges(runs, declared)
    return runs


def _without(tables: Sequence[Table], names: Sequence[str]) -> Sequence[Table]:
    for name in names:
        found = [
            [k for part in named_outputs(table, [name]).values() for k in part.columns] for table in tables
        ]
        if not any(found):
            raise tables[0].lacks([name])
        tables = [table.without(set(columns)) for table, columns in zip(tables, found, strict=True)]
    return tables


def _by_position(table: Table, found: Mapping[str, Output], alone: bool) -> bool:
    """Whether names may be given to a table's columns in order, since it has none."""
    return not found and (
        not any(table.labels) or (alone and all(map(str.isdigit, filter(None, table.labels))))
    )


def _other_columns(table: Table, outputs: Sequence[int]) -> dict[str, int]:
    columns = sorted({*spare_columns(table, outputs), *table.choices})
    if table.dakota and outputs:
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


def _remaining_outputs(table: Table, names: Sequence[str], columns: Sequence[int]) -> dict[str, Output]:
    if not columns:
        raise ValueError(f"{table.source} has no column of numbers left for an output")
    if names or not any(table.labels):
        return unnamed_outputs(table, names or ["y"], columns)
    found = grouped(table, columns)
    note(f"without --outputs, the outputs are taken to be {listing(found)}")
    return found


def _unmarked(table: Table, values: dict[str, Array], markers: Sequence[float]) -> dict[str, Array]:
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
    hint = "; if it holds formulas, open the workbook and save it again" * (
        table.is_text and not table.separator
    )
    raise ValueError(f"{table.source}: column {listing(map(table.title, empty))} holds no {what}{hint}")


def _check_numbering(table: Table) -> None:
    """A word under the runs' numbers may head a summary, even if it is no statistic that we know."""
    cells = table.cells[:, 0].tolist() if table.is_text else []
    count = len(list(takewhile(str.isdecimal, cells)))
    if 1 < count < len(cells) and not is_missing(word := cells[count]) and not re.search(r"\d", word):
        raise ValueError(
            f"{table.place(count, 0)}: {word!r} stands under the runs' numbers; delete the row if it is "
            "no run, and else give it a number"
        )


def _check_ranges(runs: Runs, inputs: Inputs) -> None:
    """`fit` and `Campaign.add` refuse these too, but cannot say where they are in the file."""
    outside = inputs.outside(runs.points) & np.isfinite(runs.points)
    for row, j in np.argwhere(outside)[:1]:
        low, high = inputs.bases[j].support
        fault = (
            f"not its fixed value {low:.10g}"
            if low == high
            else f"outside its range, {low:.10g} to {high:.10g}"
        )
        if low < runs.points[row, j] < high:
            fault = "none of the values that this discrete input takes"
        count = int(outside.any(axis=1).sum())
        raise ValueError(
            f"{runs.table.source}, row {runs.table.rows[row]}, input {runs.names[j]!r}: "
            f"{runs.points[row, j]:.10g} is {fault}" + f" ({count:,} rows are out of range)" * (count > 1)
        )


def _note_incomplete(runs: Runs) -> None:
    """The fit counts the missing values; this says where they are in the file."""
    inputs = dict(zip(runs.names, runs.points.T, strict=True))
    rest = "such rows still count for the other outputs" if len(runs.values) > 1 else "such rows are left out"
    for columns, effect in (inputs, "such rows are left out"), (runs.values, rest):
        holes = {
            name: np.asarray(~np.isfinite(part).reshape(len(part), -1).all(axis=1))
            for name, part in columns.items()
        }
        if places := [f"{name!r} in {runs.table.where(hole)}" for name, hole in holes.items() if hole.any()]:
            more = "; and more" * (len(places) > 6)
            note(f"{runs.table.source}: no finite value for {'; '.join(places[:6])}{more} ({effect})")


def read_answers(
    table: Table, inputs: Inputs, outputs: Sequence[str], gradients: bool = False
) -> tuple[Array, Array | None, dict[str, Array], dict[str, Array] | None]:
    """The runs' numbers, their points if the table still has them, their values by name, and any gradients.

    Rows whose outputs are all blank have not been run yet, and are left out.
    """
    label, table = run_label(inputs.names), without_summaries(with_labels(table, inputs.named_choices))
    if (numbering := table.find(label)) is None:
        raise ValueError(f"{table.lacks([label])}. Keep that column from the table that `dsht ask` wrote")
    fixed = fixed_values(inputs)
    present = {name: column for name in inputs.names if (column := table.find(name)) is not None}
    slopes = derivative_columns(table, [*inputs.names, *outputs]) if gradients else []
    taken = [numbering, *present.values(), *slopes]
    found = named_outputs(table, outputs) if outputs else grouped(table, spare_columns(table, taken))
    if len(found) < len(outputs):
        raise table.lacks([name for name in outputs if not named_outputs(table, [name])] or outputs)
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
    if present.keys() - fixed.keys():
        points = read_points(table, input_columns(table, inputs.names, fixed, columns), inputs)
    values = {name: part.values(table) for name, part in found.items()}
    return (
        _run_numbers(table, numbering),
        points,
        values,
        read_gradients(table, slopes, values, inputs.differentiable) or None,
    )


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
        raise ValueError(f"{table.place(row, column)}: {str(table.cells[row, column])!r} is no run's number")
    order = np.argsort(runs, kind="stable")
    if len(again := order[1:][np.diff(runs[order]) == 0]):
        raise ValueError(f"{table.place(again[0], column)}: run {runs[again[0]]:.0f} is there twice")
    return runs.astype(int)

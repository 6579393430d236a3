"""The table that comes back from a user who ran a campaign's points elsewhere."""

from collections.abc import Sequence

import numpy as np

from dsht.basis import Array, Inputs
from dsht.errors import listing
from dsht.files.columns import fixed_values, grouped, input_columns, named_outputs, read_points, spare_columns
from dsht.files.exports import run_label
from dsht.files.table import Table
from dsht.files.text import note


def read_answers(
    table: Table, inputs: Inputs, outputs: Sequence[str]
) -> tuple[Array, Array | None, dict[str, Array]]:
    """The runs' numbers, their points if the table still has them, and their values by name.

    Rows whose outputs are all blank have not been run yet, and are left out.
    """
    label = run_label(inputs.names)
    if (numbering := table.find(label)) is None:
        raise ValueError(f"{table.lacks([label])}. Keep that column from the table that `dsht ask` wrote")
    fixed = fixed_values(inputs)
    present = {name: column for name in inputs.names if (column := table.find(name)) is not None}
    taken = [numbering, *present.values()]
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
        points = read_points(table, inputs.names, fixed, input_columns(table, inputs.names, fixed, columns))
    return _run_numbers(table, numbering), points, {name: part.values(table) for name, part in found.items()}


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

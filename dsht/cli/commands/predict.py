"""`dsht predict`: a table of points, with a surrogate's predictions added."""

import math
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.campaign import load
from dsht.cli.places import check_output, store_at, table_at, table_format, write_table
from dsht.cli.sheets import value_cells, value_labels
from dsht.errors import listing, warn
from dsht.inputs import Inputs
from dsht.run_tables.roles import input_columns, read_points
from dsht.statistics.intervals import Intervals, out_of_range
from dsht.statistics.series import Series, parts_of
from dsht.surrogate import Outputs
from dsht.tables.names import split_label
from dsht.tables.numbers import is_literal, parse_number
from dsht.tables.parsing.workbook import NUMBER_SUFFIX
from dsht.tables.summaries import without_summaries
from dsht.tables.table import Table
from dsht.tables.writing import Cell, Sheet, TypedNumber, distinct


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.table, arguments.result)
    form = table_format(arguments)
    result = load(store_at(arguments.result))
    table = table_at(arguments.table, result.input_names, arguments, keep_blanks=True)
    write_table(predictions_sheet(result, table, arguments.level), arguments.output, form)


def predictions_sheet(series: Series, table: Table, level: float | None = None) -> Sheet:
    """The table's own columns, one for each output, and the names of the inputs that are out of range.

    With a `level`, the lower and upper end of its interval follow each prediction.
    """
    intervals = None if level is None else Intervals(parts_of(series), level)
    inputs, outputs, real = parts_of(series).inputs, parts_of(series).outputs, parts_of(series).is_real
    taken = input_columns(table, inputs)
    table = table.with_choices({taken[name]: choice for name, choice in inputs.named_choices.items()})
    table = without_summaries(table, only_in=taken.values())  # `min` and `max` may be names of scenarios
    points = read_points(table, taken, inputs)
    outside, complete = out_of_range(inputs, points), np.asarray(np.isfinite(points).all(axis=1))
    _warn_of_rows(table, inputs, outside, complete)
    is_complex = not real
    own = [label or f"column {k + 1}" for k, label in enumerate(table.labels)]
    stems = distinct(series.output_names, {split_label(label)[0] for label in own} | {*own}, "_predicted")
    renamed = (replace(output, name=stem) for output, stem in zip(outputs, stems, strict=True))
    labels = value_labels(Outputs(tuple(renamed)), is_complex)
    if intervals:
        ends = distinct((f"{label}_{end}" for label in labels for end in ("low", "high")), [*own, *labels])
        labels = [label for three in zip(labels, ends[::2], ends[1::2], strict=True) for label in three]
        for note in intervals.warnings:
            warn(note)
    columns = [_copied(table, column, column in taken.values()) for column in range(len(own))]
    names = np.array(inputs.names)

    def rows() -> Iterator[list[Cell]]:
        for part in batches(len(points), outputs.width):
            known = complete[part]
            values = np.full((len(known), outputs.width), np.nan, complex if is_complex else float)
            with np.errstate(all="ignore"):  # such as the logarithm of a negative input, which is flagged
                values[known] = outputs.blanked(parts_of(series).surrogate.predict(points[part][known]))
                if intervals:
                    values = np.repeat(values, 3, axis=1)
                    values[known, 1::3], values[known, 2::3] = outputs.blanked(intervals(points[part][known]))
            for row, cells in enumerate(value_cells(values, is_complex), part.start):
                yield [*(column[row] for column in columns), *cells, ", ".join(names[outside[row]])]

    return Sheet("predictions", [*own, *labels, *distinct(["outside"], [*own, *labels])], rows())


def _warn_of_rows(table: Table, inputs: Inputs, outside: Array, complete: Array) -> None:
    def rows(which: Array) -> str:
        return f"{which.sum():,} of {len(table):,} points ({table.where(which)})"

    if outside.any():
        names = listing(repr(inputs.names[j]) for j in np.flatnonzero(outside.any(axis=0)))
        warn(
            f"{table.source}: outside the range of {names}, where the surrogate cannot be trusted: "
            + rows(np.asarray(outside.any(axis=1)))
        )
    if not complete.all():
        warn(f"{table.source}: no prediction where an input has no value: {rows(~complete)}")


def _copied(table: Table, column: int, is_input: bool) -> list[Cell]:
    """A column as it was typed. Only inputs get decimal points, and lose their thousands marks."""
    cells = table.cells[:, column].tolist()
    if choice := table.choices.get(column):
        return [choice.label(x) for x in table.numbers([column])[:, 0].real.tolist()]
    if not table.is_text:
        return [str(cell) if cell.imag else cell.real for cell in cells]
    if not table.separator:
        cells = [cell.removesuffix(NUMBER_SUFFIX) for cell in cells]
    try:
        values = table.numbers([column])[:, 0].tolist()
    except ValueError:
        return cells
    pairs = list(zip(cells, values, strict=True))
    if not is_input and _are_labels([pair for pair in pairs if math.isfinite(pair[1])]):
        return cells
    return [_typed(cell, value, is_input) if math.isfinite(value) else cell for cell, value in pairs]


def _typed(cell: str, value: float, is_input: bool) -> TypedNumber:
    number = int(value) if cell.removeprefix("-").isdecimal() and abs(value) < 2**53 else value
    is_plain = re.fullmatch(r"[-+0-9.eE]+", cell) and is_literal(cell) and parse_number(cell) == value
    return TypedNumber(cell if is_plain or not is_input else repr(number), number)


def _are_labels(pairs: list[tuple[str, float]]) -> bool:
    """Whether a column of numbers is spelt like identifiers or versions: 007, 12E3, or 1.10 beside 1.9."""
    if any(re.fullmatch(r"-?0\d.*|\d+[eEdDqQ]\d+|\d{16,}", cell) for cell, _ in pairs):
        return True
    decimals = [found[1] if (found := re.search(r"[.,](\d+)$", cell)) else "" for cell, _ in pairs]
    return len(set(map(len, decimals)) - {0}) > 1 and any(len(d) > 1 and d[-1] == "0" for d in decimals)

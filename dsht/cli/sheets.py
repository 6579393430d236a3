"""Results and runs, laid out as tables."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.description import describe
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.report.frames import NOT_ORTHONORMAL, index_columns
from dsht.statistics.series import Series, parts_of
from dsht.surrogate import Outputs
from dsht.tables.names import run_label
from dsht.tables.writing import Cell, Sheet, distinct

CONVENTION = (
    "An output is the sum over the rows of the coefficient times the product of one function of each input, "
    "whose degree or frequency the row gives. These functions are orthonormal under the inputs' "
    "distributions, and function 0 is 1: for a uniform input on [-1, 1], function 1 is sqrt(3)*x."
)


def value_labels(outputs: Outputs, is_complex: bool) -> list[str]:
    """`p`, `v[0]`, `v[1]`, …; a complex value takes the two columns `p.real` and `p.imag`."""
    return [label + end for label in outputs.labels for end in _endings(is_complex)]


def _endings(is_complex: bool) -> tuple[str, ...]:
    return (".real", ".imag") if is_complex else ("",)


def value_cells(values: Array, is_complex: bool) -> Iterator[list[Cell]]:
    """The rows of `(rows, width)`, to go under `value_labels`."""
    for row in values:
        if is_complex:
            row = np.where(np.isnan(row), complex(math.nan, math.nan), row).view(float)
        yield row.real.tolist()


def point_cells(inputs: Inputs, points: Array) -> Iterator[list[Cell]]:
    """The rows of `(rows, inputs)`, with labels, and whole numbers for the inputs that take no others."""
    discrete = [j for j, basis in enumerate(inputs.bases) if basis.is_discrete and j not in inputs.choices]
    for point in points:
        row: list[Any] = inputs.labelled(point)
        for j in discrete:
            row[j] = int(row[j]) if row[j].is_integer() and abs(row[j]) <= 2**53 else row[j]
        yield row


def points_sheet(inputs: Inputs, runs: Array, points: Array) -> Sheet:
    rows = ([run, *point] for run, point in zip(runs.tolist(), point_cells(inputs, points), strict=True))
    return Sheet("points", [run_label(inputs.names), *inputs.names], rows)


def runs_sheet(
    inputs: Inputs,
    outputs: Outputs,
    is_complex: bool,
    blocks: Iterable[tuple[Array, Array, Array, Sequence[str]]],
) -> Sheet:
    """One run a row. Each block holds run numbers, points, values and the reasons for failures."""

    def rows() -> Iterator[list[Cell]]:
        for runs, points, values, reasons in blocks:
            if values.shape[1] != outputs.width:
                values = np.full((len(runs), outputs.width), np.nan)
            parts = runs.tolist(), point_cells(inputs, points), value_cells(values, is_complex), reasons
            for run, point, value, reason in zip(*parts, strict=True):
                yield [run, *point, *value, reason]

    names = [*inputs.names, *distinct(value_labels(outputs, is_complex), inputs.names, "_output")]
    return Sheet("runs", [run_label(names), *names, *distinct(["failure"], names)], rows(), _axes(outputs))


def coefficients_sheet(series: Series) -> Sheet:
    """One term a row, lowest degrees first."""
    inputs, outputs, (surrogate, _), _ = parts_of(series)
    (indices, table), real = parts_of(series).terms, surrogate.latent.is_real
    order = np.lexsort([*(-np.abs(indices)).T[::-1], np.abs(indices).sum(axis=1)])
    is_complex = np.iscomplexobj(table)
    kind = "coefficient, for predictions only" if inputs.correlation else "orthonormal coefficient"
    places = [
        f", {one.axis.name} = {one.axis.values[k]:.10g}" if one.axis else ""
        for one in outputs
        for k in range(one.width)
    ]
    pairs = zip(parts_of(series).coefficient_labels, places, strict=True)
    labels = [f"{label}{end} ({kind}{place})" for label, place in pairs for end in _endings(is_complex)]
    parts = indices[order].tolist(), value_cells(outputs.blanked(table[order]), is_complex)
    rows = ([*index, *cells] for index, cells in zip(*parts, strict=True))
    convention = CONVENTION
    if is_complex and real:
        convention += " The model is real, so take the sum's real part."
    if logs := parts_of(series).log_names:
        convention += f" For {listing(logs)}, the sum is the natural logarithm of the output."
    if inputs.correlation:
        convention += f" {NOT_ORTHONORMAL}"
    if inputs.choices:
        convention += (
            " The functions of a choice are contrasts between its labels, tabulated in the JSON format."
        )
    systems = {name: describe(basis) for name, basis in zip(inputs.names, inputs.bases, strict=True)}
    for name, choice in inputs.named_choices.items():
        systems[name]["functions"] = choice.table.T.tolist()
    about = {"convention": convention, "inputs": systems, **_axes(outputs)} | ({"log": logs} if logs else {})
    return Sheet("coefficients", [*series.input_names, *labels], rows, about)


def _axes(outputs: Outputs) -> dict[str, Any]:
    axes = outputs.describe()["axes"]
    return {"axes": axes} if axes else {}


def indices_sheet(series: Series, level: float | None = None) -> Sheet:
    """A row for each output and input."""
    columns, names, outputs = index_columns(series, level), series.sobol().names, parts_of(series).outputs
    table = np.stack(list(columns.values()), axis=-1).reshape(len(names), -1, len(columns))
    axes = outputs.coordinates
    rows = (
        [label, name, *table[j, k].tolist(), *(float(axis[k]) for axis in axes.values())]
        for k, label in enumerate(outputs.labels)
        for j, name in enumerate(names)
    )
    header = ["output", "input", *columns]
    return Sheet("indices", [*header, *distinct(axes, header, "_axis")], rows)

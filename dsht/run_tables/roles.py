"""Which of a table's columns are the inputs, and which the outputs."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from dsht.basis import Array, Choice
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.inputs.declared import coordinate_names
from dsht.run_tables.bounds import clip_rounded
from dsht.tables.labels import observed_choice
from dsht.tables.names import ColumnNames, split_label
from dsht.tables.table import Table
from dsht.tables.text import note


@dataclass(frozen=True)
class OutputColumns:
    """The columns of one output: a single number, or a field."""

    real: Sequence[int]
    imaginary: Sequence[int] = ()
    shape: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        return [*self.real, *self.imaginary]

    def values(self, table: Table) -> Array:
        block = table.numbers(self.real)
        if self.imaginary:
            block = block + 1j * table.numbers(self.imaginary)
        return block.reshape(len(table), *self.shape)


def spare_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The other columns that hold numbers and do not just number the rows."""
    taken = set(taken)
    others = (column for column in range(len(table.labels)) if column not in taken)
    return [column for column in others if table.is_numeric(column) and not table.is_index(column)]


def input_columns(table: Table, inputs: Inputs, outputs: Collection[int] | None = ()) -> dict[str, int]:
    """The column of each input; fixed ones need none. Columns without names are taken in declared order.

    `outputs` are the columns known to be outputs, or None if those are whatever follows the inputs.
    """
    names, varying = inputs.names, inputs.varying
    for name, field in inputs.fields.items():  # a table may have its values in place of its coordinates
        if table.find(f"{name}[{field.modes}]") is not None:
            more = coordinate_names(name, field.size)[field.modes :]
            names, varying = (*names, *more), (*varying, *more)
    found = {name: column for name in names if (column := table.find(name)) is not None}
    _check_distinct(table, found, outputs or ())
    if all(name in found for name in varying):
        return found
    free = sorted(set(range(len(table.labels))) - set(outputs or ()))
    if found or not _unnamed(table, free):
        unclaimed = sorted(set(free) - set(found.values()))
        raise table.lacks([name for name in varying if name not in found], unclaimed)
    if len(free) > len(names) and table.is_index(free[0]):
        free = free[1:]
    if outputs is None and len(free) > len(names):
        free = free[: len(names)]
    if len(free) not in (len(names), len(varying)):
        raise ValueError(
            f"{table.source} has no column names, and {len(free)} columns for the "
            f"{len(names)} inputs {listing(names)}; add a row of names, or name every output with --outputs"
        )
    chosen = names if len(free) == len(names) else varying
    note(
        f"{table.source} does not name the inputs: column {free[0] + 1} onwards is taken as {listing(chosen)}"
    )
    return dict(zip(chosen, free, strict=True))


def _unnamed(table: Table, columns: Sequence[int]) -> bool:
    """Whether these columns are unnamed, are named by numbers, or all come from one NumPy array."""
    labels = [table.labels[column] for column in columns]
    stems = {split_label(label)[0] for label in labels}
    return all(not label or label.isdigit() for label in labels) or (not table.is_text and len(stems) == 1)


def _check_distinct(table: Table, found: Mapping[str, int], outputs: Collection[int]) -> None:
    owners = dict.fromkeys(outputs, "an output")
    for name, column in found.items():
        if column in owners:
            raise ValueError(
                f"{table.source}: column {table.title(column)} would be both the input {name!r} and "
                f"{owners[column]}; each needs a column of its own"
            )
        owners[column] = f"the input {name!r}"


def named_outputs(table: Table, names: Sequence[str]) -> dict[str, OutputColumns]:
    """Those of the named outputs that a table has. A field is `v[0]`, `v[1]`, …, or a pattern like `v_*`."""
    indexed = [k for k, label in enumerate(table.labels) if split_label(label)[0] != label]
    groups = grouped_outputs(table, indexed)
    stems = list(groups)
    header, found = ColumnNames(stems), {}
    for name in names:
        if (column := table.find(name)) is not None:
            found[name] = OutputColumns([column])
        elif group := header.find(name):
            found[name] = groups[stems[group[0]]]
        elif "*" in name:
            pattern = name.casefold().replace("[", "[[]")
            columns = [k for k, label in enumerate(table.labels) if fnmatchcase(label.casefold(), pattern)]
            if columns:
                stem = name.replace("*", "").strip(" _-.[]") or "y"
                found[stem] = OutputColumns(columns, shape=(len(columns),))
    return found


def lacks_outputs(table: Table, names: Sequence[str]) -> ValueError:
    return table.lacks([name for name in names if not named_outputs(table, [name])] or names)


def grouped_outputs(table: Table, columns: Sequence[int]) -> dict[str, OutputColumns]:
    """Columns as outputs under their own names, with the parts of fields and complex values put together."""
    members = defaultdict(list)
    for column in columns:
        name, place, part = split_label(table.labels[column])
        members[name].append((place, part, column))
    outputs = {}
    for name, entries in members.items():
        if name and len({entry[:2] for entry in entries}) < len(entries):
            raise ValueError(f"{table.source} has several columns called {name!r}; rename all but one")
        entries.sort(key=lambda entry: entry[0])
        real = [column for _, part, column in entries if part != "imag"]
        imaginary = [column for _, part, column in entries if part == "imag"]
        if imaginary and len(imaginary) != len(real):
            raise ValueError(f"{table.source}: each column {name}.imag needs a column {name}.real")
        places = [place for place, part, _ in entries if part != "imag"]
        outputs[name or "y"] = OutputColumns(real, imaginary, _shape(table, name, places))
    return outputs


def _shape(table: Table, name: str, places: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """The shape of an output whose columns have these indices."""
    if not any(places):
        return (len(places),) if len(places) > 1 else ()
    shape = tuple(len(set(axis)) for axis in zip(*places, strict=False))
    if len(set(map(len, places))) > 1 or math.prod(shape) != len(places):
        raise ValueError(
            f"{table.source}: the {len(places)} columns of {name!r} do not fill an array of shape {shape}; "
            "each combination of indices needs one column"
        )
    return shape


def unnamed_outputs(table: Table, names: Sequence[str], columns: Sequence[int]) -> dict[str, OutputColumns]:
    """Outputs from unnamed columns, in order. One name for several columns is a field."""
    if len(names) not in (1, len(columns)):
        raise ValueError(
            f"{table.source} has no column names, and {len(columns)} columns left for "
            f"the outputs {listing(names)}"
        )
    note(
        f"{table.source} does not name the outputs: column {columns[0] + 1} onwards "
        f"is taken as {listing(names)}"
    )
    if len(names) < len(columns):
        return {names[0]: OutputColumns(columns, shape=(len(columns),))}
    return {name: OutputColumns([column]) for name, column in zip(names, columns, strict=True)}


def label_columns(table: Table, outputs: Collection[int]) -> dict[str, Choice]:
    """The columns of text that may be inputs. Text to the right of the outputs is taken as a run's status."""
    numeric = spare_columns(table, outputs)
    end = min(outputs) if outputs and min(numeric, default=0) < min(outputs) else len(table.labels)
    return {
        label: choice
        for k, label in enumerate(table.labels[: end if table.is_text else 0])
        if label and k not in outputs and table.labels.count(label) == 1
        if not table.is_numeric(k) and not table.is_identifier(k)
        if (choice := observed_choice(table.cells[:, k].tolist()))
    }


def read_points(table: Table, columns: Mapping[str, int], inputs: Inputs | None = None) -> Array:
    """`(rows, inputs)`, with a fixed input's value where the table has no column for it."""
    if inputs is not None:  # columns without names are known only now
        table = table.with_choices({columns[name]: choice for name, choice in inputs.named_choices.items()})
    given = table.numbers(list(columns.values()))
    if np.iscomplexobj(given):
        raise ValueError(f"{table.source}: inputs must be real numbers, but some are complex")
    if inputs is None:
        return given
    values = inputs.fixed | dict(zip(columns, given.T, strict=True))
    values |= inputs.field_columns(values, set(values))
    points = np.column_stack([np.broadcast_to(values[name], len(table)) for name in inputs.names])
    outside = inputs.outside(points) & np.isfinite(points) & table.is_text
    for j in np.flatnonzero(outside.any(axis=0)).tolist():
        _clip_rounded(table, columns[inputs.names[j]], points[:, j], outside[:, j], inputs.bases[j].support)
    return points


def _clip_rounded(
    table: Table, column: int, values: Array, outside: Array, support: tuple[float, float]
) -> None:
    if (moved := clip_rounded(table.cells[:, column].tolist(), values, outside, support)).any():
        note(
            f"{table.source}, column {table.title(column)}: in {table.where(moved)}, "
            "a bound is met within the printed digits, and is taken as met exactly"
        )


def likely_outputs(columns: Sequence[int], points: Array, outputs: Sequence[int]) -> Array:
    """Which of the columns that were taken as inputs look like further outputs.

    A column is suspect if it stands to the right of the outputs, or if the others predict it linearly (an
    F test). The test's limits on rows, columns, R² and significance were set by judgement.
    """
    from scipy.special import betainc

    place = np.array(columns)
    suspect = (place > min(outputs, default=np.inf)) & (place.min() < min(outputs, default=0))
    # Of several collinear columns, the one nearest to the outputs comes last in this order, and is reported.
    order = np.argsort(-np.abs(place - min(outputs, default=place.max())), kind="stable")
    x = points[np.isfinite(points).all(axis=1)][:2000]
    order = order[~suspect[order] & (x != x[:1]).any(axis=0)[order]][: min(len(x) // 2, 200)]
    if len(order) > 1:
        x = x[:, order] / np.abs(x[:, order]).max(axis=0)
        x -= x.mean(axis=0)
        left = np.clip(np.diag(np.linalg.qr(x, mode="r")) ** 2 / (x**2).sum(axis=0), 0, 1)[1:]  # 1 - R²
        before = np.arange(1, len(order))
        chance = betainc((len(x) - before - 1) / 2, before / 2, left)  # the F test
        suspect[order[1:]] = (left < 0.5) & (chance < 1e-3 / len(order))
    return suspect

"""Checks on the values that `tell` brings for points that `ask` gave."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.store import Entry, RunTable
from dsht.store.journal import joined
from dsht.store.state import conflict
from dsht.surrogate import Outputs

_DIGITS = 1e-5  # how far a point may be off after a trip through a text file,
_OF_SPREAD = 1e-3  # unless that is a real part of the input's range
_SAME = 1e-12  # values that differ by less have only lost digits, as in a spreadsheet


def entries_for(table: RunTable, inputs: Inputs, runs: Any, values: Any, points: Any) -> list[Entry]:
    """What `tell` is to store. Raises ValueError, with nothing stored, if any of it is amiss."""
    single = np.ndim(runs) == 0
    numbers = _run_numbers(np.atleast_1d(runs), table.header.total)
    if not len(numbers):
        return []
    if points is not None:
        _compare(table, inputs, numbers, inputs.as_points(points))
    entries = fitting(table, entries_in(numbers, [values] if single else values), "these runs")
    done = table.state.done
    for entry in entries:
        differs = done[entry.runs]
        if differs.any() and entry.outputs is not None and entry.values is not None:
            differs &= ~agree(table.rows(entry.outputs, entry.runs), entry.values, _SAME)
        if differs.any():
            raise ValueError(
                f"run {listing(entry.runs[differs])} already has another value; none is ever replaced"
            )
    return entries


def fitting(table: RunTable, entries: list[Entry], what: str, *, is_added: bool = False) -> list[Entry]:
    """The entries under the table's names. Raises ValueError if most of their runs do not fit its outputs.

    A few curves of another length cost only themselves, as they do when dsht runs the model.
    """
    meshes = {one.mesh_id: one.mesh for entry in entries for one in entry.outputs or ()}
    named = (e.outputs and table.named(e.outputs, is_added=is_added).with_meshes(meshes.get) for e in entries)
    entries = [replace(entry, outputs=outputs) for entry, outputs in zip(entries, named, strict=True)]
    given = [(entry.outputs, len(entry.runs)) for entry in entries if entry.outputs]
    if not (usual := table.state.columns):
        return entries
    names = set((table.state.outputs or usual).names)

    def is_foreign(outputs: Outputs) -> bool:
        own = {output.name for output in outputs if not output.derivative}
        is_renamed = bool(own - names - set(usual.names) and names - own)  # as with a slip of the pen
        is_lone = sum(count for _, count in given) == 1 and not set(outputs).isdisjoint(usual)
        return is_renamed or (bool(conflict(outputs, usual)) and not is_lone)

    foreign = [(outputs, count) for outputs, count in given if is_foreign(outputs)]
    if 2 * sum(count for _, count in foreign) > sum(count for _, count in given):
        raise ValueError(f"{what} have the values {foreign[0][0]}, but others have {usual}; none was stored")
    return entries


def entries_in(runs: Array, values: Any) -> list[Entry]:
    """From a table of values, or from a list of what a model returned for each run."""
    if isinstance(values, list | tuple) and len(values) == len(runs):
        each = zip(runs[:, None], values, strict=True)
        return joined(entry for run, value in each for entry in Entry.of(run, *Outputs.gather(value)))
    return Entry.of(runs, *Outputs.gather(values, len(runs)))


def agree(stored: Array, given: Array, tolerance: float) -> Array:
    """For each row, whether the entries that both have are the same."""
    unknown = ~np.isfinite(stored) | ~np.isfinite(given)
    return np.asarray((unknown | np.isclose(given, stored, tolerance, 0)).all(axis=-1))


def _run_numbers(runs: Array, total: int) -> Array:
    if runs.ndim != 1 or runs.dtype.kind not in "iuf" or (runs != np.floor(runs)).any():
        raise TypeError("runs must be the run numbers that `ask` gave")
    if len(unknown := runs[(runs < 0) | (runs >= total)]):
        raise ValueError(f"there is no run {listing(unknown)}; the numbers go from 0 to {total - 1}")
    numbers, counts = np.unique(runs, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"run {listing(numbers[counts > 1])} is given more than once")
    return runs.astype(int)


def _compare(table: RunTable, inputs: Inputs, runs: Array, given: Array) -> None:
    if len(given) != len(runs):
        raise ValueError(f"there are {len(runs)} runs but {len(given)} points")
    stored = table.points(runs)
    spread = np.ptp(table.points(np.arange(min(64, table.header.total))), axis=0)
    slack = np.minimum(_DIGITS * (np.abs(stored) + spread), np.where(spread > 0, _OF_SPREAD * spread, np.inf))
    for row, j in np.argwhere(~(np.abs(given - stored) <= slack))[:1]:
        ours, theirs = (
            repr(inputs.labelled(x)[j]) if j in inputs.choices else f"{x[j]:.10g}"
            for x in (stored[row], given[row])
        )
        raise ValueError(
            f"run {runs[row]} has {inputs.names[j]} = {ours} in the store, not "
            f"{theirs}: these values belong to other points, or the points lost digits"
        )

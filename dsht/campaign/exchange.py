"""Checks on values that were computed elsewhere."""

from typing import Any

import numpy as np

from dsht.basis import Array, Inputs
from dsht.errors import listing
from dsht.expansion import Outputs
from dsht.store import Entry, Tally
from dsht.store.journal import joined

_DIGITS = 1e-5  # how far a point may be off after a trip through a text file,
_OF_SPREAD = 1e-3  # unless that is a real part of the input's range


def entries_for(tally: Tally, inputs: Inputs, runs: Any, values: Any, points: Any) -> list[Entry]:
    """What `tell` is to store. Raises ValueError, with nothing stored, if any of it is amiss."""
    single = np.ndim(runs) == 0
    numbers = _run_numbers(np.atleast_1d(runs), tally.header.total)
    if not len(numbers):
        return []
    if points is not None:
        _compare(tally, inputs, numbers, inputs.as_points(points))
    if single or (isinstance(values, list | tuple) and len(values) == len(numbers)):  # a model's own returns
        each = zip(numbers[:, None], [values] if single else values, strict=True)
        entries = [entry for run, value in each for entry in Entry.sorted_out(run, *Outputs.gather(value))]
    else:
        entries = Entry.sorted_out(numbers, *Outputs.gather(values, len(numbers)))
    entries, layout = joined(entries), tally.outputs
    for entry in entries:
        if entry.outputs is not None:
            layout = layout or entry.outputs
            if not layout.matches(entry.outputs):
                raise ValueError(
                    f"run {entry.runs[0]} has the values {entry.outputs}, but others have {layout}"
                )
        _require_no_other_value(tally, entry)
    return entries


def _require_no_other_value(tally: Tally, entry: Entry) -> None:
    differs = tally.done[entry.runs]
    if differs.any() and entry.outputs and tally.outputs and entry.values is not None:
        stored = tally.values(0, tally.header.total)[entry.runs]
        differs &= ~np.isclose(tally.outputs.arrange(entry.values, entry.outputs), stored, 1e-12, 0).all(
            axis=1
        )
    if differs.any():
        raise ValueError(
            f"run {listing(entry.runs[differs])} already has another value; none is ever replaced"
        )


def _run_numbers(runs: Array, total: int) -> Array:
    if runs.ndim != 1 or runs.dtype.kind not in "iuf" or (runs != np.floor(runs)).any():
        raise TypeError("runs must be the run numbers that `ask` gave")
    if len(unknown := runs[(runs < 0) | (runs >= total)]):
        raise ValueError(f"there is no run {listing(unknown)}; the numbers go from 0 to {total - 1}")
    numbers, counts = np.unique(runs, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"run {listing(numbers[counts > 1])} is given more than once")
    return runs.astype(int)


def _compare(tally: Tally, inputs: Inputs, runs: Array, given: Array) -> None:
    if len(given) != len(runs):
        raise ValueError(f"there are {len(runs)} runs but {len(given)} points")
    stored = tally.reader().points(runs)
    spread = np.ptp(tally.reader().points(np.arange(min(64, tally.header.total))), axis=0)
    slack = np.minimum(_DIGITS * (np.abs(stored) + spread), np.where(spread > 0, _OF_SPREAD * spread, np.inf))
    for row, j in np.argwhere(~(np.abs(given - stored) <= slack))[:1]:
        raise ValueError(
            f"run {runs[row]} has {inputs.names[j]} = {stored[row, j]:.10g} in the store, not "
            f"{given[row, j]:.10g}: these values belong to other points, or the points lost digits"
        )

"""Checks on values that were computed elsewhere."""

from typing import Any

import numpy as np

from dsht.basis import Array, Inputs
from dsht.errors import listing
from dsht.expansion import Outputs
from dsht.store import Entry, Tally

_DIGITS = 1e-5  # how far a point may be off after a trip through a text file


def entries_for(tally: Tally, inputs: Inputs, runs: Any, values: Any, points: Any) -> list[Entry]:
    """What `tell` is to store. Raises ValueError, with nothing stored, if any of it is amiss."""
    single = np.ndim(runs) == 0
    numbers = _run_numbers(np.atleast_1d(runs), tally.header.total)
    if not len(numbers):
        return []
    outputs, table = Outputs.gather(values, None if single else len(numbers))
    if points is not None:
        _compare(inputs, numbers, inputs.as_points(points), tally.reader().points(numbers))
    if tally.outputs is not None:
        if not tally.outputs.matches(outputs):
            raise ValueError(f"these values are {outputs}, but the stored ones are {tally.outputs}")
        outputs, table = tally.outputs, tally.outputs.arrange(table, outputs)
        if (again := tally.done[numbers]).any():
            stored = tally.values(0, tally.header.total)[numbers[again]]
            if len(others := numbers[again][~np.isclose(table[again], stored, 1e-12, 0).all(axis=1)]):
                raise ValueError(f"run {listing(others)} already has another value; none is ever replaced")
    return Entry.sorted_out(numbers, outputs, table)


def _run_numbers(runs: Array, total: int) -> Array:
    if runs.ndim != 1 or runs.dtype.kind not in "iuf" or (runs != np.floor(runs)).any():
        raise TypeError("runs must be the run numbers that `ask` gave")
    if len(unknown := runs[(runs < 0) | (runs >= total)]):
        raise ValueError(f"there is no run {listing(unknown)}; the numbers go from 0 to {total - 1}")
    numbers, counts = np.unique(runs, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"run {listing(numbers[counts > 1])} is given more than once")
    return runs.astype(int)


def _compare(inputs: Inputs, runs: Array, given: Array, stored: Array) -> None:
    if len(given) != len(runs):
        raise ValueError(f"there are {len(runs)} runs but {len(given)} points")
    slack = _DIGITS * (np.abs(stored) + np.ptp(stored, axis=0))
    for row, j in np.argwhere(~(np.abs(given - stored) <= slack))[:1]:
        raise ValueError(
            f"run {runs[row]} has {inputs.names[j]} = {stored[row, j]:.10g} in the store, not "
            f"{given[row, j]:.10g}: these values belong to other points"
        )

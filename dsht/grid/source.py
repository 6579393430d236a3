"""A grid's runs within a campaign's table, and what is remembered of them from batch to batch."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from dsht.basis import Array
from dsht.design import Analysis, Sample
from dsht.grid.layout.blocks import GridPoints, Layout, Role
from dsht.surrogate.base import logarithms


class OwnRuns:
    """The grid's own runs, counted without any that were added between its batches."""

    def __init__(self, sample: Sample, analysis: Analysis) -> None:
        self._sample, self._is_log = sample, analysis.is_log(sample.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {"_sample": self._sample, "_is_log": self._is_log}  # without what is cached

    @cached_property
    def _batches(self) -> list[tuple[int, GridPoints]]:
        return cast(list[tuple[int, GridPoints]], self._sample.own_batches())

    @cached_property
    def grid(self) -> Layout:
        return Layout.joined([points.layout for _, points in self._batches])

    @cached_property
    def numbers(self) -> Array:
        """Each run's number in the table."""
        return np.concatenate([start + np.arange(points.total) for start, points in self._batches])

    def random(self, role: Role) -> Array:
        return self.numbers[np.concatenate([self.grid.runs_of(b) for b in self.grid.with_role(role)])]

    def values(self, runs: range) -> Array:
        return logarithms(self._sample.values(self.numbers[runs.start : runs.stop]), self._is_log)


def memo_of(sample: Sample) -> dict[Any, Any]:
    """What earlier rounds worked out for these outputs, unless one of their runs has gained a value."""
    total, runs, memo = sample.memo.get(sample.outputs.names, (0, sample.runs[:0], {}))
    if not np.array_equal(sample.runs[sample.runs < total], runs):
        memo = {}
    start, last = sample.own_batches()[-1]
    total = start + cast(GridPoints, last).total
    sample.memo[sample.outputs.names] = total, sample.runs[sample.runs < total], memo
    return memo

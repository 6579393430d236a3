"""Runs as a design sees them when some outputs are to be expanded in their logarithm."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.product import batches
from dsht.design.protocol import Gradients, Points, Sample
from dsht.surrogate.outputs import Outputs


class LogSample:
    """A sample with log y in the columns `is_log`. Those outputs are renamed, for the design's messages."""

    def __init__(self, sample: Sample, is_log: Array) -> None:
        self._sample, self._is_log, self.runs, self.added = sample, is_log, sample.runs, sample.added
        self.outputs = Outputs(
            tuple(
                replace(one, name=f"log({one.name})")
                if is_log[sample.outputs.columns(one.name).start]
                else one
                for one in sample.outputs
            )
        )

    @property
    def memo(self) -> dict[Any, Any]:
        return self._sample.memo

    def own_batches(self) -> list[tuple[int, Points]]:
        return self._sample.own_batches()

    def points(self, runs: Array) -> Array:
        return self._sample.points(runs)

    def values(self, runs: range | Array) -> Array:
        values = self._sample.values(runs)
        values[:, self._is_log] = np.log(values[:, self._is_log])
        return values

    def gradients(self) -> Gradients | None:
        if found := self._sample.gradients():
            values = self._sample.values(self.runs[found.rows])
            found.values[..., self._is_log] /= values[:, None, self._is_log]
        return found


def require_positive(sample: Sample, is_log: Array) -> None:
    count, first = 0, ""
    for part in batches(len(sample.runs) if is_log.any() else 0, len(is_log)):
        values = sample.values(sample.runs[part])
        wrong = is_log & ((values.real <= 0) | (values.imag != 0))
        count += int(wrong.any(axis=1).sum())
        for row, k in np.argwhere(wrong)[: not first]:
            first = f"{sample.outputs.labels[k]} is {values[row, k]:.6g} in run {sample.runs[part][row]}"
    if count:
        raise ValueError(
            f"log needs positive values, but {first} ({count:,} of {len(sample.runs):,} runs have such a "
            "value); name only outputs that are always positive, or set log to false"
        )

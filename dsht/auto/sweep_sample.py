"""Some of a campaign's runs, as a grid would see them had it been the only design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Points, Sample
from dsht.grid.layout.blocks import Block, GridPoints, Layout, Role, varying_inputs
from dsht.surrogate import Output, Outputs, Surrogate
from dsht.surrogate.base import logarithms

MOST_RANDOM = 1500  # scattered runs that stand in for the grid's random points; more would only slow it down

Batch = tuple[int, GridPoints]  # with the number of its first run


class SweepSample:
    """A `Sample` with runs numbered anew: scattered ones as a first batch, then the `batches`.

    The other runs of the campaign's `scattered` ones count as added, so they test an exact result.
    """

    checkpoints = None

    def __init__(
        self, sample: Sample, bases: Product, scattered: Array, batches: Sequence[Batch], memo: dict[Any, Any]
    ) -> None:
        random = scattered[scattered < end_of_lines(batches)][:MOST_RANDOM]
        inputs, held_out = varying_inputs(bases), len(random) // 3
        blocks = (
            Block(Role.ESTIMATION, 0, len(inputs), len(random) - held_out),
            Block(Role.VALIDATION, 0, len(inputs), held_out),
        )
        first = Layout(blocks, sample.points(random)[:, inputs].ravel(), batches[0][1].layout.anchors)
        self._batches = [GridPoints(first, bases), *(points for _, points in batches)]
        own = np.concatenate([random, *(start + np.arange(points.total) for start, points in batches)])
        self._numbers = np.concatenate([own, np.setdiff1d(scattered, own)])
        self._sample, self.outputs, self.memo = sample, sample.outputs, memo.setdefault(random.tobytes(), {})
        self.runs = np.flatnonzero(np.isin(self._numbers, sample.runs))
        self.added = self.runs >= len(own)
        self._known: tuple[Surrogate, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": {}}

    def residual_of(self, known: Surrogate, columns: Array) -> "SweepSample":
        """From now on, the values are what a surrogate leaves of some columns, on its latent scale."""
        self._known, self.outputs = (known, columns), Outputs((Output("residual", (len(columns),)),))
        return self

    def own_batches(self) -> list[tuple[int, Points]]:
        starts = np.cumsum([0, *(points.total for points in self._batches)]).tolist()
        return list(zip(starts, self._batches, strict=False))

    def points(self, runs: Array) -> Array:
        return self._sample.points(self._numbers[runs])

    def values(self, runs: range | Array) -> Array:
        numbers, places = np.unique(self._numbers[runs], return_inverse=True)
        values = self._sample.values(numbers)
        if self._known:
            (known, columns), chaos = self._known, self._known[0].latent
            sums = chaos.bases.combine(self._sample.points(numbers), *chaos.terms.select(columns))
            values = logarithms(values[:, columns], known.is_log[columns]) - chaos.as_output(sums)
        return values[places]

    def gradients(self) -> None:
        return None


def is_of_lines(batch: Batch) -> bool:
    return any(block.role == Role.ENTRY for block in batch[1].layout.blocks)


def end_of_lines(batches: Sequence[Batch]) -> float:
    """The first run of the first batch that only pairs. What a sweep builds on is settled there."""
    return next((batch[0] for batch in batches if not is_of_lines(batch)), np.inf)

"""What the lines through an anchor say of a function, before any run is spent on pairing."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis
from dsht.basis.linalg import row_squares, squared
from dsht.grid.estimate.coefficients import nothing
from dsht.grid.identify.entries import entries
from dsht.grid.identify.sweep import PartialSupport, Sweep
from dsht.grid.layout.blocks import Role
from dsht.grid.samples import GridSamples

# Times the larger of the two entries below it. Those of a kink oscillate, and reach 3 times that at most.
SPIKE = 4
NORMAL_MEDIAN = 1.48  # a standard deviation, over the median size


class Line(NamedTuple):
    """The transform of one input's line. Sizes are shares of the outputs' standard deviations."""

    is_exact: bool  # it has a few entries, and nothing else above rounding
    misfit: float  # at further points: noise, or what a kink leaves
    spikes: dict[int, float]  # the sizes of entries that stand out from the lower ones, as a lone term's do


def read_lines(samples: GridSamples) -> dict[int, Line]:
    """Those of the first sweep, by input."""
    blocks, sweep = samples.layout.blocks, Sweep(0, nothing(samples).terms)
    inputs = {block.start for block in blocks if block.role == Role.ENTRY and not block.first_anchor}
    found = {j: entries(samples, j, sweep, keeps_noise=True) for j in inputs}
    return {j: Line(one.exact, one.noise, _spikes(one, samples.bases[j])) for j, one in found.items()}


def _spikes(found: PartialSupport, basis: Basis) -> dict[int, float]:
    if basis.is_discrete:
        return {}
    factors = np.sqrt(squared(found.factors)) + 1e-300
    sizes, floors = np.sqrt(row_squares(found.values)) / factors, found.errors / factors
    # One spare point measures noise poorly, so the typical entry of a whole transform measures it too.
    if not found.exact and 2 * len(sizes) > basis.size:
        floors = np.maximum(floors, NORMAL_MEDIAN * np.sort(sizes)[-(basis.size // 2) - 1])
    degrees: Array = np.abs(found.indices[:, 0])
    gaps = degrees[:, None] - degrees
    below = np.maximum(np.where((gaps == 1) | (gaps == 2), sizes, 0).max(axis=1, initial=0), floors)
    is_spike = (degrees > 2) & (sizes > SPIKE * below)
    return dict(zip(found.indices[is_spike, 0].tolist(), sizes[is_spike].tolist(), strict=True))

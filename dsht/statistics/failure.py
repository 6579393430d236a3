"""The figures of a `Reliability` design, as users get them."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.statistics.confidence import normal_quantile
from dsht.surrogate import Parts


class Mode(NamedTuple):
    """One way to fail."""

    share: float  # of the probability
    distance: float  # of the point from the inputs' medians, in normal scores
    point: dict[str, Any]  # the most likely inputs that fail in this way: the design point


class FailureFigures(NamedTuple):
    event: str  # such as "stress > 250"
    probability: float
    interval: tuple[float, float]  # at 0.95
    reliability_index: float  # -Φ⁻¹(probability)
    modes: list[Mode]
    drivers: dict[str, float]  # each input's share in bringing failure about


def failure_figures(parts: Parts) -> FailureFigures | None:
    """None unless the result has the output that such a design was run for."""
    own, inputs = parts.record.reliability, parts.inputs
    if own.get("output") not in parts.outputs.names:
        return None
    name, chance = own["output"], own["probability"]
    name = f"any {name}" if parts.outputs.only(name).width > 1 else name
    event = f"{name} > {own['above']:.10g}" if "above" in own else f"{name} < {own['below']:.10g}"
    index = -NormalDist().inv_cdf(chance) if 0 < chance < 1 else np.inf * (1 - 2 * chance)
    modes = [
        Mode(
            one["share"], one["distance"], dict(zip(inputs.names, inputs.labelled(one["point"]), strict=True))
        )
        for one in own["modes"]
    ]
    return FailureFigures(event, chance, tuple(own["interval"]), index, modes, own["drivers"])


def with_design(parts: Parts, thresholds: Array, table: Array, level: float | None = None) -> Array:
    """Exceedances, or their ends at a `level`, with the design's own at its threshold."""
    if (figures := failure_figures(parts)) is None:
        return table
    own, columns = parts.record.reliability, parts.outputs.columns(parts.record.reliability["output"])
    values = np.array([figures.probability])
    if level is not None:  # the logarithms of the ends move with the normal quantile
        power = normal_quantile(level) / normal_quantile(0.95)
        ends = np.array(figures.interval)
        values = np.minimum(values * (ends / values) ** power, 1) if figures.probability else ends
    for row in np.flatnonzero(
        np.isclose(thresholds, own["above" if "above" in own else "below"], 1e-12, 1e-300)
    ):
        if columns.stop - columns.start == 1:
            table[..., row, columns.start] = np.squeeze(values if "above" in own else 1 - values[::-1])
    return table

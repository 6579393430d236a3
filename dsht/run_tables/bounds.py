"""Values that lie past a bound only because they were rounded, as -3.1416 lies past -π."""

import numpy as np

from dsht.basis import Array
from dsht.inputs import Inputs
from dsht.tables.numbers import last_digit

# How far rounding may put a value past a bound, as a share of the range, by judgement. The larger limit holds
# if the whole column is printed coarsely. It accepts 1.6 for π/2, but not 2 for 1.5.
MAX_OVERSHOOT, MAX_COARSE_OVERSHOOT = 1e-3, 0.05


def clip_rounded(printed: list[str], values: Array, outside: Array, support: tuple[float, float]) -> Array:
    """Set to the bound those `values` that equal it to their printed digits. Returns a mask of them."""
    bound, digits = np.clip(values, *support), np.array(list(map(last_digit, printed, values)))
    gap, width = np.abs(values - bound), support[1] - support[0]
    # In a column with four decimals, 2 means 2.0000. So the column's finest digit decides what is coarse.
    is_coarse = gap <= digits[digits > 0].min(initial=np.inf) / 2
    scale = width if 0 < width < np.inf else np.abs(bound)
    largest = np.where(is_coarse, MAX_COARSE_OVERSHOOT, MAX_OVERSHOOT) * scale
    moved = outside & (gap <= np.minimum(digits / 2, largest))
    values[moved] = bound[moved]
    return moved


def within_bounds(inputs: Inputs, points: Array) -> Array:
    """The same for an array, whose digits are those that Python would print."""
    outside = inputs.outside(points) & np.isfinite(points)
    points = points.copy() if outside.any() else points
    for j in np.flatnonzero(outside.any(axis=0)).tolist():
        printed = [repr(x).removesuffix(".0") for x in points[:, j].tolist()]
        clip_rounded(printed, points[:, j], outside[:, j], inputs.bases[j].support)
    return points

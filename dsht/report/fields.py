"""Plots along a field."""

from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.report.marks import BLUE, COLOURS, ORANGE, PALE, Axes, label, legend
from dsht.report.quantity import Quantity
from dsht.report.shares import require_variance
from dsht.report.verdict import USABLE
from dsht.report.wording import shown

STRIPS = 300  # a long field is drawn by each strip's extremes, so that no spike is lost
ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "columnspacing": 1}


def moments(ax: Axes, field: Quantity) -> None:
    mean, std = np.atleast_1d(np.real(field.series.mean), field.series.std)
    starts = _strips(field.length)
    low, high = np.minimum.reduceat(mean - std, starts), np.maximum.reduceat(mean + std, starts)
    band = ax.fill_between(np.linspace(0, field.length - 1, len(starts)), low, high, color=PALE, linewidth=0)
    legend(ax, [_line(ax, mean, BLUE), band], ["mean", "± one std"], **ABOVE)
    _along(ax, field, ("" if field.whole._real else "Re ") + shown(field.label, 32))


def sobol(ax: Axes, field: Quantity) -> None:
    require_variance(field)
    indices = field.series.sobol()
    inputs = [j for j in field.ranking[: len(COLOURS)] if field.sobol.total[j] > 0]
    totals = np.atleast_2d(indices._sum(indices._active[:, inputs]).T).T
    lines = [_line(ax, total, colour) for total, colour in zip(totals, COLOURS, strict=False)]
    legend(ax, lines, [shown(indices.names[j], 14) for j in inputs], **ABOVE)
    ax.set_ylim(-0.02, 1.02)
    _along(ax, field, "total Sobol index")


def error(ax: Axes, field: Quantity) -> None:
    line = _line(ax, np.maximum(field.errors, 1e-16), BLUE)
    limit = ax.axhline(USABLE, color=ORANGE, linewidth=1.2, linestyle="--")
    ax.set_yscale("log")
    legend(ax, [line, limit], ["held-out error", "not reliable above"], **ABOVE)
    _along(ax, field, "error over the entry's std")


def _strips(length: int) -> Array:
    return np.linspace(0, length, min(length, STRIPS), endpoint=False).astype(int)


def _line(ax: Axes, values: Array, colour: str) -> Any:
    starts, known = _strips(len(values)), np.nan_to_num(values)
    pieces = zip(starts, np.split(known, starts[1:]), strict=True)
    kept = np.unique([[start + piece.argmin(), start + piece.argmax()] for start, piece in pieces])
    return ax.plot(kept, values[kept], ".-" if len(kept) <= 40 else "-", color=colour, linewidth=1.4)[0]


def _along(ax: Axes, field: Quantity, y: str) -> None:
    ax.locator_params(axis="x", integer=True, nbins=5)
    label(ax, f"entry of {shown(field.label, 40)}", y)

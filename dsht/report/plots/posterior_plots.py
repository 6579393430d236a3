"""A posterior against its prior, its pairs of inputs, and its fit to the measurements."""

from itertools import combinations
from typing import Any

import numpy as np

from dsht.calibration import Inferred
from dsht.report.plots.style import BLUE, GREY, LITERAL, PALE, Axes, NothingToPlot, label
from dsht.wording import shown

MOST_PANELS, MOST_PAIRS, DOTS = 6, 4, 500


def _panels(figure: Any, count: int, columns: int) -> Any:
    panels = figure.subplots(-(-count // columns), min(count, columns), squeeze=False).ravel()
    for ax in panels[count:]:
        ax.remove()
    for ax in panels[:count]:
        ax.locator_params(nbins=3)
    return panels[:count]


def marginals(figure: Any, found: Inferred, order: list[int]) -> None:
    for ax, j in zip(_panels(figure, len(order[:MOST_PANELS]), 3), order, strict=False):
        choice = found.inputs.choices.get(j)
        for points, colour, offset in ((found.prior, GREY, -0.2), (found.points, BLUE, 0.2)):
            if choice:
                counts = np.bincount(choice.positions(points[:, j]), minlength=choice.size)
                ax.bar(np.arange(choice.size) + offset, counts, 0.4, color=colour)
                ax.set_xticks(
                    range(choice.size),
                    [shown(one, 18 // min(choice.size, 3)) for one in choice.values],
                    **LITERAL,
                )
            else:  # each to its own height, or a narrow posterior would flatten its prior
                counts, edges = np.histogram(
                    points[:, j], 30, tuple(np.quantile(points[:, j], [0.002, 0.998]))
                )
                ax.stairs(
                    counts / counts.max(),
                    edges,
                    fill=True,
                    color=colour,
                    ec=colour,
                    lw=0.8,
                    alpha=0.55 + offset,
                )
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        label(ax, shown(found.inputs.names[j], 15))


def pairs(figure: Any, found: Inferred, order: list[int]) -> None:
    """Those that depend most on each other."""
    inputs = [j for j in order if j not in found.inputs.choices and np.ptp(found.points[:, j])][:30]
    if len(inputs) < 2:
        raise NothingToPlot("There is no pair of inputs that vary.")
    correlation = np.abs(np.corrcoef(found.points[:, inputs].T))
    chosen = sorted(combinations(range(len(inputs)), 2), key=lambda pair: -correlation[pair])[:MOST_PAIRS]
    for ax, pair in zip(_panels(figure, len(chosen), 2), chosen, strict=True):
        columns = [inputs[k] for k in pair]
        ax.plot(*found.points[:DOTS, columns].T, ".", color=BLUE, markersize=2, alpha=0.5)
        label(ax, *(shown(found.inputs.names[j], 15) for j in columns))


def fit(ax: Axes, found: Inferred) -> None:
    mean, low, high = found.fit
    ax.axhspan(-1, 1, color=PALE, alpha=0.5, linewidth=0)
    ax.plot(2 * (found.measured - mean) / (high - low + 1e-300), "o", color=BLUE, markersize=3)
    if len(mean) <= 12:
        names = [shown(one, 18) for one in found.labels]
        ax.set_xticks(range(len(mean)), names, rotation=40, ha="right", **LITERAL)
    label(ax, "" if len(mean) <= 12 else "measured place", "over half the 95% interval")

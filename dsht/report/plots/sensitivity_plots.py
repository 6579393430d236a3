"""Plots of where the variance comes from: indices, interactions and main effects."""

from typing import Any

import numpy as np

from dsht.basis import Array, Choice
from dsht.report.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LITERAL,
    PALE,
    Axes,
    NothingToPlot,
    label,
    legend,
)
from dsht.report.quantity import Quantity
from dsht.report.summary import why_undefined
from dsht.statistics.series import main_effect
from dsht.statistics.sobol import interactions
from dsht.wording import joined, shown

MOST_BARS = 12
MOST_OSCILLATIONS = 60  # a curve of higher degree or frequency is drawn as the band that it fills


def require_variance(quantity: Quantity) -> None:
    if not quantity.varies:
        raise NothingToPlot(why_undefined(quantity))


def sobol(ax: Axes, quantity: Quantity) -> None:
    require_variance(quantity)
    indices, inputs = quantity.sobol, quantity.leaders(MOST_BARS)
    rows = np.arange(len(inputs))
    first = _bars(ax, rows - 0.19, indices.first[inputs], indices.first_interval[:, inputs], 0.38, BLUE)
    total = _bars(ax, rows + 0.19, indices.total[inputs], indices.total_interval[:, inputs], 0.38, PALE)
    _name_rows(ax, [shown(indices.names[j], 22) for j in inputs])
    label(ax, _share_label(quantity, inputs))
    legend(ax, [first, total], ["first order", "total"], loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)


def shapley(ax: Axes, quantity: Quantity) -> None:
    require_variance(quantity)
    inputs = quantity.leaders(MOST_BARS)
    ax.barh(np.arange(len(inputs)), quantity.shapley[inputs], 0.6, color=BLUE)
    _name_rows(ax, [shown(quantity.sobol.names[j], 22) for j in inputs])
    label(ax, _share_label(quantity, inputs))


def _share_label(quantity: Quantity, inputs: list[int]) -> str:
    cut = f" (the leading {len(inputs)} of {len(quantity.ranking):,})"
    return "share of the variance" + (cut if len(quantity.ranking) > len(inputs) else "")


def interaction_bars(ax: Axes, quantity: Quantity) -> None:
    require_variance(quantity)
    if quantity.is_correlated:
        raise NothingToPlot("The variance of correlated inputs does not split into interactions.")
    if not (found := interactions(quantity.sobol)[:8]):
        if quantity.parts.log_names or not quantity.parts.surrogate.is_expansion:
            raise NothingToPlot(
                "No interaction of two inputs was found; larger ones are looked for in plain expansions only."
            )
        raise NothingToPlot("No interaction was found: the surrogate is a sum of effects of single inputs.")
    names, shares, intervals = zip(*found, strict=True)
    _bars(ax, np.arange(len(found)), np.array(shares), np.transpose(intervals), 0.6, BLUE)
    _name_rows(ax, [joined(group, 3, 30) for group in names])
    label(ax, "share of the variance")


def _bars(ax: Axes, rows: Array, values: Array, intervals: Array, height: float, colour: str) -> Any:
    bars = ax.barh(rows, values, height, color=colour)
    reach = np.abs(intervals - values)
    ax.errorbar(values, rows, xerr=reach, fmt="none", ecolor=INK, elinewidth=0.9, capsize=2, capthick=0.9)
    return bars


def _name_rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.set_xlim(left=0)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=4)


def main_inputs(quantity: Quantity) -> list[int]:
    """The coordinates of the few inputs with the largest effects of their own. Fields have no curve."""
    require_variance(quantity)
    first = quantity.sobol.first
    fields, order = quantity.parts.inputs.fields, np.argsort(-first, kind="stable").tolist()
    inputs = [
        quantity.coordinates[j] for j in order if first[j] > 1e-20 and quantity.sobol.names[j] not in fields
    ]
    if not inputs and fields:
        raise NothingToPlot(
            "A random field has no single value to hold, and no other input has an effect of its own."
        )
    if not inputs:
        raise NothingToPlot("No input has an effect of its own: all the variance comes from interactions.")
    return inputs[: len(COLOURS)]


def effects(ax: Axes, quantity: Quantity) -> None:
    """Several inputs on one axis, that of their percentiles."""
    quantity = quantity.main_entry
    inputs = main_inputs(quantity)
    curves = [_curve(ax, quantity, j, COLOURS[k], in_units=False) for k, j in enumerate(inputs)]
    label(ax, "percentile of the input", effect_label(quantity))
    legend(ax, curves, [shown(quantity.series.input_names[j], 20) for j in inputs], loc="best")


def effect(ax: Axes, quantity: Quantity, j: int) -> None:
    """One input, in its own units."""
    quantity = quantity.main_entry
    _curve(ax, quantity, j, BLUE, in_units=True)
    ax.axhline(np.real(quantity.series.mean), color=GREY, linewidth=0.7, linestyle=":")
    label(ax, quantity.series.input_names[j], effect_label(quantity))


def effect_label(quantity: Quantity) -> str:
    return f"mean of {'' if quantity.parts.is_real else 'Re '}{shown(quantity.label, 26)}"


def _covered(quantity: Quantity, j: int) -> Array:
    """The lowest and highest value of an input in the runs. Beyond them, a polynomial shows false spikes."""
    basis, record = quantity.parts.inputs.bases[j], quantity.parts.record
    if record.runs is not None:
        x = record.runs.points[np.isfinite(record.runs.values).all(axis=1), j]
        return np.array([np.nanmin(x), np.nanmax(x)])
    # Without the runs: where so many are expected to end, or at a bound that lies close to that.
    tail = max(0.005, 1 / (record.done + 1))
    ends = basis.quantile(np.array([tail, 1 - tail]))
    return np.where(np.abs(ends - basis.support) <= 0.05 * np.ptp(ends), basis.support, ends)


def _curve(ax: Axes, quantity: Quantity, j: int, colour: str, in_units: bool) -> Any:
    """E[y | x_j]."""
    series = quantity.series
    basis, entries = quantity.parts.inputs.bases[j], series.indices[:, j]
    own = np.count_nonzero(series.indices, axis=1) == (entries != 0)
    if isinstance(basis, Choice):
        return _by_label(ax, basis, main_effect(series, j, basis.coordinates), colour, in_units)
    highest = np.abs(entries[own]).max(initial=0)
    dense = highest > MOST_OSCILLATIONS
    u = np.sort(np.random.default_rng(0).random(200 * 64)) if dense else np.linspace(0, 1, 200 + 12 * highest)
    low, high = _covered(quantity, j)
    # The margin keeps a discrete input's lowest value.
    start, stop = np.clip(basis.cdf(np.array([low - 1e-9 * (high - low), high])), 1e-15, 1 - 1e-15)
    u = start + (stop - start) * (1 - np.cos(np.pi * u)) / 2  # denser at the ends, for thin tails
    x = np.clip(basis.quantile(u), low, high)
    y = main_effect(series, j, x)
    across = x if in_units else 100 * u
    if dense:
        strips = y.reshape(200, -1)
        middles = across.reshape(200, -1).mean(axis=1)
        return ax.fill_between(middles, strips.min(axis=1), strips.max(axis=1), color=colour, alpha=0.5, lw=0)
    if in_units and basis.is_discrete:
        x, where = np.unique(x, return_index=True)
        return ax.plot(x, y[where], "o", color=colour, markersize=4 if len(x) < 30 else 1.5)[0]
    return ax.plot(across, y, color=colour, linewidth=1.8 if highest < 15 else 0.8)[0]


def _by_label(ax: Axes, choice: Choice, means: Array, colour: str, in_units: bool) -> Any:
    """A point for each label; or, on an axis of percentiles, a level as wide as the label's weight."""
    names = [shown(str(value), 14) for value in choice.values]
    if in_units:
        ax.set_xticks(range(choice.size), names, rotation=90 if sum(map(len, names)) > 18 else 0, **LITERAL)
        ax.set_xlim(-0.5, choice.size - 0.5)
        return ax.plot(means, "o", color=colour, markersize=5)[0]
    ends = 100 * np.cumsum(choice.weights)
    starts = ends - 100 * choice.weights
    for name, middle, mean in zip(names, (starts + ends) / 2, means, strict=True):
        ax.text(middle, mean, name, color=colour, ha="center", va="bottom", fontsize="small", **LITERAL)
    return ax.hlines(means, starts, ends, color=colour, linewidth=1.8)

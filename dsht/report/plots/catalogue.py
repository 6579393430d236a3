"""The plots by name: on a caller's axes, or as SVG for the page."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np

from dsht.basis.description import Absent
from dsht.errors import listing, optional, suggestion, whole_number
from dsht.report.plots import field_plots, fit_plots, sensitivity_plots
from dsht.report.plots.convergence import convergence
from dsht.report.plots.maps import DPI
from dsht.report.plots.style import GREY, LITERAL, SIZE, STYLE, Axes, NothingToPlot, label
from dsht.report.quantity import Quantity
from dsht.statistics.series import Series
from dsht.wording import beside, shown

PLOTS: dict[str, Callable[[Axes, Quantity], None]] = {
    "sobol": sensitivity_plots.sobol,
    "shapley": sensitivity_plots.shapley,
    "interactions": sensitivity_plots.interaction_bars,
    "effects": sensitivity_plots.effects,
    "distribution": fit_plots.distribution,
    "validation": fit_plots.validation,
    "decay": fit_plots.decay,
    "convergence": convergence,
    "field": field_plots.moments,
    "field_std": field_plots.std,
    "field_sobol": field_plots.sobol,
    "field_error": field_plots.error,
}
FOR_ONE_INPUT: dict[str, Callable[[Axes, Quantity, int], None]] = {
    "effects": sensitivity_plots.effect,
    "field_sobol": field_plots.sobol,
}


def plot(series: Series, kind: str, ax: Axes | None, input: str | int | None, entry: Any) -> Axes:
    if not isinstance(kind, str):
        raise TypeError(f"the first argument is the kind of plot, one of {listing(PLOTS, 20)}; not {kind!r}")
    if kind not in PLOTS:
        raise ValueError(f"there is no plot {kind!r}; {suggestion(kind, PLOTS)}")
    quantity = _chosen(series, entry)
    if kind.startswith("field") and not quantity.is_field:
        raise ValueError(f"the plot {kind!r} runs along an array, but {quantity.label!r} is a single number")
    if kind == "effects" and isinstance(input, str) and input in quantity.parts.inputs.fields:
        raise ValueError(
            f"{input!r} is a random field, which has no single value; name a mode, as '{input}[0]'"
        )
    if input is not None and kind not in FOR_ONE_INPUT:
        raise ValueError(f"input= is for the plots 'effects' and 'field_sobol', not {kind!r}")
    inputs = quantity.parts.inputs
    position = inputs.position if kind == "effects" else inputs.whole_position
    j = None if input is None else position(input)
    if ax is None:
        ax = optional("matplotlib.pyplot", "report").subplots(layout="constrained")[1]
    elif not isinstance(ax, optional("matplotlib.axes", "report").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    try:
        _draw(kind, ax, quantity, j)
    except NothingToPlot as reason:
        place = {"ha": "center", "va": "center", "transform": ax.transAxes}
        ax.text(0.5, 0.5, fill(str(reason), 40), color=GREY, **place, **LITERAL)
    return ax


def _draw(kind: str, ax: Axes, quantity: Quantity, j: int | None) -> None:
    if j is None:
        PLOTS[kind](ax, quantity)
    else:
        FOR_ONE_INPUT[kind](ax, quantity, j)


def _chosen(series: Series, entry: Any) -> Quantity:
    name, *others = series.output_names
    if others:
        raise ValueError(
            f"there are several outputs ({listing(series.output_names)}): "
            f"pick one, as in expansion[{name!r}].plot(...)"
        )
    quantity = Quantity(series)
    if entry is None:
        return quantity if quantity.is_field else quantity.main_entry
    if not quantity.output.shape:
        raise ValueError(f"entry= picks from an array, but {name!r} is a single number")
    index, shape = (
        (entry, quantity.output.shape) if isinstance(entry, tuple) else ((entry,), (quantity.length,))
    )
    if len(index) != len(shape):
        raise ValueError(f"entry={entry} does not fit {quantity.output}; give one index for each dimension")
    index = tuple(
        whole_number("entry", k, -size, size - 1) % size for k, size in zip(index, shape, strict=True)
    )
    return quantity.entry(int(np.ravel_multi_index(index, shape)))


class Picture(NamedTuple):
    """Either markup, or the reason why there is none."""

    svg: str = ""
    reason: str = ""


def picture(kind: str, quantity: Quantity, j: int | None = None) -> Picture:
    def draw(figure: Any) -> None:
        if kind in ("effects", "distribution", "convergence"):
            _require_systems(quantity.main_entry, kind)
        if kind == "effects":
            _effect_panels(figure, quantity.main_entry)
        else:
            _draw(kind, figure.subplots(), quantity, j)

    return drawn(f"{kind} {quantity.label!a} {j}", draw)


def drawn(salt: str, draw: Callable[[Any], None]) -> Picture:
    """What `draw` puts on a figure. Text stays text, in the browser's fonts."""
    with _own_style(salt):
        figure = optional("matplotlib.figure", "report").Figure(SIZE, layout="constrained")
        try:
            draw(figure)
        except NothingToPlot as reason:
            return Picture(reason=str(reason))
        return Picture(_inline(figure))


@contextmanager
def _own_style(salt: str) -> Iterator[None]:
    """The page's style, whatever the caller's Matplotlib settings are.

    The `salt` keeps the ids of two plots apart, and makes the same result give the same page.
    """
    styles = ["default", STYLE, {"svg.hashsalt": salt}]
    with optional("matplotlib.style", "report").context(styles), warnings.catch_warnings():
        # Matplotlib's font only measures the text, so letters that it lacks do no harm.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _require_systems(quantity: Quantity, kind: str) -> None:
    series = quantity.series
    used = np.flatnonzero(series.indices.any(axis=0)).tolist()
    if kind == "convergence":
        used = list(range(len(series.input_names))) if quantity.parts.record.runs else []
    for j in sensitivity_plots.main_inputs(quantity) if kind == "effects" else used:
        if isinstance(quantity.parts.inputs.bases[j], Absent):
            raise NothingToPlot(
                f"This plot needs your own basis for {shown(series.input_names[j], 40)}, and stores hold no "
                "code. To get it, call dsht.load(path, inputs=...).report(...) in Python."
            )


def _effect_panels(figure: Any, quantity: Quantity) -> None:
    inputs = sensitivity_plots.main_inputs(quantity)
    rows, columns = (1, len(inputs)) if len(inputs) <= 3 else (2, (len(inputs) + 1) // 2)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for ax, j in zip(panels, inputs, strict=False):
        sensitivity_plots.effect(ax, quantity, j)
        label(ax, shown(quantity.series.input_names[j], 45 // columns))
        if j not in quantity.parts.inputs.choices:
            _two_ticks(ax, quantity.parts.inputs.bases[j].is_discrete)
        ax.locator_params(axis="y", nbins=4)
    for ax in panels[len(inputs) :]:
        ax.remove()
    figure.supylabel(sensitivity_plots.effect_label(quantity), fontsize="medium", **LITERAL)


def _two_ticks(ax: Axes, discrete: bool) -> None:
    """A small panel has room for only two ticks, and none for a common factor."""
    low, high = ax.get_xlim()
    locator = optional("matplotlib.ticker", "report").MaxNLocator(7, steps=[1, 2, 5, 10], integer=discrete)
    inside = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    ends = [inside[0], inside[-1]]
    ax.set_xticks(ends, [re.sub(r"e\+?(-?)0*", r"e\1", beside(end, high - low)) for end in ends])


def _inline(figure: Any) -> str:
    """SVG without its file header, and without the ids that two plots would share."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", transparent=True, dpi=DPI)
    svg = buffer.getvalue()
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r"<svg[^>]*( viewBox=\"[^\"]*\")[^>]*>", r"<svg\1>", svg, count=1)
    return re.sub(r"\n\s*", "\n", re.sub(r"<g id=\"[^\"]*\"", "<g", svg))

"""Plots as SVG to put inside a page. Their text stays text, in the browser's fonts."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from dsht.basis.description import Absent
from dsht.errors import optional
from dsht.report import shares
from dsht.report.marks import GREY, INK, LITERAL, Axes, NothingToPlot, label
from dsht.report.plots import PLOTS
from dsht.report.quantity import Quantity
from dsht.report.wording import beside, shown

SIZE = (4.6, 3.1)  # inches: still legible at a phone's width
STYLE = {
    "svg.fonttype": "none",
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    **{f"{axis}tick.labelsize": 9 for axis in "xy"},
}


class Picture(NamedTuple):
    """Either markup, or the reason why there is none."""

    svg: str = ""
    reason: str = ""


def picture(kind: str, quantity: Quantity) -> Picture:
    with _own_style(salt=f"{kind} {quantity.columns.start}"):
        figure = optional("matplotlib.figure", "report").Figure(SIZE, layout="constrained")
        try:
            if kind in ("effects", "distribution"):
                _require_systems(quantity.liveliest, kind)
            if kind == "effects":
                _effect_panels(figure, quantity.liveliest)
            else:
                PLOTS[kind](figure.subplots(), quantity)
        except NothingToPlot as reason:
            return Picture(reason=str(reason))
        return Picture(_inline(figure))


@contextmanager
def _own_style(salt: str) -> Iterator[None]:
    """Whatever the caller's settings are, and without changing them.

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
    for j in shares.main_inputs(quantity) if kind == "effects" else used:
        if isinstance(series._inputs.bases[j], Absent):
            raise NothingToPlot(
                f"This plot needs your own basis for {shown(series.input_names[j], 40)}, and stores hold no "
                "code. To get it, call dsht.load(path, inputs=...).report(...) in Python."
            )


def _effect_panels(figure: Any, quantity: Quantity) -> None:
    inputs = shares.main_inputs(quantity)
    rows, columns = (1, len(inputs)) if len(inputs) <= 3 else (2, (len(inputs) + 1) // 2)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for ax, j in zip(panels, inputs, strict=False):
        shares.effect(ax, quantity, j)
        label(ax, shown(quantity.whole.input_names[j], 45 // columns))
        _two_ticks(ax, quantity.whole._inputs.bases[j].is_discrete)
        ax.locator_params(axis="y", nbins=4)
    for ax in panels[len(inputs) :]:
        ax.remove()
    figure.supylabel(shares.effect_label(quantity), fontsize="medium", **LITERAL)


def _two_ticks(ax: Axes, discrete: bool) -> None:
    """A small panel has room for no more, and none for a common factor beside the input's name."""
    low, high = ax.get_xlim()
    locator = optional("matplotlib.ticker", "report").MaxNLocator(7, steps=[1, 2, 5, 10], integer=discrete)
    inside = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    ends = [inside[0], inside[-1]]
    ax.set_xticks(ends, [re.sub(r"e\+?(-?)0*", r"e\1", beside(end, high - low)) for end in ends])


def _inline(figure: Any) -> str:
    """Without what only a file of its own needs, and without the names that two plots would share."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", transparent=True)
    svg = buffer.getvalue()
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r"<svg[^>]*( viewBox=\"[^\"]*\")[^>]*>", r"<svg\1>", svg, count=1)
    return re.sub(r"\n\s*", "\n", re.sub(r"<g id=\"[^\"]*\"", "<g", svg))

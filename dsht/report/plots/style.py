"""What all plots share: colours, the page's style, and ways to put users' text on axes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from dsht.wording import shown

Axes: TypeAlias = Any  # Matplotlib's, which is an extra

# After Okabe and Ito's palette, which people with colour blindness can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
BLUE, ORANGE = COLOURS[:2]
PALE, INK, GREY = "#a9cfe8", "#22303c", "#6b7885"

# A name with dollar signs or underscores is not a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

SIZE = (4.6, 3.1)  # of a plot in the page, in inches: still legible at a phone's width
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


class NothingToPlot(Exception):
    """The message says why, and is shown in the plot's place."""


def label(ax: Axes, x: str = "", y: str = "") -> None:
    ax.set_xlabel(shown(x, 56), **LITERAL)
    ax.set_ylabel(shown(y, 40), **LITERAL)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], **placement: Any) -> None:
    # Matplotlib would drop a name that starts with an underscore, so the names go in afterwards.
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **placement)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)

"""The plots by name, on a caller's axes."""

from collections.abc import Callable
from functools import partial
from textwrap import fill

from dsht.errors import listing, optional, suggestion, whole_number
from dsht.expansion import Series
from dsht.report import fields, shares, values
from dsht.report.marks import GREY, LITERAL, Axes, NothingToPlot
from dsht.report.quantity import Quantity

PLOTS: dict[str, Callable[[Axes, Quantity], None]] = {
    "sobol": shares.sobol,
    "interactions": shares.interactions,
    "effects": shares.effects,
    "distribution": values.distribution,
    "validation": values.validation,
    "decay": values.decay,
    "field": fields.moments,
    "field_sobol": fields.sobol,
    "field_error": fields.error,
}


def plot(series: Series, kind: str, ax: Axes | None, input: str | int | None, entry: int | None) -> Axes:
    if not isinstance(kind, str):
        raise TypeError(f"the first argument is the kind of plot, one of {listing(PLOTS, 20)}; not {kind!r}")
    if kind not in PLOTS:
        raise ValueError(f"there is no plot {kind!r}; {suggestion(kind, PLOTS)}")
    quantity, draw = _chosen(series, entry), PLOTS[kind]
    if kind.startswith("field") and not quantity.is_field:
        raise ValueError(f"the plot {kind!r} runs along an array, but {quantity.label!r} is a single number")
    if input is not None:
        if kind != "effects":
            raise ValueError(f"input= is for the plot 'effects', not {kind!r}")
        draw = partial(shares.effect, j=series._inputs.position(input))
    if ax is None:
        ax = optional("matplotlib.pyplot", "report").subplots(layout="constrained")[1]
    elif not isinstance(ax, optional("matplotlib.axes", "report").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    try:
        draw(ax, quantity)
    except NothingToPlot as reason:
        place = {"ha": "center", "va": "center", "transform": ax.transAxes}
        ax.text(0.5, 0.5, fill(str(reason), 40), color=GREY, **place, **LITERAL)
    return ax


def _chosen(series: Series, entry: int | None) -> Quantity:
    name, *others = series.output_names
    if others:
        raise ValueError(
            f"there are several outputs ({listing(series.output_names)}): "
            f"pick one, as in expansion[{name!r}].plot(...)"
        )
    quantity = Quantity(name, series, slice(0, series._outputs.width))
    if entry is None:
        return quantity
    if series._outputs.is_scalar:
        raise ValueError(f"entry= picks from an array, but {name!r} is a single number")
    return quantity.entry(
        whole_number("entry", entry, -quantity.length, quantity.length - 1) % quantity.length
    )

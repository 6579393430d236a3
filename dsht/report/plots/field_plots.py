"""Plots of a field: a curve along its axis or its entries, or a map."""

from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.mesh import LabelledGrid, Mesh
from dsht.report.plots.maps import along_line, draw_map
from dsht.report.plots.sensitivity_plots import require_variance
from dsht.report.plots.style import BLUE, COLOURS, LITERAL, ORANGE, PALE, Axes, label, legend
from dsht.report.quantity import Quantity
from dsht.statistics.accuracy import USABLE
from dsht.wording import shown

STRIPS = 300  # a long field is drawn by each strip's extremes, so that no spike is lost
ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "columnspacing": 1}


def moments(ax: Axes, field: Quantity) -> None:
    mean, std = np.real(field.series.mean).ravel(), field.series.std.ravel()
    name = ("" if field.parts.is_real else "Re ") + shown(field.label, 30)
    if field.is_map:
        is_vector = _by_place(field, mean).shape[1] > 1
        return _map(ax, field, _size(field, mean), f"{'size of the ' if is_vector else ''}mean of {name}")
    (x, order), starts = _positions(field), _strips(field.length)
    low = np.fmin.reduceat((mean - std)[order], starts)
    high = np.fmax.reduceat((mean + std)[order], starts)
    band = ax.fill_between(np.append(x[starts[:-1]], x[-1]), low, high, color=PALE, linewidth=0)
    legend(ax, [_line(ax, field, mean, BLUE), band], ["mean", "± one std"], **ABOVE)
    _label_axes(ax, field, name)


def std(ax: Axes, field: Quantity) -> None:
    values, name = field.series.std.ravel(), f"std of {shown(field.label, 30)}"
    if field.is_map:
        return _map(ax, field, _size(field, values), name)
    _line(ax, field, values, BLUE)
    _label_axes(ax, field, name)


def sobol(ax: Axes, field: Quantity, j: int | None = None) -> None:
    """The total indices of input `j`, or else of the leading inputs. A map has room for one."""
    require_variance(field)
    indices, leaders = field.series.sobol(), field.ranking[: 1 if field.is_map else len(COLOURS)]
    inputs = [k for k in leaders if field.sobol.total[k] > 0] if j is None else [j]
    totals = [indices.group([k]).total.ravel() for k in inputs]
    if field.is_map:
        return _map(
            ax,
            field,
            _pooled(field, totals[0]),
            f"total index of {shown(indices.names[inputs[0]], 22)}",
            vmin=0,
            vmax=1,
        )
    lines = [_line(ax, field, total, colour) for total, colour in zip(totals, COLOURS, strict=False)]
    legend(ax, lines, [shown(indices.names[k], 14) for k in inputs], **ABOVE)
    ax.set_ylim(-0.02, 1.02)
    _label_axes(ax, field, "total Sobol index")


def error(ax: Axes, field: Quantity) -> None:
    errors, name = np.maximum(field.series.error.ravel(), 1e-16), "error over the entry's std"
    if field.is_map:
        errors = np.sqrt(_pooled(field, errors**2)) if _by_place(field, errors).shape[1] > 1 else errors
        return _map(ax, field, errors, name, norm="log", vmin=USABLE / 1000, vmax=1, cmap="YlOrRd")
    line = _line(ax, field, errors, BLUE)
    limit = ax.axhline(USABLE, color=ORANGE, linewidth=1.2, linestyle="--")
    ax.set_yscale("log")
    legend(ax, [line, limit], ["held-out error", "not reliable above"], **ABOVE)
    _label_axes(ax, field, name)


def _by_place(field: Quantity, values: Array) -> Array:
    """`(places, components)`. Only a mesh's nodes and cells have several."""
    mesh = field.output.mesh
    return values.reshape(mesh.count(field.output.on) if isinstance(mesh, Mesh) else field.length, -1)


def _size(field: Quantity, values: Array) -> Array:
    table = _by_place(field, values)
    return table[:, 0] if table.shape[1] == 1 else np.linalg.norm(table, axis=1)


def _pooled(field: Quantity, shares: Array) -> Array:
    """Each component counts by its variance."""
    if (weights := _by_place(field, field.series.variance)).shape[1] == 1:
        return shares
    total = weights.sum(axis=1)
    return np.nansum(_by_place(field, shares) * weights, axis=1) / np.where(total > 0, total, np.nan)


def _map(ax: Axes, field: Quantity, values: Array, name: str, **colours: Any) -> None:
    """Without a mesh it is drawn as a matrix is printed, with row 0 at the top."""
    if field.output.mesh:
        return draw_map(ax, field.output.mesh, field.output.on, values, name, **colours)
    image = ax.imshow(values.reshape(field.output.shape).squeeze(), aspect="auto", **colours)
    ax.figure.colorbar(image, ax=ax).set_label(name, **LITERAL)
    ax.locator_params(integer=True, nbins=5)
    label(ax, "column", "row")


def _axis(field: Quantity) -> tuple[str, Array] | None:
    output = field.output
    if isinstance(output.mesh, Mesh) and output.mesh.count(output.on) == field.length:
        return along_line(output.mesh, output.on)
    if isinstance(output.mesh, LabelledGrid) and len(names := output.mesh.spatial_names) == 1:
        return names[0], output.mesh.axes[names[0]]
    return (output.axis.name, np.array(output.axis.values)) if output.axis else None


def _positions(field: Quantity) -> tuple[Array, Array]:
    """Where the entries lie, in rising order, and which entry lies there."""
    x = (_axis(field) or ("", np.arange(field.length)))[1]
    order = np.argsort(x, kind="stable")
    return x[order], order


def _strips(length: int) -> Array:
    return np.linspace(0, length, min(length, STRIPS), endpoint=False).astype(int)


def _line(ax: Axes, field: Quantity, values: Array, colour: str) -> Any:
    (x, order), starts = _positions(field), _strips(field.length)
    pieces = zip(starts, np.split(np.nan_to_num(values[order]), starts[1:]), strict=True)
    kept = np.unique([[start + piece.argmin(), start + piece.argmax()] for start, piece in pieces])
    return ax.plot(x[kept], values[order[kept]], ".-" if len(kept) <= 40 else "-", color=colour, lw=1.4)[0]


def _label_axes(ax: Axes, field: Quantity, y: str) -> None:
    axis, x = _axis(field), _positions(field)[0]
    if x[0] > 0 and np.median(x) < x[-1] / 10:  # spaced by decades, as a frequency sweep is
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", integer=axis is None, nbins=5)
    label(ax, axis[0] if axis else f"entry of {shown(field.label, 40)}", y)

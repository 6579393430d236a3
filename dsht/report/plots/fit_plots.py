"""Plots of an output's values and of the fit: distribution, held-out runs, coefficient decay."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import root_mean_square
from dsht.report.plots.sensitivity_plots import require_variance
from dsht.report.plots.style import BLUE, GREY, INK, ORANGE, PALE, Axes, NothingToPlot, label, legend
from dsht.report.quantity import Quantity
from dsht.wording import beside, shown

SAMPLES = 20_000
MOST_DOTS = 600
MOST_COMPARED = 2**22  # runs times entries, among which those are chosen


def distribution(ax: Axes, quantity: Quantity) -> None:
    require_variance(quantity)
    quantity = quantity.main_entry
    name = shown(quantity.label, 40)
    values = np.ravel(quantity.series.sample(SAMPLES))
    if not quantity.parts.is_real:
        values, name = np.abs(values), f"modulus of {name}"
    low, *marks, high = np.quantile(values, [0.002, 0.05, 0.5, 0.95, 0.998])
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        raise NothingToPlot(f"The {name.removeprefix('the ')} is {beside(low, 0)} at nearly every point.")
    # A long tail would squeeze all the rest into one bin.
    low, high = max(values.min(), low - (high - low) / 5), min(values.max(), high + (high - low) / 5)
    counts, edges = np.histogram(values, 50, (low, high))
    ax.stairs(100 * counts / SAMPLES, edges, fill=True, color=PALE)
    lines = [
        ax.axvline(mark, color=INK, linewidth=0.9, linestyle=style)
        for mark, style in zip(marks, (":", "-", "--"), strict=True)
    ]
    places = 2 - int(np.floor(np.log10(high - low)))  # so few samples settle no more digits
    texts = [beside(round(float(mark), places), high - low) for mark in marks]
    names = [f"{level}: {text}" for level, text in zip(("5%", "50%", "95%"), texts, strict=True)]
    columns = 3 if sum(map(len, texts)) <= 30 else 1
    legend(ax, lines, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1)
    ax.locator_params(axis="x", nbins=5)
    label(ax, name, "percent of samples")


def validation(ax: Axes, quantity: Quantity) -> None:
    held_out, name = quantity.parts.validation, shown(quantity.label, 16 if quantity.is_field else 26)
    profile = np.ravel(quantity.series.mean)
    total = len(held_out) * int(np.count_nonzero(~quantity.parts.outputs.masked))
    if quantity.is_field:
        some = np.flatnonzero(~quantity.parts.outputs.masked)
        some = some[:: total // MOST_COMPARED + 1]
        held_out, profile = held_out.take(some), profile[some]
    residuals = np.abs(held_out.observed - held_out.predicted).ravel()
    if not len(known := np.flatnonzero(~np.isnan(residuals))):
        raise NothingToPlot("This result holds no held-out runs.")
    chosen = known[_drawn(residuals[known])]
    runs, entries = np.unravel_index(chosen, held_out.observed.shape)
    # A field's mean is taken off, because beside it any residual would look small.
    profile = profile[entries] if quantity.is_field else np.zeros(1)
    observed = held_out.observed[runs, entries] - profile
    predicted = held_out.predicted[runs, entries] - profile
    ax.axline((observed[0].real,) * 2, slope=1, color=GREY, linewidth=0.8)
    parts = [(np.real, BLUE)] if quantity.parts.is_real else [(np.real, BLUE), (np.imag, ORANGE)]
    dots = [
        ax.plot(part(observed), part(predicted), "o", color=colour, ms=3.5, mew=0, alpha=0.6)[0]
        for part, colour in parts
    ]
    if len(dots) > 1:
        legend(ax, dots, ["real part", "imaginary part"], loc="upper left")
    limits = (*ax.get_xlim(), *ax.get_ylim())
    ax.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))
    ax.locator_params(nbins=6)
    total = total if quantity.is_field else len(known)
    cut = f" ({len(chosen)} of {total:,})" if len(chosen) < len(known) else ""
    name += " less its mean" if quantity.is_field else ""
    label(ax, f"true {name}{cut}", f"predicted {name}")


def _drawn(residuals: Array) -> Array:
    """Which points to draw: all of a few, or else a random choice together with the worst."""
    if len(residuals) <= MOST_DOTS:
        return np.arange(len(residuals))
    worst = np.argpartition(residuals, -20)[-20:]
    return np.union1d(worst, np.random.default_rng(0).choice(len(residuals), MOST_DOTS - 20, replace=False))


def decay(ax: Axes, quantity: Quantity) -> None:
    require_variance(quantity)
    if not quantity.parts.surrogate.is_expansion:
        raise NothingToPlot("This surrogate is no expansion, so it has no coefficients.")
    chaos, is_log = quantity.parts.surrogate.latent, bool(quantity.parts.log_names)
    table, std = chaos.scores.varying.coefficients, np.nan_to_num(np.reshape(quantity.series.std, (-1, 1)))
    weights = np.full(chaos.width, 1 / chaos.width)
    sizes = (
        np.sqrt(chaos.loadings.row_squares(table, weights)) if chaos.loadings else root_mean_square(table.T)
    )
    sizes = np.sort(sizes[sizes > 0])[::-1] / (np.linalg.norm(sizes) if is_log else root_mean_square(std))
    style = "o-" if len(sizes) <= 150 else "-"
    handles = ax.semilogy(np.arange(1, len(sizes) + 1), sizes, style, color=BLUE, markersize=3, linewidth=1)
    if quantity.error > sizes[-1] / 1000 and not is_log:  # an exact fit's error would flatten the curve
        handles.append(ax.axhline(quantity.error, color=ORANGE, linewidth=1.2, linestyle="--"))
        legend(
            ax, handles, ["coefficients", "held-out error"], loc="lower right", bbox_to_anchor=(1, 1), ncols=2
        )
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, high / 200), 1.3 * high)
    ax.set_xlim(0, len(sizes) * 1.02 + 1)
    ax.locator_params(axis="x", integer=True, nbins=6)
    label(
        ax,
        "terms by size, without the constant",
        "size over the std of log y" if is_log else "size over the output's std",
    )

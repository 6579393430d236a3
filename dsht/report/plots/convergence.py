"""The error against the number of runs (a learning curve), from refits on nested subsets of the runs."""

from contextlib import suppress
from textwrap import fill

import numpy as np

from dsht.basis import Array
from dsht.design import Analysis, Gradients, Tasks
from dsht.regression.analysis import Observations, analyse
from dsht.report.plots.style import BLUE, LITERAL, ORANGE, Axes, NothingToPlot, label, legend
from dsht.report.quantity import Quantity
from dsht.statistics.accuracy import EXACT, USABLE, variance_shares
from dsht.surrogate import Output, Outputs

REFITS = 4  # each on half the runs of the next, so that together they cost about one fit
FEWEST_RUNS = 6
# The runs, and the runs times inputs, of the largest refit: seconds of work.
MOST_RUNS, MOST_COORDINATES = 1000, 30_000
MOST_ENTRIES = 32  # that stand for a field, whose refits also have a third of the runs
# What a doubling of the runs multiplies the error by. FALLING is about the rate of Monte Carlo. FLAT was
# chosen on seven test functions with 60 and 160 runs: closer to 1, chance in the errors reads as a trend.
FALLING, FLAT = 0.7, 0.9
NO_FIT = 0.8  # with a larger error, a surrogate explains under 36% of the variance


def learning_curve(quantity: Quantity) -> tuple[Array, Array]:
    """Rising numbers of runs, and the error with each. The last is the result's own."""
    inputs, _, _, record = quantity.parts
    if "changed inputs" in record.made:
        raise NothingToPlot("The runs were made for other inputs; see the result that this one came from.")
    if record.runs is None:
        raise NothingToPlot(
            "This result holds no scattered runs to refit: they are too large, or lie on a grid."
            " Results of dsht 0.1.0 have none."
        )
    if "coarse" in record.analysis:
        raise NothingToPlot(
            "This result builds on a coarse one, which it does not hold, so it cannot be refitted."
        )
    numbers, points, values = record.runs
    rows = np.flatnonzero(np.isfinite(points).all(axis=1) & np.isfinite(values).all(axis=1))
    seed = record.design.get("seed") or 0
    affordable = min(MOST_RUNS, MOST_COORDINATES // len(inputs))
    largest = min(len(rows) // 2, max(affordable // (3 if quantity.is_field else 1), min(MOST_RUNS, 100)))
    chosen = np.random.default_rng(seed).permutation(rows)[:largest]
    entries, weights = _sampled_entries(quantity)
    points, values, numbers = points[chosen], values[np.ix_(chosen, entries)], numbers[chosen]
    gradients = None if record.gradients is None else record.gradients[chosen][..., entries]
    analysis = Analysis(**record.analysis | {"log": bool(quantity.parts.log_names)})
    outputs, curve = Outputs((Output("y", values.shape[1:]),)), {}
    for size in (largest >> k for k in reversed(range(REFITS)) if largest >> k >= FEWEST_RUNS):
        own = None if gradients is None else Gradients(np.arange(size), gradients[:size])
        runs = Observations(inputs, outputs, points[:size], values[:size], numbers[:size], own)
        if np.any(runs.values != values[0]):  # or it has missed all that varies, and its error is not 0
            with suppress(ValueError):  # a subset of replicated runs may have too few distinct points
                curve[size] = np.sqrt(weights @ analyse(runs, analysis, seed, Tasks())[0].errors ** 2)
    if not curve:
        raise NothingToPlot(f"{len(rows):,} runs are too few to refit on half of them.")
    return np.array([*curve, len(rows)]), np.array([*curve.values(), quantity.error])


def _sampled_entries(quantity: Quantity) -> tuple[Array, Array]:
    """The entries to refit, and the share of the variance that each stands for.

    Of a long field, half are evenly spaced and half lie where its variance does.
    """
    shares, entries = variance_shares(quantity.parts.fitted), np.arange(quantity.length)
    if quantity.length <= MOST_ENTRIES:
        return entries, shares
    steps = np.arange(1, MOST_ENTRIES, 2) / MOST_ENTRIES
    chosen = np.union1d((steps * quantity.length).astype(int), np.searchsorted(np.cumsum(shares), steps))
    nearest = np.searchsorted((chosen[1:] + chosen[:-1]) / 2, entries)
    return chosen, np.bincount(nearest, shares)


def outlook(runs: Array, errors: Array) -> str:
    """Whether more runs would help, from the end of a learning curve."""
    if errors[-1] <= EXACT:
        return "The fit is exact, so more runs would add nothing."
    if not errors[-1] < NO_FIT:
        return "No trend yet: the runs are far too few, or badly placed, or the output is noise."
    doublings = np.log2(runs[-1] / runs[-2])
    factor = (errors[-1] / max(errors[-3:-1].min(), EXACT)) ** (1 / doublings)  # one refit may be unlucky
    if factor >= FLAT:
        return "More runs would probably help little: the error is level, as with noise or a rough output."
    if doublings > 2:
        return (
            f"The error fell since {runs[-2]:,} runs, but the refits are too small to say if it still falls."
        )
    if factor < FALLING:
        return "More runs should help: the error is still falling."
    return "More runs may help, but slowly: noise or a rough output may be setting the limit."


def convergence(ax: Axes, quantity: Quantity) -> None:
    if not quantity.varies and quantity.error <= USABLE:
        raise NothingToPlot("The output is constant: it has no error for more runs to reduce.")
    runs, errors = learning_curve(quantity)
    lines = ax.loglog(runs, np.maximum(errors, 1e-16), "o-", color=BLUE, markersize=4, linewidth=1.4)
    low, high = ax.get_ylim()
    margin = np.sqrt(max(10 * low / high, 1))  # at least a decade, so that a flat curve looks flat
    low, high = ax.set_ylim(low / margin, high * margin)
    if high < 300 * low:
        ax.locator_params(axis="y", subs=(1, 2, 5))
        ax.yaxis.set_major_formatter("{x:g}")
    if low < USABLE < high:
        lines.append(ax.axhline(USABLE, color=ORANGE, linewidth=1.2, linestyle="--"))
        legend(ax, lines[1:], ["not reliable above"], loc="best")
    ax.set_xticks(runs, [f"{count:,}" for count in runs])
    ax.set_xticks([], minor=True)
    ax.tick_params(axis="y", which="minor", labelleft=False)
    ax.set_title(fill(outlook(runs, errors), 50), fontsize="medium", loc="left", **LITERAL)
    label(ax, "number of runs", "held-out error over the std")

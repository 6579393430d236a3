"""Whether the transform gets the next runs, and which.

If a fit's error falls as runs^-α, then giving away a share q of its runs multiplies it by (1 - q)^-α. So a
sweep may spend what costs the fit little: much where it has stalled, and hardly any where it gains fast.
"""

from dataclasses import replace

import numpy as np

from dsht.auto.history import SMALL_SHARE, STALLED, History, Progress, grid_sized
from dsht.auto.sweep_sample import Batch, end_of_lines
from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.grid.batches import WIDTH, batch, line_blocks, total_runs
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Layout, varying_bases, varying_inputs
from dsht.grid.layout.drawing import with_nodes

# Set on the development problems of workflows/benchmarks/auto.py.
LOSS = 1.12  # the factor on the error that a useless sweep may cost
MOST_SHARE = 0.6  # of the runs, for sweeps that have seen a lone term
ROUGH = 0.02  # of the error; a line with a larger misfit is noisy, or has a kink
ROUGH_RATE = (
    1.0  # taken for such a function, whose `error` is the noise, and hides how the surrogate improves
)
WORTH_A_LOOK = 0.02  # a fit with a larger error gets a first line, even if it has not stalled
RETRY = 4  # times the scattered runs, before a sweep that found nothing is followed by another


def next_sweep_batch(history: History, progress: Progress, budget: int, room: int) -> Layout | None:
    """Of at most `room` runs, if a sweep pays. `budget` is the number of runs to expect in the end."""
    rng = np.random.default_rng([history.grid.seed, 4, len(history.batches)])
    spent, is_stalled = sum(points.total for _, points in history.batches), progress.rate < STALLED
    allowed = min(int(_share(progress.rate) * budget) - spent, room)
    if not history.sweeps:
        is_due = is_stalled or progress.error > WORTH_A_LOOK
        return _first_lines(history, progress, allowed, room, rng) if is_due else None
    sweep = history.sweeps[0 if history.is_polynomial else -1]
    lines, is_pairing = history.lines(sweep), end_of_lines(sweep) < np.inf
    if is_pairing:
        progress = progress if history.is_polynomial else history.progress(end_of_lines(sweep))
    is_rough = any(line.misfit > ROUGH * progress.error for line in lines.values())
    if has_spikes := _has_spikes(history, progress, sweep):
        allowed = min(int(MOST_SHARE * budget) - spent, room)
    elif is_rough:
        allowed = min(allowed, int(_share(ROUGH_RATE) * budget) - spent)
    if not history.has_all_lines(sweep):
        missing = [j for j in range(len(varying_inputs(history.inputs.bases))) if j not in lines]
        layout = _lines(history, history.bases_of(sweep), sweep[0][1].layout.anchors, missing, rng)
        return layout if (has_spikes or is_stalled) and layout.total <= allowed else None
    is_promising = has_spikes or (progress.rate < STALLED and not is_rough)
    if allowed > 0 and is_promising and (pairs := _pairs(history, sweep, allowed, rng)):
        return pairs
    return _another_sweep(history, allowed, room, rng) if is_stalled and not history.is_polynomial else None


def _share(rate: float) -> float:
    return min(MOST_SHARE, 1 - LOSS ** (-1 / max(rate, 1e-3)))


def _has_spikes(history: History, progress: Progress, sweep: list[Batch]) -> bool:
    """Whether the lines have a lone entry that matters, and that no large term of the fit has."""
    known = progress.large_terms()[:, varying_inputs(history.inputs.bases)]
    return any(
        size > SMALL_SHARE * progress.error and entry not in known[:, j]
        for j, line in history.lines(sweep).items()
        for entry, size in line.spikes.items()
    )


def _first_lines(
    history: History,
    progress: Progress,
    allowed: int,
    room: int,
    rng: np.random.Generator,
    bases: Product | None = None,
) -> Layout | None:
    """All lines if they are cheap, and else those of the inputs that the fit finds least linear."""
    bases = bases or grid_sized(history.inputs.bases)
    terms, varying = progress.surrogate.latent.terms.select(progress.columns), varying_bases(bases)
    sizes = row_squares(
        terms.coefficients / (np.abs(terms.varying.coefficients).max(axis=0, initial=0) + 1e-300)
    )
    curvatures = sizes @ terms.indices[:, varying_inputs(bases)].astype(float) ** 4
    order = np.argsort(-curvatures, kind="stable").tolist()
    anchor = _anchor(history, progress, varying, rng)
    whole = _lines(history, bases, anchor, order, rng)
    if whole.total > room:
        return None
    if whole.total <= allowed / 4:
        return whole
    few = (_lines(history, bases, anchor, order[:count], rng) for count in (2, 1))
    return next(
        (
            layout
            for layout in few
            if layout.total <= min(allowed / 4, 2 * WIDTH)
            or (len(layout.blocks) <= 2 and layout.total <= allowed)
        ),
        None,
    )


def _anchor(history: History, progress: Progress, varying: Product, rng: np.random.Generator) -> Array:
    """Near the ends, where every term is large. In turn, or if runs fail, the run that is fitted worst."""
    runs, sample = history.scattered[:1000], history.sample
    has_failures = len(sample.runs) <= sample.runs[-1] and not sample.added.any()
    if len(history.sweeps) % 2 == 0 and not has_failures:
        return at_ends(varying, level_anchors(varying, rng, 1), rng)
    points, column = sample.points(runs), progress.slowest
    predicted = progress.surrogate.select(slice(column, column + 1)).predict(points)[:, 0]
    residuals, points = (
        np.abs(sample.values(runs)[:, column] - predicted),
        points[:, varying_inputs(history.inputs.bases)],
    )
    for _, earlier in history.batches:
        residuals[(points == earlier.layout.anchors).all(axis=1)] = -1
    return points[[np.argmax(residuals)]]


def _lines(
    history: History, bases: Product, anchor: Array, inputs: list[int], rng: np.random.Generator
) -> Layout:
    """The last lines of a sweep bring a few points for each node of the tree."""
    varying = varying_bases(bases)
    blocks = line_blocks(history.grid, varying, 0, 0)
    is_last = len(inputs) == len(varying) or len(inputs) > 2
    blocks = [
        one
        for one in blocks
        if one.points and (one.start in inputs if one.stop - one.start == 1 else is_last)
    ]
    return with_nodes(history.grid, varying, blocks, anchor, rng)


def _pairs(history: History, sweep: list[Batch], room: int, rng: np.random.Generator) -> Layout | None:
    with history.pairing("proposal", sweep) as (variant, samples, compute, memo):
        if history.is_polynomial:
            return variant.next_batch(samples, compute, memo, room, lambda: np.inf)
        cap = variant.cap_within(samples, room)
        wanted = replace(variant, cap=cap).iterate(samples, compute, memo)[-1].wanted
        return batch(samples, list(wanted), samples.layout.anchors, room, rng) if wanted else None


def _another_sweep(history: History, allowed: int, room: int, rng: np.random.Generator) -> Layout | None:
    """Soon after one that helped, and else seldom. Where runs are plenty, its lines reach higher degrees."""
    start, now = history.sweeps[-1][0][0], history.progress()
    earlier = int(np.searchsorted(history.scattered, start))
    has_helped = now.error < history.progress(start).error / 2
    if len(history.scattered) < (1.9 if has_helped else RETRY) * earlier:
        return None
    for bases in (history.inputs.bases, grid_sized(history.inputs.bases)):
        if total_runs(line_blocks(history.grid, varying_bases(bases), 0, 0)) <= allowed / 4:
            return _first_lines(history, now, allowed, room, rng, bases)
    return None

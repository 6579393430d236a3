"""Pairing where noise or small terms leave a residual: more points until that is small enough.

A product of many polynomials is tiny at most points and huge at a few. A run's residual then has two parts:
noise, which is alike in all runs, and missing terms, which are about as large there as the known ones. Runs
are weighted accordingly.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import distinct_rows, rms_norm, row_squares, squared
from dsht.grid.identify.exact_pairing import GROWTH
from dsht.grid.identify.pairing import Pairing, joined
from dsht.grid.identify.sweep import PartialSupport, Sweep, spread
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.samples import GridSamples, View

# Points for each part of the larger half. Set by hand on planted and smooth functions.
LEAST_POINTS, MOST_POINTS = 3, 12
NOISE_POINTS = 30  # times the noise over a weak part, both squared: what that part gains above the noise
POINTS_A_PAIR = 3  # at least; a greedy search with fewer only fits noise
_SUM_ERROR = 0.05  # of the sums' size, until a residual has shown it
_COSTLY = 1000  # points, from which a search takes seconds, and is repeated less often
_FEW_PARTS = 16  # which cost few points at the next node
_SMALL_BASIS = 32  # entries, which are cheap to offer all
_FAINT = 0.1  # the noise over a typical part, both squared, from which sums that cancel may hide in it
_MOST_TABULATED = 15 * 10**7  # of a table of parts at the points
TYPICAL_SIZE = 0.1  # of the functions' mean square at the median point; over all points it is 1
_TRIALS = np.linspace(0, 1, 9)


class _Outcome(NamedTuple):
    found: PartialSupport
    significant: int  # of its pairs
    misfit: float  # the root mean square that it would leave at new points


def noisy_pairs(
    samples: GridSamples, start: int, sweep: Sweep, view: View, pairing: Pairing
) -> PartialSupport:
    stop, mixtures, count = start + len(pairing.bases), view.values.shape[2], len(pairing.nodes)
    is_root = len(pairing.bases) == len(samples.bases)
    aim = sweep.level if is_root else sweep.aim(pairing.values)
    left, right = _pruned(pairing.left, aim), _pruned(pairing.right, aim)
    parts, split = max(len(left.indices), len(right.indices)), start + left.indices.shape[1]
    if not parts and not is_root:
        return PartialSupport.nothing(stop - start, mixtures)
    pairing = replace(
        pairing,
        left=_widened(samples, start, split, sweep, left),
        right=_widened(samples, split, stop, sweep, right),
    )
    # The root's points also serve to fit the known terms again, and have the rest of the budget.
    for_known = LEAST_POINTS * len(sweep.known.indices) if is_root else 0
    cap = sweep.cap * (len(samples.bases) if is_root else 1)
    cap = cap if len(view.nodes) < 3 * (count + 4) else 0  # where most runs fail, more are no use
    ample = sweep.effort * (10 + 3 * pairing.allowed.sum())

    def more(total: float) -> PartialSupport:
        wanted = Block(Role.PAIRING, start, stop, max(math.ceil(total - count), 4))
        return PartialSupport.nothing(stop - start, mixtures, (wanted,))

    weak = np.quantile(np.append(_sizes(left), _sizes(right)), 0.25, method="lower") if parts else np.inf
    against_noise = NOISE_POINTS * pairing.noise**2 / max(weak, 1e-300)
    if count < (least := min(cap, ample, 8 + LEAST_POINTS * parts + for_known + against_noise)):
        return more(least)
    if count < 3 or not pairing.allowed.any():
        return _guessed(pairing, mixtures, 8 * (samples.grid.sparsity or parts))
    # Pairs that are not significant stay for the next node to judge. Once terms are known, few do.
    kept = 2 * samples.grid.sparsity if samples.grid.sparsity else parts
    if len(sweep.known.indices):
        kept = 0 if is_root else min(kept, 2 * _FEW_PARTS)
    found, significant, misfit = _solved(samples, pairing, view, parts, kept)
    if found.exact or (misfit <= max(aim, 1.2 * pairing.noise) and count > POINTS_A_PAIR * significant):
        return found

    most: float = min(cap, sweep.effort * (16 + MOST_POINTS * parts) + for_known)
    if count < 2 * POINTS_A_PAIR * significant or misfit > max(
        0.25 * spread(pairing.values), 1.5 * pairing.noise
    ):
        # Where the parts are alike in size, there may be far more terms than parts, and little shows until
        # there are points for all of them.
        most = max(most, min(3 * cap, 8 * most, 8 * _large_parts(left) * _large_parts(right)))
    most = min(most, ample, 2 * POINTS_A_PAIR * MOST_DENSE)
    return (
        found if count >= 0.9 * most else more(min(count * GROWTH * (2 if count > 2 * _COSTLY else 1), most))
    )


def _solved(samples: GridSamples, pairing: Pairing, view: View, parts: int, least: int) -> _Outcome:
    """`least` pairs stay, even if none is significant."""
    limit = most = min(2 * samples.sparsity, MOST_DENSE)
    used = slice(_MOST_TABULATED // max(*pairing.allowed.shape, min(limit, len(pairing.nodes))))
    pairing = replace(pairing, nodes=pairing.nodes[used], values=pairing.values[used])
    whole = view.values[:, pairing.anchors].reshape(len(view.values), -1)
    whole = whole[~np.isnan(whole).any(axis=1)][used]
    count, pairs, sizes = len(whole), pairing.guess(), pairing.sizes**2 / pairing.allowed.size

    # Where products span decades, most points see only noise, and the sums at the anchor see every term.
    at_anchor = squared(pairing.left.factors).mean() * squared(pairing.right.factors).mean()
    errors, sum_errors = run_errors(sizes, pairing.values), None
    own_errors = np.append(pairing.left.errors, pairing.right.errors) + 1e-300
    if is_wide := spans_decades(sizes / max(at_anchor, 1)) and pairing.has_sums:
        sum_errors = np.hypot(2 * own_errors, _SUM_ERROR * rms_norm(np.nan_to_num(pairing.sums)))
    if samples.grid.sparsity is None:
        limit, most = 8 + 2 * parts, min(max(count // POINTS_A_PAIR, parts if is_wide else 1, 1), most)
    floor = samples.floor * float(np.linalg.norm(whole / errors[:, None]))
    while True:
        chosen = pairing.solved(errors, sum_errors, pairs, min(limit, most), floor, least)
        residuals, pairs = chosen.residual[:count] * errors[:, None], chosen.pairs
        is_unexplained = rms_norm(residuals) > max(0.25 * spread(pairing.values), pairing.noise)
        may_be_more = is_unexplained and pairing.allowed.size < 4 * count
        may_be_more |= chosen.significant > 0.7 * limit and limit <= max(_COSTLY // 4, count // 16)
        if chosen.exact or limit >= most or not may_be_more:
            break
        limit *= 2
    if sum_errors is not None and not chosen.exact:  # once more, weighted by what is left
        of_sums = rms_norm(chosen.residual[count:] * sum_errors[~np.isnan(pairing.sums[:, 0]), None])
        errors, sum_errors = run_errors(sizes, residuals), np.hypot(own_errors, 2 * of_sums)
        chosen = pairing.solved(errors, sum_errors, pairs, min(limit, most), 0, least)
        residuals = chosen.residual[:count] * errors[:, None]

    # Each pair took one equation, and one that was picked for fitting noise about two more.
    rows = len(chosen.residual)
    inflation = math.sqrt(rows / max(rows - 3 * len(chosen.pairs) + 2 * chosen.significant, rows / 4))
    error = max(rms_norm(chosen.residual) * inflation, floor if chosen.exact else 0)
    found = pairing.found(chosen._replace(exact=chosen.exact and rows >= len(chosen.pairs) + 3), error)
    return _Outcome(found, chosen.significant, rms_norm(residuals) * inflation)


def _large_parts(found: PartialSupport) -> float:
    """How many parts of one size would share the energy alike: the participation ratio."""
    sizes = _sizes(found)
    sizes = sizes[np.isfinite(sizes)] / max(sizes[np.isfinite(sizes)].max(initial=0), 1e-300)
    return float(sizes.sum() ** 2 / max((sizes**2).sum(), 1))


def _sizes(found: PartialSupport) -> Array:
    """The squared coefficient of each part; infinite where it is not known."""
    return np.nan_to_num(
        row_squares(found.values) / np.maximum(squared(found.factors), 1e-300), nan=np.inf, posinf=np.inf
    )


def _pruned(found: PartialSupport, aim: float) -> PartialSupport:
    """Without the smallest parts, as far as they stay well below the aim together. Each would cost points.

    Among parts of one size, a small one is rather a sum of large terms that cancel, so then all stay.
    """
    if 4 * _large_parts(found) > len(found.indices):
        return found
    sizes = _sizes(found)
    order = np.argsort(sizes, kind="stable")
    negligible = int((np.cumsum(sizes[order]) < aim**2 / 4).sum())
    return found.only(np.sort(order[min(negligible, max(len(order) - _FEW_PARTS, 0)) :]))


def _widened(
    samples: GridSamples, start: int, stop: int, sweep: Sweep, found: PartialSupport
) -> PartialSupport:
    """With the constant and the known terms' parts, which smaller terms often share. Their sums are open.

    Terms that share an entry can cancel to below the noise, so a small noisy basis offers all its entries.
    """
    others = [np.zeros((1, stop - start), int), sweep.known.indices[:, start:stop]]
    basis, typical = samples.bases[start], np.median(np.append(_sizes(found), 0))
    if stop - start == 1 and basis.size <= _SMALL_BASIS and found.noise**2 > _FAINT * typical:
        others.append(basis.indices[:, None])
    offered = np.concatenate([found.indices, *others])
    new = offered[distinct_rows(offered)[0][len(found.indices) :]]
    anchor = samples.layout.anchors[[sweep.number], start:stop]
    factors = samples.bases.part(start, stop).matrix(anchor, new)[0]
    return found.plus(
        PartialSupport(new, factors, np.full((len(new), found.values.shape[1]), np.nan), np.zeros(len(new)))
    )


def _guessed(pairing: Pairing, mixtures: int, count: int) -> PartialSupport:
    """With nothing to solve with: matches, and the pairs of the lowest order, for the parent to sort out."""
    left, right = pairing.left, pairing.right
    orders: Array = np.add.outer(*(side.indices.any(axis=1).astype(int) for side in (left, right)))
    lowest = np.argsort(np.where(pairing.allowed, orders, 3), axis=None, kind="stable")
    p, q = np.divmod(
        np.union1d(pairing.guess(), lowest[: min(count, pairing.allowed.sum())]), len(right.indices)
    )
    return joined(left, right, p, q, np.full((len(p), mixtures), np.nan), np.zeros(len(p)))


def spans_decades(sizes: Array) -> bool:
    """`sizes` is the functions' mean square at each point."""
    return bool(len(sizes)) and bool(np.median(sizes) < TYPICAL_SIZE)


def _noise_share(sizes: Array, residuals: Array) -> float:
    """The likeliest λ, if each row of `residuals` has a variance in proportion to its size + λ."""
    squares = row_squares(residuals / (np.abs(residuals).max(initial=0) or 1)) + 1e-300
    sizes = sizes + 1e-290
    trials = np.append(np.quantile(sizes, _TRIALS), [sizes.min() / 100, sizes.max() * 100])
    variances = sizes + trials[:, None]
    return float(
        trials[np.argmin(np.log((squares / variances).mean(axis=1)) + np.log(variances).mean(axis=1))]
    )


def run_errors(sizes: Array, residuals: Array) -> Array:
    """The standard deviation of each row of `residuals`, by that model."""
    shape = np.sqrt(sizes + _noise_share(sizes, residuals))
    unit = np.abs(residuals / shape[:, None]).max(initial=0)
    return np.asarray(
        shape * (unit * np.sqrt(row_squares(residuals / shape[:, None] / unit).mean()) if unit else 1)
    )

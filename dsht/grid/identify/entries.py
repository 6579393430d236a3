"""The entries of one input: a one-dimensional transform of the runs on its line through the anchor."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis
from dsht.basis.linalg import rms_norm, row_squares
from dsht.grid.identify.greedy import choose_pairs
from dsht.grid.identify.sparse_transform import sparse_entries
from dsht.grid.identify.sweep import ROUNDING_SLACK, PartialSupport, Sweep, at_first_anchor, spread
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.layout.lines import planned
from dsht.grid.least_squares import row_weights, solve
from dsht.grid.samples import GridSamples, View, usable_part

NOISE_POINTS = 8  # beyond those that the transform needs; they give the noise to about a quarter
SIGNAL_TO_NOISE = 15  # times the noise in all entries together, that the signal is to reach
FIRST_ENTRIES = 8  # that the first sparse transform of a huge basis is sized for
_SIGNIFICANT = 9  # an entry's square over its variance; a false entry costs little, and a lost one a sweep
_GAP = 1e3  # entries that fade through this range above rounding are those of a function that is not sparse
_MOST_REPEATS = 16  # of a line, at the first effort
_TABULATED = 300  # entries, up to which more points are fitted by least squares


class _Line(NamedTuple):
    indices: Array
    coefficients: Array
    variances: Array | float  # of the coefficients, for unit noise
    noise: float | None  # None if no run is left to measure it


def entries(samples: GridSamples, j: int, sweep: Sweep, keeps_noise: bool = False) -> PartialSupport:
    view, basis = samples.view(sweep.number, j, j + 1, sweep.known), samples.bases[j]
    is_adaptive, mixtures = samples.grid.sparsity is None, view.values.shape[2]
    if not any(block.role == Role.ENTRY for block in view.blocks):
        return PartialSupport.nothing(1, mixtures)
    points, anchors = usable_part(view.values)
    x, values = view.nodes[:, 0], view.residual[:, anchors].reshape(len(view.nodes), -1)
    weights = (
        1
        if samples.bases.is_fourier[j] or basis.size > _TABULATED
        else row_weights(basis.evaluate(x[points], basis.indices)) * np.sqrt(basis.size)
    )
    rounding = samples.floor * rms_norm(
        view.values[points][:, anchors].reshape(len(points), values.shape[1]) * weights
    )
    line = _transformed(samples, basis, view, x, values, points)

    sizes = np.sqrt(row_squares(line.coefficients))
    is_present = ~(sizes <= rounding)
    exact = not np.isnan(sizes).any() and (line.noise or 0) <= ROUNDING_SLACK * rounding
    exact = exact and not (is_present & (sizes < _GAP * rounding)).any() and is_present.sum() <= MOST_DENSE
    if not exact and (wanted := _wanted(samples, j, view, line, values[points], sweep)):
        return PartialSupport.nothing(1, mixtures, wanted)
    errors = np.full(len(sizes), rounding)
    if not exact:
        deviations = np.sqrt(np.broadcast_to(line.variances, sizes.shape))
        # Without spare runs, the smaller entries stand for the noise.
        noise = 2 * np.quantile(np.append(sizes / deviations, 0), 0.25) if line.noise is None else line.noise
        errors = np.maximum(noise * deviations, rounding)
        if is_adaptive and not keeps_noise:
            is_present &= ~(sizes**2 <= _SIGNIFICANT * errors**2)
    is_present |= basis.is_discrete and not is_adaptive  # an entry may have cancelled at every anchor
    most = None if exact or keeps_noise or np.isnan(sizes).any() else 2 * samples.sparsity
    kept = np.argsort(-sizes, kind="stable")[:most]
    kept = kept[is_present[kept]]
    factors = basis.evaluate(samples.layout.anchors[[sweep.number], j], line.indices[kept])[0]
    return PartialSupport(
        line.indices[kept, None],
        factors,
        at_first_anchor(line.coefficients[kept], anchors) * factors[:, None],
        errors[kept] * (np.maximum(np.abs(factors), 1) if exact else np.abs(factors)),
        bool(exact and anchors[0] == 0),
        bool(exact and view.values.shape[1] == 1),
        0.0 if exact else line.noise or 0.0,
    )


def line_block(basis: Basis, j: int, expected: int, seed: int) -> Block:
    """The nodes of a transform that is sized for so many entries."""
    prime, points = planned(basis, max(expected, FIRST_ENTRIES), seed)
    return Block(Role.ENTRY, j, j + 1, points, prime=prime)


def spare_points(basis: Basis, effort: int) -> int:
    """How many random points a line gets against noise, beyond the nodes of its transform."""
    return NOISE_POINTS + (effort - 1) * (basis.size if basis.size <= _TABULATED else 0)


def _wanted(
    samples: GridSamples, j: int, view: View, line: _Line, values: Array, sweep: Sweep
) -> tuple[Block, ...]:
    """A larger sparse transform if this one is crowded; or else points that show the noise and average it."""
    basis, last = samples.bases[j], [block for block in view.blocks if block.role == Role.ENTRY][-1]
    if last.prime and sweep.cap:
        is_crowded = 3 * len(line.indices) > last.prime and (line.noise or 0) > sweep.aim(values)
        larger = line_block(basis, j, 2 * last.prime, samples.grid.seed)
        is_unexplained = (
            (line.noise or 0) > 0.7 * spread(values) and not len(sweep.known.indices) and sweep.effort == 1
        )
        return (larger,) if (is_crowded or is_unexplained) and larger.points <= 3 * sweep.cap else ()
    # Points are added until the noise in all entries is well below the signal, or the effort is spent.
    noise = (line.noise or 0) ** 2
    enough_points = (
        SIGNAL_TO_NOISE * basis.size * noise / max(spread(values) ** 2 - noise, 1e-3 * noise, 1e-300)
    )
    if noise <= sweep.level**2:
        enough_points = 0
    spare = min(enough_points - last.points, spare_points(basis, _MOST_REPEATS * sweep.effort), sweep.cap / 2)
    enough = last.points + int(max(spare if len(values) < 0.7 * (last.points + spare) else 0, NOISE_POINTS))
    if not sweep.cap or len(values) >= enough or len(view.nodes) >= 3 * enough:
        return ()
    return (Block(Role.PAIRING, j, j + 1, (enough - len(values)) * len(view.nodes) // max(len(values), 1)),)


def _transformed(
    samples: GridSamples, basis: Basis, view: View, x: Array, values: Array, usable: Array
) -> _Line:
    """From the last transform's nodes, or from all points. Rows of NaN are failed runs."""
    last = max(k for k, block in enumerate(view.blocks) if block.role == Role.ENTRY)
    start, block = sum(one.points for one in view.blocks[:last]), view.blocks[last]
    own = np.arange(start, start + block.points)
    spare = usable[(usable < start) | (usable >= start + block.points)]
    is_whole = len(usable) - len(spare) == len(own)
    if block.prime:
        limit = 2 * (samples.grid.sparsity or block.prime)
        indices, coefficients = sparse_entries(basis, block.prime, x[own], values[own], limit, samples.floor)
        spare = usable
    elif basis.size <= _TABULATED and len(usable) > basis.size + (1 if is_whole else 0):
        table = basis.evaluate(x[usable], basis.indices)
        weights = row_weights(table) * np.sqrt(basis.size)
        solution, residual = solve(table * weights, values[usable] * weights)
        noise = np.sqrt(row_squares(residual).sum() / (len(usable) - len(solution.kept)))
        if solution.variances.max(initial=0) > 1e6:  # a stretch of the line has failed
            return _around_failures(samples, basis, x[usable], values[usable])
        return _Line(basis.indices[solution.kept], solution.coefficients, solution.variances, float(noise))
    elif is_whole:
        indices, coefficients = basis.indices, basis.transform(x[own], values[own])
    else:
        return _around_failures(samples, basis, x[usable], values[usable])
    table = basis.evaluate(x[spare], indices)
    weights = 1 if block.prime else row_weights(table) * np.sqrt(basis.size / 2)
    residuals = (values[spare] - table @ coefficients) * weights
    return _Line(indices, coefficients, 1 / len(own), rms_norm(residuals) if len(spare) else None)


def _around_failures(samples: GridSamples, basis: Basis, x: Array, values: Array) -> _Line:
    """Too few runs for all entries: a sparse solution if there is one, and else whatever is likely."""
    limit = 2 * (samples.grid.sparsity or max(len(x) // 5, 1))
    if len(x) * basis.size > 10**7:  # too large a table; with zeros for failed runs, large entries still show
        nodes, filled = basis.nodes(), np.zeros((basis.size, values.shape[1]), values.dtype)
        filled[np.isin(nodes, x)] = values[np.isin(x, nodes)]
        picked = np.argsort(-row_squares(basis.transform(nodes, filled)))[: 4 * limit] + basis.first
    else:
        picked = basis.indices
    if len(x) > 2:
        table = basis.evaluate(x, picked)
        weights, allowed = row_weights(table) * np.sqrt(len(picked)), np.ones((len(picked), 1), bool)
        floor = samples.floor * float(np.linalg.norm(values * weights))
        chosen = choose_pairs(
            table * weights, np.ones((len(x), 1)), values * weights, allowed, picked[:0], limit, floor
        )
        if chosen.exact and len(chosen.pairs) < len(x):
            return _Line(picked[chosen.pairs], chosen.coefficients, chosen.variances, 0.0)
        picked = picked[chosen.pairs]
    else:
        picked = picked[:0]
    lowest = basis.indices[np.argsort(np.abs(basis.indices), kind="stable")[: max(2 * limit, 64)]]
    indices = np.union1d(picked, lowest)
    return _Line(indices, np.full((len(indices), values.shape[1]), np.nan), 1.0, 0.0)

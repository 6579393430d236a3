"""Pairing where both halves are exact: matched values first, and as few points as the rest needs."""

import math
from dataclasses import replace

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import rms_norm, row_squares
from dsht.grid.identify import lattice
from dsht.grid.identify.lattice import Buckets
from dsht.grid.identify.pairing import Pairing, joined, matches
from dsht.grid.identify.sweep import ROUNDING_SLACK, PartialSupport, Sweep
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.layout.lines import primes
from dsht.grid.least_squares import row_weights
from dsht.grid.samples import GridSamples, View

SPARE_EQUATIONS = 2  # that an exact solution must satisfy, beyond those that determine it
# For each part without a match. Set by hand: nearly every node is solved between the two.
LEAST_POINTS, MOST_POINTS = 2, 6
GROWTH = 1.5  # of a node's points, from batch to batch
LATTICE_PARTS = 48  # without a match, from which lattices take fewer runs than random points


def exact_pairs(
    samples: GridSamples, start: int, sweep: Sweep, view: View, pairing: Pairing
) -> PartialSupport | None:
    """The exact pairs; or the runs that would give them; or None if more runs are not likely to."""
    left, right, stop = pairing.left, pairing.right, start + len(pairing.bases)
    p, q = matches(left, right)
    unmatched = len(left.indices) + len(right.indices) - 2 * len(p)
    whole = view.values[~np.isnan(view.values[:, 0, 0]), 0]
    if not pairing.bases.is_fourier.all():
        found = _solved(samples, pairing, whole)
    else:
        errors = np.maximum(left.errors[p], right.errors[q])
        matched = joined(left, right, p, q, (left.values[p] + right.values[q]) / 2, errors)
        anchor = samples.layout.anchors[sweep.number, start:stop]
        tables = lattice.tables(
            pairing.bases, anchor, view, left.indices, right.indices, left.values.sum(axis=0)
        )
        tolerance = max(samples.floor * rms_norm(whole), *left.errors, *right.errors)
        if tables:
            tables = [table.without(p, q, matched.values) for table in (*_sums(left, right), *tables)]
            p_rest, q_rest, values, tables = lattice.peel(tables, tolerance)
            if not any(lattice.is_full(table, ROUNDING_SLACK * tolerance).any() for table in tables):
                rest = joined(left, right, p_rest, q_rest, values, np.full(len(values), tolerance))
                return _within_order(pairing, matched.plus(rest))
        if sweep.cap and unmatched >= LATTICE_PARTS and len(whole) == len(view.values):
            wanted = _lattices(pairing, start, sweep, tables[2:], unmatched, tolerance)
            return PartialSupport.nothing(stop - start, whole.shape[1], wanted) if wanted else None
        found = None if unmatched > MOST_DENSE else _solved_rest(samples, pairing, whole, matched, p, q)
    if found is not None:
        return _within_order(pairing, found)
    if not sweep.cap or len(whole) >= min(
        MOST_POINTS * (unmatched + 2), 10 + 3 * pairing.allowed.sum(), max(1.5 * sweep.cap, 40)
    ):
        return None
    if len(view.values) > 3 * (len(whole) + 4):  # most runs fail here
        return None
    more = max(2 + LEAST_POINTS * unmatched, math.ceil(GROWTH * len(whole)), len(whole) + 2) - len(whole)
    return PartialSupport.nothing(stop - start, whole.shape[1], (Block(Role.PAIRING, start, stop, more),))


def _solved(
    samples: GridSamples, pairing: Pairing, whole: Array, least_error: float = 0
) -> PartialSupport | None:
    """On the sums and the points together, each scaled to one size, as their rounding errors are."""
    left, right = pairing.left, pairing.right
    if not pairing.allowed.any():
        is_zero = rms_norm(pairing.values) <= ROUNDING_SLACK * max(
            samples.floor * rms_norm(whole), least_error
        )
        sizes = np.abs(pairing.sums).max(axis=1, initial=0)
        is_zero &= bool((sizes <= ROUNDING_SLACK * np.append(left.errors, right.errors)).all())
        return PartialSupport.nothing(len(pairing.bases), whole.shape[1]) if is_zero else None
    at_anchor = float(1 / row_weights(left.factors[None])[0, 0] / row_weights(right.factors[None])[0, 0])
    unit = max(
        rms_norm(whole / pairing.sizes[:, None]),
        max(*left.errors, *right.errors, least_error) / at_anchor / samples.floor,
        1e-300,
    )
    floor = samples.floor * math.sqrt(len(whole) + len(pairing.sums))
    limit = min(MOST_DENSE, max(len(left.indices), len(right.indices)) + len(whole) // 3)
    guess, sum_errors = pairing.guess(), np.full(len(pairing.sums), unit * at_anchor)
    chosen = pairing.solved(unit * pairing.sizes, sum_errors, guess, limit, floor)
    spare = max(len(whole) - SPARE_EQUATIONS, 0)
    if not chosen.exact or (len(chosen.pairs) > spare and _cycles(pairing, chosen.pairs) > spare):
        return None
    found = pairing.found(chosen, samples.floor)
    return found._replace(errors=np.maximum(found.errors, np.median(np.append(left.errors, right.errors))))


def _solved_rest(
    samples: GridSamples, pairing: Pairing, whole: Array, matched: PartialSupport, p: Array, q: Array
) -> PartialSupport | None:
    """Fourier modes have one size everywhere, so matches are as exact at the points as at the anchor."""
    left, right = pairing.left, pairing.right
    known = pairing.bases.combine(pairing.nodes, matched.indices, matched.values / matched.factors[:, None])
    rest = replace(
        pairing,
        left=left.only(np.delete(np.arange(len(left.indices)), p)),
        right=right.only(np.delete(np.arange(len(right.indices)), q)),
        values=pairing.values - known,
    )
    found = _solved(samples, rest, whole, max(matched.errors, default=0))
    return None if found is None else matched.plus(found)


def _within_order(pairing: Pairing, found: PartialSupport) -> PartialSupport | None:
    is_within = np.count_nonzero(found.indices, axis=1) <= (pairing.order or len(pairing.bases))
    return found if is_within.all() else None


def _cycles(pairing: Pairing, pairs: Array) -> int:
    """Of the graph whose edges are the pairs. The sums determine a forest; each cycle takes a point."""
    from scipy.sparse import coo_array, csgraph

    (p, q), parts = np.divmod(pairs, len(pairing.right.indices)), len(pairing.sums)
    edges = coo_array((np.ones(len(pairs)), (p, q + len(pairing.left.indices))), (parts, parts))
    return len(pairs) - parts + csgraph.connected_components(edges, directed=False)[0]


def _sums(left: PartialSupport, right: PartialSupport) -> tuple[Buckets, Buckets]:
    rows, columns = np.arange(len(left.indices)), np.arange(len(right.indices))
    return Buckets(rows, 0 * columns, left.values), Buckets(0 * rows, columns, right.values)


def _lattices(
    pairing: Pairing, start: int, sweep: Sweep, tables: list[Buckets], unmatched: int, tolerance: float
) -> tuple[Block, ...]:
    """Lattices of about as many points as there are terms left. None where small terms never end."""
    size, count = 0.6 * unmatched, 3
    if tables:
        largest = max(tables, key=lambda table: len(table.sums))
        energies, terms = np.sort(row_squares(largest.sums)), lattice.terms_left(largest, tolerance)
        if terms == math.inf and energies[: len(energies) // 2].sum() < 0.01 * energies.sum():
            return ()
        size, count = (4 * len(largest.sums), 1) if terms == math.inf else (max(terms, 30), 2)
        if len(pairing.nodes) > 12 * (min(terms, pairing.allowed.size) + unmatched):
            return ()
    if (everything := math.prod(basis.size for basis in pairing.bases)) <= 3 * size:
        if any(len(table.sums) >= everything for table in tables):
            return ()
        size, count = everything, 1
    sizes = primes(int(size) + len(tables), count)
    return tuple(Block(Role.PAIRING, start, start + len(pairing.bases), n - 1, prime=n) for n in sizes)

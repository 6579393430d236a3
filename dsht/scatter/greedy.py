"""A few terms, picked one by one and fitted by least squares: the contender for sparse and smooth outputs."""

import numpy as np

from dsht.basis import Array
from dsht.scatter.candidates import Children
from dsht.scatter.decay import Decay
from dsht.scatter.sample import Sample, Sum, largest, row_squares, squared
from dsht.scatter.selection import Selection, cut

MOST_TERMS = 400
MOST_ROUNDS = 12
ROOM = 0.6  # the share of the runs that the terms of an inexact selection may number


def pursue(sample: Sample, decay: Decay, start: Sum, size: int, trust: float, *, far: bool) -> Selection:
    """Select afresh among the neighbours of the last selection, for as long as that pays.

    `size` limits the first selection. `trust` is the weight of `decay` against the data. With `far`, high
    degrees are tried that have no large neighbour.
    """
    decay, room = decay.restarted(), min(MOST_TERMS, max(1, round(ROOM * len(sample))))
    found, residual = start, sample.values - sample.predict(start)
    best, stalls = None, 0
    for _ in range(MOST_ROUNDS):
        size = min(size, len(sample) - 1, MOST_TERMS)
        leading = found.terms[largest(_sizes(found), size)]
        near, count = Children.near(sample, leading), int(3 * size) + 50
        lists = [found.terms, near.likely(decay, count), near.matching(residual, count // 2)]
        if far:
            lists.append(Children.far(sample, leading).matching(residual, size))
        terms = sample.dictionary.distinct(*lists)
        rows = sample.functions(terms)
        picks, basis = _forward(sample, rows, decay(terms), size, trust)
        latest = cut(sample, terms[picks], rows[picks], basis, room, searched=True)
        found, residual = latest.found, latest.residual
        stalls = 0 if best is None or latest.error < 0.8 * best.error else stalls + 1
        if best is None or latest.exact or latest.error < best.error:
            best = latest
        # Out of room, further rounds pay only where the terms fall off very fast.
        crowded = len(found.terms) > 0.9 * room and latest.error > 1e-3
        if best.exact or crowded or stalls > (size < room / 3):  # a small round is cheap, and may stall once
            break
        decay.learn_sizes(found.terms[1:], _sizes(found)[1:])
        size = min(round(1.6 * len(found.terms)) + 8, room)
    assert best is not None
    return best


def _sizes(found: Sum) -> Array:
    return np.log(squared(found.coefficients).mean(axis=1) + 1e-30)


def _forward(sample: Sample, rows: Array, expected: Array, size: int, trust: float) -> tuple[Array, Array]:
    """Orthogonal least squares: up to `size` rows as picked, and an orthonormal basis that follows them.

    `rows[0]` is the constant, and `expected` the logarithm of each term's likely square.
    """
    runs, residual = len(sample), sample.values.copy()
    basis = np.empty((size, runs), rows.dtype)
    matches = residual.conj().T @ rows.T
    novel = row_squares(rows)  # what is left of each row's energy outside the basis
    least, bonus = 1e-9 * novel + 1e-16, trust * expected
    picks = [0]
    while True:
        known, row = basis[: len(picks) - 1], rows[picks[-1]]
        for _ in range(2):  # twice, or rounding would spoil the right angles
            row = row - (known @ row.conj()).conj() @ known
        basis[len(picks) - 1] = row = row / np.sqrt(np.vdot(row, row).real)
        along, overlaps = row.conj() @ residual, rows @ row.conj()
        residual -= row[:, None] * along
        matches -= along.conj()[:, None] * overlaps
        novel -= squared(overlaps)
        energy = np.vdot(residual, residual).real
        if len(picks) == size or energy <= sample.rounding**2 * residual.size / 2:
            break
        spent = novel <= least
        novel[spent], bonus[spent] = np.inf, -np.inf
        share = squared(matches).sum(axis=0) / (novel * energy)
        # The gain in log-likelihood, less a charge on terms that should be too small to matter yet.
        scores = np.log(1.000001 - np.minimum(share, 1)) * ((len(picks) - runs) / 2)
        scores += np.minimum(bonus, trust * np.log(energy / residual.size))
        pick = int(scores.argmax())
        if spent[pick]:
            break
        picks.append(pick)
    return np.array(picks), basis[: len(picks)]

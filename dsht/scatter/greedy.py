"""A few terms, picked one by one and fitted by least squares: the contender for sparse and smooth outputs."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.candidates import Children, matching_low
from dsht.scatter.decay import Decay
from dsht.scatter.sample import Sample, Sum, largest, row_squares, squared
from dsht.scatter.selection import Path, Selection

MOST_TERMS = 400
MOST_ROUNDS = 12
ROOM = 0.6  # the share of the runs that the terms of an inexact selection may number


class Cuts(NamedTuple):
    """Two places to stop picking."""

    generous: Selection  # where the leave-one-out error is least, which suits outputs without noise
    frugal: Selection  # where further terms do no better than chance


def pursue(sample: Sample, decay: Decay, start: Sum, size: int, *, trust: float, far: bool) -> Cuts:
    """Select afresh among the neighbours of the last selection, for as long as that pays.

    `size` limits the first round. With `far`, terms are also tried that have no large neighbour.
    """
    decay, room = decay.restarted(), _room(sample)
    found, residual = start, sample.values - sample.predict(start)
    rounds: list[Cuts] = []
    stalls = 0
    while len(rounds) < MOST_ROUNDS:
        size = min(size, len(sample) - 1, MOST_TERMS)
        cuts = select(
            sample, decay, _candidates(sample, decay, found, residual, size, far), size, trust=trust
        )
        found, residual, error, exact = cuts.generous
        if exact:
            return cuts
        stalls = stalls + 1 if any(error > 0.8 * earlier.generous.error for earlier in rounds) else 0
        rounds.append(cuts)
        # Out of room, further rounds pay only where the terms fall off very fast.
        crowded = len(found.terms) > 0.9 * room and error > 1e-3
        # Many terms that explain most but not all are a decay, which shrinkage follows better.
        decaying = far and len(found.terms) > 24 and 1e-4 < error < 0.1
        if crowded or decaying or stalls > (size < room / 3):  # a cheap round may stall once
            break
        decay.learn_sizes(found.terms[1:], _sizes(found)[1:])
        size = min(round(1.6 * len(found.terms)) + 8, room)
    return Cuts(*(best(*selections) for selections in zip(*rounds, strict=True)))


def select(sample: Sample, decay: Decay, terms: Array, size: int, *, trust: float) -> Cuts:
    """Up to `size` of `terms`, which begin with the constant. `trust` weighs `decay` against the data."""
    rows, expected, room = sample.functions(terms), decay(terms), _room(sample)
    picks, basis = _forward(sample, rows, expected, size, trust)
    path = Path(sample, terms[picks], rows[picks], basis)
    # With nearly as many terms as runs, a search explains anything; but step by step, not in one leap.
    if path.is_exact and (len(picks) <= room or path.residuals[-2] > 1e7 * sample.rounding):
        exact = path.exact()
        return Cuts(exact, exact)
    errors = path.errors[:room]
    return Cuts(path.cut(errors), path.cut(errors * _flattery(expected, picks[:room], len(sample))))


def best(*selections: Selection) -> Selection:
    return min(selections, key=lambda selection: selection.error)


def _room(sample: Sample) -> int:
    return min(MOST_TERMS, max(1, round(ROOM * len(sample))))


def _candidates(sample: Sample, decay: Decay, found: Sum, residual: Array, size: int, far: bool) -> Array:
    leading = found.terms[largest(_sizes(found), size)]
    near, count = Children.near(sample, leading), 3 * size + 50
    lists = [found.terms, near.likely(decay, count), near.matching(residual, count // 2)]
    if far:
        lists.append(Children.far(sample, leading).matching(residual, size))
        lists.append(matching_low(sample, residual, min(20 * size, 600)))
    return sample.dictionary.distinct(*lists)


def _flattery(expected: Array, picks: Array, runs: int) -> Array:
    """The factor by which the first 1, 2, 3, … picks would lower an error by mere chance.

    The best of r useless terms takes about 2·log(r) runs' worth of energy out of the residual. A pick's r is
    the number of candidates that were expected to be about as large, or larger.
    """
    rivals = len(expected) - np.searchsorted(np.sort(expected), expected[picks] - 1)
    return np.exp(np.cumsum(np.log(rivals) / (runs - np.arange(len(picks)))))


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
        if scores[pick] == -np.inf:
            break
        picks.append(pick)
    return np.array(picks), basis[: len(picks)]

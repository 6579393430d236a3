"""Least squares on a few terms: all up to a total degree, or picked one at a time.

Picking is orthogonal least squares (Chen, Billings and Luo, 1989). It stops at the least corrected
leave-one-out error, as in Blatman and Sudret (2011). This suits sparse and smooth outputs.
"""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import largest, row_squares, squared
from dsht.regression.search.dictionary import Sum, TrainingSet, joined
from dsht.regression.search.neighbours import Children, matching_low
from dsht.regression.search.prior import CoefficientPrior

MOST_TERMS = 400
MOST_ROUNDS = 12
FIRST_SIZE = 16  # terms of a first round
# Set by hand on the first two seeds of `workflows/benchmarks/scatter_accuracy.py`.
ROOM = 0.6  # the share of the runs that the terms of an inexact selection may number
GROWTH = 1.6  # of the selection, from round to round
PROGRESS = 0.8  # a round that leaves more than this share of the error has stalled


class Selection(NamedTuple):
    found: Sum
    residual: Array
    error: float  # the cost that the cut minimised; not held out, so only for comparisons
    exact: bool


def low_degree(sample: TrainingSet) -> Selection:
    """Every term up to the total degree that the runs allow, with no search."""
    terms = sample.dictionary.lowest(len(sample))
    rows = sample.functions(terms)
    basis, triangle = np.linalg.qr(rows.T)
    independent = np.abs(triangle.diagonal()) > 1e-6 * np.sqrt(row_squares(rows)) + 1e-9
    if not independent.all():
        terms, rows = terms[independent], rows[independent]
        basis = np.linalg.qr(rows.T)[0]
    path = Path(sample, terms, rows, basis.T)
    return path.exact() if path.is_exact else path.cut(path.errors)


class Path:
    """The fits by the first 1, 2, 3, … of some terms.

    `rows` are the terms' values, and the orthonormal rows of `basis` span them one after the other.
    """

    def __init__(self, sample: TrainingSet, terms: Array, rows: Array, basis: Array) -> None:
        from scipy.linalg import solve_triangular

        self._sample, self._terms, self._rows = sample, terms, rows
        values, runs = sample.values, len(sample)
        self._along = basis.conj() @ values
        self._inverse = solve_triangular(basis.conj() @ rows.T, np.eye(len(terms)), check_finite=False)
        squares = np.zeros(basis.shape)
        for column, weights in zip(values.T, self._along.T, strict=True):
            squares += squared(column - np.cumsum(basis * weights[:, None], axis=0)) / values.shape[1]
        free = 1 - np.cumsum(squared(basis), axis=0)
        # A run with leverage 1 is met exactly. Its leave-one-out error is taken as the standard deviation.
        left_out = np.where(free > 1e-8, squares / np.maximum(free, 1e-8) ** 2, 1)
        # The correction of Chapelle, Vapnik and Bengio (2002) grows where the runs determine a term badly.
        spare = np.maximum(runs - np.arange(1, len(terms) + 1), 0.5)
        correction = runs / spare * (1 + np.cumsum(squared(self._inverse).sum(axis=0)))
        self.errors = np.sqrt(left_out.mean(axis=1) * correction)  # corrected leave-one-out
        self.residuals = np.sqrt(squares.mean(axis=1))
        self.is_exact = bool(self.residuals[-1] <= sample.rounding and len(terms) < runs)

    def cut(self, costs: Array) -> Selection:
        """The fit of least cost. `costs` may end early."""
        count = int(np.argmin(costs)) + 1
        coefficients = self._inverse[:count, :count] @ self._along[:count]
        return self._selection(np.arange(count), coefficients, float(costs[count - 1]), exact=False)

    def exact(self) -> Selection:
        """The exact fit, without the terms whose coefficients ended at rounding level."""
        rounding = self._sample.rounding
        count = int(np.argmax(self.residuals <= rounding)) + 1
        inverse = self._inverse[:count, :count]
        noise = rounding * np.maximum(0.5, 3 * np.sqrt(row_squares(inverse)))
        kept = np.union1d(0, np.flatnonzero(np.abs(inverse @ self._along[:count]).max(axis=1) > noise))
        return self._selection(
            kept, np.linalg.lstsq(self._rows[kept].T, self._sample.values)[0], 0, exact=True
        )

    def _selection(self, kept: Array, coefficients: Array, cost: float, exact: bool) -> Selection:
        residual = self._sample.values - self._rows[kept].T @ coefficients
        return Selection(Sum(joined(self._terms[kept]), coefficients), residual, cost, exact)


def refitted(sample: TrainingSet, chosen: Selection) -> Selection:
    """A selection from a part of `sample`, with coefficients from all of it."""
    if len(chosen.residual) == len(sample):
        return chosen
    rows = sample.functions(chosen.found.terms)
    step = np.linalg.lstsq(
        rows.conj() @ rows.T, rows.conj() @ (sample.values - sample.predict(chosen.found))
    )[0]
    coefficients = chosen.found.coefficients + step
    residual = sample.values - rows.T @ coefficients
    exact = bool(squared(residual).mean() <= (2 * sample.rounding) ** 2)
    return Selection(Sum(chosen.found.terms, coefficients), residual, chosen.error, exact)


class Cuts(NamedTuple):
    """Two places to stop picking."""

    loose: Selection  # where the leave-one-out error is least, which suits outputs without noise
    strict: Selection  # where further terms do no better than chance


def pursue(
    sample: TrainingSet, prior: CoefficientPrior, start: Sum, size: int, *, prior_weight: float, far: bool
) -> Cuts:
    """Select afresh among the neighbours of the last selection, for as long as that pays.

    `size` limits the first round. With `far`, terms are also tried that have no large neighbour.
    """
    prior, room = prior.restarted(), _room(sample)
    found, residual = start, sample.values - sample.predict(start)
    rounds: list[Cuts] = []
    stalls = 0
    while len(rounds) < MOST_ROUNDS:
        size = min(size, len(sample) - 1, MOST_TERMS)
        cuts = select(
            sample,
            prior,
            _candidates(sample, prior, found, residual, size, far),
            size,
            prior_weight=prior_weight,
        )
        found, residual, error, exact = cuts.loose
        if exact:
            return cuts
        stalls = stalls + 1 if any(error > PROGRESS * earlier.loose.error for earlier in rounds) else 0
        rounds.append(cuts)
        # Out of room, further rounds pay only where the terms fall off very fast.
        crowded = len(found.terms) > 0.9 * room and error > 1e-3
        # Many terms that explain most but not all fall off slowly, which the Bayesian fit handles better.
        decaying = far and len(found.terms) > 24 and 1e-4 < error < 0.1
        if crowded or decaying or stalls > (size < room / 3):  # a cheap round may stall once
            break
        prior.learn_sizes(found.terms[1:], _sizes(found)[1:])
        size = min(round(GROWTH * len(found.terms)) + 8, room)
    return Cuts(*(best(*selections) for selections in zip(*rounds, strict=True)))


def quick_fit(sample: TrainingSet) -> Selection:
    """One greedy selection without folds, for diagnostics."""
    prior = CoefficientPrior(sample.dictionary)
    return pursue(sample, prior, sample.constant(), FIRST_SIZE, prior_weight=1, far=False).loose


def select(
    sample: TrainingSet, prior: CoefficientPrior, terms: Array, size: int, *, prior_weight: float
) -> Cuts:
    """Up to `size` of `terms`, which begin with the constant."""
    rows, expected, room = sample.functions(terms), prior(terms), _room(sample)
    picks, basis = _forward(sample, rows, expected, size, prior_weight)
    path = Path(sample, terms[picks], rows[picks], basis)
    # Nearly as many terms as runs fit anything. So many count as exact only if the residual fell abruptly.
    if path.is_exact and (len(picks) <= room or path.residuals[-2] > 1e7 * sample.rounding):
        exact = path.exact()
        return Cuts(exact, exact)
    errors = path.errors[:room]
    return Cuts(path.cut(errors), path.cut(errors * _selection_bias(expected, picks[:room], len(sample))))


def best(*selections: Selection) -> Selection:
    return min(selections, key=lambda selection: selection.error)


def _room(sample: TrainingSet) -> int:
    return min(MOST_TERMS, max(1, round(ROOM * len(sample))))


def _candidates(
    sample: TrainingSet, prior: CoefficientPrior, found: Sum, residual: Array, size: int, far: bool
) -> Array:
    leading = found.terms[largest(_sizes(found), size)]
    near, count = Children.near(sample, leading), 3 * size + 50
    lists = [found.terms, near.likely(prior, count), near.matching(residual, count // 2)]
    lists.append(sample.dictionary.offered)
    if far:
        lists.append(Children.far(sample, leading).matching(residual, size))
        lists.append(matching_low(sample, residual, min(20 * size, 600)))
    return sample.dictionary.distinct(*lists)


def _selection_bias(expected: Array, picks: Array, runs: int) -> Array:
    """The factor by which the first 1, 2, 3, … picks would lower an error by mere chance.

    The best of r useless terms takes about 2·log(r) runs' worth of energy out of the residual. A pick's r is
    the number of candidates that were expected to be about as large, or larger.
    """
    competitors = len(expected) - np.searchsorted(np.sort(expected), expected[picks] - 1)
    return np.exp(np.cumsum(np.log(competitors) / (runs - np.arange(len(picks)))))


def _sizes(found: Sum) -> Array:
    return np.log(squared(found.coefficients).mean(axis=1) + 1e-30)


def _forward(
    sample: TrainingSet, rows: Array, expected: Array, size: int, prior_weight: float
) -> tuple[Array, Array]:
    """Orthogonal least squares: up to `size` rows as picked, and an orthonormal basis that follows them.

    `rows[0]` is the constant, and `expected` the logarithm of each term's likely square.
    """
    runs, residual = len(sample), sample.values.copy()
    basis = np.empty((size, runs), rows.dtype)
    matches = residual.conj().T @ rows.T
    novel = row_squares(rows)  # what is left of each row's energy outside the basis
    least, bonus = 1e-9 * novel + 1e-16, prior_weight * expected
    picks = [0]
    while True:
        known, row = basis[: len(picks) - 1], rows[picks[-1]]
        for _ in range(2):  # twice, or rounding would spoil orthogonality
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
        # The gain in log-likelihood, less a penalty on terms that the prior puts below the residual.
        scores = np.log(1.000001 - np.minimum(share, 1)) * ((len(picks) - runs) / 2)
        scores += np.minimum(bonus, prior_weight * np.log(energy / residual.size))
        pick = int(scores.argmax())
        if scores[pick] == -np.inf:
            break
        picks.append(pick)
    return np.array(picks), basis[: len(picks)]

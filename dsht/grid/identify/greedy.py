"""A few columns left[:, p] · right[:, q] that explain a block's values, out of all pairs (p, q).

One matrix product scores every pair. Orthogonal least squares then picks among the best scores, several for
each product, and picks that later ones make needless are dropped.
"""

import copy
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, batches, row_squares, single
from dsht.grid.least_squares import DEPENDENT, Solution, extended, gram, refined, solve_normal

NEARLY_EXACT = 1e-7  # below this share of the values, a residual without structure is the model's rounding
NOISE_GAIN = 60  # times the noise variance; set by hand, and half or twice this does about as well
RESTARTS = 4  # likewise
_SMALL = 100  # pairs, up to which a search is repeated, at most RESTARTS times
_ALL_AT_ONCE = 200  # candidates that are cheaper to try than to score
_SINGLE = 10**7  # multiplications from which scores are worked out in single precision


class Chosen(NamedTuple):
    pairs: Array  # flat positions in `allowed`
    coefficients: Array  # (pairs, columns)
    variances: Array  # of those, for unit noise
    residual: Array
    exact: bool
    significant: int  # how many of the pairs the noise cannot explain

    @property
    def residual_energy(self) -> float:
        return float(row_squares(self.residual).sum())


def choose_pairs(
    left: Array,
    right: Array,
    values: Array,
    allowed: Array,
    start: Array,
    limit: int,
    floor: float,
    least: int | None = None,
) -> Chosen:
    """Up to `limit` pairs, without most of those that only fit noise.

    `values` is `(points, columns)`. `start` is a first guess. A residual of norm `floor` is zero. Even if
    nothing is significant, `least` pairs stay.
    """
    search = _Search(left, right, values, allowed, floor)
    spare = len(values) - allowed.sum()
    if spare >= (0.3 * len(values) if len(values) > 500 else 0) and len(start) < 0.8 * max(allowed.shape):
        start = np.flatnonzero(allowed)
    # A small search can fail on one wrong pick, and is cheap to repeat. A large one is run once.
    most = max(1, min(limit + min(limit + 4, 44), int(0.6 * len(values))))
    search.add(start)
    has_seen_all = len(search.pairs) == allowed.sum() and spare >= 0.3 * len(values)
    best = None
    for restart in range(RESTARTS if limit <= _SMALL else 1):
        if restart:
            search.shrink(max(1, len(search.pairs) // 2))
        while not search.is_exact and len(search.pairs) < most:
            if not search.grow(min(most - len(search.pairs), max(2, limit // 6))):
                break
        if search.is_exact:
            search.drop_needless()
            if len(search.pairs) <= limit:
                return search.chosen(True, len(search.pairs))
        search.shrink(limit)
        has_stalled = best is not None and search.residual_energy > 0.8 * best.residual_energy
        best = (
            best if best is not None and best.residual_energy < search.residual_energy else copy.copy(search)
        )
        if has_stalled or has_seen_all:
            break
    return (best or search).pruned(limit if least is None else least)


class _Search:
    def __init__(self, left: Array, right: Array, values: Array, allowed: Array, floor: float) -> None:
        self._left, self._right = np.ascontiguousarray(left.T), np.ascontiguousarray(right.T)
        self._values, self._allowed, self._floor = values, allowed, floor**2
        self._total = float(row_squares(values).sum())
        self._scoring: tuple[Array, Array, Array] | None = None
        self._structureless = False
        self.pairs = np.zeros(0, int)
        self._rows = self._columns(self.pairs)  # the chosen columns, each contiguous
        self._products = np.zeros((0, 0), self._rows.dtype)

    def chosen(self, exact: bool, significant: int) -> Chosen:
        solution = self._solution
        return Chosen(
            self.pairs, solution.coefficients, solution.variances, self._residual, exact, significant
        )

    def pruned(self, least: int) -> Chosen:
        """The extended Bayesian information criterion says how many pairs are significant.

        Half as many again stay, for later steps to judge; and at least `least` if those explain little.
        """
        if not len(self.pairs) or not self.residual_energy:
            return self.chosen(False, len(self.pairs))
        order = np.argsort(-self._solution.gains, kind="stable")
        # The triangular factor in that order gives what each column adds to the ones before it.
        products = self._products[np.ix_(order, order)]
        factor = np.linalg.cholesky(products + np.diag(1e-13 * products.diagonal()))
        gains = row_squares(adjoint_times(factor, self._solution.coefficients[order]))
        residual_energy = self.residual_energy + np.append(np.cumsum(gains[::-1])[::-1], 0)
        shares = np.linalg.eigvalsh(gram(self._residual / np.abs(self._residual).max()))
        freedom = shares.sum() ** 2 / (shares**2).sum() * (2 if np.iscomplexobj(self._residual) else 1)
        counts = np.arange(len(residual_energy))
        choice = 1 + np.log(self._allowed.sum() / np.maximum(counts, 1))
        penalty = counts * (freedom + 2 * choice + np.sqrt(freedom * choice))
        count = int(np.argmin(freedom * len(self._values) * np.log(residual_energy) + penalty))
        self.shrink(
            max(2 + count * 3 // 2, least if residual_energy[count] > 0.3 * residual_energy[0] else 0)
        )
        return self.chosen(False, count)

    @property
    def is_exact(self) -> bool:
        return self.residual_energy <= self._floor or self._structureless

    def _columns(self, pairs: Array) -> Array:
        p, q = np.divmod(pairs, len(self._right))
        rows = self._left[p]
        rows = rows.astype(np.result_type(rows, self._right), copy=False)
        for part in batches(*rows.shape):
            rows[part] *= self._right[q[part]]
        return rows

    def add(self, pairs: Array, rows: Array | None = None, across: Array | None = None) -> None:
        rows = self._columns(pairs) if rows is None else rows
        across = adjoint_times(self._rows.T, rows.T) if across is None else across
        old, count = len(self.pairs), len(self.pairs) + len(pairs)
        products = np.empty((count, count), rows.dtype)
        products[:old, :old], products[old:, old:] = self._products, gram(rows.T)
        products[:old, old:], products[old:, :old] = across, across.conj().T
        self.pairs, self._products = np.concatenate([self.pairs, pairs]), products
        self._rows = np.concatenate([self._rows, rows]) if old else rows
        self._refit(self._solution if _SMALL < old < count else None)

    def _keep(self, kept: Array) -> None:
        self.pairs, self._rows = self.pairs[kept], self._rows[kept]
        self._products = self._products[np.ix_(kept, kept)]

    def _refit(self, earlier: Solution | None = None) -> None:
        moments = adjoint_times(self._rows.T, self._values)
        solution = (
            extended(earlier, self._products, moments) if earlier else solve_normal(self._products, moments)
        )
        if not np.array_equal(solution.kept, np.arange(len(self.pairs))):
            self._keep(solution.kept)
        self._solution, self._residual = refined(self._rows.T, self._values, solution)
        self.residual_energy = float(row_squares(self._residual).sum())

    def _noise_gain(self) -> float:
        """A gain that no column would have on a residual of pure noise."""
        return NOISE_GAIN * self.residual_energy / max(len(self._values) - len(self.pairs), 1)

    def drop_needless(self) -> None:
        needed = self._solution.gains > max(self._floor, min(self._noise_gain(), 1e3 * self.residual_energy))
        if not needed.all():
            self._keep(np.flatnonzero(needed))
            self._refit()
            self._structureless = True

    def shrink(self, count: int) -> None:
        """In a few steps, since each of two columns that are alike seems needless while the other stays."""
        step = max(1, (len(self.pairs) - count + 3) // 4, len(self.pairs) // 4 if count > 2 * _SMALL else 0)
        while len(self.pairs) > count:
            self._keep(np.argsort(-self._solution.gains)[: max(count, len(self.pairs) - step)])
            self._refit()
            self._structureless = False

    def grow(self, count: int) -> bool:
        """Add up to `count` columns. False if none helps."""
        listed = self._shortlist(count + min(count, 60) + 24)
        rows = self._columns(listed)
        across = adjoint_times(self._rows.T, rows.T)
        inside, products = self._solution.inverse @ across, gram(rows.T)
        picks, gains = _orthogonal_picks(
            products - gram(inside),
            adjoint_times(rows.T, self._residual),
            DEPENDENT * 100 * products.diagonal().real,
            count,
            1e-12 * self.residual_energy,
        )
        is_small = self.residual_energy < NEARLY_EXACT**2 * self._total
        if is_small and max(gains, default=0) < min(self._noise_gain() / 2, self.residual_energy / 2):
            self._structureless = True
        if self._structureless or not picks:
            return False
        before = len(self.pairs)
        self.add(listed[picks], rows[picks], across[:, picks])
        return len(self.pairs) > before

    def _shortlist(self, count: int) -> Array:
        open_pairs = self._allowed.ravel().copy()
        open_pairs[self.pairs] = False
        if open_pairs.sum() <= max(count, min(_ALL_AT_ONCE, 10**4 // len(self._values))):
            return np.flatnonzero(open_pairs)
        scores = np.where(open_pairs, self._scores().ravel(), -1)
        return np.argpartition(-scores, count)[:count]

    def _scores(self) -> Array:
        """The squared correlation of every pair with the residual: leftᴴ·(conj(right)·r), over the norms."""
        if self._scoring is None:
            left, right = self._left, self._right
            if left.size * len(right) > _SINGLE:
                left, right = single(left), single(right)
            sizes = np.abs(left) ** 2, np.abs(right) ** 2
            self._scoring = left, right, sizes[0] @ sizes[1].T + 1e-30
        left, right, norms = self._scoring
        residual = self._residual.conj() / np.abs(self._residual).max()
        if left.real.dtype == np.float32:  # a large product: the residual's two main directions will do
            residual = single(residual @ np.linalg.eigh(gram(residual))[1][:, -2:])
        return sum(np.abs(left @ (right * column).T) ** 2 for column in residual.T) / norms


def _orthogonal_picks(
    products: Array, moments: Array, least_norms: Array, count: int, least_gain: float
) -> tuple[list[int], list[float]]:
    """Forward selection from Aᴴ·A and Aᴴ·r: each pick lowers the residual most, given the earlier ones."""
    norms, picks, gains = products.diagonal().real.copy(), [], []
    directions = np.zeros((count, len(norms)), products.dtype)
    for k in range(min(count, len(norms))):
        offers = row_squares(moments) / np.where(norms > least_norms, norms, np.inf)
        best = int(offers.argmax())
        if not offers[best] > least_gain:
            break
        length = np.sqrt(norms[best])
        directions[k] = (products[:, best] - directions[:k, best].conj() @ directions[:k]) / length
        moments = moments - np.outer(directions[k], moments[best] / length)
        norms -= np.abs(directions[k]) ** 2
        norms[best] = 0
        picks.append(best)
        gains.append(float(offers[best]))
    return picks, gains

"""Moments, Sobol indices and Shapley effects of a surrogate whose inputs are correlated.

Take two independent points, and a third that shares a set of inputs with the first and is otherwise drawn
anew, given those. Half the mean square of the change from the first to the third is E Var[y | set]. The
points are Sobol' points. A function p that is linear in the normal scores, or the exponential of one, has
all these figures in closed form, and is the control variate for y. With `log`, the points are also shifted
towards large y, and weighted back.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import squared
from dsht.statistics.decomposition import Integrated, relative_standard_error
from dsht.statistics.integration.scores import NODES, Point, Scores, Tabulated
from dsht.statistics.shapley import MOST_ENUMERATED, from_subsets, orders, power_of_two
from dsht.surrogate import Chaos

BLOCKS = 16  # of points, whose estimates give a standard error
# Points times the values worked out at each, for all indices of one output: a few seconds.
WORK, FEWEST_POINTS, MOST_POINTS = 2**30, 2**11, 2**16
HELD = 2**19  # values of one block, few enough for a processor's cache
ORDER_POINTS, FEWEST_ORDERS = 256, 32  # points that share an order of the inputs
PRECISE = 0.001  # the standard error of Shapley effects at which no more orders are drawn
_LARGEST = 150.0  # of an exponent, so that fourth powers stay finite


class DependentIntegral(Integrated):
    """Figures of a few columns, which are all y or all log y. Inside, y is shifted and scaled."""

    is_independent = False

    def __init__(self, chaos: Chaos, is_log: bool, blocks: int) -> None:
        bases, (indices, coefficients), work = chaos.bases, chaos.terms, WORK // blocks
        self.inputs, self.used = len(bases), bases.with_partners(chaos.used)
        self._scores, self._is_log, self._real = Scores(bases, self.used), is_log, chaos.is_real or is_log
        order = np.count_nonzero(indices, axis=1)
        terms = np.argsort(-order, kind="stable")[: np.count_nonzero(order)]
        constant, peak = self._as_output(chaos.terms.mean), np.abs(coefficients[terms]).max(axis=0)
        self._offset = 0 * constant if is_log else constant
        self._unit = np.exp(constant) if is_log else np.where(peak > 0, peak, 1)
        self._indices = indices[np.ix_(terms, self.used)]
        self._coefficients = coefficients[terms] / (1 if is_log else self._unit)
        width = len(peak)
        self._values = int(order.sum()) + 4 * len(self.used) + (len(terms) // 16 + 8) * width  # for one point
        most = MOST_POINTS * (2 if len(self.used) > MOST_ENUMERATED else 1)  # Sobol' points gain less there
        self._points = power_of_two(work / (2 * len(self.used) * self._values), FEWEST_POINTS, most)
        self._linear, self._size = np.zeros((len(self.used), width)), np.zeros(width)
        self._shift = np.zeros(len(self.used))  # of the scores
        self._fit_control()

    def _as_output(self, sums: Array) -> Array:
        return sums.real if self._real else sums

    def _tabulated(self) -> Tabulated:
        """Made for each figure, since results are cached and the table is large."""
        return Tabulated(self._scores, self._indices, self._coefficients)

    def _blocks(self, total: int) -> Iterator[tuple[Array, Array]]:
        return self._scores.pairs(total, power_of_two(HELD / self._values, 128, total // BLOCKS))

    def _fit_control(self) -> None:
        """By regression. Groups with a discrete input stay out, since their closed forms would not hold."""
        table, is_free = self._tabulated(), np.ones(len(self.used), bool)
        for group in self._scores.groups:
            is_free[group.members] = not group.is_discrete.any()
        nodes, sums = [], []
        for scores, _ in self._blocks(
            max(self._points // 8, power_of_two(16 * len(self.used), 2**11, 2**13))
        ):
            point = table.at(scores)
            nodes.append(point.nodes)
            sums.append(point.sums.real)
        z, values = NODES[np.hstack(nodes)].T, np.hstack(sums).T
        if self._is_log:  # towards the mean of the scores, weighted by y
            shares = np.exp(values - values.max(axis=0))
            self._shift = (shares / shares.sum(axis=0)).mean(axis=1) @ z - z.mean(axis=0)
        z = z[:, is_free]
        if not is_free.any() or 8 * z.shape[1] > len(z):
            return
        self._linear[is_free] = np.linalg.lstsq(z - z.mean(axis=0), values - values.mean(axis=0))[0]
        self._size[:] = 1
        if self._is_log:  # an output that levels off is far below p in the tail, and gets little of it
            y, p = (np.exp(np.minimum(logs, _LARGEST)) for logs in (values, z @ self._linear[is_free]))
            self._size = ((y - y.mean(axis=0)) * p).mean(axis=0) / (p.var(axis=0) + 1e-300)
            self._size *= (y - self._size * p).var(axis=0) < y.var(axis=0) / 2

    @cached_property
    def _tilt(self) -> Array:
        tilt = self._shift.copy()
        for members, matrix, _ in self._scores.groups:
            tilt[members] = np.linalg.solve(matrix, tilt[members])
        return tilt

    def _shifted(self, *sets: Array) -> Array:
        """Shift independent sets of scores in place, and return the weights that undo it."""
        logs = sum(self._tilt @ (scores + self._shift[:, None] / 2) for scores in sets)
        for scores in sets:
            scores += self._shift[:, None]
        return np.exp(-logs)

    def _both(self, point: Point) -> Array:
        """y and p, `(2, columns, points)`."""
        both = np.array([self._as_output(point.sums), self._linear.T @ NODES[point.nodes]])
        both = np.exp(np.minimum(both, _LARGEST)) if self._is_log else both
        both[1] *= self._size[:, None]
        return both

    def _explained(self, inside: Array) -> Array:
        """The variance of the mean of the linear function, given the inputs `inside`."""
        variance = squared(self._linear[inside & (self._scores.group_of < 0)]).sum(axis=0)
        for members, matrix, _ in self._scores.groups:
            if (held := inside[members]).any():
                cross = matrix[held] @ self._linear[members]
                variance += (cross * np.linalg.solve(matrix[np.ix_(held, held)], cross)).sum(axis=0)
        return variance

    @cached_property
    def _control_mean(self) -> Array:
        spread = np.minimum(self._explained(np.ones(len(self.used), bool)), _LARGEST)
        return self._size * np.exp(spread / 2) if self._is_log else 0 * spread

    def _control(self, explained: Array) -> Array:
        """Var E[p | set], from that of the linear function."""
        if self._is_log:
            return self._control_mean**2 * np.expm1(np.minimum(explained, _LARGEST))
        return self._size**2 * explained

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean, and `BLOCKS` estimates of the variance."""
        table, means, squares, masses = self._tabulated(), [], [], []
        for scores, _ in self._blocks(
            power_of_two(len(self.used) * self._points, FEWEST_POINTS, 2 * MOST_POINTS)
        ):
            weights = self._shifted(scores) / scores.shape[1]
            both = self._both(table.at(scores))
            means.append(both @ weights / weights.sum())
            squares.append(squared(both - means[-1][..., None]) @ weights)
            masses.append(weights.sum())
        centre = np.average(means, axis=0, weights=masses)
        between = np.array(masses)[:, None, None] * squared(np.array(means) - centre)
        y, p = (np.array(squares) + between).swapaxes(0, 1)
        variance = _in_blocks(y - p) + self._control(self._explained(np.ones(len(self.used), bool)))
        return centre[0] - centre[1] + self._control_mean, variance

    @property
    def mean(self) -> Array:
        return self._offset + self._unit * self._moments[0]

    @property
    def std(self) -> Array:
        return self._unit * np.sqrt(np.abs(self._moments[1].mean(axis=0)))

    @property
    def variance_error(self) -> Array:
        return relative_standard_error(self._moments[1])

    def closed(self, sets: Iterable[Array]) -> Array:
        return self._closed(sets, self._points)

    def _closed(self, sets: Iterable[Array], points: int) -> Array:
        masks = [np.ones(len(self.used), bool), *(inside[self.used] for inside in sets)]
        table, rng, found = self._tabulated(), np.random.default_rng(0), []
        for own, other in self._blocks(points):
            weights = self._shifted(own, other)
            ends = table.at(other), table.at(own)
            first = self._both(ends[1])
            whole, row = _half_square_change(first, self._both(ends[0]), weights), []
            for inside in masks:
                start = int(2 * inside.sum() > len(inside))  # from the nearer end, fewer inputs move
                scores = np.where(inside[:, None], own, other)
                is_moved = inside != start
                for group in (group for group in self._scores.groups if is_moved[group.members].any()):
                    scores[group.members] = self._scores.given(group, inside[group.members], own, other, rng)
                    is_moved[group.members] = ~inside[group.members] if start else True
                point = Point(*(part.copy() for part in ends[start]))
                table.move(point, np.flatnonzero(is_moved), scores[is_moved])
                row.append(whole - _half_square_change(first, self._both(point), weights))
            found.append(row)
        variances = _in_blocks(np.array(found)) + [self._control(self._explained(mask)) for mask in masks]
        return (variances[:, 1:] / (np.abs(variances[:, 0].mean(axis=0)) + 1e-300)).swapaxes(0, 1)

    def _effects(self) -> Array:
        count = len(self.used)
        if count <= MOST_ENUMERATED:
            points = power_of_two(self._points * 3 * count / 2**count, FEWEST_POINTS, self._points)
            return from_subsets(lambda sets: self._closed(sets, points).mean(axis=1), self.used, self.inputs)
        table, rng, exact = self._tabulated(), np.random.default_rng(0), self._control_effects()
        each = min(ORDER_POINTS, 2 * self._points // FEWEST_ORDERS)
        sequence, total, squares = orders(count, 2 * self._points // each), 0 * exact, 0 * exact
        for k, (own, other) in enumerate(self._scores.pairs(2 * self._points, each), 1):
            weights = self._shifted(own, other)
            first, point, inside = self._both(table.at(own)), table.at(other), np.zeros(count, bool)
            gains, before = np.zeros(exact.shape), _half_square_change(first, self._both(point), weights)
            for j in sequence[k - 1].tolist():
                inside[j] = True
                if self._scores.group_of[j] < 0:
                    table.move(point, np.array([j]), own[[j]])
                else:
                    group = self._scores.groups[self._scores.group_of[j]]
                    scores = self._scores.given(group, inside[group.members], own, other, rng)
                    table.move(point, group.members, scores)
                after = _half_square_change(first, self._both(point), weights)
                gains[j], before = before - after, after
            total, squares = total + gains, squares + gains**2
            effects = exact + total / k
            chance = np.sqrt(np.maximum(squares - total**2 / k, 0)) / k
            if k % FEWEST_ORDERS == 0 and (chance <= PRECISE * np.abs(effects.sum(axis=0))).all():
                break
        return effects

    def _control_effects(self) -> Array:
        """Those of p. What an input adds to the linear function is a row of the order's Cholesky factor."""
        count, width = self._linear.shape
        size = count * width + sum(len(group.members) ** 2 for group in self._scores.groups)
        sequence, effects = orders(count, power_of_two(2**24 / size, FEWEST_ORDERS, 2**14)), 0 * self._linear
        for some in np.split(sequence, BLOCKS):
            places, rows = np.argsort(some, axis=1), np.arange(len(some))[:, None]
            gains = np.tile(self._linear**2, (len(some), 1, 1))
            for members, matrix, _ in self._scores.groups:
                own = np.argsort(places[:, members], axis=1)
                factors = np.linalg.cholesky(matrix[own[:, :, None], own[:, None, :]])
                gains[rows, members[own]] = (factors.mT @ self._linear[members[own]]) ** 2
            steps = np.diff(self._control(np.cumsum(gains[rows, some], axis=1)), axis=1, prepend=0)
            effects += steps[rows, places].sum(axis=0)
        return effects / len(sequence)

    def main_effect(self, j: int, x: Array) -> Array:
        if j not in self.used:
            return np.full(len(x), self.mean[0].real)
        k, table = int(np.searchsorted(self.used, j)), self._tabulated()
        count = power_of_two(WORK / 8 / (len(x) * self._values), 64, 2048)
        means = [self._both(table.at(scores))[0, 0].mean() for scores in self._scores.held_at(k, x, count)]
        return (self._offset + self._unit * np.array(means)[:, None])[:, 0].real


def _half_square_change(one: Array, other: Array, weights: Array) -> Array:
    """For each column, half the mean square change of y less that of p."""
    y, p = squared(one - other) @ weights / (2 * len(weights))
    return np.asarray(y - p)


def _in_blocks(estimates: Array) -> Array:
    return estimates.reshape(BLOCKS, -1, *estimates.shape[1:]).mean(axis=1)

"""The mean of y = exp(g) for an expansion g, and the variances of its conditional means.

The terms of g in single inputs make a product p of independent factors, whose figures are exact by
one-dimensional quadrature. It is the control variate for y. The rest, y - p, is integrated by Saltelli's
pick-freeze estimator, on Sobol' points that are drawn from the quadrature's nodes by importance sampling.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, single
from dsht.statistics.decomposition import Integrated, relative_standard_error
from dsht.statistics.integration.tail_rule import COVERED, REACH, rule_for
from dsht.statistics.shapley import SHAPLEY_SETS, from_subsets
from dsht.surrogate import Chaos

WORK, FEWEST_POINTS, MOST_POINTS = 2**25, 2**11, 2**16  # points times terms, inputs and columns
BLOCKS = 16  # of points, whose estimates give a standard error
TILT = 1.5  # points are drawn in proportion to p to this power: a mean asks for 1, and a variance for 2
POWERS = (1.0, 0.5, 0.2)  # of that product, among which a trial on few points chooses p
HOPELESS = 0.15  # by judgement: the relative error of the variance from which the inputs' tails are cut
_LARGEST = 150.0  # of an exponent, so that fourth powers stay finite


class ExponentialIntegral(Integrated):
    """Figures of a few columns. Inside, y is in units of the mean of p."""

    def __init__(self, chaos: Chaos, reach: float, power: float, most: int) -> None:
        bases, (indices, coefficients) = chaos.bases, chaos.terms
        self.inputs, self.is_truncated = len(bases), reach < REACH
        self._bases, self._rules, self._own = bases, {}, {}
        order = np.count_nonzero(indices, axis=1)
        rest = np.flatnonzero(order > (power == 1))
        rest = rest[np.argsort(order[rest], kind="stable")]
        self._indices = indices[rest]
        self._coefficients = coefficients[rest] * np.where(order[rest] == 1, 1 - power, 1)[:, None]
        self._unit = coefficients[order == 0].sum(axis=0).real  # its logarithm
        self._growth = np.zeros((len(bases), len(self._unit)))  # log E[factor²], for factors of mean 1
        self._centres, self._edges = np.zeros((2, *self._growth.shape))
        for j in np.flatnonzero(indices.any(axis=0)).tolist():
            entries, alone = np.union1d(0, indices[:, j]), (order == 1) & (indices[:, j] != 0)
            self._own[j] = np.zeros((len(entries), len(self._unit)), coefficients.dtype)
            np.add.at(self._own[j], np.searchsorted(entries, indices[alone, j]), coefficients[alone])
            rule = self._rules[j] = rule_for(bases[j], entries, self._own[j], reach)
            self._own[j] *= power
            sums = (rule.table.T @ self._own[j]).real
            peak = (sums + np.log(rule.weights)[:, None]).max(axis=0)
            self._centres[j] = peak + np.log(np.exp(sums + np.log(rule.weights)[:, None] - peak).sum(axis=0))
            self._centres[j] *= self._own[j].any(axis=0)  # or a constant would vary by rounding
            squares = np.expm1(np.minimum(sums - self._centres[j], _LARGEST)) ** 2
            self._growth[j] = np.log1p(rule.weights @ squares)
            self._edges[j] = rule.density @ squares[rule.ends] * np.exp(-self._growth[j])
        self._unit = self._unit + self._centres.sum(axis=0)
        self.used = np.array(list(self._rules), int)
        load = len(self._indices) + 16 * len(self.used) + 16 * len(self._unit)
        self._count = int(np.clip(2 ** int(np.log2(WORK / load + 1)), FEWEST_POINTS, most))

    def _factor(self, j: int) -> Array:
        """`(nodes, columns)`: the logarithm of an input's factor of p."""
        return (self._rules[j].table.T @ self._own[j]).real - self._centres[j]

    @cached_property
    def _points(self) -> dict[int, tuple[Array, Array]]:
        """For each input: two sets of node numbers `(2, points)`, and the logarithm of each node's weight."""
        from scipy.stats import qmc

        sizes = np.sqrt((self._indices != 0).T @ (np.abs(self._coefficients) ** 2).max(axis=1))
        # Interactions grow in the tails of their inputs, so these are drawn more widely.
        widening = 2 * sizes / max(1, 2 * np.linalg.norm(sizes))
        ranked = self.used[np.argsort(-(sizes**2 + self._growth.max(axis=1))[self.used], kind="stable")]
        u = qmc.Sobol(2 * len(ranked), rng=np.random.default_rng(0)).random(self._count).T
        points = {}
        for k, j in enumerate(ranked.tolist()):
            own = np.log(self._rules[j].weights)
            tilted = (own[:, None] + TILT * self._factor(j)) / (1 + widening[j])
            chances = np.exp(tilted - tilted.max(axis=0))
            chances = (chances / chances.sum(axis=0)).mean(axis=1) + 1e-300
            nodes = np.searchsorted(np.cumsum(chances)[:-1], u[2 * k : 2 * k + 2], side="right")
            points[j] = nodes.astype(np.int32), own - np.log(chances)
        return points

    def _rows(self, terms: Array | slice, sides: Array, without: int = -1) -> Array:
        """`(terms, points)`: some terms of log(y / p), with each input from the set that `sides` names."""
        indices, kind = self._indices[terms], single(np.zeros(0, self._bases.dtype)).dtype
        factors, tables = np.zeros_like(indices), [np.ones((1, self._count), kind)]
        for j in np.setdiff1d(np.flatnonzero(indices.any(axis=0)), without).tolist():
            rule, own = self._rules[j], np.flatnonzero(indices[:, j])
            entries, which = np.unique(indices[own, j], return_inverse=True)
            factors[own, j] = sum(map(len, tables)) + which
            table = rule.table[np.searchsorted(rule.entries, entries)]
            tables.append(np.take(table.astype(kind), self._points[j][0][sides[j]], 1))
        table, factors = np.concatenate(tables), -np.sort(-factors, axis=1)
        rows = table[factors[:, 0]]
        for part in batches(len(rows), 32 * self._count):  # which stay in the cache
            for column in factors[part, 1 : np.count_nonzero(factors[part].any(axis=0))].T:
                rows[part] *= table[column]
        return rows

    def _rest(self, rows: Array, coefficients: Array) -> Array:
        return (rows.T @ single(coefficients)).real.astype(float)

    def _sums(self, inputs: Array, side: int) -> tuple[Array, Array]:
        """Over some inputs, at one set of points: the logarithms of their factors, and of their weights."""
        factors, weights = np.zeros((self._count, len(self._unit))), np.zeros((self._count, 1))
        for j in inputs.tolist():
            nodes, own = self._points[j]
            factors += self._factor(j)[nodes[side]]
            weights += own[nodes[side], None]
        return factors, weights

    def _ends(self) -> Iterator[tuple[Array, tuple[Array, Array, Array]]]:
        """At each set of points: the terms' values, and the logarithms of p, of the weights and of y / p."""
        for side in (0, 1) if len(self._indices) else ():
            rows = self._rows(slice(None), np.full(self.inputs, side))
            yield rows, (*self._sums(self.used, side), self._rest(rows, self._coefficients))

    @cached_property
    def _shift(self) -> Array:
        """The mean of y - p."""
        if not len(self._indices):
            return np.zeros(len(self._unit))
        product, weights, rest = map(np.concatenate, zip(*(end for _, end in self._ends()), strict=True))
        shares = np.exp(product + weights - (product + weights).max(axis=0))
        return (shares * np.expm1(np.minimum(rest, _LARGEST))).sum(axis=0) / shares.sum(axis=0)

    def _centred(self, product: Array, weights: Array, rest: Array) -> Array:
        """Weighted p and y - p, each less its mean."""
        product = np.minimum(product, _LARGEST)
        difference = np.exp(product) * np.expm1(np.minimum(rest, _LARGEST - product))
        return np.array([np.expm1(product), difference - self._shift]) * np.exp(weights)

    def _closed(self, sets: Iterable[Array]) -> Iterator[Array]:
        """Var E[y | set] for each mask of inputs, as `(blocks, columns)` estimates."""
        ends = list(self._ends())
        own, other = (self._centred(*end) for _, end in ends) if ends else (np.zeros(2), np.zeros(2))
        for inside in sets:
            exact = np.expm1(np.minimum(self._growth[inside].sum(axis=0), _LARGEST))
            if not ends or not inside[self.used].any():
                yield np.tile(exact, (BLOCKS, 1))
                continue
            # The inputs inside come from set 0. Start from the nearer set, and change only the others.
            start = int(2 * inside[self.used].sum() < len(self.used))
            changed = self.used[inside[self.used] == start]
            (old, old_weights), (new, new_weights) = (self._sums(changed, s) for s in (start, 1 - start))
            terms = np.flatnonzero(self._indices[:, changed].any(axis=1))
            rows, (product, weights, rest) = ends[start]
            change = self._rows(terms, np.where(inside, 0, 1)) - rows[terms]
            rest = rest + self._rest(change, self._coefficients[terms])
            mixed = self._centred(product - old + new, weights - old_weights if start else new_weights, rest)
            mixed -= other  # whose mean is 0, and which cancels much of the sampling error
            excess = own.sum(axis=0) * mixed[1] + own[1] * mixed[0]
            yield exact + excess.reshape(BLOCKS, -1, len(exact)).mean(axis=1)

    @cached_property
    def _variance(self) -> Array:
        return next(self._closed([np.ones(self.inputs, bool)]))

    @property
    def mean(self) -> Array:
        return np.exp(self._unit) * (1 + self._shift)

    @property
    def std(self) -> Array:
        return np.exp(self._unit) * np.sqrt(np.abs(self._variance.mean(axis=0)))

    def closed(self, sets: Iterable[Array]) -> Array:
        return np.array(
            [found / (np.abs(self._variance.mean(axis=0)) + 1e-300) for found in self._closed(sets)]
        )

    @property
    def sampling_error(self) -> Array:
        """The relative standard error of each column's variance."""
        return relative_standard_error(self._variance)

    @property
    def variance_error(self) -> Array:
        """For each column, the share of its variance that is sampling error, or lies beyond a cut tail."""
        variance = np.abs(self._variance.mean(axis=0)) + 1e-300
        beyond = self._edges.sum(axis=0) * np.exp(np.minimum(self._growth.sum(axis=0), _LARGEST))
        return self.sampling_error + beyond / variance

    def _effects(self) -> Array:
        """Those of a product with the same total indices are an integral. The rest needs sets of inputs."""
        growth = self._growth
        if len(self._indices):
            variance = np.abs(self._variance.mean(axis=0))
            growth = -np.log1p(
                -self.singles[1] * np.minimum(variance / (variance + (1 + self._shift) ** 2), 0.999)
            )
        variances = np.expm1(np.minimum(growth[self.used], _LARGEST))
        effects = np.zeros(variances.shape)
        for node, weight in zip(*np.polynomial.legendre.leggauss(32), strict=True):
            logs = np.log1p((node + 1) / 2 * variances)
            effects += weight / 2 * variances * np.exp(np.minimum(logs.sum(axis=0) - logs, _LARGEST))
        if not len(self._indices):
            return effects
        whole = effects.sum(axis=0) + 1e-300

        def rest(sets: Iterable[Array]) -> Array:
            masks = list(sets)
            product = np.expm1(np.minimum([growth[inside].sum(axis=0) for inside in masks], _LARGEST))
            return self.closed(masks).mean(axis=1) - product / whole

        return effects / whole + from_subsets(rest, self.used, self.inputs, SHAPLEY_SETS)

    def main_effect(self, j: int, x: Array) -> Array:
        """E[y | input j] of the first column, at the values `x`."""
        if j not in self._rules:
            return np.full(len(x), self.mean[0])
        entries, others = self._rules[j].entries, self.used[self.used != j]
        table = self._bases[j].evaluate(x, entries)
        curve = np.exp(self._unit[0] + (table @ self._own[j]).real[:, 0] - self._centres[j, 0])
        if not len(self._indices):
            return curve
        logs = np.add(*self._sums(others, 0))[:FEWEST_POINTS, 0]
        rows = self._rows(slice(None), np.zeros(self.inputs, int), j)[:, :FEWEST_POINTS]
        by_entry = self._coefficients[:, :1] * (self._indices[:, j, None] == entries)
        shares, rest = np.exp(logs - logs.max()), (table @ (by_entry.T @ rows)).real
        return curve * (np.exp(np.minimum(rest, _LARGEST)) @ shares) / shares.sum()


def exponential_integral(chaos: Chaos) -> ExponentialIntegral:
    """Where the far tails make the variance uncertain, it is that of the range which runs cover."""
    found = _with_best_power(chaos, REACH)
    if found.variance_error.max() > HOPELESS and not chaos.bases.is_bounded[found.used].all():
        return _with_best_power(chaos, COVERED)
    return found


def _with_best_power(chaos: Chaos, reach: float) -> ExponentialIntegral:
    """An output that levels off is far from p, and a weaker control variate serves it better."""
    make, power = partial(ExponentialIntegral, chaos, reach), 1.0
    if (np.count_nonzero(chaos.terms.indices, axis=1) > 1).any():
        power = min(POWERS, key=lambda power: make(power, FEWEST_POINTS).sampling_error.mean())
    return make(power, MOST_POINTS)

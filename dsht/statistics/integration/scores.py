"""A sum of terms as a function of its inputs' normal scores, and conditional draws of those scores."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from dsht.basis import Array, Basis, Product

# Scores are rounded to these nodes, so that quantile functions, which can be slow, are called once. That
# changes a normal input's variance by 2e-7, and the probability of a discrete value by at most 7e-4.
NODES = np.linspace(-7, 7, 2**13 + 1)
STEP = NODES[1] - NODES[0]
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")
SWEEPS = 4  # of Gibbs sampling over several discrete inputs of one group; by judgement. One input needs one.


@lru_cache(maxsize=256)
def _at_nodes(bases: Product, j: int) -> Array:
    from scipy.special import ndtr

    return bases[j].quantile(ndtr(NODES))


def nearest_nodes(scores: Array) -> Array:
    return np.clip(scores / STEP + (len(NODES) / 2), 0, len(NODES) - 1).astype(np.intp)


class CorrelatedGroup(NamedTuple):
    """Inputs that are independent of all others."""

    members: Array
    matrix: Array
    is_discrete: Array


class Scores:
    """The joint distribution of the normal scores of the inputs `used`, as arrays `(inputs, points)`."""

    def __init__(self, bases: Product, used: Array) -> None:
        self._bases, self._used, self.groups = bases, used, list[CorrelatedGroup]()
        self.group_of = np.full(len(used), -1)  # -1 for an independent input
        copula = bases.copula
        for columns in copula.groups if copula else ():
            if copula and columns[0] in used:
                members = np.searchsorted(used, columns)
                self.group_of[members] = len(self.groups)
                is_discrete = np.array([bases[j].is_discrete for j in columns])
                self.groups.append(CorrelatedGroup(members, copula.among(columns), is_discrete))

    def values(self, j: int) -> Array:
        """Of one input, at the nodes."""
        return _at_nodes(self._bases, int(self._used[j]))

    def system(self, j: int) -> Basis:
        return self._bases[int(self._used[j])]

    def coupled(self, independent: Array) -> Array:
        scores = independent.copy()
        for members, matrix, _ in self.groups:
            scores[members] = np.linalg.cholesky(matrix) @ independent[members]
        return scores

    def pairs(self, total: int, each: int) -> Iterator[tuple[Array, Array]]:
        """Blocks of two independent sets of scores, from Sobol' points."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        engine = qmc.Sobol(2 * len(self._used), rng=np.random.default_rng(0))
        for _ in range(total // each):
            scores = ndtri(engine.random(each).T + 2.0**-31)
            yield self.coupled(scores[::2]), self.coupled(scores[1::2])

    def held_at(self, j: int, x: Array, count: int) -> Iterator[Array]:
        """For each of the values `x`, scores that are drawn given that input j has it."""
        (scores, _), pull = next(self.pairs(count, count)), 1.0 * (np.arange(len(self._used)) == j)
        for members, matrix, _ in (group for group in self.groups if j in group.members):
            pull[members] = matrix[np.searchsorted(members, j)]
        for value in x:
            held = self.within(j, value, 0, 1, (np.arange(count) + 0.5) / count)
            yield scores + np.outer(pull, held - scores[j])

    def points(self, scores: Array) -> Array:
        """`(points, inputs)`."""
        return np.column_stack([self.values(j)[nodes] for j, nodes in enumerate(nearest_nodes(scores))])

    def within(self, j: int, x: Array, mean: Array | float, std: float, u: Array) -> Array:
        """Quantiles `u` of a normal score, among the scores at which input j has the value `x`."""
        from scipy.special import ndtr, ndtri

        low, high = (NODES[0] + STEP * (np.searchsorted(self.values(j), x, side) - 0.5) for side in _SIDES)
        below, above = ndtr((low - mean) / std), ndtr((high - mean) / std)
        return np.clip(mean + std * ndtri(below + u * (above - below)), low, high)

    def given(
        self, group: CorrelatedGroup, inside: Array, own: Array, other: Array, rng: np.random.Generator
    ) -> Array:
        """A group's scores, whose inputs `inside` are as in `own`, and the rest drawn anew given those.

        `other` is an independent draw, which is corrected by regression on the inputs that are held.
        """
        members, matrix, is_discrete = group
        if inside.all() or not inside.any():
            return (own if inside.any() else other)[members]
        held, precision = own[members[inside]], np.linalg.inv(matrix[np.ix_(inside, inside)])
        # A discrete value says less than its score, which is therefore drawn again among those of that value.
        discrete = {k: int(members[inside][k]) for k in np.flatnonzero(is_discrete[inside]).tolist()}
        for k, j in list(discrete.items()) * (SWEEPS if len(discrete) > 1 else 1):
            x, mean = self.values(j)[nearest_nodes(own[j])], held[k] - precision[k] @ held / precision[k, k]
            held[k] = self.within(j, x, mean, precision[k, k] ** -0.5, rng.random(len(x)))
        scores = other[members] + matrix[:, inside] @ precision @ (held - other[members[inside]])
        scores[inside] = own[members[inside]]
        return scores


class Point(NamedTuple):
    """A sum at many points, with all that is needed to move a few of their inputs."""

    nodes: Array  # (inputs, points)
    factors: Array  # (factors, points)
    terms: Array  # (terms, points)
    sums: Array  # (columns, points)


class Tabulated:
    """Terms that are not constant, as products of tabulated factors. Factor 0 is the constant."""

    def __init__(self, scores: Scores, indices: Array, coefficients: Array) -> None:
        self._active, self._coefficients = indices != 0, coefficients
        tables, inputs, factors = [np.ones((1, len(NODES)))], [0], np.zeros(indices.shape, int)
        for j in np.flatnonzero(self._active.any(axis=0)).tolist():
            entries, which = np.unique(indices[self._active[:, j], j], return_inverse=True)
            factors[self._active[:, j], j] = len(inputs) + which
            tables.append(scores.system(j).evaluate(scores.values(j), entries).T)
            inputs += [j] * len(entries)
        self._table, self._input = np.ascontiguousarray(np.concatenate(tables)), np.array(inputs)
        self._slots = -np.sort(-factors, axis=1)[:, : self._active.sum(axis=1).max()]

    def _factors(self, nodes: Array, rows: Array) -> Array:
        return self._table.take(nodes[self._input[rows]] + len(NODES) * rows[:, None])

    def _terms(self, factors: Array, terms: Array | slice) -> Array:
        slots = self._slots[terms]
        products = factors[slots[:, 0]]
        for column in slots.T[1:]:  # terms of higher order come first
            count = np.count_nonzero(column)
            products[:count] *= factors[column[:count]]
        return products

    def at(self, scores: Array) -> Point:
        nodes = nearest_nodes(scores)
        factors = self._factors(nodes, np.arange(len(self._input)))
        terms = self._terms(factors, slice(None))
        return Point(nodes, factors, terms, self._coefficients.T @ terms)

    def move(self, point: Point, inputs: Array, scores: Array) -> None:
        """Give some inputs other scores, in place. Only the terms that hold them are worked out again."""
        point.nodes[inputs] = nearest_nodes(scores)
        is_moved = np.zeros(len(point.nodes), bool)
        is_moved[inputs] = True
        rows = np.flatnonzero(is_moved[self._input])
        terms = np.flatnonzero(self._active[:, inputs].any(axis=1))
        point.factors[rows] = self._factors(point.nodes, rows)
        new = self._terms(point.factors, terms)
        point.sums[:] += self._coefficients[terms].T @ (new - point.terms[terms])
        point.terms[terms] = new

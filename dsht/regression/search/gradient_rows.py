"""Gradients as further rows of a search's equations (as in Guo, Narayan and Zhou, 2018).

A row is a derivative at one run along one direction. As long as the rows are few, the directions are the
inputs themselves. Otherwise each row adds up a random set of a run's derivatives, with random signs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, row_squares, single, squared
from dsht.regression.folds import Folds
from dsht.regression.search.dictionary import LOW_TERMS, Sum, TrainingSet

MOST_ROWS = 2000  # of derivatives, so that a search costs about as much as one on this many more runs
# By judgement, and not tuned.
FIRST_WEIGHT, MOST_WEIGHT = 0.5, 3.0  # of a derivative, beside a value
SHARED_FREEDOM = 3  # the degrees of freedom with which the noise of all rows counts in that of each kind


class SiteGradients(NamedTuple):
    """The gradients at some of the searched sites, each input's multiplied by its `derivative_scales`."""

    sites: Array
    points: Array  # (sites, inputs)
    values: Array  # (sites, inputs, columns), NaN where missing

    @classmethod
    def of(
        cls, bases: Product, folds: Folds, points: Array, runs: Array, values: Array
    ) -> "SiteGradients | None":
        """From the gradients of some `runs`: those of one run at each searched site that has any."""
        points, sites = points[runs], folds.site[runs]
        values = values * derivative_scales(bases, points)[..., None]
        known = np.asarray(np.isfinite(values).all(axis=2))
        usable = np.flatnonzero(known.any(axis=1) & (sites < folds.searched))
        rows = usable[np.unique(sites[usable], return_index=True)[1]][:MOST_ROWS]
        return cls(sites[rows], points[rows], values[rows]) if len(rows) else None


def derivative_scales(bases: Product, points: Array) -> Array:
    """`(runs, inputs)`: the step in each input that changes its first basis function by 1, in its units.

    NaN for fixed and discrete inputs, whose derivatives say nothing about an expansion.
    """
    found = np.full(points.shape, np.nan)
    for j, basis in enumerate(bases):
        if basis.size > 1 and not basis.is_discrete:
            first = np.array([min(filter(None, basis.indices.tolist()), key=abs)])
            typical = np.median(np.abs(basis.derivative(basis.quantile(np.arange(1, 16) / 16), first)))
            # A cosine is flat at its ends.
            found[:, j] = 1 / np.maximum(np.abs(basis.derivative(points[:, j], first)[:, 0]), typical / 5)
    return found


@dataclass(frozen=True, eq=False)
class WithGradients(TrainingSet):
    """`values` has a row for each run, and then one for each derivative."""

    derivatives: Array  # (factors, runs): the derivatives of `table`, times `derivative_scales`
    run: Array  # of each derivative
    directions: Array  # (inputs, derivatives), each of length 1
    given: Array  # (inputs, runs, columns), with 0 where missing
    weights: Array  # (inputs,)

    @classmethod
    def beside(cls, sample: TrainingSet, gradients: SiteGradients) -> "WithGradients":
        """`sample`, with the `gradients` at some of its sites."""
        rows = gradients.sites
        dictionary, rng = sample.dictionary, np.random.default_rng(0)
        known = np.asarray(np.isfinite(gradients.values).all(axis=2))
        each, run, directions = max(1, MOST_ROWS // len(rows)), [], []
        for row, has in zip(rows.tolist(), known, strict=True):
            inputs = rng.permutation(np.flatnonzero(has))
            block = np.zeros((len(has), min(each, len(inputs))))
            block[inputs, np.arange(len(inputs)) % each] = rng.choice([-1, 1], len(inputs))
            directions.append(block / np.linalg.norm(block, axis=0))
            run += [row] * block.shape[1]
        table = np.zeros_like(sample.table)
        sizes = np.nan_to_num(derivative_scales(dictionary.bases, gradients.points))
        for j in np.flatnonzero(known.any(axis=0)).tolist():
            if len(factors := np.flatnonzero(dictionary.input == j)):
                own = dictionary.bases[j].derivative(gradients.points[:, j], dictionary.entry[factors])
                table[np.ix_(factors, rows)] = own.T * sizes[:, j]
        kind = np.result_type(dictionary.dtype, gradients.values)
        given = np.zeros((known.shape[1], len(sample), gradients.values.shape[2]), kind)
        given[:, rows] = np.where(known[..., None], gradients.values, 0).swapaxes(0, 1)
        weights = np.full(known.shape[1], FIRST_WEIGHT)
        parts = table, np.array(run), np.hstack(directions), given.view(dictionary.dtype), weights
        return cls(dictionary, sample.table, sample.values, sample.rounding, *parts).weighted(weights)

    @property
    def runs(self) -> int:
        return self.table.shape[1]

    def weighted(self, weights: Array) -> "WithGradients":
        rows = np.einsum("jr,jrc->rc", self.directions * weights[:, None], self.given[:, self.run])
        return replace(self, values=np.vstack([self.values[: self.runs], rows]), weights=weights)

    def reweighted(self, residual: Array, freedom: Array) -> tuple["WithGradients", float]:
        """With weights that give each input's derivatives the noise of the values; and that noise.

        The noise of a kind of rows is their squared residual over their degrees of freedom (MacKay, 1992).
        """
        squares, runs, shares = squared(residual).mean(axis=1) + 1e-40, self.runs, self.directions**2
        common = squares[runs:].sum() / freedom[runs:].sum()
        own = (shares @ squares[runs:] + SHARED_FREEDOM * common) / (shares @ freedom[runs:] + SHARED_FREEDOM)
        noise = (squares[:runs].sum() + SHARED_FREEDOM * common) / (freedom[:runs].sum() + SHARED_FREEDOM)
        return self.weighted(np.minimum(self.weights * np.sqrt(noise / own), MOST_WEIGHT)), float(noise)

    def products(self, terms: Array) -> Array:
        rows = np.empty((len(terms), len(self)), self.table.dtype)
        for part in batches(len(terms), 4 * len(self)):
            block, some = rows[part], terms[part]
            block[:, : self.runs], block[:, self.runs :] = self.dictionary.products(self.table, some), 0
            for k, factors in enumerate(some.T):  # the product rule
                used = np.flatnonzero(factors)
                others = self.dictionary.products(self.table, some[used] * (np.arange(some.shape[1]) != k))
                along = self._directions[self.dictionary.input[factors[used]]]
                block[used, self.runs :] += (others * self.derivatives[factors[used]])[:, self.run] * along
        return rows

    def functions(self, terms: Array) -> Array:
        rows = self.products(terms)
        return (rows * self.dictionary.phases(terms)[:, None]).real.copy() if self.dictionary.folded else rows

    def constant(self) -> Sum:
        return Sum(np.zeros((1, 1), int), self.values[: self.runs].mean(axis=0, keepdims=True))

    def matches(self, parents: Array, factors: Array, residual: Array) -> Array:
        """A child's rows are its parent's times the factor, plus its parent's values times the factor's."""
        rows, inputs, runs = self.products(parents), self.dictionary.input[factors], self.runs
        values, table, derivatives = rows[:, :runs], self.table[factors], self.derivatives[factors]

        def by_run(table: Array) -> Array:
            return np.asarray(table @ self._sums)

        weighted, sizes, along = rows * residual.conj(), squared(rows), self._directions
        scores = (weighted[:, :runs] + by_run(weighted[:, runs:])) @ table.T
        scores += values @ (derivatives * by_run(along * residual[runs:].conj())[inputs]).T
        norms = (sizes[:, :runs] + by_run(sizes[:, runs:])) @ squared(table).T
        norms += sizes[:, :runs] @ (squared(derivatives) * by_run(along**2)[inputs]).T
        return squared(scores) / (norms + 1e-300)

    @cached_property
    def low_terms(self) -> tuple[Array, Array]:
        terms = self.dictionary.lowest(min(LOW_TERMS, 2**23 // len(self)))
        rows = self.products(terms)
        return terms, single(rows / (np.sqrt(row_squares(rows))[:, None] + 1e-300))

    @cached_property
    def _directions(self) -> Array:
        return self.directions * self.weights[:, None]

    @cached_property
    def _sums(self) -> Any:
        """The sparse matrix `(derivatives, runs)` that adds up each run's rows."""
        from scipy import sparse

        count = len(self.run)
        return sparse.csr_array((np.ones(count), self.run, np.arange(count + 1)), (count, self.runs))

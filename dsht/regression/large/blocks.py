"""A training set that stays in the store. Each product with its matrix A is a task for each block of runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, single, squared
from dsht.basis.tiles import Tiles, products
from dsht.design import Compute, Step, Steps
from dsht.design.steps import gathered, given
from dsht.regression.search.dictionary import Dictionary

# Blocks do not follow the number of workers, so that the answer is the same on any cluster.
BLOCK_RUNS, MOST_BLOCKS = 2500, 512
FAN_IN = 32  # results that one task adds up


class Source(NamedTuple):
    """What the tasks share."""

    dictionary: Dictionary
    points: Callable[[Array], Array]  # reads those of some runs

    def tables(self, runs: Array, factors: Array) -> Iterator[tuple[slice, Array]]:
        for rows in batches(len(runs), len(factors)):
            yield rows, self.dictionary.table(self.points(runs[rows]), factors)


class Columns(NamedTuple):
    """The functions of some terms: the columns of A."""

    tiles: Tiles
    phases: Array | None  # (terms, 1), if the dictionary is folded

    @classmethod
    def of(cls, dictionary: Dictionary, terms: Array) -> "Columns":
        phases = dictionary.phases(terms)[:, None] if dictionary.folded else None
        return cls(Tiles.of(terms, dictionary.input), phases)

    def of_products(self, coefficients: Array) -> Array:
        return coefficients if self.phases is None else coefficients * self.phases

    def real_if_folded(self, sums: Array) -> Array:
        return sums if self.phases is None else sums.real

    def adjoint(self, sums: Array) -> Array:
        """Aᴴ·v, from the sums of the terms' products times the conjugate of v."""
        return self.real_if_folded(self.of_products(sums)).conj()


class Moments(NamedTuple):
    """Of each term's function a and a residual r, over the runs."""

    along: Array  # (terms, columns): Σ ā·r
    norms: Array  # Σ |a|²
    scatter: Array  # Σ |a|²·|r|², with the mean over the columns


@dataclass(frozen=True, eq=False)
class Blocks:
    """Some runs. The driver holds a few numbers for each, and a task a few rows of A at a time."""

    dictionary: Dictionary
    runs: Array  # their numbers, rising
    compute: Compute  # whose tasks share a `Source`

    def __len__(self) -> int:
        return len(self.runs)

    def predict(self, columns: Columns, coefficients: Array) -> Array:
        """A·c, in double precision. All else is in single, which is enough for a correction to c."""
        steps = self._steps(_predict, (columns.tiles, columns.of_products(coefficients)))
        steps["gather",] = Step(gathered, after=tuple(steps)[1:])
        return columns.real_if_folded(np.concatenate(self.compute(steps, ("gather",))))

    def normal(self, columns: Columns, coefficients: Array) -> Array:
        """Aᴴ·A·c."""
        unit = np.abs(coefficients).max() or np.float64(1)
        scaled = single(columns.of_products(coefficients / unit))
        return unit * columns.adjoint(self._summed(_normal, (columns.tiles, scaled)))

    def moments(self, columns: Columns, residual: Array) -> Moments:
        unit = np.abs(residual).max() or np.float64(1)
        sums = self._summed(_moments, columns.tiles, single(residual / unit))
        return Moments(unit * columns.adjoint(sums[:, 2:]), sums[:, 0].real, unit**2 * sums[:, 1].real)

    def matches(self, parents: Array, factors: Array, residual: Array) -> Array:
        """As `TrainingSet.matches`."""
        return squared(self._summed(_matches, (parents, factors), residual))

    def _steps(self, function: Callable[..., Array], common: Any, *by_run: Array) -> Steps:
        blocks = zip(
            *(np.array_split(one, block_count(len(self))) for one in (self.runs, *by_run)), strict=True
        )
        name, steps = function.__name__.strip("_"), Steps({("terms",): Step(given, (common,))})
        return steps | {(name, k): Step(function, block, (("terms",),)) for k, block in enumerate(blocks)}

    def _summed(self, function: Callable[..., Array], common: Any, *by_run: Array) -> Array:
        steps = self._steps(function, common, *by_run)
        level = list(steps)[1:]
        while len(level) > 1:
            groups = [tuple(level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
            level = [("sum", len(steps) + k) for k in range(len(groups))]
            steps |= {key: Step(_sum, after=group) for key, group in zip(level, groups, strict=True)}
        return np.asarray(self.compute(steps, level[0]))


def block_count(runs: int) -> int:
    return min(2 * -(-runs // (2 * BLOCK_RUNS)), MOST_BLOCKS, runs)


def _sum(source: Source, *parts: Array) -> Array:
    return np.asarray(sum(parts))


def _predict(source: Source, runs: Array, common: tuple[Tiles, Array]) -> Array:
    tiles, coefficients = common
    return tiles.combine((table for _, table in source.tables(runs, tiles.factors)), coefficients)


def _normal(source: Source, runs: Array, common: tuple[Tiles, Array]) -> Array:
    tiles, dense = common[0], common[0].dense(common[1])
    sums = list(map(np.zeros_like, dense))
    for _, table in source.tables(runs, tiles.factors):
        for _, part in tiles.tabulated(single(table)):
            values = part.combined(dense)
            part.add_moments(values.real if source.dictionary.folded else values.conj(), sums)
    return tiles.listed(sums)


def _moments(source: Source, runs: Array, residual: Array, tiles: Tiles) -> Array:
    """`(terms, 2 + columns)`: the norms, the scatter, and the sums along the residual."""
    weights = single(np.stack([np.ones(len(runs)), squared(residual).mean(axis=1)]))
    along = tiles.zeros(residual.shape[1], single(np.zeros(0, source.dictionary.bases.dtype)).dtype)
    squares = tiles.zeros(2, weights.dtype)
    for rows, table in source.tables(runs, tiles.factors):
        for few, part in tiles.tabulated(single(table)):
            part.add_moments(residual[rows][few].T.conj(), along)
            part.squared().add_moments(weights[:, rows][:, few], squares)
    return np.hstack([tiles.listed(squares), tiles.listed(along)])


def _matches(source: Source, runs: Array, residual: Array, common: tuple[Array, Array]) -> Array:
    used = np.union1d(common[0], np.append(0, common[1]))
    parents, factors = (np.searchsorted(used, one) for one in common)
    dtype = single(np.zeros(0, source.dictionary.bases.dtype)).dtype
    sums = np.zeros((len(parents), len(factors)), np.result_type(dtype, residual))
    for rows, table in source.tables(runs, used):
        table = single(table)
        weighted = (table[factors] * residual[rows].conj()).T
        for some, values in products(table, parents):
            sums[some] += values @ weighted
    return sums

"""Merge, estimate and prune: the middle of Algorithm 1."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.grid.drawing import preconditioner
from dsht.grid.greedy import NEARLY_EXACT
from dsht.grid.least_squares import Solution, adjoint_times, energy, gram, row_weights, solve, solve_normal
from dsht.grid.samples import Samples, Terms, usable_part

SIGNIFICANT = 25  # a coefficient's square over its variance


class Estimate(NamedTuple):
    """The approximation after a round, for the mixtures of outputs."""

    terms: Terms
    misfit: float  # the residual's share of the values, on the estimation points
    candidates: Array  # the merged support, before pruning
    is_exact: bool = False


class Moments(NamedTuple):
    """Aᴴ·A, Aᴴ·y, the squared norms of y and the number of rows, over some runs."""

    products: Array
    moments: Array
    squares: Array
    rows: int


def nothing(samples: Samples) -> Estimate:
    indices = np.zeros((0, len(samples.bases)), int)
    return Estimate(Terms(indices, np.zeros((0, samples.mixing.shape[1]))), np.inf, indices)


def terms_of(samples: Samples, estimate: Estimate) -> Terms:
    return estimate.terms


def estimate(samples: Samples, known: Terms, support: Array) -> Estimate:
    """Least squares on the estimation points, pruned to the s largest terms."""
    merged = distinct(np.concatenate([known.indices, support]))
    points, values = samples.random_runs(0)
    matrix, values = samples.bases.matrix(points, merged), values @ samples.mixing
    if samples.grid.pairing == "energy":
        weights = preconditioner(samples.bases, points)[:, None]
        matrix, values = matrix * weights, values * weights
        solution, _ = solve(matrix, values)
        largest = np.argsort(-energy(solution.coefficients), kind="stable")[: samples.sparsity]
        kept, coefficients = solution.kept[largest], solution.coefficients[largest]
        misfit = _share(values - matrix[:, kept] @ coefficients, values)
        return Estimate(Terms(merged[kept], coefficients), misfit, merged, misfit < NEARLY_EXACT)
    # Rows of one size suit an exact function, whose products may span decades; noise is the same in all rows.
    for weights in (1.0,) if samples.bases.is_fourier.all() else (row_weights(matrix), 1.0):
        kept, solution, residual = pruned(matrix * weights, values * weights, samples.sparsity)
        if (misfit := _share(residual, values * weights)) < NEARLY_EXACT:
            break
    return Estimate(Terms(merged[kept], solution.coefficients), misfit, merged, misfit < NEARLY_EXACT)


def pruned(matrix: Array, values: Array, count: int) -> tuple[Array, Solution, Array]:
    """The `count` columns that matter most, their solution and its residual."""
    kept, products = np.arange(matrix.shape[1]), gram(matrix)
    solution, residual = solve(matrix, values, products)
    kept = kept[solution.kept]
    if len(kept) > count:
        kept, _ = strongest(products, adjoint_times(matrix, values), kept, count)
        solution, residual = solve(matrix[:, kept], values, products[np.ix_(kept, kept)])
        kept = kept[solution.kept]
    return kept, solution, residual


def strongest(products: Array, moments: Array, kept: Array, count: int) -> tuple[Array, Solution]:
    """Backward elimination, in a few steps."""
    step = max(1, (len(kept) - count + 3) // 4)
    while True:
        solution = solve_normal(products[np.ix_(kept, kept)], moments[kept])
        kept = kept[solution.kept]
        if len(kept) <= count:
            return kept, solution
        kept = kept[np.argsort(-solution.gains, kind="stable")[: max(count, len(kept) - step)]]


def pooled_moments(samples: Samples, blocks: list[int], estimate: Estimate) -> Moments:
    """Of the candidates, over the runs of some blocks. A block's Gram matrix is (Bᴴ·B) ∘ (Cᴴ·C)."""
    total = Moments(0, 0, 0, 0)  # type: ignore[arg-type]
    for b in blocks:
        block = samples.layout.blocks[b]
        values = samples.values(b).reshape(block.anchors, block.points, -1).transpose(1, 0, 2) * samples.scale
        points, anchors = usable_part(values)
        inner, outer = samples.factors(b, estimate.candidates)
        inner, outer, values = inner[points], outer[anchors], values[points][:, anchors]
        flat = values.reshape(len(points), len(anchors) * values.shape[2])
        by_anchor = (inner.conj().T @ flat).reshape(inner.shape[1], *values.shape[1:])
        moments = np.einsum("tac,at->tc", by_anchor, outer.conj())
        squares = (np.abs(values) ** 2).sum(axis=(0, 1))
        total = summed(
            samples, total, Moments(gram(inner) * gram(outer), moments, squares, flat.size // len(squares))
        )
    return total


def summed(samples: Samples, *parts: Moments) -> Moments:
    return Moments(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


def distinct(indices: Array) -> Array:
    """Without repeats, and in an order that depends on the set alone: low degrees first."""
    unique = {row.tobytes(): k for k, row in enumerate(indices)}
    rows = indices[list(unique.values())]
    return rows[np.lexsort([*rows.T, np.abs(rows).sum(axis=1)])]


def _share(residual: Array, values: Array) -> float:
    unit = np.abs(values).max()
    return float(np.linalg.norm(residual / unit) / np.linalg.norm(values / unit)) if unit else 0.0

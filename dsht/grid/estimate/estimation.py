"""Merge, estimate and prune: the middle of Algorithm 1."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, row_squares
from dsht.grid.estimate.regression import regress
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.identify.sweep import Found, Sweep, root_mean_square
from dsht.grid.layout.blocks import Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.layout.drawing import preconditioner
from dsht.grid.least_squares import columns, gram, refined, row_weights, solve, strongest
from dsht.grid.samples import Samples, Terms, added_up, distinct_rows

SIGNIFICANT = 100  # an exact coefficient's square over its variance, below which it is rounding
KNOWN_TERMS = 4  # times the sparsity; terms that the result has no place for still spoil the residual
_POLISHED = 150  # terms, up to which least squares on the estimation points is cheap


class Estimate(NamedTuple):
    """The approximation after a round, for the mixtures of outputs."""

    terms: Terms
    misfit: float  # the residual's share of the values, on the estimation points
    candidates: Array  # the merged support, before pruning
    exact: Array | None = None  # the coefficients of every output, if the terms leave nothing over
    residual: float = 0.0  # its root mean square
    is_proven: bool = False  # every block was found to be exact on the way


def nothing(samples: Samples) -> Estimate:
    indices = np.zeros((0, len(samples.bases)), int)
    return Estimate(Terms(indices, np.zeros((0, samples.mixing.shape[1]))), np.inf, indices)


def estimate_as_published(samples: Samples, known: Terms, support: Array) -> Estimate:
    """Least squares on the estimation points, pruned to the s largest terms: the paper's (b_T)_s."""
    merged = distinct(np.concatenate([known.indices, support]))
    points, values = samples.random_runs([0])
    weights = preconditioner(samples.bases, points)[:, None]
    matrix, mixtures = samples.bases.matrix(points, merged) * weights, values @ samples.mixing * weights
    solution, _ = solve(matrix, mixtures)
    largest = np.argsort(-row_squares(solution.coefficients), kind="stable")[: samples.sparsity]
    terms, matrix = (
        Terms(merged[solution.kept[largest]], solution.coefficients[largest]),
        matrix[:, solution.kept[largest]],
    )
    misfit = _share(mixtures - matrix @ terms.coefficients, mixtures)
    is_exact = misfit < NEARLY_EXACT
    return Estimate(
        terms, misfit, merged, _every_output(samples, matrix, values * weights) if is_exact else None
    )


def estimate(samples: Samples, sweep: Sweep, root: Found) -> Estimate:
    """The known terms and the root's together, as far as they are significant."""
    merged = distinct(np.concatenate([sweep.known.indices, root.indices]))
    points, values = samples.random_runs(samples.layout.with_role(Role.ESTIMATION, sweep.number))
    is_determined = len(points) >= len(merged) + 5
    is_proven = root.proven and not len(sweep.known.indices) and len(samples.layout.sweeps) == 1
    is_direct = root.exact and not samples.is_mixed and root.factors.all() and np.isfinite(root.values).all()
    if is_determined and len(merged) <= (MOST_DENSE if root.exact and not is_direct else _POLISHED):
        matrix = samples.bases.matrix(points, merged)
        weights = row_weights(
            matrix
        )  # rows of one size suit an exact function, whose products may span decades
        matrix, mixtures = matrix * weights, values @ samples.mixing * weights
        kept, solution = strongest(gram(matrix), adjoint_times(matrix, mixtures), len(merged))
        solution, residual = refined(matrix := columns(matrix, kept), mixtures, solution)
        if (misfit := _share(residual, mixtures)) < NEARLY_EXACT:
            exact = _every_output(samples, matrix, values * weights)
            used = exact.any(axis=1)
            terms = Terms(merged[kept[used]], solution.coefficients[used])
            return Estimate(
                terms, misfit, merged, exact[used], root_mean_square(residual / weights), is_proven
            )
    if is_direct:
        terms = _added(sweep.known, root)
        return Estimate(terms, 0.0, merged, terms.coefficients, 0.0, is_proven)
    fit = regress(
        samples, sweep.number, merged, min(KNOWN_TERMS * samples.sparsity, MOST_DENSE), of_mixtures=True
    )
    return Estimate(fit.terms, fit.misfit, merged, None, fit.residual)


def _added(known: Terms, root: Found) -> Terms:
    """The root's values are the residual's terms at the anchor. Sums at rounding level become zeros."""
    indices, which = distinct_rows(np.concatenate([known.indices, root.indices]))
    both = np.concatenate([known.coefficients, root.values / root.factors[:, None]])
    coefficients, errors = added_up(both, which, len(indices)), np.zeros((len(indices), 1))
    errors[which[len(known.indices) :], 0] = root.errors / np.abs(root.factors)
    coefficients *= np.abs(coefficients) > errors
    used = coefficients.any(axis=1)
    return Terms(indices[used], coefficients[used])


def _every_output(samples: Samples, matrix: Array, values: Array) -> Array:
    """Coefficients in the search's units, with zeros for those at rounding level."""
    solution, residual = solve(matrix, values := values * samples.scale)
    noise = row_squares(residual.T) / max(len(values) - len(solution.kept), 1)
    rounding = samples.floor**2 * row_squares(values.T) / len(values)
    least = np.outer(solution.variances, np.maximum(SIGNIFICANT * noise, rounding))
    coefficients = np.zeros((matrix.shape[1], values.shape[1]), solution.coefficients.dtype)
    coefficients[solution.kept] = solution.coefficients * (np.abs(solution.coefficients) ** 2 > least)
    return coefficients


def distinct(indices: Array) -> Array:
    """Without repeats, and in an order that depends on the set alone: low degrees first."""
    rows = distinct_rows(indices)[0]
    return rows[np.lexsort([*rows.T, np.abs(rows).sum(axis=1)])]


def _share(residual: Array, values: Array) -> float:
    return root_mean_square(residual) / (root_mean_square(values) or 1)

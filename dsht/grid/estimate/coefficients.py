"""Merge, estimate and prune: the middle of Algorithm 1."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, distinct_rows, rms_norm, row_squares
from dsht.design import Step, Steps
from dsht.grid.estimate.noisy import regress
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.identify.pursuit import identification_steps, key_of
from dsht.grid.identify.sweep import PartialSupport, Sweep
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.budget import MOST_DENSE
from dsht.grid.least_squares import columns, gram, refined, row_weights, solve, strongest
from dsht.grid.samples import GridSamples
from dsht.surrogate import Terms

SIGNIFICANT = 100  # an exact coefficient's square over its variance, below which it is rounding
KNOWN_TERMS = 4  # times the sparsity; terms that the result has no place for still spoil the residual
_POLISHED = 150  # terms, up to which least squares on the estimation points is cheap


class Estimate(NamedTuple):
    """The approximation after an iteration, for the mixtures of outputs."""

    terms: Terms
    misfit: float  # the residual's share of the values, on the estimation points
    residual: float = 0.0  # its root mean square
    exact: Array | None = None  # the coefficients of every output, if the terms leave no residual
    candidates: Array | None = None  # else the support on which to solve for every output, unless `terms` do
    is_proven: bool = False  # every block was found to be exact on the way
    wanted: tuple[Block, ...] = ()  # the runs without which the iteration cannot end


def nothing(samples: GridSamples) -> Estimate:
    return Estimate(
        Terms(np.zeros((0, len(samples.bases)), int), np.zeros((0, samples.mixing.shape[1]))), np.inf
    )


def pursuit_steps(inputs: int) -> Steps:
    """From ("sweep",) to ("estimate",)."""
    return identification_steps(inputs) | {
        ("estimate",): Step(estimate, after=(("sweep",), key_of(0, inputs)))
    }


def estimate(samples: GridSamples, sweep: Sweep, root: PartialSupport) -> Estimate:
    """The known terms and the root's together, as far as they are significant."""
    merged = union(sweep.known.indices, root.indices)
    points, values = samples.random_runs(samples.layout.with_role(Role.ESTIMATION, sweep.number))
    is_determined = len(points) >= len(merged) + 5
    is_proven = root.proven and not len(sweep.known.indices) and len(samples.layout.sweeps) == 1
    is_direct = root.exact and not samples.is_mixed and root.factors.all() and np.isfinite(root.values).all()
    if is_determined and len(merged) <= (MOST_DENSE if root.exact and not is_direct else _POLISHED):
        matrix = samples.bases.matrix(points, merged)
        weights = row_weights(matrix)  # since the products of an exact function may span decades
        matrix, mixtures = matrix * weights, values @ samples.mixing * weights
        kept, solution = strongest(gram(matrix), adjoint_times(matrix, mixtures), len(merged))
        solution, residual = refined(matrix := columns(matrix, kept), mixtures, solution)
        if (misfit := rms_norm(residual) / (rms_norm(mixtures) or 1)) < NEARLY_EXACT:
            exact = exact_coefficients(samples, matrix, values * weights)
            used = exact.any(axis=1)
            terms = Terms(merged[kept[used]], solution.coefficients[used])
            return Estimate(terms, misfit, rms_norm(residual / weights), exact[used], is_proven=is_proven)
    if is_direct:
        terms = _added(sweep.known, root)
        return Estimate(terms, 0.0, exact=terms.coefficients, is_proven=is_proven)
    fit = regress(
        samples, sweep.number, merged, min(KNOWN_TERMS * samples.sparsity, MOST_DENSE), of_mixtures=True
    )
    return Estimate(*fit, candidates=fit.terms.indices if samples.is_mixed else None)


def _added(known: Terms, root: PartialSupport) -> Terms:
    """The root's values are the residual's terms at the anchor. Sums at rounding level become zeros."""
    indices, coefficients = known.plus(Terms(root.indices, root.values / root.factors[:, None]))
    errors = Terms(known.indices, np.zeros((len(known.indices), 1)))
    errors = errors.plus(Terms(root.indices, (root.errors / np.abs(root.factors))[:, None]))
    return Terms(indices, np.where(np.abs(coefficients) > errors.coefficients, coefficients, 0)).select()


def exact_coefficients(samples: GridSamples, matrix: Array, values: Array) -> Array:
    """Coefficients in the search's units, with zeros for those at rounding level."""
    solution, residual = solve(matrix, values := values * samples.scale)
    noise = row_squares(residual.T) / max(len(values) - len(solution.kept), 1)
    rounding = samples.floor**2 * row_squares(values.T) / len(values)
    least = np.outer(solution.variances, np.maximum(SIGNIFICANT * noise, rounding))
    coefficients = np.zeros((matrix.shape[1], values.shape[1]), solution.coefficients.dtype)
    coefficients[solution.kept] = solution.coefficients * (np.abs(solution.coefficients) ** 2 > least)
    return coefficients


def union(*supports: Array) -> Array:
    """In an order that depends on the set alone: low degrees first."""
    rows = np.concatenate(supports)
    rows = rows[distinct_rows(rows)[0]]
    return rows[np.lexsort([*rows.T, np.abs(rows).sum(axis=1)])]

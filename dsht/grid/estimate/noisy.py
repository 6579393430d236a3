"""Coefficients of a function that is noisy or not sparse, from the estimation points and the other runs.

Runs around an anchor average out noise, and show terms that are tiny at random points. But terms that were
left out do not average out there. So those runs get the largest weight that predicts the estimation points
about as well as any.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, rms_norm, row_squares, squared
from dsht.grid.layout.blocks import Role
from dsht.grid.least_squares import Solution, columns, gram, solve, solve_normal, strongest
from dsht.grid.samples import GridSamples, usable_part
from dsht.surrogate import Terms

# Set by hand. Half or twice each changed the error on noisy and smooth functions by 6% at most.
WORTH_KEEPING = 12  # a coefficient's square over its variance, for a term that the search chose
_HARMFUL = 5  # times the noise variance: the harm at the estimation points that removes a term
_SEEN = 0.25  # the share of a term's norm at the points, below which its coefficient is unstable
_DECISIVE = 3  # times the residual's energy
_ANCHORED_WEIGHTS = (1.0, 1e-2, 1e-5, 0.0)
_SLACK = 1.1  # times the least loss, within which a weight counts as equally good
_SELECTION_BIAS = 50  # noise variances: what the few needless terms gain on the points that chose them
_FEW = 200  # terms, up to which they are pruned with care, since another solution costs little
_TESTED = 600  # estimation points, on which those weights are compared
_MOST_TABULATED = 15 * 10**7  # of the matrix at the estimation points


class NoisyFit(NamedTuple):
    terms: Terms
    misfit: float  # the residual's share of the values, at points that the fit has not seen
    residual: float  # its root mean square


class Moments(NamedTuple):
    """Aᴴ·A and Aᴴ·y, over some runs."""

    products: Array
    moments: Array


def regress(
    samples: GridSamples, last_sweep: int, candidates: Array, limit: int, *, of_mixtures: bool
) -> NoisyFit:
    """Up to `limit` significant terms, from the runs up to a sweep, in the search's units."""
    points, values = samples.random_runs(samples.layout.with_role(Role.ESTIMATION, last_sweep))
    if candidates.any(axis=1).all():
        candidates = np.concatenate([np.zeros((1, len(samples.bases)), int), candidates])
    most = _MOST_TABULATED // len(candidates)
    matrix = samples.bases.matrix(points[:most], candidates)
    values = _in_units(samples, values[:most], of_mixtures)
    if (weights := samples.weights(points[:most])) is not None:
        matrix, values = matrix * weights, values * weights
    stable = _stable_columns(samples, candidates, matrix, values)
    candidates, matrix = candidates[stable], columns(matrix, stable)
    kept, solution, left_out = _significant(
        matrix, values, _anchored(samples, last_sweep, candidates, of_mixtures), limit
    )
    residual = rms_norm(left_out)
    return NoisyFit(
        Terms(candidates[kept], solution.coefficients), residual / (rms_norm(values) or 1), residual
    )


def _in_units(samples: GridSamples, values: Array, of_mixtures: bool) -> Array:
    return values @ samples.mixing if of_mixtures else values * samples.scale


def _significant(
    matrix: Array, values: Array, anchored: Moments, limit: int
) -> tuple[Array, Solution, Array]:
    """The columns that stay, their solution, and its leave-one-out residual at the first points."""
    own, tested = Moments(gram(matrix), adjoint_times(matrix, values)), matrix[:_TESTED]

    def left_out(kept: Array, solution: Solution) -> Array:
        part = columns(tested, kept)
        leverage = row_squares(part @ solution.inverse.conj().T)
        return (values[:_TESTED] - part @ solution.coefficients) / np.maximum(1 - leverage, 1e-3)[:, None]

    def pooled(weight: float) -> Moments:
        return Moments(*(ours + weight * theirs for ours, theirs in zip(own, anchored, strict=True)))

    losses = {}
    for weight in _ANCHORED_WEIGHTS if matrix.shape[1] <= _FEW else (1.0, 0.0):
        solution = solve_normal(*pooled(weight))
        losses[weight] = float(row_squares(left_out(solution.kept, solution)).sum())
    products, moments = pooled(
        max(
            one
            for one in losses
            if losses[one] <= (_SLACK + _SELECTION_BIAS / len(matrix)) * min(losses.values())
        )
    )
    kept, solution = strongest(products, moments, limit)
    noise = _noise(left_out(kept, solution), values[:_TESTED] - columns(tested, kept) @ solution.coefficients)
    for share in itertools.chain([0.5, 0.75], itertools.repeat(1.0)):
        coefficients = solution.coefficients
        # A term with one wrong entry can fit the runs around an anchor, but it spoils the random points.
        left = own.moments[kept] - own.products[np.ix_(kept, kept)] @ coefficients
        change = 2 * left + own.products.diagonal()[kept, None] * coefficients
        harm = -(coefficients.conj() * change).real.sum(axis=1)
        is_out = harm > max(_HARMFUL * noise.sum(), harm.max(initial=0) / 2)
        if not is_out.any() or len(kept) > _FEW:
            strength = (squared(coefficients) / np.outer(solution.variances, noise)).max(axis=1)
            is_weak = strength < WORTH_KEEPING
            # Each of two columns that are alike seems weak while the other stays, so those go in steps.
            is_alone = solution.variances * products.diagonal()[kept].real < 2
            bar = np.quantile(strength[is_weak], share if len(kept) > _FEW else 0.5) if is_weak.any() else 0
            is_out |= is_weak & (is_alone | (strength <= bar))
        if is_out.sum() <= len(kept) // _FEW:
            break
        kept = kept[~is_out]
        solution = solve_normal(products[np.ix_(kept, kept)], moments[kept])
        kept = kept[solution.kept]
        if len(kept) <= _FEW:
            noise = _noise(
                left_out(kept, solution), values[:_TESTED] - columns(tested, kept) @ solution.coefficients
            )
    return kept, solution, left_out(kept, solution)


def _noise(left_out: Array, residual: Array) -> Array:
    """For each column. A residual is too small by the factor by which a leave-one-out one is too large."""
    return np.asarray(np.abs(left_out * residual).mean(axis=0) + 1e-100)


def _anchored(samples: GridSamples, last_sweep: int, indices: Array, of_mixtures: bool) -> Moments:
    """Over the runs around anchors. A block's Gram matrix is (Bᴴ·B) ∘ (Cᴴ·C)."""
    layout, products, moments = samples.layout, np.zeros((1, 1)), np.zeros((1, 1))
    for (sweep, start, stop), blocks in layout.anchored.items():
        if sweep <= last_sweep:
            parts, which, outer = samples.factors(blocks[0], indices)
            values = [_in_units(samples, samples.values(b), of_mixtures) for b in blocks]
            table = np.concatenate([one.reshape(len(outer), -1, one.shape[1]) for one in values], axis=1)
            points, anchors = usable_part(table.transpose(1, 0, 2))
            points = points[: _MOST_TABULATED // len(parts)]
            nodes = np.concatenate([layout.nodes_of(b) for b in blocks])[points]
            inner = samples.bases.part(start, stop).matrix(nodes, parts)
            products = products + gram(inner)[which][:, which] * gram(outer[anchors])
            by_anchor = np.tensordot(inner.conj(), table[anchors][:, points], (0, 1))[which]
            moments = moments + np.einsum("tac,at->tc", by_anchor, outer[anchors].conj())
    return Moments(products, moments)


def _stable_columns(samples: GridSamples, indices: Array, matrix: Array, values: Array) -> Array:
    """The columns to keep. A high degree of an unbounded input has most of its norm beyond all points.

    Its coefficient can be large for a small gain in the residual, which spoils the variance. So a term that
    is small at the points stays only if it explains several times the residual.
    """
    unbounded = ~samples.bases.is_bounded
    at_risk, kept = np.count_nonzero(indices[:, unbounded], axis=1) > 0, np.arange(len(indices))
    products = gram(matrix) if at_risk.any() else None
    while products is not None:
        solution, residual = solve(matrix[:, kept], values, products[np.ix_(kept, kept)])
        kept = kept[solution.kept]
        seen = 1 / (len(values) * solution.variances)  # the share of its norm that only this term has here
        unstable = np.flatnonzero(
            at_risk[kept] & (seen < _SEEN) & (solution.gains < _DECISIVE * row_squares(residual).sum())
        )
        if not len(unstable):
            break
        highest = np.argsort(-indices[kept[unstable]][:, unbounded].sum(axis=1), kind="stable")
        kept = np.delete(kept, unstable[highest[: 1 + len(unstable) // 10]])
    return np.sort(kept)

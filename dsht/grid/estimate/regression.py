"""Coefficients of a function that is noisy or not sparse, from the estimation points and the other runs.

Runs around an anchor average out noise, and show terms that are tiny at random points. But terms that were
left out do not average out there. So those runs get the largest weight that predicts the estimation points
about as well as any.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import adjoint_times, row_squares, squared
from dsht.grid.identify.sweep import root_mean_square
from dsht.grid.identify.weighting import run_errors, spans_decades
from dsht.grid.layout.blocks import Role
from dsht.grid.layout.drawing import preconditioner
from dsht.grid.least_squares import Solution, columns, gram, solve, solve_normal, strongest
from dsht.grid.samples import Samples, Terms, usable_part

# These three are hand-set; docs/method.md says how much they matter.
WORTH_KEEPING = 12  # a coefficient's square over its variance, for a term that the search chose
_REFUTED = 5  # times the noise variance: the harm at the estimation points that removes a term
_SEEN = 0.25  # the share of a term's norm at the points, below which its coefficient is unstable
_DECISIVE = 3  # times the residual's energy
_ANCHORED_WEIGHTS = (1.0, 1e-2, 1e-5, 0.0)
_SLACK = 1.1
_FLATTERY = 50  # noise variances: what the few needless terms gain on the points that chose them
_FEW = 200  # terms, up to which they are pruned with care, since another solution costs little
_TESTED = 600  # estimation points, on which those weights are compared
_MOST_VALUES = 15 * 10**7  # of the matrix at the estimation points


class Fit(NamedTuple):
    terms: Terms
    misfit: float  # the residual's share of the values, at points that the fit has not seen
    residual: float  # its root mean square


class Moments(NamedTuple):
    """Aᴴ·A and Aᴴ·y, over some runs."""

    products: Array
    moments: Array


class _Anchored(NamedTuple):
    """A block, without its failed runs."""

    inner: Array  # (points, parts)
    which: Array  # each term's part
    outer: Array  # (anchors, terms)
    values: Array  # (anchors, points, columns)


def regress(samples: Samples, last_sweep: int, candidates: Array, limit: int, *, of_mixtures: bool) -> Fit:
    """Up to `limit` significant terms, from the runs up to a sweep, in the search's units."""
    points, values = samples.random_runs(samples.layout.with_role(Role.ESTIMATION, last_sweep))
    if candidates.any(axis=1).all():
        candidates = np.concatenate([np.zeros((1, len(samples.bases)), int), candidates])
    most = _MOST_VALUES // len(candidates)
    matrix, values = (
        samples.bases.matrix(points[:most], candidates),
        _in_units(samples, values[:most], of_mixtures),
    )
    if samples.grid.pairing == "energy":
        weights = preconditioner(samples.bases, points[:most])[:, None]
        matrix, values = matrix * weights, values * weights
    else:
        stable = _stable_columns(samples, candidates, matrix, values)
        candidates, matrix = candidates[stable], columns(matrix, stable)
    varies = np.asarray(candidates.any(axis=1))
    blocks = _anchored_blocks(samples, last_sweep, candidates, of_mixtures)
    sizes = (row_squares(matrix) - (not varies.all())) / max(varies.sum(), 1)
    if varies.any() and spans_decades(sizes):
        kept, solution, misses, weights = _weighted_fit(matrix, values, blocks, varies, limit)
    else:
        kept, solution, misses = _significant(
            matrix,
            values,
            _moments(blocks),
            limit,
            _ANCHORED_WEIGHTS if len(candidates) <= _FEW else (1.0, 0.0),
        )
        weights = np.ones((len(misses), 1))
    # With the weights' geometric mean at 1, fits that have different weights can be compared.
    misfit = root_mean_square(misses) / np.exp(np.log(weights).mean()) / (root_mean_square(values) or 1)
    return Fit(
        Terms(candidates[kept], solution.coefficients), float(misfit), root_mean_square(misses / weights)
    )


def _in_units(samples: Samples, values: Array, of_mixtures: bool) -> Array:
    return values @ samples.mixing if of_mixtures else values * samples.scale


def _weighted_fit(
    matrix: Array, values: Array, blocks: Iterable[_Anchored], varies: Array, limit: int
) -> tuple[Array, Solution, Array, Array]:
    """`_significant` with a weight for each run, and those of its misses. The residual sets them."""
    own, rows, sides = len(matrix), [matrix], [values]
    for inner, which, outer, part in blocks:
        if sum(map(np.size, rows)) < _MOST_VALUES // 3:
            rows += [inner[:, which] * factors for factors in outer]
            sides += list(part)
    matrix, values = np.concatenate(rows), np.concatenate(sides)
    sizes = row_squares(matrix[:, varies])

    def settled(errors: Array) -> Array:
        for _ in range(2):
            errors = run_errors(
                sizes, solve(matrix / errors[:, None], values / errors[:, None])[1] * errors[:, None]
            )
        return errors

    # From two starts, as if all were missing terms or all were noise; the likelier end wins.
    ends = settled(run_errors(sizes, values)), settled(np.ones(len(sizes)))
    weights = 1 / min(ends, key=lambda errors: np.log(errors).mean())[:, None]
    table, side = matrix * weights, values * weights
    anchored = Moments(gram(table[own:]), adjoint_times(table[own:], side[own:]))
    kept, solution, misses = _significant(table[:own], side[:own], anchored, limit, (1.0,))
    return kept, solution, misses, weights[: len(misses)]


def _significant(
    matrix: Array, values: Array, anchored: Moments, limit: int, shares: tuple[float, ...]
) -> tuple[Array, Solution, Array]:
    """The columns that stay, their solution, and its leave-one-out residual at the first points."""
    own, tested = Moments(gram(matrix), adjoint_times(matrix, values)), matrix[:_TESTED]

    def misses_of(kept: Array, solution: Solution) -> Array:
        part = columns(tested, kept)
        leverage = row_squares(part @ solution.inverse.conj().T)
        return (values[:_TESTED] - part @ solution.coefficients) / np.maximum(1 - leverage, 1e-3)[:, None]

    def pooled(weight: float) -> Moments:
        return Moments(*(ours + weight * theirs for ours, theirs in zip(own, anchored, strict=True)))

    losses = {}
    for weight in shares:
        solution = solve_normal(*pooled(weight))
        losses[weight] = float(row_squares(misses_of(solution.kept, solution)).sum())
    products, moments = pooled(
        max(one for one in losses if losses[one] <= (_SLACK + _FLATTERY / len(matrix)) * min(losses.values()))
    )
    kept, solution = strongest(products, moments, limit)
    noise = _noise(
        misses_of(kept, solution), values[:_TESTED] - columns(tested, kept) @ solution.coefficients
    )
    for share in itertools.chain([0.5, 0.75], itertools.repeat(1.0)):
        coefficients = solution.coefficients
        # A term with one wrong entry can fit the runs around an anchor, but it spoils the random points.
        left = own.moments[kept] - own.products[np.ix_(kept, kept)] @ coefficients
        change = 2 * left + own.products.diagonal()[kept, None] * coefficients
        harm = -(coefficients.conj() * change).real.sum(axis=1)
        is_out = harm > max(_REFUTED * noise.sum(), harm.max(initial=0) / 2)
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
                misses_of(kept, solution), values[:_TESTED] - columns(tested, kept) @ solution.coefficients
            )
    return kept, solution, misses_of(kept, solution)


def _noise(misses: Array, residual: Array) -> Array:
    """For each column. A residual is too small by the factor by which a leave-one-out miss is too large."""
    return np.asarray(np.abs(misses * residual).mean(axis=0) + 1e-100)


def _anchored_blocks(
    samples: Samples, last_sweep: int, indices: Array, of_mixtures: bool
) -> Iterator[_Anchored]:
    layout = samples.layout
    for (sweep, start, stop), blocks in layout.anchored.items():
        if sweep <= last_sweep:
            parts, which, outer = samples.factors(blocks[0], indices)
            values = [_in_units(samples, samples.values(b), of_mixtures) for b in blocks]
            table = np.concatenate([one.reshape(len(outer), -1, one.shape[1]) for one in values], axis=1)
            points, anchors = usable_part(table.transpose(1, 0, 2))
            points = points[: _MOST_VALUES // len(parts)]
            nodes = np.concatenate([layout.nodes_of(b) for b in blocks])[points]
            inner = samples.bases.part(start, stop).matrix(nodes, parts)
            yield _Anchored(inner, which, outer[anchors], table[anchors][:, points])


def _moments(blocks: Iterable[_Anchored]) -> Moments:
    """A block's Gram matrix is (Bᴴ·B) ∘ (Cᴴ·C)."""
    products: Any = 0
    moments: Any = 0
    for inner, which, outer, values in blocks:
        products += gram(inner)[which][:, which] * gram(outer)
        by_anchor = np.tensordot(inner.conj(), values, (0, 1))[which]
        moments = moments + np.einsum("tac,at->tc", by_anchor, outer.conj())
    return Moments(products, moments)


def _stable_columns(samples: Samples, indices: Array, matrix: Array, values: Array) -> Array:
    """The columns to keep. A high degree of an unbounded input has most of its norm beyond all points.

    Its coefficient can be large for a small gain in the residual, which spoils the variance. So a term that
    is small at the points stays only if it explains several times the residual.
    """
    unbounded = [not np.isfinite(basis.support).all() for basis in samples.bases]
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

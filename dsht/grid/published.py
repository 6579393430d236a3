"""The algorithm as published: Algorithms 2 and 3, and the estimate of Algorithm 1. `cosamp.py` has its loop.

It departs from the paper in four ways. The default sizes are far below the theorem's. The threshold τ = 0
becomes a floor at rounding level. The loop also ends when three iterations gain nothing, and keeps its best
one. The coefficients on the final support are solved for once more, from all runs.
"""

import math

import numpy as np

from dsht.basis import Array, Chebyshev, Legendre, Product
from dsht.basis.linalg import batches, rms_norm, row_squares
from dsht.design import Key, Step, Steps
from dsht.grid.estimate.coefficients import Estimate, exact_coefficients, union
from dsht.grid.fixed import FixedGrid
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.identify.sparse_transform import sparse_entries
from dsht.grid.identify.sweep import Sweep
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import anchor_count, completed, entry_block, terms_in
from dsht.grid.layout.drawing import with_nodes
from dsht.grid.least_squares import solve
from dsht.grid.samples import GridSamples
from dsht.surrogate import Terms

PROXIES = 7  # L
# Set by hand. Half of each was still exact on planted functions without noise, but stores depend on them.
ANCHORS_PER_FACTOR = 0.7  # for each input of a term that is not a Fourier one
MOST_FACTORS = 14  # a cap on the cost, which grows exponentially up to here
_TASK_PRODUCTS = 10**9  # multiplications, from which a step's anchors are shared among tasks


class Published(FixedGrid):
    most_iterations, rounding, patience = 40, 30, 3

    def blocks(self, *, as_first_released: bool = False) -> list[Block]:
        """Each block has anchors of its own."""
        grid, bases = self.grid, self.bases
        s, more, inputs = terms_in(grid, bases), grid.oversampling, len(bases)
        # The paper's K grows with each real factor of a term. Its square root is the growth that trials need.
        factors = min(int((~bases.is_fourier).sum()), grid.order or inputs, MOST_FACTORS)
        spread = 1.5 ** (factors / 2)
        entry_anchors = grid.entry_anchors or round(more * (1 + 2 * spread))
        points = grid.pair_points or round((30 + s * (8 + 2 * math.log(s))) * spread * math.sqrt(more))
        anchors = grid.pair_anchors or round(
            (2 + ANCHORS_PER_FACTOR * factors) * spread**0.5 * math.sqrt(more)
        )
        blocks = [
            Block(Role.ESTIMATION, 0, inputs, grid.estimation_points or round((20 + 12 * s) * spread * more))
        ]
        blocks += [entry_block(bases, j, s, entry_anchors) for j in range(inputs)]
        # The last prefix is the whole point and has no anchors, so its runs are spent on points.
        blocks += [Block(Role.PAIRING, 0, j + 1, points, anchors) for j in range(1, inputs - 1)]
        if inputs > 1:
            blocks.append(Block(Role.PAIRING, 0, inputs, grid.pair_points or points * anchors))
        first = 0
        for b, block in enumerate(blocks):
            blocks[b], first = block._replace(first_anchor=first), first + block.anchors
        return completed(grid, bases, blocks, as_first_released)

    def first_batch(self, *, as_first_released: bool = False) -> Layout:
        """The paper samples Legendre inputs at Chebyshev points."""
        measure = Product(
            [Chebyshev(b.size, b.low, b.high) if isinstance(b, Legendre) else b for b in self.bases]
        )
        rng, blocks = np.random.default_rng(self.grid.seed), self.blocks(as_first_released=as_first_released)
        return with_nodes(
            self.grid, self.bases, blocks, measure.draw(rng, anchor_count(blocks)), rng, measure
        )

    def weights(self, points: Array) -> Array:
        return preconditioner(self.bases, points)[:, None]

    def steps(self) -> Steps:
        """Entries for each input, then prefixes from left to right, and the estimate."""
        blocks, known, sparsity = self.blocks(), ("known",), terms_in(self.grid, self.bases)
        steps: Steps = {
            ("entries", block.start): Step(entries, (b,), (known,))
            for b, block in enumerate(blocks)
            if block.role == Role.ENTRY
        }
        steps["prefixes", 0] = Step(first_prefixes, after=tuple(steps))
        for b, block in enumerate(blocks):
            if block.role == Role.PAIRING:
                j = block.stop - 1
                candidates: tuple[Key, Key] = ("prefixes", j - 1), ("entries", j)
                tasks = min(block.anchors, 1 + block.runs * 4 * sparsity**2 // _TASK_PRODUCTS)
                shares: Steps = {
                    ("energies", j, k): Step(energies, (b, slice(k, None, tasks)), (known, *candidates))
                    for k in range(tasks)
                }
                steps |= shares
                steps["prefixes", j] = Step(prefixes, after=(*candidates, *shares))
        last = Step(estimate, after=(known, ("prefixes", len(self.bases) - 1)))
        return {known: Step(_known, after=(("sweep",),)), **steps, ("estimate",): last}


def _known(samples: GridSamples, sweep: Sweep) -> Terms:
    """The approximation a of the iteration before."""
    return sweep.known


def gaussian_weights(samples: GridSamples, anchors: int) -> Array:
    """G, shape `(L, m)`."""
    rng = np.random.default_rng([samples.grid.seed, 1])
    return rng.standard_normal((samples.grid.proxies or PROXIES, anchors))


def entries(samples: GridSamples, b: int, known: Terms) -> tuple[Array, bool]:
    """Algorithm 2 for one input: N_j, and whether the halting rule holds there."""
    block, whole = samples.layout.blocks[b], samples.block(b)
    indices, medians = entry_medians(samples, b, samples.residual(b, known, whole))
    norm = np.linalg.norm(entry_medians(samples, b, whole)[1] if len(known.indices) else medians)
    largest = np.argsort(-medians, kind="stable")[: 2 * samples.sparsity]
    eta = max(samples.grid.tolerance or 0, 30 * samples.floor) * norm
    halts = (medians**2).sum() <= eta**2 / 9 and block.runs > 2 * np.isnan(whole[:, :, 0]).sum()
    return indices[largest[medians[largest] > samples.floor * norm]], bool(halts)


def entry_medians(samples: GridSamples, b: int, residual: Array) -> tuple[Array, Array]:
    """Entries ñ, and for each the median over k of |⟨h_{j;k}, T_{j;ñ}⟩|."""
    block, x = samples.layout.blocks[b], samples.layout.nodes_of(b)[:, 0]
    basis, anchors = samples.bases[block.start], np.flatnonzero(~np.isnan(residual).any(axis=(0, 2)))
    if not len(anchors):
        residual, anchors = np.nan_to_num(residual), np.arange(block.anchors)
    weights = gaussian_weights(samples, block.anchors) * _outer_weights(samples, b)
    proxies = np.einsum("xac,ka->xkc", residual[:, anchors], weights[:, anchors]) / np.sqrt(len(anchors))
    flat = proxies.reshape(len(x), -1)
    if block.prime:
        limit = 2 * samples.sparsity
        indices, products = sparse_entries(basis, block.prime, x, flat, limit, samples.floor)
    else:
        indices, products = basis.indices, basis.transform(x, flat)
    sizes = np.linalg.norm(products.reshape(len(indices), *proxies.shape[1:]), axis=2)
    return indices, np.median(sizes, axis=1)


def first_prefixes(samples: GridSamples, *found: tuple[Array, bool]) -> Array:
    """P_0; empty if the halting rule holds for every input."""
    first = found[0][0][:, None]
    return first[:0] if all(halts for _, halts in found) else first


def energies(
    samples: GridSamples, b: int, share: slice, known: Terms, earlier: Array, found: tuple[Array, bool]
) -> Array:
    """What some anchors add to E_{j;(ñ…)} of Algorithm 3, shape `(P_{j-1}, N_j)`."""
    block, w = samples.layout.blocks[b], samples.layout.nodes_of(b)
    total, j = np.zeros((len(earlier), len(found[0]))), block.stop - 1
    if not total.size:
        return total
    residual = samples.residual(b, known)[:, share]
    counts = np.maximum((~np.isnan(residual)).sum(axis=0), 1)
    h = np.nan_to_num(residual) / counts * _outer_weights(samples, b)[share, None]
    # The weight belongs to the sample and to the function, so it enters twice.
    h = h.reshape(len(w), -1) * preconditioner(samples.bases.part(0, j + 1), w)[:, None] ** 2
    left = samples.bases.part(0, j).matrix(w[:, :j], earlier).conj().T
    right = samples.bases[j].evaluate(w[:, j], found[0]).conj()
    for columns in batches(h.shape[1], right.size):
        means = left @ (right[:, :, None] * h[:, None, columns]).reshape(len(w), -1)
        total += row_squares(means.reshape(total.size, -1)).reshape(total.shape)
    return total / block.anchors


def prefixes(samples: GridSamples, earlier: Array, found: tuple[Array, bool], *shares: Array) -> Array:
    """P_j: the 2s prefixes with the most energy."""
    estimates = np.sum(shares, axis=0)
    if samples.grid.order is not None:
        estimates[np.add.outer(np.count_nonzero(earlier, axis=1), found[0] != 0) > samples.grid.order] = -1
    largest = np.argsort(-estimates, axis=None, kind="stable")[: 2 * samples.sparsity]
    p, q = np.divmod(largest[estimates.ravel()[largest] >= 0], max(len(found[0]), 1))
    return np.column_stack([earlier[p], found[0][q]])


def estimate(samples: GridSamples, known: Terms, support: Array) -> Estimate:
    """Merge, solve on the estimation points, and prune to the s largest terms: the paper's (b_T)_s."""
    merged, (points, values) = union(known.indices, support), samples.random_runs([0])
    weights = preconditioner(samples.bases, points)[:, None]
    matrix, mixtures = samples.bases.matrix(points, merged) * weights, values @ samples.mixing * weights
    solution, _ = solve(matrix, mixtures)
    largest = np.argsort(-row_squares(solution.coefficients), kind="stable")[: samples.sparsity]
    kept, coefficients = solution.kept[largest], solution.coefficients[largest]
    misfit = rms_norm(mixtures - matrix[:, kept] @ coefficients) / (rms_norm(mixtures) or 1)
    exact = exact_coefficients(samples, matrix[:, kept], values * weights) if misfit < NEARLY_EXACT else None
    return Estimate(Terms(merged[kept], coefficients), misfit, exact=exact, candidates=merged)


def preconditioner(bases: Product, points: Array) -> Array:
    """Weights that make Legendre polynomials bounded, and orthonormal at Chebyshev points."""
    weights = np.ones(len(points))
    for j, basis in enumerate(bases):
        if isinstance(basis, Legendre):
            weights *= np.sqrt(np.pi / 2) * np.maximum(1 - basis.centred(points[:, j]) ** 2, 0) ** 0.25
    return weights


def _outer_weights(samples: GridSamples, b: int) -> Array:
    """The preconditioning weight of each anchor."""
    block, z = samples.layout.blocks[b], samples.layout.anchors_of(b)
    before = preconditioner(samples.bases.part(0, block.start), z)
    return before * preconditioner(samples.bases.part(block.stop, len(samples.bases)), z[:, block.stop :])

"""Support identification as published: Algorithms 2 and 3."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.basis.product import batches
from dsht.design.steps import Key, Step, Steps
from dsht.grid.identify import sparse_transform
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.drawing import preconditioner
from dsht.grid.samples import Samples, Terms

PROXIES = 7
_TASK_PRODUCTS = 10**9  # multiplications, from which a step's anchors are shared among tasks


def identify(blocks: list[Block], known: Key, sparsity: int) -> Steps:
    """Steps that end in ("support",): the index vectors with the most energy in the residual."""
    entry_keys: list[Key] = [("entries", block.start) for block in blocks if block.role == Role.ENTRY]
    steps: Steps = {
        ("entries", block.start): Step(entries, (b,), (known,))
        for b, block in enumerate(blocks)
        if block.role == Role.ENTRY
    }
    steps["prefixes", 0] = Step(first_prefixes, after=tuple(entry_keys))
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
    steps["support",] = Step(support, after=(("prefixes", len(entry_keys) - 1),))
    return steps


def gaussian_weights(samples: Samples, anchors: int) -> Array:
    """G, shape `(L, m)`."""
    rng = np.random.default_rng([samples.grid.seed, 1])
    return rng.standard_normal((samples.grid.proxies or PROXIES, anchors))


def entries(samples: Samples, b: int, known: Terms) -> tuple[Array, bool]:
    """Algorithm 2 for one input: N_j, and whether the halting rule holds there."""
    block, whole = samples.layout.blocks[b], samples.block(b)
    indices, medians = entry_medians(samples, b, samples.residual(b, known, whole))
    norm = np.linalg.norm(entry_medians(samples, b, whole)[1] if len(known.indices) else medians)
    largest = np.argsort(-medians, kind="stable")[: 2 * samples.sparsity]
    eta = max(samples.grid.tolerance or 0, 30 * samples.floor) * norm
    halts = (medians**2).sum() <= eta**2 / 9 and block.runs > 2 * np.isnan(whole[:, :, 0]).sum()
    return indices[largest[medians[largest] > samples.floor * norm]], bool(halts)


def entry_medians(samples: Samples, b: int, residual: Array) -> tuple[Array, Array]:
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
        indices, products = sparse_transform.transform(basis, block.prime, x, flat, limit, samples.floor)
    else:
        indices, products = basis.indices, basis.transform(x, flat)
    sizes = np.linalg.norm(products.reshape(len(indices), *proxies.shape[1:]), axis=2)
    return indices, np.median(sizes, axis=1)


def first_prefixes(samples: Samples, *found: tuple[Array, bool]) -> Array:
    """P_0; empty if the halting rule holds for every input."""
    return found[0][0][: 0 if all(halts for _, halts in found) else None, None]


def energies(
    samples: Samples, b: int, share: slice, known: Terms, earlier: Array, found: tuple[Array, bool]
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


def prefixes(samples: Samples, earlier: Array, found: tuple[Array, bool], *shares: Array) -> Array:
    """P_j: the 2s prefixes with the most energy."""
    estimates = np.sum(shares, axis=0)
    if samples.grid.order is not None:
        estimates[np.add.outer(np.count_nonzero(earlier, axis=1), found[0] != 0) > samples.grid.order] = -1
    largest = np.argsort(-estimates, axis=None, kind="stable")[: 2 * samples.sparsity]
    p, q = np.divmod(largest[estimates.ravel()[largest] >= 0], max(len(found[0]), 1))
    return np.column_stack([earlier[p], found[0][q]])


def support(samples: Samples, last: Array) -> Array:
    return last


def _outer_weights(samples: Samples, b: int) -> Array:
    """The preconditioning weight of each anchor."""
    block, z = samples.layout.blocks[b], samples.layout.anchors_of(b)
    before = preconditioner(samples.bases.part(0, block.start), z)
    return before * preconditioner(samples.bases.part(block.stop, len(samples.bases)), z[:, block.stop :])

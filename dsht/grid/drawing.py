"""Drawing the grid's points."""

import numpy as np

from dsht.basis import Array, Basis, Chebyshev, Legendre, Product, Trigonometric
from dsht.grid import sparse_transform
from dsht.grid.design import Grid, blocks_of
from dsht.grid.layout import Block, Layout, Role

_TRIALS = 48  # candidates for each coordinate of an anchor


def draw(grid: Grid, bases: Product) -> Layout:
    rng, blocks = np.random.default_rng(grid.seed), blocks_of(grid, bases)
    count = max(block.first_anchor + block.anchors for block in blocks)
    if grid.pairing == "pursuit":
        measure, anchors = bases, _level_anchors(bases, rng, count)
    else:
        measure = Product([_stand_in(basis) for basis in bases])
        anchors = measure.draw(rng, count)
    usual: dict[int, Array] = {}  # a thousand inputs often share one system

    def nodes(block: Block) -> Array:
        basis = bases[block.start]
        if block.role != Role.ENTRY:
            source = bases if block.role == Role.VALIDATION else measure
            return source.part(block.start, block.stop).draw(rng, block.points).ravel()
        if id(basis) not in usual:
            is_sparse = block.prime and isinstance(basis, Trigonometric)
            usual[id(basis)] = sparse_transform.nodes(basis, block.prime) if is_sparse else basis.nodes()  # type: ignore[arg-type]
        return usual[id(basis)]

    return Layout(tuple(blocks), np.concatenate([nodes(block) for block in blocks]), anchors)


def _level_anchors(bases: Product, rng: np.random.Generator, count: int) -> Array:
    """Anchors at which every function of an input is near 1 in size.

    A term is seen through the product of its other factors at the anchor. At a random one, that product
    spans many decades from term to term, and small terms drown.
    """
    trials = bases.draw(rng, count * _TRIALS)
    anchors = trials[:count].copy()
    for j in np.flatnonzero(~bases.is_fourier).tolist():
        basis = bases[j]
        indices = basis.first + np.unique(np.linspace(0, basis.size - 1, 128).astype(int))
        logs = np.log(np.abs(basis.evaluate(trials[:, j], indices)) + 1e-30)
        best = (logs**2).mean(axis=1).reshape(count, _TRIALS).argmin(axis=1)
        anchors[:, j] = trials[:, j].reshape(count, _TRIALS)[np.arange(count), best]
    return anchors


def _stand_in(basis: Basis) -> Basis:
    """The paper samples Legendre inputs at Chebyshev points."""
    return Chebyshev(basis.size, basis.low, basis.high) if isinstance(basis, Legendre) else basis


def preconditioner(bases: Product, points: Array) -> Array:
    """Weights that make Legendre polynomials bounded, and orthonormal at Chebyshev points."""
    weights = np.ones(len(points))
    for j, basis in enumerate(bases):
        if isinstance(basis, Legendre):
            weights *= np.sqrt(np.pi / 2) * np.maximum(1 - basis.centred(points[:, j]) ** 2, 0) ** 0.25
    return weights

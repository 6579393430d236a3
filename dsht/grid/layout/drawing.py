"""Drawing the grid's points."""

import math

import numpy as np

from dsht.basis import Array, Basis, Chebyshev, Choice, Legendre, Polynomials, Product, Trigonometric
from dsht.grid.identify import lattice, sparse_transform
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import blocks_of
from dsht.grid.settings import Settings


def draw(grid: Settings, bases: Product, *, as_first_released: bool = False) -> Layout:
    """The whole of a grid whose sparsity is told."""
    rng, blocks = (
        np.random.default_rng(grid.seed),
        blocks_of(grid, bases, as_first_released=as_first_released),
    )
    count = max(block.first_anchor + block.anchors for block in blocks)
    if grid.pairing == "energy":
        anchors = Product([_stand_in(basis) for basis in bases]).draw(rng, count)
    else:
        anchors = level_anchors(bases, rng, count)
        if not as_first_released:
            anchors = at_ends(bases, anchors, np.random.default_rng([grid.seed, 2]))
    return with_nodes(grid, bases, blocks, anchors, rng)


def with_nodes(
    grid: Settings, bases: Product, blocks: list[Block], anchors: Array, rng: np.random.Generator
) -> Layout:
    measure = bases if grid.pairing == "pursuit" else Product([_stand_in(basis) for basis in bases])
    spreads = grid.pairing == "pursuit" and any(basis.is_discrete for basis in bases)
    usual: dict[int, Array] = {}  # a thousand inputs often share one system

    def nodes(block: Block) -> Array:
        basis = bases[block.start]
        if block.role != Role.ENTRY:
            source = (bases if block.role == Role.VALIDATION else measure).part(block.start, block.stop)
            if block.prime:
                return lattice.nodes(source, anchors[0, block.start : block.stop], block.prime, rng).ravel()
            points = source.draw(rng, block.points)
            if block.role == Role.PAIRING and spreads:
                _spread_discrete(source, rng, points)
            if block.role == Role.ESTIMATION:
                _meet_rare_values(source, rng, points)
            return points.ravel()
        if block.prime and isinstance(basis, Trigonometric):
            return sparse_transform.nodes(basis, block.prime, are_distinct=grid.runs is not None)
        if id(basis) not in usual:
            usual[id(basis)] = basis.nodes()
        return usual[id(basis)]

    return Layout(tuple(blocks), np.concatenate([nodes(block) for block in blocks]), anchors)


def _spread_discrete(bases: Product, rng: np.random.Generator, points: Array) -> None:
    """Draw discrete values with equal weights, and repeat no combination before all have been drawn."""
    columns = [j for j, basis in enumerate(bases) if basis.is_discrete]
    sizes = [bases[j].size for j in columns]
    if columns and math.prod(sizes) < 10**6:
        picks = np.unravel_index(np.resize(rng.permutation(math.prod(sizes)), len(points)), sizes)
    else:
        picks = tuple(rng.integers(size, size=len(points)) for size in sizes)
    for j, pick in zip(columns, picks, strict=True):
        points[:, j] = bases[j].nodes()[pick]


def _meet_rare_values(bases: Product, rng: np.random.Generator, points: Array) -> None:
    """Give up to half of the points the nodes that they lack, outermost first.

    A rare label or an outlying measurement may hold most of the variance, and random points would miss it.
    """
    for j, basis in enumerate(bases):
        if isinstance(basis, Choice) or (isinstance(basis, Polynomials) and basis.marginal.is_empirical):
            x = points[:, j]
            unmet = np.setdiff1d(basis.nodes(), x)
            spare = np.setdiff1d(np.arange(len(x)), np.unique(x, return_index=True)[1])
            spare = spare if isinstance(basis, Choice) else np.arange(len(x))  # no label loses its only point
            unmet = unmet[np.argsort(-np.abs(unmet - np.median(x)), kind="stable")][
                : min(len(x) // 2, len(spare))
            ]
            x[rng.permutation(spare)[: len(unmet)]] = unmet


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

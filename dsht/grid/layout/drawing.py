"""Drawing the grid's points."""

import math

import numpy as np

from dsht.basis import Array, Choice, Polynomials, Product, Trigonometric
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.lines import line_nodes
from dsht.grid.settings import Settings


def with_nodes(
    grid: Settings,
    bases: Product,
    blocks: list[Block],
    anchors: Array,
    rng: np.random.Generator,
    measure: Product | None = None,
) -> Layout:
    """Random points follow the `measure`. Without one they follow the inputs, with discrete values spread."""
    spreads, measure = measure is None and any(basis.is_discrete for basis in bases), measure or bases
    usual: dict[int, Array] = {}  # a thousand inputs often share one system

    def nodes(block: Block) -> Array:
        basis = bases[block.start]
        if block.role != Role.ENTRY:
            source = (bases if block.role == Role.VALIDATION else measure).part(block.start, block.stop)
            if block.prime:
                return _lattice(source, anchors[0, block.start : block.stop], block.prime, rng).ravel()
            points = source.draw(rng, block.points)
            if block.role == Role.PAIRING and spreads:
                _spread_discrete(source, rng, points)
            if block.role == Role.ESTIMATION:
                _meet_rare_values(source, rng, points)
            return points.ravel()
        if block.prime and isinstance(basis, Trigonometric):
            return line_nodes(basis, block.prime, are_distinct=grid.runs is not None)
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


def _lattice(bases: Product, anchor: Array, size: int, rng: np.random.Generator) -> Array:
    """A lattice of prime size, without the anchor. If it is large enough, each term has its own bucket."""
    sizes = [basis.size for basis in bases]
    if size >= math.prod(sizes):
        generator = np.cumprod([1, *sizes[:-1]])
    else:
        generator = rng.integers(1, size, len(sizes))
    turns = np.multiply.outer(np.arange(1, size), generator) % size / size
    return bases.marginal_quantile((in_periods(bases, anchor) + turns) % 1)


def in_periods(bases: Product, point: Array) -> Array:
    low, high = np.transpose([basis.support for basis in bases])
    return np.asarray((point - low) / (high - low))

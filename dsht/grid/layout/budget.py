"""How many runs each block gets, if the sparsity is told.

A damaged store is mended by drawing its points again, so the sizes of
every release stay available.
"""

import math
from collections.abc import Iterator

from dsht.basis import Product
from dsht.grid.identify import sparse_transform
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.settings import Settings

# Hand-set. `workflows/benchmarks/tuning.py` halves and doubles each, and docs/method.md has the outcome.
# Pursuit pairing takes max(least, factor·log s) points a term, as in compressed sensing's s·log s.
FOURIER_LEAST, FOURIER_LOG_FACTOR = 6, 1.15
POLYNOMIAL_LEAST, POLYNOMIAL_LOG_FACTOR = 10, 1.8
# Energy pairing takes more points and anchors for each input of a term that is not a Fourier one.
ANCHORS_PER_FACTOR = 0.7
MOST_FACTORS = 14  # a cap on the cost, which grows exponentially up to here
LATTICE_TERMS = 128  # from here, dense least squares takes most of the time
LATTICES = 8  # for each block: so many that, with noise, they serve about as well as random points
MOST_DENSE = 4000  # terms in one least squares problem, whose Gram matrix then has 256 MB


def middle(start: int, stop: int) -> int:
    """Where the tree divides a range of inputs."""
    return (start + stop) // 2


def joins(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The ranges of the tree's inner nodes, children first."""
    if stop - start > 1:
        yield from joins(start, middle(start, stop))
        yield from joins(middle(start, stop), stop)
        yield start, stop


def terms_in(grid: Settings, bases: Product) -> int:
    """The sparsity, or the size of the whole basis if that is less."""
    return min(grid.sparsity or MOST_DENSE, candidates_in(bases, 0, len(bases)))


def blocks_of(grid: Settings, bases: Product, *, as_first_released: bool = False) -> list[Block]:
    """Random points come first, so that a campaign's first runs show how the model does at large."""
    blocks = _pursuit_blocks(grid, bases) if grid.pairing == "pursuit" else _energy_blocks(grid, bases)
    if not as_first_released:
        blocks = [part for block in blocks for part in _renewed(grid, bases, block)]
    share = sum(block.runs for block in blocks) / 20
    held_out = grid.validation_points or round(
        min(max(share, 50 * grid.oversampling), 500 * grid.oversampling)
    )
    return [blocks[0], Block(Role.VALIDATION, 0, len(bases), held_out), *blocks[1:]]


def uses_lattices(grid: Settings, bases: Product) -> bool:
    return grid.pairing == "pursuit" and terms_in(grid, bases) >= LATTICE_TERMS and not grid.pair_points


def _renewed(grid: Settings, bases: Product, block: Block) -> list[Block]:
    """Many Fourier terms get their points as lattices, and a huge basis gets primes that follow the seed."""
    basis, s = bases[block.start], terms_in(grid, bases)
    if block.role == Role.ENTRY and block.prime:
        prime, points = sparse_transform.planned(basis, s, grid.seed)
        return [block._replace(prime=prime, points=points)]
    is_fourier = bases.is_fourier[block.start : block.stop].all()
    if block.role != Role.PAIRING or block.anchors > 1 or not (is_fourier and uses_lattices(grid, bases)):
        return [block]
    count = 1 if block.points >= candidates_in(bases, block.start, block.stop) else LATTICES
    sizes = sparse_transform.primes(block.points // count, count)
    return [block._replace(points=size - 1, prime=size) for size in sizes]


def _pursuit_blocks(grid: Settings, bases: Product) -> list[Block]:
    """All blocks share their anchors. The estimation points serve as the tree's root too."""
    s, more, inputs = terms_in(grid, bases), grid.oversampling, len(bases)
    # Where an input has few values, terms can cancel exactly at an anchor: x·y does not show x at y = 0.
    fewest = min((basis.size for basis in bases if basis.is_discrete and basis.size > 1), default=0)
    views = 1 if not fewest else 3 if fewest > 3 else 6
    anchors = grid.pair_anchors or views * round(math.sqrt(more))
    share = more / round(math.sqrt(more))

    def points(start: int, stop: int) -> float:
        candidates = candidates_in(bases, start, stop)
        if bases.is_fourier[start:stop].all():
            return min(4 + s * max(FOURIER_LEAST, FOURIER_LOG_FACTOR * math.log(s)), 10 + 1.5 * candidates)
        needed = 10 + s * max(POLYNOMIAL_LEAST, POLYNOMIAL_LOG_FACTOR * math.log(s))
        if stop - start < inputs and all(bases[j].is_discrete for j in range(start, stop)):
            return min(needed, candidates)
        return min(needed, 10 + 3 * candidates)

    estimation = grid.estimation_points or round(1.5 * more * max(points(0, inputs), grid.pair_points or 0))
    return [
        Block(Role.ESTIMATION, 0, inputs, estimation),
        *(_entry_block(bases, j, s, grid.entry_anchors or views * round(more)) for j in range(inputs)),
        *(
            Block(Role.PAIRING, *span, grid.pair_points or round(points(*span) * share), anchors)
            for span in joins(0, inputs)
            if span != (0, inputs)
        ),
    ]


def _energy_blocks(grid: Settings, bases: Product) -> list[Block]:
    """Each block has anchors of its own."""
    s, more, inputs = terms_in(grid, bases), grid.oversampling, len(bases)
    # The paper's K grows with each real factor of a term. Its square root is the growth that trials need.
    factors = min(int((~bases.is_fourier).sum()), grid.order or inputs, MOST_FACTORS)
    spread = 1.5 ** (factors / 2)
    entry_anchors = grid.entry_anchors or round(more * (1 + 2 * spread))
    points = grid.pair_points or round((30 + s * (8 + 2 * math.log(s))) * spread * math.sqrt(more))
    anchors = grid.pair_anchors or round((2 + ANCHORS_PER_FACTOR * factors) * spread**0.5 * math.sqrt(more))
    blocks = [
        Block(Role.ESTIMATION, 0, inputs, grid.estimation_points or round((20 + 12 * s) * spread * more))
    ]
    blocks += [_entry_block(bases, j, s, entry_anchors) for j in range(inputs)]
    # The last prefix is the whole point and has no anchors, so its runs are spent on points.
    blocks += [Block(Role.PAIRING, 0, j + 1, points, anchors) for j in range(1, inputs - 1)]
    blocks += [Block(Role.PAIRING, 0, inputs, grid.pair_points or points * anchors)] * (inputs > 1)
    first = 0
    for b, block in enumerate(blocks):
        blocks[b], first = block._replace(first_anchor=first), first + block.anchors
    return blocks


def _entry_block(bases: Product, j: int, s: int, anchors: int) -> Block:
    prime, points = sparse_transform.planned(bases[j], s)
    return Block(Role.ENTRY, j, j + 1, points, anchors if len(bases) > 1 else 1, prime=prime)


def candidates_in(bases: Product, start: int, stop: int) -> int:
    """The size of the basis over a range of inputs, or 10¹⁵ if it is more."""
    count = 1
    for j in range(start, stop):
        count *= bases[j].size
        if count > 10**15:
            return 10**15
    return count

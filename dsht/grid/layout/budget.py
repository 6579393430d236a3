"""How many runs each block of a fixed-sparsity grid gets.

A damaged store is mended by drawing its points again, so the sizes of every release stay available.
"""

import math
from collections.abc import Iterator

from dsht.basis import Product
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.lines import planned, primes
from dsht.grid.settings import Settings

# Set by hand. Half of each was still exact on planted functions without noise, but stores depend on them.
# Pursuit pairing takes max(least, factor·log s) points a term, as in compressed sensing's s·log s.
FOURIER_LEAST, FOURIER_LOG_FACTOR = 6, 1.15
POLYNOMIAL_LEAST, POLYNOMIAL_LOG_FACTOR = 10, 1.8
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


def completed(grid: Settings, bases: Product, blocks: list[Block], as_first_released: bool) -> list[Block]:
    """With the validation points, which come early so that a campaign's first runs lie all over.

    Since the first release, a huge basis has also got primes that follow the seed.
    """
    for b, block in enumerate(blocks):
        if block.role == Role.ENTRY and block.prime and not as_first_released:
            prime, points = planned(bases[block.start], terms_in(grid, bases), grid.seed)
            blocks[b] = block._replace(prime=prime, points=points)
    share = sum(block.runs for block in blocks) / 20
    held_out = round(min(max(share, 50 * grid.oversampling), 500 * grid.oversampling))
    return [blocks[0], Block(Role.VALIDATION, 0, len(bases), grid.validation_points or held_out), *blocks[1:]]


def anchor_count(blocks: list[Block]) -> int:
    return max(block.first_anchor + block.anchors for block in blocks)


def as_lattices(grid: Settings, bases: Product, block: Block) -> list[Block]:
    """Many Fourier terms get the points of a pairing block as lattices."""
    is_many = terms_in(grid, bases) >= LATTICE_TERMS and not grid.pair_points
    is_fourier = bases.is_fourier[block.start : block.stop].all()
    if block.role != Role.PAIRING or block.anchors > 1 or not (is_many and is_fourier):
        return [block]
    count = 1 if block.points >= candidates_in(bases, block.start, block.stop) else LATTICES
    return [block._replace(points=size - 1, prime=size) for size in primes(block.points // count, count)]


def pursuit_blocks(grid: Settings, bases: Product) -> list[Block]:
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
        *(entry_block(bases, j, s, grid.entry_anchors or views * round(more)) for j in range(inputs)),
        *(
            Block(Role.PAIRING, *span, grid.pair_points or round(points(*span) * share), anchors)
            for span in joins(0, inputs)
            if span != (0, inputs)
        ),
    ]


def entry_block(bases: Product, j: int, s: int, anchors: int) -> Block:
    prime, points = planned(bases[j], s)
    return Block(Role.ENTRY, j, j + 1, points, anchors if len(bases) > 1 else 1, prime=prime)


def candidates_in(bases: Product, start: int, stop: int) -> int:
    """The size of the basis over a range of inputs, or 10¹⁵ if it is more."""
    count = 1
    for j in range(start, stop):
        count *= bases[j].size
        if count > 10**15:
            return 10**15
    return count

"""The batches of an adaptive grid: their blocks, their anchors, and their share of the budget."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.grid.identify.entries import line_block, spare_points
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import joins
from dsht.grid.layout.drawing import with_nodes
from dsht.grid.samples import GridSamples
from dsht.grid.settings import Settings
from dsht.surrogate import Terms

WIDTH = 32  # runs, that a batch has at least; or a fiftieth of all so far
NODE_POINTS = 3  # that each node gets along with the lines, which settles most without another batch


def batch(
    samples: GridSamples, blocks: list[Block], anchor: Array, room: int, rng: np.random.Generator
) -> Layout:
    """These blocks, made wide enough to fill a cluster and cut to at most `room` runs."""
    blocks = _within(_widened(blocks, samples.layout.total, len(samples.bases)), room)
    return with_nodes(samples.grid, samples.bases, blocks, anchor[:1], rng)


def line_blocks(grid: Settings, bases: Product, terms: int, effort: int) -> list[Block]:
    """A sweep's first blocks. Without any `effort` against noise, one more point checks each line."""
    blocks = []
    for j, basis in enumerate(bases):
        line = line_block(basis, j, terms, grid.seed)
        spare = spare_points(basis, effort) if effort else (0 if basis.is_discrete else 1)
        blocks += [line, Block(Role.PAIRING, j, j + 1, 0 if line.prime else spare)]
    return blocks + [Block(Role.PAIRING, *span, NODE_POINTS) for span in joins(0, len(bases))][:-1]


def next_anchor(samples: GridSamples, terms: Terms, rng: np.random.Generator) -> Array:
    """Near the ends, where every term is large; and in turn the random point at which the most is missing."""
    bases, layout = samples.bases, samples.layout
    blocks = layout.with_role(Role.ESTIMATION)
    has_failures = failed_share(samples, list(range(len(layout.blocks)))) > 0
    if len(layout.sweeps) % 2 == 0 and not bases.is_fourier.all() and not has_failures:
        return at_ends(bases, level_anchors(bases, rng, 1), rng)
    points, values = samples.random_runs(blocks)
    residuals = row_squares(values @ samples.mixing - bases.combine(points, *terms))
    if has_failures:
        distances = _distances_from_failures(samples, points)
        residuals = residuals * (distances >= np.median(distances))
    is_new = ~(points[:, None] == layout.anchors).all(axis=2).any(axis=1)
    return points[[np.argmax(np.where(is_new, residuals, -1))]] if is_new.any() else bases.draw(rng, 1)


def first_anchor(samples: GridSamples) -> Array:
    """The one that was tried, if it worked. Fourier modes suit any anchor, so they get the largest run."""
    layout = samples.layout
    points, values = samples.random_runs(layout.with_role(Role.ESTIMATION))
    if np.isnan(samples.values(layout.with_role(Role.PAIRING)[0])).any():
        return points[[np.argmax(_distances_from_failures(samples, points))]]
    return (
        points[[np.argmax(row_squares(values @ samples.mixing))]]
        if samples.bases.is_fourier.all()
        else layout.anchors[:1]
    )


def _distances_from_failures(samples: GridSamples, points: Array) -> Array:
    """To the nearest of the first failed runs, in probabilities."""
    from scipy.spatial.distance import cdist

    layout, failed = samples.layout, list[Array]()
    for b in range(len(layout.blocks)):
        if sum(len(runs) for runs in failed) < 500:
            failed.append(np.array(layout.runs_of(b))[np.isnan(samples.values(b)[:, 0])][:50])
    both = points, layout.points(np.concatenate(failed))
    scores = [np.column_stack([basis.cdf(x[:, j]) for j, basis in enumerate(samples.bases)]) for x in both]
    return np.asarray(cdist(*scores).min(axis=1))


def failed_share(samples: GridSamples, blocks: list[int]) -> float:
    return float(np.concatenate([np.isnan(samples.values(b)[:, 0]) for b in blocks]).mean())


def _widened(blocks: list[Block], total: int, inputs: int) -> list[Block]:
    """A narrow batch is filled with points for its own ranges and those above them, which ask next."""
    extra = Counter[tuple[int, int]]()
    if (lacking := max(WIDTH, total // 50) - total_runs(blocks)) > 0:
        spans = [
            (start, stop)
            for start, stop in list(joins(0, inputs)) or [(0, 1)]
            if any(start <= block.start and block.stop <= stop for block in blocks)
        ]
        extra.update(spans[k % len(spans)] for k in range(lacking))
    blocks = blocks + [Block(Role.PAIRING, *span, count) for span, count in extra.items()]
    # The root's random points are estimation points.
    is_root = [
        block.role == Role.PAIRING and not block.prime and 1 < block.stop - block.start == inputs
        for block in blocks
    ]
    return [
        block._replace(role=Role.ESTIMATION) if root else block
        for block, root in zip(blocks, is_root, strict=True)
    ]


def _within(blocks: list[Block], room: int) -> list[Block]:
    """If the budget ends here, transforms that fit stay whole, and random points share the rest."""
    if total_runs(blocks) > room:
        whole = [block for block in blocks if block.role == Role.ENTRY]
        whole = whole if total_runs(whole) <= room else []
        others = [block for block in blocks if block.role != Role.ENTRY or not whole]
        room = room - total_runs(whole)
        ends = np.cumsum([0, *(block.points for block in others)]) * room // max(total_runs(others), 1)
        blocks = whole + [
            block._replace(
                role=min(block.role, Role.PAIRING) if block.role != Role.ENTRY else Role.PAIRING,
                points=int(count),
                prime=0,
            )
            for block, count in zip(others, np.diff(ends), strict=True)
        ]
    return [block for block in blocks if block.points]


def total_runs(blocks: Iterable[Block]) -> int:
    return sum(block.runs for block in blocks)

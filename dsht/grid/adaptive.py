"""The next batch of a grid that grows: what the last sweep asks for, or the lines through a new anchor."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.design import FEWEST_RUNS, Compute, Cost
from dsht.design.steps import shape
from dsht.grid import sweeps
from dsht.grid.identify.entries import line_block, spare_points
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.layout.anchors import at_ends, level_anchors
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import MOST_DENSE, joins
from dsht.grid.layout.drawing import with_nodes
from dsht.grid.samples import FEWEST_RANDOM, Samples
from dsht.grid.settings import Settings
from dsht.grid.sweeps import Progress
from dsht.surrogate.scaling import Scaling

WIDTH = 32  # runs, that a batch has at least; or a fiftieth of all so far
FIRST_ESTIMATION, FIRST_VALIDATION = 6, 30
FIRST_RUNS = FIRST_ESTIMATION + FIRST_VALIDATION + 1
NODE_POINTS = 3  # that each node gets along with the lines, which settles most without another batch
MOST_HELD_OUT = 2000


def cost(grid: Settings, bases: Product, outputs: int) -> Cost:
    runs, least = grid.runs or 0, FIRST_RUNS + _total(_lines(grid, bases, 0, 0))
    if runs < least:
        raise ValueError(
            f"runs ({runs:,}) is too few: a grid of these inputs needs {least:,} for its first pass. Raise "
            "runs, give the inputs smaller bases, or use a scatter design"
        )
    terms = min(runs // 20, MOST_DENSE)
    points = 2 * 8 * runs * min(len(bases), 8)  # stored twice
    memory = points + bases.dtype.itemsize * (16 * terms**2 + min(runs, 6 * terms) * outputs)
    return Cost(runs, points, memory, *shape(sweeps.first_steps(len(bases))), setting="runs", in_rounds=True)


def first_batch(grid: Settings, bases: Product) -> Layout:
    """Random points, and the anchor itself, so that no lines are drawn through a point that fails."""
    rng, inputs = np.random.default_rng(grid.seed), len(bases)
    anchors = at_ends(bases, level_anchors(bases, rng, 1), rng)
    blocks = [
        Block(Role.ESTIMATION, 0, inputs, FIRST_ESTIMATION),
        Block(Role.VALIDATION, 0, inputs, FIRST_VALIDATION),
    ]
    random = with_nodes(grid, bases, blocks, anchors, rng)
    return Layout((*blocks, Block(Role.PAIRING, 0, inputs, 1)), np.append(random.nodes, anchors), anchors)


def is_early(samples: Samples) -> bool:
    """Whether the root of the first sweep still lacks its points."""
    layout = samples.layout
    return sum(layout.blocks[b].points for b in layout.with_role(Role.ESTIMATION)) < FIRST_VALIDATION


def next_batch(
    samples: Samples, compute: Compute, memo: dict[Any, Any], room: int, error: Callable[[], float]
) -> Layout | None:
    """Of at most `room` runs. None if the grid is exact, or `error` has met the tolerance."""
    grid, bases, layout = samples.grid, samples.bases, samples.layout
    rng, last = np.random.default_rng([grid.seed, 3, layout.total]), layout.sweeps[-1]
    anchor, whole = layout.anchors[last:], (0, len(bases))

    def batch(blocks: list[Block], anchor: Array) -> Layout:
        return with_nodes(
            grid, bases, _within(_widened(blocks, layout.total, len(bases)), room), anchor[:1], rng
        )

    counts = [
        len(samples.random_runs(layout.with_role(role))[0]) for role in (Role.ESTIMATION, Role.VALIDATION)
    ]
    if counts[0] < FEWEST_RUNS or counts[1] < FEWEST_RANDOM:
        return batch([Block(role, *whole, WIDTH // 2) for role in (Role.ESTIMATION, Role.VALIDATION)], anchor)
    lines = [b for b in layout.with_role(Role.ENTRY) if layout.blocks[b].first_anchor == last]
    if not lines:
        return batch(_lines(grid, bases, 0, 0), _first_anchor(samples))

    is_open = len(anchor) == 1 and _failed_share(samples, lines) < 0.5
    spent = sum(
        block.runs for block in layout.blocks if block.first_anchor == last and block.role == Role.PAIRING
    )
    cap = max(1, (room + spent) * 6 // (10 * len(bases)))
    progress = sweeps.advance(samples, compute, memo, cap * is_open)
    if progress.wanted:
        return batch(list(progress.wanted), anchor)
    if _is_exact(samples, compute, memo, progress) or (grid.tolerance and error() <= grid.tolerance):
        return None

    terms = len(progress.estimate.terms.indices)
    held_out = min(layout.total // 20, MOST_HELD_OUT) - counts[1]
    random = [
        Block(Role.VALIDATION, *whole, max(held_out, 0)),
        Block(Role.ESTIMATION, *whole, max(4 * terms - counts[0], 8)),
    ]
    for effort in progress.effort >> np.arange(progress.effort.bit_length()):
        blocks = _lines(grid, bases, terms * int(effort), int(effort) * (progress.estimate.exact is None))
        if _total(blocks + random) <= room // (2 if effort == 1 else 3):
            # A node needs about as many points as last time, and is spared some batches if it has them.
            usual = [
                Block(Role.PAIRING, *span, _total(layout.blocks[b] for b in layout.over(last, *span)) // 2)
                for span in joins(*whole)
            ]
            is_worth = (
                progress.estimate.exact is None and progress.has_gained and _total(usual[:-1]) < room // 4
            )
            return batch(random + blocks + usual[:-1] * is_worth, _next_anchor(samples, progress, rng))
    # What is left pays for no other anchor. At the root it still finds terms made of known parts.
    return batch(
        [Block(Role.VALIDATION, *whole, room // 10), Block(Role.ESTIMATION, *whole, room - room // 10)],
        anchor,
    )


def _is_exact(samples: Samples, compute: Compute, memo: dict[Any, Any], progress: Progress) -> bool:
    """To rounding; or to single precision, if another anchor has not improved on that."""
    if progress.estimate.misfit > NEARLY_EXACT:
        return False
    errors = sweeps.recover(samples, compute, memo).fitted.errors
    rounding = 1e3 * np.maximum(samples.floor, Scaling.of(samples.first_values).rounding / 10)
    return bool((errors <= np.maximum(rounding, 10 * NEARLY_EXACT * (not progress.has_gained))).all())


def _lines(grid: Settings, bases: Product, terms: int, effort: int) -> list[Block]:
    """A sweep's first blocks. Without any `effort` against noise, one more point checks each line."""
    blocks = []
    for j, basis in enumerate(bases):
        line = line_block(basis, j, terms, grid.seed)
        spare = spare_points(basis, effort) if effort else int(not basis.is_discrete)
        blocks += [line, Block(Role.PAIRING, j, j + 1, 0 if line.prime else spare)]
    return blocks + [Block(Role.PAIRING, *span, NODE_POINTS) for span in joins(0, len(bases))][:-1]


def _next_anchor(samples: Samples, progress: Progress, rng: np.random.Generator) -> Array:
    """Near the ends, where every term is large; and in turn the random point at which the most is missing."""
    bases, layout = samples.bases, samples.layout
    blocks = layout.with_role(Role.ESTIMATION)
    has_failures = _failed_share(samples, list(range(len(layout.blocks)))) > 0
    if len(layout.sweeps) % 2 == 0 and not bases.is_fourier.all() and not has_failures:
        return at_ends(bases, level_anchors(bases, rng, 1), rng)
    points, values = samples.random_runs(blocks)
    terms = progress.estimate.terms
    misses = row_squares(values @ samples.mixing - bases.combine(points, terms.indices, terms.coefficients))
    if has_failures:
        distances = _distances_from_failures(samples, points)
        misses = misses * (distances >= np.median(distances))
    is_new = ~(points[:, None] == layout.anchors).all(axis=2).any(axis=1)
    return points[[np.argmax((misses + 1e-300) * is_new)]] if is_new.any() else bases.draw(rng, 1)


def _first_anchor(samples: Samples) -> Array:
    """The one that was tried, if it worked. For waves, which are level everywhere, the largest run."""
    layout = samples.layout
    points, values = samples.random_runs(layout.with_role(Role.ESTIMATION))
    if np.isnan(samples.values(layout.with_role(Role.PAIRING)[0])).any():
        return points[[np.argmax(_distances_from_failures(samples, points))]]
    return (
        points[[np.argmax(row_squares(values @ samples.mixing))]]
        if samples.bases.is_fourier.all()
        else layout.anchors[:1]
    )


def _distances_from_failures(samples: Samples, points: Array) -> Array:
    """To the nearest of the first failed runs, in probabilities."""
    from scipy.spatial.distance import cdist

    layout, failed = samples.layout, list[Array]()
    for b in range(len(layout.blocks)):
        if sum(len(runs) for runs in failed) < 500:
            failed.append(np.array(layout.runs_of(b))[np.isnan(samples.values(b)[:, 0])][:50])
    both = points, layout.points(np.concatenate(failed))
    scores = [np.column_stack([basis.cdf(x[:, j]) for j, basis in enumerate(samples.bases)]) for x in both]
    return np.asarray(cdist(*scores).min(axis=1))


def _failed_share(samples: Samples, blocks: list[int]) -> float:
    return float(np.concatenate([np.isnan(samples.values(b)[:, 0]) for b in blocks]).mean())


def _widened(blocks: list[Block], total: int, inputs: int) -> list[Block]:
    """A narrow batch is filled with points for its own ranges and those above them, which ask next."""
    extra = Counter[tuple[int, int]]()
    if (lacking := max(WIDTH, total // 50) - _total(blocks)) > 0:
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
    if _total(blocks) > room:
        whole = [block for block in blocks if block.role == Role.ENTRY]
        whole = whole if _total(whole) <= room else []
        others, room = (
            [block for block in blocks if block.role != Role.ENTRY or not whole],
            room - _total(whole),
        )
        ends = np.cumsum([0, *(block.points for block in others)]) * room // max(_total(others), 1)
        blocks = whole + [
            block._replace(
                role=min(block.role, Role.PAIRING) if block.role != Role.ENTRY else Role.PAIRING,
                points=int(count),
                prime=0,
            )
            for block, count in zip(others, np.diff(ends), strict=True)
        ]
    return [block for block in blocks if block.points]


def _total(blocks: Iterable[Block]) -> int:
    return sum(block.runs for block in blocks)

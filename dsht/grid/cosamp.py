"""Algorithm 1: identify the residual's support, estimate, prune, and again. Each round is one graph."""

from dsht.basis import Product
from dsht.design import Cost
from dsht.design.steps import Compute, Step, Steps, given, shape
from dsht.grid import published as energy
from dsht.grid.estimate.audit import Audited, ending
from dsht.grid.estimate.estimation import Estimate, estimate_as_published, nothing
from dsht.grid.identify import pursuit
from dsht.grid.identify.sweep import Sweep
from dsht.grid.layout.blocks import Block, Layout, Role
from dsht.grid.layout.budget import MOST_DENSE, blocks_of, terms_in, uses_lattices
from dsht.grid.samples import LEADING, RANDOM, Samples, Terms, rounding_floor
from dsht.grid.settings import Settings

ROUNDS = {"pursuit": 8, "energy": 40}
_STALLS = {"pursuit": 2, "energy": 3}  # rounds in a row without a gain, after which more are no use
_GAIN = 0.98


def recover(
    grid: Settings, bases: Product, layout: Layout, compute: Compute, first: Estimate | None = None
) -> Audited:
    """`compute` runs a graph of steps, and hands each the grid's `Samples`. `first` is round one's."""
    blocks, sparsity = list(layout.blocks), terms_in(grid, bases)
    enough = 30 * rounding_floor(bases) if grid.pairing == "energy" else 3 * rounding_floor(bases)
    best = latest = first or compute(one_round(grid, blocks, sparsity, None), ("estimate",))
    stalls, patience = 0, _STALLS[grid.pairing] - (grid.pairing == "pursuit" and bool(bases.is_fourier.all()))
    for _ in range(1, grid.rounds or ROUNDS[grid.pairing]):
        if best.misfit <= max(enough, grid.tolerance or 0) or stalls >= patience:
            break
        latest = compute(one_round(grid, blocks, sparsity, latest), ("estimate",))
        stalls = 0 if latest.misfit < _GAIN * best.misfit else stalls + 1
        best = latest if latest.misfit <= best.misfit else best
    return compute(ending(layout, best), ("audited",))


def one_round(grid: Settings, blocks: list[Block], sparsity: int, earlier: Estimate | None) -> Steps:
    steps: Steps = {("earlier",): Step(nothing) if earlier is None else Step(given, (earlier,))}
    if grid.pairing == "pursuit":
        return pursuit.iteration(
            blocks[0].stop, steps | {("sweep",): Step(_sweep_after, after=(("earlier",),))}
        )
    steps["known",] = Step(_terms_of, after=(("earlier",),))
    steps |= energy.identify(blocks, ("known",), sparsity)
    steps["estimate",] = Step(estimate_as_published, after=(("known",), ("support",)))
    return steps


def _terms_of(samples: Samples, earlier: Estimate) -> Terms:
    return earlier.terms


def _sweep_after(samples: Samples, earlier: Estimate) -> Sweep:
    return Sweep(0, earlier.terms)


def cost(grid: Settings, bases: Product, outputs: int) -> Cost:
    """Sizes, without drawing a point."""
    blocks, sparsity = blocks_of(grid, bases), terms_in(grid, bases)
    runs = sum(block.runs for block in blocks)
    anchors = max(block.first_anchor + block.anchors for block in blocks)
    points = 8 * (sum(block.points * (block.stop - block.start) for block in blocks) + anchors * len(bases))
    mixtures = min(outputs, LEADING + RANDOM)
    tables = max(
        block.points * (2 if block.role == Role.ENTRY and not block.prime else 8 * sparsity)
        + 8 * block.runs * mixtures
        for block in blocks
    )
    tables += 20 * sparsity**2
    if uses_lattices(grid, bases) and bases.is_fourier.all() and sparsity > MOST_DENSE // 2:
        tables = 2 * sparsity**2  # the candidate pairs at the root; noise would limit the terms to fewer
    memory = points + bases.dtype.itemsize * (tables + 4 * blocks[0].points * outputs)
    # A plan that is going to be refused may have more tasks than can be listed at once.
    steps = one_round(grid, blocks, min(sparsity, 10**4) if runs < 10**8 else 0, None)
    return Cost(runs, points, memory, *shape(steps), setting="sparsity")

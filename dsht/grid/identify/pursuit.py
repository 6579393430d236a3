"""Support identification by solving, over a balanced tree of the inputs."""

from dsht.design import Key, Step, Steps
from dsht.grid.identify.entries import entries
from dsht.grid.identify.exact_pairing import exact_pairs
from dsht.grid.identify.noisy_pairing import noisy_pairs
from dsht.grid.identify.pairing import Pairing
from dsht.grid.identify.sweep import PartialSupport, Sweep
from dsht.grid.layout.blocks import Block, Role
from dsht.grid.layout.budget import joins, middle
from dsht.grid.samples import GridSamples, usable_part


def key_of(start: int, stop: int) -> Key:
    return ("entries", start) if stop - start == 1 else ("pairing", start, stop)


def halves(start: int, stop: int) -> tuple[tuple[int, int], tuple[int, int]]:
    return (start, middle(start, stop)), (middle(start, stop), stop)


def identification_steps(inputs: int) -> Steps:
    """From ("sweep",) to `key_of(0, inputs)`: the index vectors that stand out in the residual."""
    sweep = ("sweep",)
    steps: Steps = {key_of(j, j + 1): Step(entries, (j,), (sweep,)) for j in range(inputs)}
    for span in joins(0, inputs):
        steps[key_of(*span)] = Step(pair, span, (sweep, *(key_of(*half) for half in halves(*span))))
    return steps


def pair(
    samples: GridSamples, start: int, stop: int, sweep: Sweep, left: PartialSupport, right: PartialSupport
) -> PartialSupport:
    """Which parts of two neighbouring ranges belong together."""
    if wanted := left.wanted + right.wanted:
        return PartialSupport.nothing(stop - start, left.values.shape[1], wanted)
    view = samples.view(sweep.number, start, stop, sweep.known)
    points, anchors = usable_part(view.values)
    values = view.residual[points][:, anchors].reshape(len(points), len(anchors) * view.values.shape[2])
    bases = samples.bases.part(start, stop)
    pairing = Pairing(bases, samples.grid.order, left, right, view.nodes[points], anchors, values)
    is_exact = left.exact and right.exact and view.values.shape[1] == 1
    found = exact_pairs(samples, start, sweep, view, pairing) if is_exact else None
    if found is None:
        found = noisy_pairs(samples, start, sweep, view, pairing)
    elif not found.wanted:
        found = found._replace(exact=True, proven=left.proven and right.proven)
    # The search saw mixtures of the outputs. Each output is then solved for on the root's points.
    needed = (10 + len(found.indices) + len(sweep.known.indices)) * 3 // 2
    if samples.is_mixed and sweep.cap and len(bases) == len(samples.bases) and len(view.nodes) < 3 * needed:
        random = sum(block.points for block in view.blocks if block.role == Role.ESTIMATION)
        if (lacking := needed - min(random, len(points))) > 0 and not found.wanted:
            return found._replace(wanted=(Block(Role.ESTIMATION, start, stop, lacking),))
    return found

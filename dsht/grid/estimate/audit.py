"""The result against all of the grid's runs, which are many more than the held-out ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import added_up, squared
from dsht.basis.product import batches
from dsht.design.steps import Step, Steps, given
from dsht.grid.estimate.coefficients import Estimate
from dsht.grid.estimate.result import final_fit
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.layout.anchors import LEAST_GAIN, mean_gain
from dsht.grid.layout.blocks import Layout
from dsht.grid.samples import GridSamples
from dsht.surrogate import Fitted
from dsht.surrogate.validation import UNKNOWN

# By judgement.
_CONTRADICTION = 30  # times the error on random points; at the anchor, a good fit may be a few times worse
# A residual of 15 times its block's median is 10 standard deviations of Gaussian noise. With a term of 30
# polynomials left out, 0.2 to 4% of the runs had one, in 6 trials. Of 10 truncated series, only a kink had
# over 0.1%.
_OUTLIER, _OUTLIERS = 15, 0.0015
_TASKS = 16


class Audited(NamedTuple):
    fitted: Fitted
    hiding: Sequence[int] = ()  # the columns in which the anchors may hide a term


def result_steps(layout: Layout, best: Estimate) -> Steps:
    """Steps that end in ("audited",): the result."""
    steps: Steps = {("best",): Step(given, (best,)), ("refit",): Step(final_fit, after=(("best",),))}
    blocks = [] if best.is_proven else list(range(len(layout.blocks)))
    tasks = min(_TASKS, len(blocks), 1 + layout.total // 5000)
    audits: Steps = {("audit", k): Step(audit, (blocks[k::tasks],), (("refit",),)) for k in range(tasks)}
    return steps | audits | {("audited",): Step(audited, after=(("refit",), *audits))}


def audit(samples: GridSamples, blocks: list[int], fitted: Fitted) -> Array:
    """For each output: weighted sums of the squared residuals and of the squared distances from the mean; and
    in blocks that vary many inputs, how many runs are outliers, out of how many."""
    chaos, mean = fitted.surrogate.latent, fitted.validation.observed.mean(axis=0)
    sums, terms = np.zeros((4, len(samples.scale))), max(len(chaos.terms.indices), 1)
    for b in blocks:
        block, (parts, which, outer) = samples.layout.blocks[b], samples.factors(b, chaos.terms.indices)
        inside, nodes = samples.bases.part(block.start, block.stop), samples.layout.nodes_of(b)
        for rows in batches(block.points, len(parts) + len(samples.scale)):
            inner = inside.matrix(nodes[rows], parts)
            for first, factors in zip(range(0, block.runs, block.points), outer, strict=True):
                values = samples.values(b, slice(first + rows.start, first + rows.stop))
                table, values = inner[usable := ~np.isnan(values[:, 0])], values[usable]
                predicted = table @ added_up(factors[:, None] * chaos.terms.coefficients, which, len(parts))
                squares = squared((values - chaos.as_output(predicted)) * samples.scale)
                # Nodes and anchors lie further out than most points, and there the terms are large.
                weights = 1 / np.maximum(
                    1, squared(table) @ added_up(squared(factors), which, len(parts)) / terms
                )
                sums[0] += weights @ squares
                sums[1] += weights @ squared((values - mean) * samples.scale)
                if 4 * len(inside) >= len(samples.bases) and len(squares) >= 20:
                    sums[2] += (squares > _OUTLIER**2 * np.median(squares, axis=0)).sum(axis=0)
                    sums[3] += len(squares)
    return sums


def audited(samples: GridSamples, fitted: Fitted, *sums: Array) -> Audited:
    """If other runs have seen a feature that the held-out ones missed, they set the error.

    A product of many polynomials is large at a few points only. If the anchors hide it too, those few are its
    only trace, and they do not tell its size.
    """
    if not sums:
        return Audited(fitted)
    squares, spread, outliers, counted = np.sum(sums, axis=0)
    overall = np.sqrt(squares / np.maximum(spread, 1e-300))
    contradicted = (overall > _CONTRADICTION * fitted.errors) & (overall > NEARLY_EXACT) & (squares > 1e-15)
    validation = fitted.validation.at_least(np.where(contradicted, overall, 0))
    is_suspect = outliers > np.maximum(1, _OUTLIERS * counted)
    is_suspect &= (validation.errors > NEARLY_EXACT) & (validation.errors < UNKNOWN)
    if is_suspect.any() and all(
        mean_gain(samples.bases, anchor) < LEAST_GAIN for anchor in samples.layout.anchors
    ):
        return Audited(
            Fitted(fitted.surrogate, validation.unknown_in(is_suspect)), np.flatnonzero(is_suspect).tolist()
        )
    return Audited(Fitted(fitted.surrogate, validation))

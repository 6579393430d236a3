"""The result against all of the grid's runs, which are many more than the held-out ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import squared
from dsht.basis.product import batches
from dsht.design.steps import Step, Steps, given
from dsht.grid.estimate.estimation import Estimate
from dsht.grid.estimate.refit import as_sampled, refit
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.layout.anchors import LEAST_GAIN, mean_gain
from dsht.grid.layout.blocks import Layout
from dsht.grid.samples import Samples, added_up
from dsht.surrogate.record import Fitted

# Hand-set; docs/method.md says how much it matters.
_CONTRADICTION = 30  # times the error on random points; at the anchor, a good fit may be a few times worse
# A miss of 15 times its block's median is 10 standard deviations of Gaussian noise. With a term of 30
# polynomials left out, 0.2 to 4% of the runs missed so, in 6 trials. Of 10 truncated series, only a kink had
# over 0.1%.
_OUTLIER, _OUTLIERS = 15, 0.0015
_TASKS = 16


class Audited(NamedTuple):
    fitted: Fitted
    may_hide_terms: bool = False


def ending(layout: Layout, best: Estimate) -> Steps:
    """Steps that end in ("audited",): the result."""
    steps: Steps = {("best",): Step(given, (best,)), ("refit",): Step(refit, after=(("best",),))}
    blocks = [] if best.is_proven else list(range(len(layout.blocks)))
    tasks = min(_TASKS, len(blocks), 1 + layout.total // 5000)
    audits: Steps = {("audit", k): Step(audit, (blocks[k::tasks],), (("refit",),)) for k in range(tasks)}
    return steps | audits | {("audited",): Step(audited, after=(("refit",), *audits))}


def audit(samples: Samples, blocks: list[int], fitted: Fitted) -> Array:
    """For each output: weighted sums of the squared misses and of the squared distances from the mean; and
    in blocks that vary many inputs, how many runs miss by far more than the others, out of how many."""
    sums, terms = np.zeros((4, len(samples.scale))), max(len(fitted.indices), 1)
    for b in blocks:
        block, (parts, which, outer) = samples.layout.blocks[b], samples.factors(b, fitted.indices)
        inside, nodes = samples.bases.part(block.start, block.stop), samples.layout.nodes_of(b)
        for rows in batches(block.points, len(parts) + len(samples.scale)):
            inner = inside.matrix(nodes[rows], parts)
            for first, factors in zip(range(0, block.runs, block.points), outer, strict=True):
                values = samples.values(b, slice(first + rows.start, first + rows.stop))
                table, values = inner[usable := ~np.isnan(values[:, 0])], values[usable]
                predicted = table @ added_up(factors[:, None] * fitted.coefficients, which, len(parts))
                misses = squared((values - as_sampled(predicted, values)) * samples.scale)
                # Nodes and anchors lie further out than most points, and there the terms are large.
                weights = 1 / np.maximum(
                    1, squared(table) @ added_up(squared(factors), which, len(parts)) / terms
                )
                sums[0] += weights @ misses
                sums[1] += weights @ squared((values - fitted.observed.mean(axis=0)) * samples.scale)
                if 4 * len(inside) >= len(samples.bases) and len(misses) >= 20:
                    sums[2] += (misses > _OUTLIER**2 * np.median(misses, axis=0)).sum(axis=0)
                    sums[3] += len(misses)
    return sums


def audited(samples: Samples, fitted: Fitted, *sums: Array) -> Audited:
    """If other runs have seen a feature that the held-out ones missed, they set the error.

    A product of many polynomials is large at a few points only. If the anchors hide it too, those few are its
    only trace, and they do not tell its size.
    """
    if not sums:
        return Audited(fitted)
    misses, spread, outliers, runs = np.sum(sums, axis=0)
    overall = np.sqrt(misses / np.maximum(spread, 1e-300))
    contradicted = (overall > _CONTRADICTION * fitted.errors) & (overall > NEARLY_EXACT) & (misses > 1e-15)
    errors = np.where(contradicted, overall, fitted.errors)
    is_doubted = (outliers > np.maximum(1, _OUTLIERS * runs)) & (errors > NEARLY_EXACT) & (errors < 1)
    if is_doubted.any() and samples.grid.pairing == "pursuit":
        gains = (mean_gain(samples.bases, anchor) for anchor in samples.layout.anchors)
        if max(gains) < LEAST_GAIN:
            return Audited(replace(fitted, errors=np.where(is_doubted, 1.0, errors)), True)
    return Audited(replace(fitted, errors=errors))

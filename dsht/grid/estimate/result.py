"""The coefficients of every output on the final support, and their error on held-out runs and on all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import added_up, batches, row_squares, squared
from dsht.design import Step, Steps
from dsht.design.steps import given
from dsht.grid.estimate.coefficients import Estimate
from dsht.grid.estimate.noisy import regress
from dsht.grid.identify.greedy import NEARLY_EXACT
from dsht.grid.layout.anchors import LEAST_GAIN, mean_gain
from dsht.grid.layout.blocks import Layout, Role
from dsht.grid.samples import GridSamples
from dsht.surrogate import Chaos, Fitted, Terms, Validation
from dsht.surrogate.scaling import is_constant
from dsht.surrogate.validation import UNKNOWN, relative_errors

_CHECKED = 500  # estimation points of an exact function
# By judgement.
_CONTRADICTION = 30  # times the error on random points; at the anchor, a good fit may be a few times worse
# A residual of 15 times its block's median is 10 standard deviations of Gaussian noise. With a term of 30
# polynomials left out, 0.2 to 4% of the runs had one, in 6 trials. Of 10 truncated series, only a kink had
# over 0.1%.
_OUTLIER, _OUTLIERS = 15, 0.0015
_TASKS = 16


def final_fit(samples: GridSamples, estimate: Estimate) -> Fitted:
    points, values = samples.random_runs(samples.layout.with_role(Role.ESTIMATION))
    held_points, observed = samples.random_runs(samples.layout.with_role(Role.VALIDATION))
    constant = is_constant(np.concatenate([values, observed]))
    (indices, coefficients), left_out = _largest(samples, estimate)
    varies = indices.any(axis=1)
    # The random points may all miss a narrow feature that the other blocks saw.
    constant &= (
        row_squares(coefficients[varies].T)
        < (1e3 * samples.floor) ** 2 * row_squares(coefficients.T) + 1e-300
    )
    coefficients = coefficients / samples.scale
    if values[0, constant].any() and not varies.all():
        indices = np.concatenate([np.zeros((1, indices.shape[1]), int), indices[varies]])
        mean = np.where(constant, values[0], coefficients[~varies].sum(axis=0))
        coefficients = np.concatenate([mean[None], coefficients[varies] * ~constant])
    used = coefficients.any(axis=1)
    order = np.argsort(-row_squares(coefficients[used] * samples.scale), kind="stable")
    indices, coefficients = indices[used][order], coefficients[used][order]
    if estimate.is_proven:
        points, values = points[:_CHECKED], values[:_CHECKED]
    chaos = Chaos(samples.bases, Terms(indices, coefficients), np.isrealobj(values))
    variance = row_squares((chaos.terms.varying.coefficients * samples.scale).T) + left_out
    # Where products span decades, a few points carry each term, and the held-out ones may miss a term.
    validation = Validation.of(observed, chaos.predict(held_points))
    validation = validation.at_least(np.sqrt(left_out / np.maximum(variance, 1e-300)))
    if len(values) >= 10:
        validation = validation.at_least(relative_errors(values, chaos.predict(points)))
    return Fitted(chaos, validation)


def _every_output(samples: GridSamples, estimate: Estimate) -> Terms:
    if estimate.exact is not None:
        return Terms(estimate.terms.indices, estimate.exact)
    indices, coefficients = estimate.terms
    if (support := estimate.candidates) is not None:
        last = samples.layout.sweeps[-1]
        indices, coefficients = regress(samples, last, support, len(support), of_mixtures=False).terms
    sizes = np.abs(coefficients)
    largest = sizes.max(axis=0, initial=0)
    negligible = np.clip(1e-3 * estimate.residual, samples.floor * largest, 1e-6 * largest)
    return Terms(indices, coefficients * (sizes > negligible))


def _largest(samples: GridSamples, estimate: Estimate) -> tuple[Terms, Array]:
    """The best approximation by `sparsity` terms, and for each output the energy of the others."""
    terms, count = _every_output(samples, estimate), samples.grid.sparsity
    order = np.argsort(-row_squares(terms.coefficients), kind="stable")
    kept, others = np.split(order, [count or len(order)])
    left_out = row_squares(terms.coefficients[others].T)
    return terms.only(kept), left_out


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

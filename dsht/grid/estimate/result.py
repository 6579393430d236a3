"""The coefficients of every output on the support that was found, and how good they are."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.grid.estimate.coefficients import Estimate
from dsht.grid.estimate.noisy import regress
from dsht.grid.layout.blocks import Role
from dsht.grid.samples import GridSamples
from dsht.surrogate import Chaos, Fitted, Terms, Validation
from dsht.surrogate.scaling import is_constant
from dsht.surrogate.validation import relative_errors

_CHECKED = 500  # estimation points of an exact function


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
    # Functions of an unbounded input are far from orthogonal at the points, so the rest is fitted again.
    if count and len(others) and estimate.exact is None and not samples.bases.is_bounded.all():
        return regress(samples, 0, terms.indices, count, of_mixtures=False).terms, left_out
    return terms.only(kept), left_out

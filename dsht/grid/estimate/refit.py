"""The coefficients of every output on the support that was found, and how good they are."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.grid.estimate.estimation import Estimate
from dsht.grid.estimate.regression import regress
from dsht.grid.layout.blocks import Role
from dsht.grid.samples import Samples, Terms
from dsht.surrogate.record import Fitted, is_constant, relative_errors

_CHECKED = 500  # estimation points of an exact function


def refit(samples: Samples, estimate: Estimate) -> Fitted:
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
    predicted, own = (
        as_sampled(samples.bases.combine(x, indices, coefficients), values) for x in (held_points, points)
    )
    variance = row_squares((coefficients[indices.any(axis=1)] * samples.scale).T) + left_out
    # Where products span decades, a few points carry each term, and the held-out ones may miss a term.
    errors = [relative_errors(observed, predicted), np.sqrt(left_out / np.maximum(variance, 1e-300))]
    errors += [relative_errors(values, own)] * (len(values) >= 10)
    return Fitted(indices, coefficients, np.max(errors, axis=0), observed, predicted)


def _every_output(samples: Samples, estimate: Estimate) -> Terms:
    if estimate.exact is not None:
        return Terms(estimate.terms.indices, estimate.exact)
    indices, coefficients = estimate.terms
    if samples.is_mixed or samples.grid.pairing == "energy":
        indices = estimate.candidates if samples.grid.pairing == "energy" else indices
        last = samples.layout.sweeps[-1]
        indices, coefficients = regress(samples, last, indices, len(indices), of_mixtures=False).terms
    sizes = np.abs(coefficients)
    largest = sizes.max(axis=0, initial=0)
    negligible = np.clip(1e-3 * estimate.residual, samples.floor * largest, 1e-6 * largest)
    return Terms(indices, coefficients * (sizes > negligible))


def _largest(samples: Samples, estimate: Estimate) -> tuple[Terms, Array]:
    """The best approximation by `sparsity` terms, and for each output the energy of the others."""
    terms, count = _every_output(samples, estimate), samples.grid.sparsity
    order = np.argsort(-row_squares(terms.coefficients), kind="stable")
    kept, others = np.split(order, [count or len(order)])
    left_out = row_squares(terms.coefficients[others].T)
    # Functions of an unbounded input are far from orthogonal at the points, so the rest is fitted again.
    if (
        count
        and len(others)
        and estimate.exact is None
        and not all(np.isfinite(b.support).all() for b in samples.bases)
    ):
        return regress(samples, 0, terms.indices, count, of_mixtures=False).terms, left_out
    return Terms(terms.indices[kept], terms.coefficients[kept]), left_out


def as_sampled(predicted: Array, values: Array) -> Array:
    return predicted if np.iscomplexobj(values) else predicted.real

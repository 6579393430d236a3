"""From the fit of log y to that of y: held-out runs and errors in the user's units."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, squared
from dsht.statistics.accuracy import EXACT
from dsht.surrogate import Exponential, Fitted, Outputs, Stacked, Validation
from dsht.surrogate.posterior import Posterior
from dsht.surrogate.validation import UNKNOWN, relative_errors

NOISE_SHARE = 0.1  # by judgement: of the squared held-out error, which the posterior takes as noise
LEAST_ERROR, MOST_FACTOR = 1e-4, 30  # beyond these, the posterior's equations lose their digits
MOST_RUNS, PROBES, MOST_COORDINATES = 400, 2**14, 2**22  # about a second's work


def exponentiated(fitted: Fitted, outputs: Outputs, is_log: Array, points: Array) -> Fitted:
    """The fit of y, from one in which the columns `is_log` were log y. `points` are scattered runs'."""
    if not is_log.any():
        return fitted
    surrogate, errors = Exponential(fitted.surrogate.latent, is_log), fitted.errors.copy()
    whole = Stacked.side_by_side(surrogate, [(np.arange(len(is_log)), fitted.surrogate)])
    observed, predicted = map(
        surrogate.from_latent, (fitted.validation.observed, fitted.validation.predicted)
    )
    for columns in (columns for columns in map(outputs.columns, outputs.names) if is_log[columns.start]):
        logs, held_out = fitted.select(columns), relative_errors(observed[:, columns], predicted[:, columns])
        # The extrapolation error keeps its ratio to the held-out error.
        before = logs.validation.held_out_errors
        ratio = np.where(before > EXACT, held_out / np.maximum(before, EXACT), 1)
        if before.max() > EXACT and len(logs.surrogate.latent.used):
            held_out *= _tail_factor(logs, points[:MOST_RUNS])
        errors[columns] = np.hypot(held_out, ratio * logs.validation.extrapolation_errors)
    return Fitted(whole, Validation(observed, predicted, errors).unknown_in(fitted.errors >= UNKNOWN))


def _tail_factor(logs: Fitted, points: Array) -> Array:
    """For each column, how many times the error of y is expected to exceed that of the held-out runs.

    An error in log y is a relative one in y, so it counts most where y is large. That is often in a tail,
    where runs are few and the posterior variance of log y is largest.
    """
    chaos, square = logs.surrogate.latent, max(np.mean(logs.validation.held_out_errors**2), LEAST_ERROR**2)
    indices, coefficients = chaos.terms.varying
    shares = squared(coefficients / (logs.validation.std + 1e-300)).mean(axis=1)
    posterior = Posterior(chaos.bases, indices, shares, points, NOISE_SHARE * square)
    probes = chaos.bases.draw(np.random.default_rng(0), min(PROBES, MOST_COORDINATES // len(chaos.bases)))
    places = (probes, posterior.variances(probes)), (points, posterior.left_out_variances)
    factors = []
    for part in batches(chaos.width, len(probes)):
        expected = []
        for x, variances in places:
            sums = logs.surrogate.select(part).predict(x).real
            y = np.exp(sums - sums.max(axis=0))
            expected.append(variances @ y**2 / len(x) / (y.var(axis=0) + 1e-30))
        factors.append(np.sqrt(expected[0] / expected[1]))
    return np.clip(np.concatenate(factors), 1, MOST_FACTOR)

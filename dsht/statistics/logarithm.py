"""From the fit of log y to that of y: held-out runs and errors in the user's units."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import row_squares
from dsht.basis.product import batches
from dsht.errors import listing
from dsht.statistics.accuracy import EXACT
from dsht.statistics.integration.dependent import dependents
from dsht.statistics.integration.exponential import DOUBTFUL, Exponential, exponentials
from dsht.statistics.integration.tail_rule import COVERED
from dsht.statistics.sobol import Sampled
from dsht.surrogate.outputs import Outputs
from dsht.surrogate.record import Fitted, relative_errors, root_mean_square

# Of the model in `_tail_factor`. Hand-set: a neighbour's variance as a share of its parent's square, and the
# noise as a share of the held-out mean square miss.
NEIGHBOUR, NOISE = 0.1, 0.1
LEAST_MISS, MOST_FACTOR = 1e-4, 30  # beyond these, the model's equations lose their digits
MOST_RUNS, MOST_TERMS, MOST_INPUTS, PROBES, MOST_VALUES = 400, 400, 10, 2**14, 2**22  # about a second's work


def sampled_columns(
    bases: Product, outputs: Outputs, fitted: Fitted, real: bool
) -> Iterator[tuple[slice, Sampled]]:
    """The columns whose figures cannot be read off the coefficients, and what gives them."""
    for columns in map(outputs.columns, outputs.names if fitted.is_log.any() or bases.copula else ()):
        table, is_log = fitted.coefficients[:, columns], bool(fitted.is_log[columns.start])
        parts: Iterable[tuple[slice, Sampled]] = exponentials(bases, fitted.indices, table) if is_log else ()
        if bases.copula and fitted.indices[np.ix_(table.any(axis=1), bases.copula.columns)].any():
            parts = dependents(bases, fitted.indices, table, is_log, real)
        for own, found in parts:
            yield slice(columns.start + own.start, columns.start + own.stop), found


def exponentiated(bases: Product, outputs: Outputs, fitted: Fitted, is_log: Array, points: Array) -> Fitted:
    """The fit of y, from one in which the columns `is_log` were log y. `points` are scattered runs'."""
    if not is_log.any():
        return fitted
    found, errors = replace(fitted, is_log=is_log), fitted.errors.copy()
    observed, predicted = found.restored(fitted.observed), found.restored(fitted.predicted)
    for columns in (columns for columns in map(outputs.columns, outputs.names) if is_log[columns.start]):
        logs, held_out = fitted.select(columns), relative_errors(observed[:, columns], predicted[:, columns])
        misses = relative_errors(logs.observed, logs.predicted)
        # What the logarithm's error has beyond its held-out misses is taken to lie where those do.
        unseen = np.sqrt(np.maximum(logs.errors**2 - misses**2, 0))
        unseen *= np.where(misses > EXACT, held_out / np.maximum(misses, EXACT), 1)
        if misses.max() > EXACT and logs.indices.any():
            held_out *= _tail_factor(bases, logs, points[:MOST_RUNS])
        errors[columns] = np.maximum(np.hypot(held_out, unseen), logs.errors >= 1)  # the runs cannot tell
    return replace(found, errors=errors, observed=observed, predicted=predicted)


def _tail_factor(bases: Product, logs: Fitted, points: Array) -> Array:
    """For each column, how many times the error of y is expected to exceed that of the held-out runs.

    An error in log y is a relative one in y, so it counts most where y is large. That is often in a tail,
    where runs are few and the fit is least certain. A Bayesian linear model on the fit's terms and their
    neighbours gives the variance of log y both at held-out runs and over the inputs' distribution.
    """
    spread = root_mean_square(logs.observed - logs.observed.mean(axis=0)) + 1e-300
    miss = max(float(np.mean(relative_errors(logs.observed, logs.predicted) ** 2)), LEAST_MISS**2)
    sizes = (np.abs(logs.coefficients / spread) ** 2).mean(axis=1) * logs.indices.any(axis=1)
    leading = np.argsort(-sizes, kind="stable")[:MOST_TERMS]
    terms, sizes = logs.indices[leading], sizes[leading]
    inputs = np.argsort(-(sizes @ (terms != 0)), kind="stable")[:MOST_INPUTS]
    parents = MOST_TERMS // len(inputs)
    raised = terms[:parents, None] + (np.arange(len(bases)) == inputs[:, None])
    raised = np.minimum(raised, [basis.first + basis.size - 1 for basis in bases]).reshape(-1, len(bases))
    more = np.minimum(NEIGHBOUR * np.repeat(sizes[:parents], len(inputs)), miss)
    terms = np.vstack([0 * terms[:1], terms, raised])
    roots, noise = np.sqrt([1, *sizes, *more * min(1, miss / (more.sum() + 1e-300))]), NOISE * miss

    rows = bases.matrix(points, terms) * roots
    precision = np.linalg.inv(rows @ rows.conj().T + noise * np.eye(len(rows)))
    probes, variances = bases.draw(np.random.default_rng(0), min(PROBES, MOST_VALUES // len(bases))), []
    for part in batches(len(probes), len(terms)):
        own = bases.matrix(probes[part], terms) * roots
        cross = own @ rows.conj().T
        variances.append(row_squares(own) - ((cross @ precision) * cross.conj()).sum(axis=1).real)
    places = (
        (probes, np.maximum(np.concatenate(variances), 0) + noise),
        (points, 1 / precision.diagonal().real),
    )
    factors = []
    for part in batches(len(spread), len(probes)):
        expected = []
        for x, variance in places:
            sums = bases.combine(x, logs.indices, logs.coefficients[:, part]).real
            y = np.exp(sums - sums.max(axis=0))
            expected.append(np.abs(variance) @ y**2 / len(x) / (y.var(axis=0) + 1e-30))
        factors.append(np.sqrt(expected[0] / expected[1]))
    return np.clip(np.concatenate(factors), 1, MOST_FACTOR)


def moment_warnings(bases: Product, outputs: Outputs, fitted: Fitted) -> list[str]:
    bounded, doubtful = [], []
    for name in outputs.names if fitted.is_log.any() or bases.copula else ():
        own = fitted.select(outputs.columns(name))
        found = [
            one for _, one in sampled_columns(bases, outputs.only(name), own, np.isrealobj(own.observed))
        ]
        if any(isinstance(one, Exponential) and one.reach == COVERED for one in found):
            bounded.append(name)
        elif (doubt := max((one.doubt.max() for one in found), default=0)) > DOUBTFUL:
            doubtful.append(f"{name} (by about {doubt:.0%})")
    remedy = "Quantiles and predictions are not affected; bound the inputs"
    remedy += ", or analyse log y itself" * bool(fitted.is_log.any())
    return [
        f"the surrogate of {listing(bounded)} grows so fast in the inputs' far tails that its variance may "
        "not be finite. Its mean, std and Sobol indices leave out the outermost 0.13% on each unbounded side "
        f"of an input, and may be far too small for the model. {remedy}"
    ] * bool(bounded) + [
        f"rare, very large values of the surrogate make the variance uncertain for {listing(doubtful)}, and "
        f"the Sobol indices with it; with unbounded inputs it may not be finite. {remedy}"
    ] * bool(doubtful)

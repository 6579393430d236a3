"""Whether gradients belong to their values. The checks inform the user; stacking protects the fit."""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import squared
from dsht.design import Gradients
from dsht.inputs import Inputs
from dsht.regression.search.gradient_rows import derivative_scales
from dsht.statistics.accuracy import pooled_error
from dsht.surrogate import Fitted, Note, Outputs
from dsht.surrogate.scaling import Scaling

MOST_RUNS, MOST_COLUMNS = 300, 8  # that are compared, for each output
# All by judgement.
FEWEST_RUNS, NEIGHBOURS = 8, 3
EVIDENT = 0.25  # a factor is evident if it leaves less than this share of the squared differences
SOUND_FACTORS = (0.1, 3.0)  # the trapezoidal rule itself is this far off for steep functions
SMALL_MISFIT = 0.02  # of the gradients' size: less is not worth a warning
LARGE_MISFIT = 0.7  # of their variation from run to run: more is, whatever the surrogate's error
ABSURD = 1e12  # standard deviations of the output for one of the input, as where 1e30 marks a failure
ROUGHNESS = 20  # how many times the error of a surrogate's values that of its gradient may be


def screened(
    inputs: Inputs, outputs: Outputs, points: Array, values: Array, gradients: Gradients
) -> tuple[Gradients, list[Note]]:
    """Without the derivatives that plainly have the wrong sign or unit, and warnings on those.

    By the trapezoidal rule, the values of two runs differ by their mean gradient times their distance.
    That needs no surrogate, which the same gradients could have misled.
    """
    sizes = np.abs(gradients.values) * derivative_scales(inputs.bases, points[gradients.rows])[..., None]
    spreads = Scaling.of(values).spread
    absurd = (sizes / ABSURD > spreads) & (spreads > 0)
    gradients = gradients._replace(values=np.where(absurd, np.nan, gradients.values))
    notes = []
    for name in outputs.names:
        if count := absurd[..., outputs.columns(name)].sum():
            notes.append(
                Note(
                    f"{count:,} entries of the gradients of {name} are far too large, and were left out",
                    [name],
                )
            )
    for name, rows, columns, spread, given in _by_output(outputs, values, gradients):
        used = np.isfinite(given).all(axis=2) & np.isfinite(derivative_scales(inputs.bases, points[rows]))
        whole = (used == used.any(axis=0)).all(axis=1)
        if whole.sum() < FEWEST_RUNS or not used.any():
            continue
        x, y = points[rows[whole]], values[np.ix_(rows[whole], columns)] / spread
        a, b = _neighbours(x)
        known = np.where(used[..., None], given, 0)[whole]
        parts, rises = (known[a] + known[b]) / 2 * (x[a] - x[b])[..., None], y[a] - y[b]
        total, every = parts.sum(axis=1), np.flatnonzero(used.any(axis=0))
        suspects = [(every, total), *((np.array([j]), parts[:, j]) for j in every)]
        factors = [(*_factor(part, rises - (total - part)), which) for which, part in suspects]
        wrong = [
            one for one in factors if one[1] < np.inf and not SOUND_FACTORS[0] < 1 / one[0] < SOUND_FACTORS[1]
        ]
        if wrong:
            factor, _, which = min(wrong, key=lambda one: one[1])
            gradients.values[:, which, outputs.columns(name)] = np.nan
            by = f" by {inputs.names[which[0]]!r}" if len(which) < len(every) else ""
            notes.append(Note(f"the gradients of {name}{by} {_fault(factor)}, so they were left out", [name]))
    return gradients, notes


def misfit_warnings(
    inputs: Inputs, outputs: Outputs, points: Array, values: Array, gradients: Gradients, fitted: Fitted
) -> Iterator[Note]:
    """On gradients that differ from the surrogate's by more than its error accounts for."""
    for name, rows, columns, spread, given in _by_output(outputs, values, gradients):
        terms = fitted.surrogate.latent.terms.select(columns)
        own = inputs.bases.gradient(points[rows], *terms) / spread
        sizes = derivative_scales(inputs.bases, points[rows])[..., None]
        known = np.isfinite(given * sizes)
        given, own = (np.where(known, part * sizes, 0) for part in (given, own))
        own = own.real if np.isrealobj(values) else own
        squares, size = squared(given - own).sum(axis=(0, 2)), max(squared(given).sum(), squared(own).sum())
        misfit = np.sqrt(squares.sum() / (size or 1))
        error = pooled_error(fitted.select(outputs.columns(name)))
        variation = squared((given - given.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known).sum()
        is_unrelated = len(rows) >= FEWEST_RUNS and squares.sum() > LARGE_MISFIT**2 * variation
        if misfit < SMALL_MISFIT or (misfit < ROUGHNESS * error and not is_unrelated):
            continue
        worst, by = int(squares.argmax()), ""
        others = np.arange(len(squares)) != worst
        if squares[others].sum() < EVIDENT**2 * min(squares.sum(), squared(given[:, others]).sum()):
            given, own, by = given[:, worst], own[:, worst], f" by {inputs.names[worst]!r}"
        factor, left = _factor(given, own)
        vague = (
            f"differ from the surrogate's by {misfit:.0%} of the gradients' size: they are noisy or wrong, "
            "or belong to other runs, or the output is too rough for these runs"
        )
        fault = _fault(factor) if left < np.inf and len(rows) >= FEWEST_RUNS else vague
        yield Note(f"the gradients of {name}{by} {fault}. They got little weight", [name])


def _by_output(
    outputs: Outputs, values: Array, gradients: Gradients
) -> Iterator[tuple[str, Array, Array, Array, Array]]:
    """A name; some rows and columns; their standard deviations; and the gradients in units of those."""
    spreads = Scaling.of(values).spread
    for name in outputs.names:
        own = np.arange(outputs.width)[outputs.columns(name)]
        columns = own[np.argsort(-spreads[own], kind="stable")[:MOST_COLUMNS]]
        columns = columns[spreads[columns] > 0]
        given = gradients.values[..., columns] / spreads[columns]
        if len(some := np.flatnonzero(np.isfinite(given).any(axis=(1, 2)))[:MOST_RUNS]):
            yield name, gradients.rows[some], columns, spreads[columns], given[some]


def _neighbours(x: Array) -> tuple[Array, Array]:
    """Pairs of runs that are close in the ranks of their inputs."""
    from scipy.spatial.distance import cdist
    from scipy.stats import rankdata

    distances = cdist(ranks := rankdata(x, axis=0), ranks)
    nearest = np.argsort(np.where(distances > 0, distances, np.inf), axis=1)[:, :NEIGHBOURS]
    return np.repeat(np.arange(len(x)), NEIGHBOURS), nearest.ravel()


def _factor(given: Array, wanted: Array) -> tuple[float, float]:
    """How many times `wanted` is `given`, and the squares that this leaves; infinity, unless evident."""
    ratio = np.vdot(given, wanted).real / (squared(given).sum() or 1)
    left = squared(wanted - ratio * given).sum()
    if left < EVIDENT * min(squared(wanted).sum(), squared(wanted - given).sum()):
        return float(1 / ratio), float(left)
    return 1.0, np.inf


def _fault(factor: float) -> str:
    if -2 < factor < -0.5:
        return "have the wrong sign"
    return f"are about {factor:.2g} times what the values imply (check their units)"

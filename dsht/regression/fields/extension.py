"""From the fit of a field's skeleton to all its entries, as scores times loadings.

The components are the principal ones of the skeleton, whose entries count by their accuracy. So an
entry that is hard to fit does not spoil the others. Each entry's loadings are its regression on the runs'
scores, and its error is measured on the held-out runs. Both take one pass over a strip of the store.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, root_mean_square, row_squares, squared
from dsht.design import Schedule, Step, Steps
from dsht.design.protocol import WideSample
from dsht.design.steps import gathered
from dsht.regression.fields.skeleton import SkeletonSample, strips
from dsht.regression.pipeline.caps import SPLIT
from dsht.statistics.accuracy import EXACT, beyond_held_out, pooled_error
from dsht.surrogate import Block, Chaos, Exponential, Fitted, Loadings, Note, Stacked, Terms, Validation
from dsht.surrogate.base import LARGEST_LOG
from dsht.surrogate.reduced import REDUCTIONS
from dsht.surrogate.scaling import LAST_BITS, Scaling

NEGLIGIBLE = 0.5  # of any entry's likely error: what the components that are dropped may come to
MOST_LOADINGS, FEWEST_COMPONENTS = 2**27, 32  # components times entries, which take 1 GB
AT_ONCE = 2**23  # loadings that one round of tasks returns
LOSS = 2  # times the skeleton's error, from which a warning says that the components limit the result


class Scores(NamedTuple):
    """Of one field. The first component is the constant 1, and all are orthonormal over the runs."""

    terms: Terms
    runs: Array  # their numbers
    observed: Array  # (runs, components)
    held_out: Array  # positions among the runs
    predicted: Array  # (held-out runs, components)
    is_log: bool
    learned: Array  # (learners, components): the weights of any that were not expanded


def extended(sample: SkeletonSample, fitted: Fitted, schedule: Schedule) -> tuple[Fitted, list[Note]]:
    """The fit of the whole sample, and warnings on the fields that their components cannot hold."""
    outputs, parts, notes = sample.whole.outputs, [], []
    values, points = sample.values(sample.scattered), sample.points(sample.scattered)
    for output in sample.outputs:
        columns, own = outputs.columns(output.name), fitted.select(sample.outputs.columns(output.name))
        if output.entries is not None:
            most = max(FEWEST_COMPONENTS, MOST_LOADINGS // (columns.stop - columns.start))
            scores = _scores(
                own, sample.scattered, points, values[:, sample.outputs.columns(output.name)], most
            )
            skeleton, own = own, _whole_field(sample.whole, columns, scores, own, schedule)
            if pooled_error(own) > LOSS * pooled_error(skeleton) + EXACT:
                reason = f": a field of this size keeps {len(scores.observed.T) - 1:,} components; {SPLIT}"
                notes.append(Note("a cap limits the accuracy of ", [output.name], output.name, reason))
        parts.append((np.arange(columns.start, columns.stop), own))
    return Fitted.side_by_side(parts, outputs.width), notes


def _scores(fitted: Fitted, runs: Array, points: Array, values: Array, most: int) -> Scores:
    from scipy.spatial import KDTree

    surrogate, validation = fitted
    values, fit = surrogate.to_latent(values), surrogate.predict_latent(points)
    scaling = Scaling.of(values)
    spread = np.where(scaling.spread > 0, scaling.spread, np.inf)
    # The fit to all runs lies between its folds and its own residuals, which may be decades apart.
    residual = root_mean_square(values - fit) / spread
    likely = np.clip(np.sqrt(np.fmin(fitted.errors, 1) * residual), 5 * scaling.rounding, 1)

    def weighted(table: Array) -> Array:
        return (table - scaling.mean) / (spread * likely)

    scaled = weighted(values)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    # A component counts as far as both the runs and the fit have it: noise and the fit's own errors do not.
    shared = np.minimum(sizes, np.linalg.norm(weighted(fit) @ directions.conj().T, axis=0))
    tails = np.cumsum(squared(shared[:, None] * directions)[::-1], axis=0)[::-1].max(axis=1) / len(runs)
    kept = slice(min(np.count_nonzero(tails > NEGLIGIBLE**2), most, len(runs) - 2))
    axes = directions[kept].conj().T / sizes[kept]
    # Rounding leaves the smallest components far from orthogonal to the constant, so they are made so again.
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(runs)), scaled @ axes]))
    to_scores = np.linalg.inv(triangle) * (unit := triangle[0, 0])

    def scores_of(constant: Array, table: Array) -> Array:
        return np.column_stack([constant, table @ axes]) @ to_scores

    terms = surrogate.latent.terms.plus(Terms.constant(len(points.T), -scaling.mean)).by_degree()
    table = scores_of(np.asarray(~terms.indices.any(axis=1)), terms.coefficients / (spread * likely))
    observed, predicted = (
        weighted(surrogate.to_latent(t)) for t in (validation.observed, validation.predicted)
    )
    # Held-out runs carry no numbers, so each is found by its values.
    probe = np.random.default_rng(0).standard_normal((len(spread), 4)) * likely[:, None]
    held_out = np.asarray(KDTree((scaled @ probe).view(float)).query((observed @ probe).view(float))[1])
    held = scores_of(np.ones(len(predicted)), predicted)
    learned = surrogate.weights if isinstance(surrogate, Stacked) else np.zeros((0, len(spread)))
    learned = scores_of(np.zeros(len(learned)), learned / (spread * likely))
    is_log = bool(surrogate.is_log[0])
    return Scores(Terms(terms.indices, table), runs, basis * unit, held_out, held, is_log, learned)


class Strip(NamedTuple):
    loadings: Array
    figures: Array  # (4, entries): as `Validation.measured`, and the error of the scores alone on all runs
    reductions: Array  # (held-out runs, 4): the largest and smallest value, the sum, and the sum of squares


def _whole_field(
    sample: WideSample, columns: slice, scores: Scores, skeleton: Fitted, schedule: Schedule
) -> Fitted:
    width, parts = columns.stop - columns.start, strips(columns)
    matrix, figures = np.empty((scores.observed.shape[1], width), scores.observed.dtype), np.empty((4, width))
    step, partial = max(2, AT_ONCE // (len(matrix) * (parts[0].stop - parts[0].start))), []
    with schedule((sample, scores), False) as compute:
        for some in (parts[k : k + step] for k in range(0, len(parts), step)):
            steps: Steps = {("loadings", k): Step(_strip, (part,)) for k, part in enumerate(some)}
            steps["gather",] = Step(gathered, after=tuple(steps))
            for part, found in zip(some, compute(steps, ("gather",)), strict=True):
                own = slice(part.start - columns.start, part.stop - columns.start)
                matrix[:, own], figures[:, own] = found.loadings, found.figures
                partial.append(found.reductions)
    high, low, total, squares = np.array(partial).transpose(2, 0, 1)
    count = np.count_nonzero(~sample.outputs.masked[columns])
    known = {"max": high.max(axis=0), "min": low.min(axis=0), "mean": total.sum(axis=0) / count}
    known |= {"absmax": np.maximum(known["max"], -known["min"]), "rms": np.sqrt(squares.sum(axis=0) / count)}
    loadings, latent = Loadings((Block(0, matrix, scores.is_log),)), skeleton.surrogate.latent
    errors = np.maximum(figures[1] * beyond_held_out(skeleton), figures[3])
    reductions = np.column_stack([known[how] for how in REDUCTIONS])[:, None]
    tables = scores.observed[scores.held_out], scores.predicted
    validation = Validation(*tables, errors, loadings, figures[:3], reductions)
    if skeleton.validation.is_unknown.mean() > 0.5:
        validation = validation.unknown_in(figures[0] > 0)
    chaos = Chaos(latent.bases, scores.terms, latent.is_real, loadings)
    surrogate = Exponential.of(chaos, np.full(width, scores.is_log))
    if isinstance(skeleton.surrogate, Stacked):
        surrogate = skeleton.surrogate.around(surrogate, scores.learned @ matrix)
    return Fitted(surrogate, validation)


def _strip(shared: tuple[WideSample, Scores], columns: slice) -> Strip:
    """Each run is predicted with loadings from the other runs, by the leave-one-out formula."""
    sample, (_, runs, observed, held_out, predicted, is_log, _) = shared

    def blocks() -> Iterator[tuple[slice, Array, Array]]:
        for rows in batches(len(runs), 2 * (columns.stop - columns.start)):
            values = sample.strip(runs[rows], columns)
            yield rows, values, np.log(values.real) if is_log else values

    centre = sample.strip(runs[:1], columns)
    first = np.log(centre.real) if is_log else centre
    loadings, reach = np.zeros((observed.shape[1], first.shape[1]), observed.dtype), np.zeros(first.shape[1])
    for rows, _, latent in blocks():
        change = latent - first  # which leaves a constant exact
        loadings += observed[rows].conj().T / len(runs) @ change
        reach = np.maximum(reach, np.abs(change).max(axis=0))
    varies = reach > LAST_BITS * np.abs(first[0])
    loadings *= varies
    loadings[0] += first[0]
    unit = np.where(varies, reach, np.inf)  # so that no square overflows or vanishes
    own_unit, is_seen = unit * (np.abs(centre[0]) if is_log else 1), ~sample.outputs.masked[columns]
    free = np.maximum(1 - row_squares(observed) / len(runs), 1e-6)[:, None]
    sums, shift = np.zeros((4, len(unit))), np.zeros(len(unit), loadings.dtype)
    reductions = np.zeros((len(held_out), 4))
    for rows, values, latent in blocks():
        residual = latent - observed[rows] @ loadings
        left_out = residual / free[rows]
        sums[0] += squared(left_out / unit).sum(axis=0)
        sums[1] += squared((latent - loadings[0]) / unit).sum(axis=0)
        held = np.flatnonzero((rows.start <= held_out) & (held_out < rows.stop))
        places = held_out[held] - rows.start
        guess, truth = predicted[held] @ loadings + (residual - left_out)[places], values[places]
        guess = np.exp(np.minimum(guess.real, LARGEST_LOG)) if is_log else guess
        sums[2] += squared((truth - guess) / own_unit).sum(axis=0)
        sums[3] += squared(change := (truth - centre) / own_unit).sum(axis=0)
        shift += change.sum(axis=0)
        seen = truth.real if is_seen.all() else truth.real[:, is_seen]
        ends = seen.max(axis=1, initial=-np.inf), seen.min(axis=1, initial=np.inf)
        reductions[held] = np.column_stack([*ends, seen.sum(axis=1), row_squares(seen)])
    spread = np.maximum(sums[3] - squared(shift) / len(held_out), 0)
    std, rest = np.sqrt(spread / len(held_out)), np.sqrt(sums[0] / len(runs))
    held_out_error = np.where(spread > 0, np.sqrt(sums[2] / np.where(spread > 0, spread, 1)), varies)
    sizes = std * np.where(varies, own_unit, 0), rest * reach
    return Strip(
        loadings,
        np.array([sizes[0], held_out_error, sizes[1], np.sqrt(sums[0] / (sums[1] + 1e-300))]),
        reductions,
    )

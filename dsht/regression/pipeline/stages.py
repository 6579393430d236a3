"""First stages: other forms of surrogate, which the folds mix with the search, and which are then expanded.

Solvers often vary along a few oblique directions, or are products. Neither is sparse along the axes, so a
search needs many runs for them, and a Gaussian process few. That is a cheap black box, whose expansion can be
found from as many points as it takes. So the result is still a plain expansion.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Gradients
from dsht.inputs.one_hot import OneHot
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import SHORT, compressed, named_columns
from dsht.regression.pipeline.fit import MOST_VALUES, Map
from dsht.regression.pipeline.reexpansion import Reexpansion, reexpand
from dsht.regression.search.models import stacking_weights
from dsht.surrogate.gaussian_process import MOST_RUNS, GaussianProcess, inverse_multiquadric, matern
from dsht.surrogate.record import Fitted, root_mean_square
from dsht.surrogate.scaling import Scaling

GOOD_ENOUGH = 1e-4  # a smaller error is beyond a Gaussian process, whose equations lose half of the digits
FEWEST_SITES, MOST_INPUTS = 16, 200
MOST_TARGETS, MOST_COMPONENTS = 24, 4  # in all, and of one field
PROMISING = 0.9  # of the search's error; a stage's leave-one-out error, which is optimistic, must be less
WORTHWHILE = 0.97  # of the search's error; the mix's must be less
EXPANSION_SHARE = 0.25  # of the error, which then grows by 3%
PROBES = 3000  # points from the inputs' distribution, at which a fold's stage is compared with the whole one
# Folds share most of their outermost runs, so their distance understates the error in the tails. On 18 test
# functions it was about half the true error wherever the held-out runs saw nothing.
TAIL_CAUTION = 1.5
CHECKED_RUNS = 4000
_AT_ONCE = 4  # expansions, each of which may take 400 MB


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The inputs that vary, or their logarithms where those are less skewed, with mean 0 and variance 1.

    A choice has a coordinate of -1 or 1 for each label, so that all labels lie equally far apart.
    """

    one_hot: OneHot
    is_log: Array
    mean: Array
    std: Array

    @classmethod
    def of(cls, bases: Product) -> "Coordinates":
        from scipy.stats import skew

        one_hot = OneHot.of(bases)
        one_hot = one_hot.only(np.array([basis.size > 1 for basis in bases])[one_hot.inputs])
        columns, is_label = one_hot.inputs, one_hot.is_label
        x = np.column_stack([bases[j].quantile((np.arange(512) + 0.5) / 512) for j in columns.tolist()])
        x[:, is_label] = np.arange(512)[:, None]  # which is not positive, and so gets no logarithm
        is_positive = np.array([bases[j].support[0] >= 0 for j in columns.tolist()]) & (x.min(axis=0) > 0)
        x, logs = x / np.abs(x).max(axis=0), np.log(np.where(is_positive, x, 1 + np.arange(512)[:, None]))
        is_log = is_positive & (np.abs(skew(logs)) < skew(x - x.mean(axis=0)) - 0.1)
        plain = cls(one_hot, is_log, np.zeros(len(columns)), np.ones(len(columns)))
        typical = plain(bases.marginal_quantile(np.tile((np.arange(512) + 0.5)[:, None] / 512, len(bases))))
        std = root_mean_square(typical - typical.mean(axis=0))
        mean, std = np.where(is_label, 0.5, [typical.mean(axis=0), np.where(std > 0, std, 1)])
        return replace(plain, mean=mean, std=std)

    @property
    def columns(self) -> Array:
        """The input of each coordinate."""
        return self.one_hot.inputs

    def __call__(self, points: Array) -> Array:
        x = self.one_hot(points)
        x[:, self.is_log] = np.log(np.maximum(x[:, self.is_log], 1e-300))
        return (x - self.mean) / self.std


class Target(NamedTuple):
    """One number of variance 1 that is fitted: a column, or a principal component of a field."""

    columns: Array
    loadings: Array  # its part in each of them, in their units
    values: Array  # (sites,)
    observed: Array  # (held-out runs,)
    predicted: Array  # the same, by the search
    coefficients: Array  # (terms,), of the search
    unseen: float  # what the search's error has beyond its held-out misses

    @property
    def error(self) -> float:
        return float(np.hypot(_rms(self.predicted - self.observed), self.unseen))


class Stage(NamedTuple):
    """A task: one form of Gaussian process for a target's values, without the sites of one fold."""

    values: Array
    is_smooth: bool  # with an analytic kernel, and warped if the values have one sign
    fold: int = -1  # none
    gradients: Array | None = None  # (sites, coordinates), with 0 where they are not known


class Trial(NamedTuple):
    process: GaussianProcess | None  # kept only if no site was held out
    predicted: Array  # at the sites that were
    probed: Array


class Mix(NamedTuple):
    target: Target
    processes: list[GaussianProcess]
    weights: Array  # the search's, and then theirs
    predicted: Array  # (held-out runs,)
    unseen: float

    @property
    def error(self) -> float:
        return float(np.hypot(_rms(self.predicted - self.target.observed), self.unseen))


def with_first_stages(
    bases: Product,
    points: Array,
    values: Array,
    search: Fitted,
    folds: Folds,
    widths: list[int],
    map: Map,
    gradients: Gradients | None = None,
) -> Fitted:
    """The `search`'s fit, improved in the columns where a first stage helps."""
    sites, varying = points[folds.first_run[: len(folds.fold)]], sum(basis.size > 1 for basis in bases)
    is_real = bases.dtype.kind != "c" and np.isrealobj(values)
    if not is_real or len(sites) < max(FEWEST_SITES, varying + 2) or varying > MOST_INPUTS:
        return search
    if not (targets := _targets(values, search, folds, widths)):
        return search
    if len((coordinates := Coordinates.of(bases)).columns) > MOST_INPUTS:
        return search
    shared = coordinates(sites), folds.fold, coordinates(bases.draw(np.random.default_rng(0), PROBES))
    slopes = [
        _slopes(target, gradients, points, folds, coordinates) if gradients else None for target in targets
    ]
    stages = [
        Stage(target.values, is_smooth, gradients=own)
        for target, own in zip(targets, slopes, strict=True)
        for is_smooth in (False, True)
    ]
    wholes = list(zip(stages, map(_first_stage, shared, stages), strict=True))
    chosen = [_promising(target, wholes[2 * k : 2 * k + 2]) for k, target in enumerate(targets)]
    tasks = [stage._replace(fold=k) for some in chosen for stage, _ in some for k in range(folds.count)]
    trials, mixes = iter(map(_first_stage, shared, tasks) if tasks else []), []
    caution = 1.0 if np.isfinite([basis.support for basis in bases]).all() else TAIL_CAUTION
    for target, some in zip(targets, chosen, strict=True):
        by_stage = [[whole, *(next(trials) for _ in range(folds.count))] for _, whole in some]
        if some and (mix := _mixed(target, by_stage, folds, caution)).error < WORTHWHILE * target.error:
            mixes.append(mix)
    groups = (mixes[start : start + _AT_ONCE] for start in range(0, len(mixes), _AT_ONCE))
    expansions = [found for some in groups for found in map(_reexpansion, (bases, coordinates), some)]
    return (
        _improved(bases, points, values, search, list(zip(mixes, expansions, strict=True)))
        if mixes
        else search
    )


def _targets(values: Array, search: Fitted, folds: Folds, widths: list[int]) -> list[Target]:
    """The least accurate first. Of a field, the leading components that hold most of its error."""
    scaling, found = Scaling.of(values), list[tuple[float, Target]]()
    spread = np.where(scaling.spread > 0, scaling.spread, 1)
    misses = root_mean_square(search.predicted - search.observed) / spread
    unseen = np.sqrt(np.maximum(search.errors**2 - misses**2, 0))

    def target(columns: Array, loadings: Array) -> Target:
        weights = loadings / spread[columns]
        scores = values[:, columns] @ weights
        size = _rms(scores - scores.mean()) or 1.0
        tables = (search.observed, search.predicted, search.coefficients)
        observed, predicted, coefficients = (table[:, columns] @ weights / size for table in tables)
        at_sites = folds.averaged(scores[:, None] / size)[: len(folds.fold), 0]
        hidden = float(np.linalg.norm(unseen[columns] * loadings)) / size
        return Target(
            columns, loadings * spread[columns] * size, at_sites, observed, predicted, coefficients, hidden
        )

    for columns in named_columns(scaling, widths):
        columns = columns[search.errors[columns] > GOOD_ENOUGH]
        if len(columns) <= SHORT:
            found += [(search.errors[k], target(np.array([k]), np.ones(1))) for k in columns]
            continue
        leading = [target(columns, row) for row in compressed(values, scaling, columns).loadings[:SHORT]]
        sizes = np.array([one.error * np.linalg.norm(one.loadings / spread[columns]) for one in leading])
        order = np.argsort(-sizes)[:MOST_COMPONENTS]
        found += [
            (sizes[k], leading[k]) for k in order if sizes[k] > 0.25 * np.linalg.norm(search.errors[columns])
        ]
    return [one for _, one in sorted(found, key=lambda pair: -pair[0])[:MOST_TARGETS]]


def _slopes(
    target: Target, gradients: Gradients, points: Array, folds: Folds, coordinates: Coordinates
) -> Array | None:
    """The gradients of a target that is one column, by the coordinates, up to a factor."""
    if len(target.columns) > 1:
        return None
    sites, x = folds.site[gradients.rows], points[np.ix_(gradients.rows, coordinates.columns)]
    given = gradients.values[:, coordinates.columns, target.columns[0]].real / target.loadings[0]
    slopes = np.zeros((len(folds.first_run), x.shape[1]))
    slopes[sites] = np.nan_to_num(given) * coordinates.std * np.where(coordinates.is_log, x, 1)
    return slopes[: len(folds.fold)]


def _first_stage(shared: tuple[Array, Array, Array], stage: Stage) -> Trial:
    x, fold, probes = shared
    y = stage.values[fold != stage.fold]
    kernel = inverse_multiquadric if stage.is_smooth else matern
    has_one_sign = bool((stage.values > 0).all() or (stage.values < 0).all())
    gradients = None if stage.gradients is None else stage.gradients[fold != stage.fold]
    process = GaussianProcess.fit(
        x[fold != stage.fold], y, kernel, warped=stage.is_smooth and has_one_sign, gradients=gradients
    )
    return Trial(process if stage.fold < 0 else None, process(x[fold == stage.fold]), process(probes))


def _promising(target: Target, wholes: list[tuple[Stage, Trial]]) -> list[tuple[Stage, Trial]]:
    errors = [
        _rms(whole.process.left_out - target.values[:MOST_RUNS]) for _, whole in wholes if whole.process
    ]
    bar = min(PROMISING * target.error, 3 * min(errors))
    return [pair for pair, error in zip(wholes, errors, strict=True) if error < bar]


def _mixed(target: Target, by_stage: list[list[Trial]], folds: Folds, caution: float) -> Mix:
    """A fold is predicted with weights from the other folds, so the choice of stages is held out too."""
    sites, guesses, unseen = folds.site[folds.held_out], [target.predicted], [target.unseen]
    for whole, *trials in by_stage:
        at_sites = np.zeros(len(folds.fold))
        for k, trial in enumerate(trials):
            at_sites[folds.fold == k] = trial.predicted
        guesses.append(at_sites[sites])
        # As in the search, held-out runs rarely see the tails, but the distance between two fits does.
        instability = _rms(np.array([trial.probed - whole.probed for trial in trials]))
        instability *= caution / max(whole.probed.std(), 1)
        unseen.append(np.sqrt(max(instability**2 - _rms(guesses[-1] - target.observed) ** 2, 0)))
    table, fold_of = np.column_stack(guesses), folds.fold[sites]

    def weights_from(runs: Array) -> Array:
        misses = (table[runs] - target.observed[runs, None]) / np.sqrt(runs.sum())
        return stacking_weights(np.vstack([misses, np.diag(unseen)]))

    predicted, weights = np.zeros(len(table)), weights_from(np.ones(len(table), bool))
    for k in range(folds.count):  # a single fold has 1,000 runs, which three weights cannot overfit
        predicted[fold_of == k] = table[fold_of == k] @ (
            weights_from(fold_of != k) if folds.count > 1 else weights
        )
    processes = [whole.process for whole, *_ in by_stage if whole.process]
    return Mix(target, processes, weights, predicted, float(np.linalg.norm(weights * unseen)))


def _reexpansion(shared: tuple[Product, Coordinates], mix: Mix) -> Reexpansion:
    """The stages' part of the mix, less its share of the mean, which single precision cannot hold."""
    (bases, coordinates), mean = shared, mix.target.values.mean()
    pairs = [
        (weight, process) for weight, process in zip(mix.weights[1:], mix.processes, strict=True) if weight
    ]

    def function(points: Array) -> Array:
        x = coordinates(points)
        return sum((weight * (process(x) - mean) for weight, process in pairs), np.zeros(len(x)))

    most = max(100, MOST_VALUES // len(mix.target.columns))
    # The folds' error may be far above that of the whole fit, and the leave-one-out error far below.
    least = min(_rms(process.left_out - mix.target.values[:MOST_RUNS]) for process in mix.processes)
    return reexpand(bases, function, EXPANSION_SHARE * np.sqrt(mix.error * min(least, mix.error)), most)


def _improved(
    bases: Product, points: Array, values: Array, search: Fitted, mixes: list[tuple[Mix, Reexpansion]]
) -> Fitted:
    """Each column takes the stages' fit if its error, which includes that of the expansion, is then lower."""
    lists = [np.zeros((1, len(bases)), int), search.indices, *(found.indices for _, found in mixes)]
    indices, place = np.unique(np.concatenate(lists), axis=0, return_inverse=True)
    constant, own, *places = np.split(place.ravel(), np.cumsum([len(part) for part in lists])[:-1])
    before = np.zeros((len(indices), values.shape[1]))
    before[own] = search.coefficients
    spread = Scaling.of(values).spread + 1e-300
    coefficients, predicted = before.copy(), search.predicted.copy()
    unseen = search.errors**2 - (root_mean_square(predicted - search.observed) / spread) ** 2
    for (mix, found), rows in zip(mixes, places, strict=True):
        target, change = mix.target, np.zeros(len(indices))
        change[own] = (mix.weights[0] - 1) * target.coefficients
        change[rows] += found.coefficients
        change[constant] += (1 - mix.weights[0]) * target.values.mean()
        coefficients[:, target.columns] += np.outer(change, target.loadings)
        predicted[:, target.columns] += np.outer(mix.predicted - target.predicted, target.loadings)
        shares = (target.loadings / spread[target.columns]) ** 2
        unseen[target.columns] += shares * (found.error**2 + mix.unseen**2 - target.unseen**2)
    coefficients[np.abs(coefficients) < 1e-9 * np.abs(before)] = 0  # what is left of a search without weight
    errors = np.sqrt((root_mean_square(predicted - search.observed) / spread) ** 2 + np.maximum(unseen, 0))
    runs = slice(None, None, -(-len(points) // CHECKED_RUNS))  # a stage may not have seen them all
    errors = np.maximum(
        errors, root_mean_square(bases.combine(points[runs], indices, coefficients) - values[runs]) / spread
    )
    is_better = (errors < search.errors) & (coefficients != before).any(axis=0)
    coefficients = np.where(is_better, coefficients, before)
    used = np.flatnonzero(coefficients.any(axis=1))
    order = used[np.lexsort([*-indices[used].T[::-1], np.abs(indices[used]).sum(axis=1)])]
    errors, predicted = (
        np.where(is_better, errors, search.errors),
        np.where(is_better, predicted, search.predicted),
    )
    return Fitted(indices[order], coefficients[order], errors, search.observed, predicted)


def _rms(values: Array) -> float:
    return float(root_mean_square(values.reshape(-1, 1))[0])

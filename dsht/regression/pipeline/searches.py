"""Candidates from the search for terms: on the values, with gradients, around a coarse model, on all runs."""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import BATCH_VALUES, batches, rms_norm, squared
from dsht.design import Compute, Tasks
from dsht.regression.large.blocks import Blocks, Source
from dsht.regression.large.growth import Runs, completed, grown
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.problem import Problem, Searched
from dsht.regression.pipeline.reexpansion import weighted_points
from dsht.regression.pipeline.stacking import Candidates
from dsht.regression.search.dictionary import Dictionary, Sum, TrainingSet
from dsht.regression.search.gradient_rows import SiteGradients, WithGradients
from dsht.regression.search.models import GRADIENT_MODELS, gradient_search, search
from dsht.regression.search.trend import corrections

PROBES = 3000  # points of correlated inputs, at which two sums are compared
MINOR = 0.3  # of the error in a field's larger components; a band with less adds 4% to it

Searches = list[list[Sum]]  # the models of one band: from all sites, and then without each fold


def searched(problem: Problem, groups: list[list[Band]], tasks: Tasks) -> list[list[Searched]]:
    """Each band of each group is searched on all sites, and without each fold. Every search is a task."""
    dictionary, folds = problem.dictionary, problem.folds
    splits = [folds.fold[: folds.searched] == k for k in range(-1, folds.count)]
    bands = [band._replace(scores=band.scores[: folds.searched]) for some in groups for band in some]
    items = [(band, split) for band in bands for split in splits]
    found = iter(tasks.map(_search, (dictionary, dictionary.table(problem.sites)), items))
    searches = [[[next(found) for _ in splits] for _ in some] for some in groups]
    if folds.searched < len(folds.fold):
        with tasks.schedule(Source(dictionary, problem.reader), False) as compute:
            for some, own in zip(groups, searches, strict=True):
                own[:] = list(_on_all_sites(problem, some, own, compute, tasks))
    return [[_compared(problem, one) for one in some] for some in searches]


def _search(shared: tuple[Dictionary, Array], task: tuple[Band, Array]) -> list[Sum]:
    """Models of a band without the sites that are held out. A single one is exact."""
    (dictionary, table), (band, held_out) = shared, task
    scale = np.sqrt(squared(band.scores).mean()) or 1.0
    training = TrainingSet.of(dictionary, table, band.scores / scale, band.rounding / scale).part(~held_out)
    models = search(training)
    if band.gradients is not None and len(models) > 1:
        sites, points, values = (part[~held_out[band.gradients.sites]] for part in band.gradients)
        more = models[-GRADIENT_MODELS:]  # in case the only gradients are held out
        if len(sites):
            rows = np.cumsum(~held_out)[sites] - 1
            more = gradient_search(
                WithGradients.beside(training, SiteGradients(rows, points, values / scale))
            )
        models = more if len(more) == 1 else models + more
    if band.trend is not None and len(models) > 1:
        terms, coefficients = dictionary.sum_of(band.trend)
        if coefficients[1:].any():
            trend = Sum(terms, _as_searched(dictionary, band, coefficients / scale))
            more = corrections(training, trend)
            models = more if len(more) == 1 else models + more
    return [Sum(terms, _as_scores(dictionary, band, scale * own)) for terms, own in models]


def _as_searched(dictionary: Dictionary, band: Band, table: Array) -> Array:
    """Real functions fit the two parts of complex scores as two columns."""
    return np.ascontiguousarray(table, np.result_type(dictionary.dtype, band.scores)).view(dictionary.dtype)


def _as_scores(dictionary: Dictionary, band: Band, table: Array) -> Array:
    return np.ascontiguousarray(table, dictionary.dtype).view(np.result_type(dictionary.dtype, band.scores))


def _on_all_sites(
    problem: Problem, bands: list[Band], searches: list[Searches], compute: Compute, tasks: Tasks
) -> Iterator[Searches]:
    """Each search with one more model, which has grown from its best one."""
    dictionary, folds, error = problem.dictionary, problem.folds, 0.0
    order = np.argsort(folds.first_run)
    for band, own in zip(bands, searches, strict=True):
        if min(map(len, own)) == 1:  # which is exact
            yield own
            continue
        scale, last = np.sqrt(squared(band.scores).mean()), []
        values, goal = _as_searched(dictionary, band, band.scores / scale), max(MINOR * error, band.rounding)

        def runs(sites: Array, values: Array = values) -> Runs:
            return Runs(Blocks(dictionary, folds.first_run[sites], compute), values[sites])

        for k, models in enumerate(own[1:]):
            training, held_out = (runs(order[(folds.fold[order] == k) == side]) for side in (False, True))
            starts = (Sum(terms, _as_searched(dictionary, band, table / scale)) for terms, table in models)
            start = min(starts, key=lambda one: rms_norm(held_out.residual(one)))
            last.append(grown(training, held_out, start, goal / scale, tasks.given(values, k)))
        more = [completed(runs(order), last[0], tasks.given(values)), *(one.found for one in last)]
        error = float(np.hypot(error, scale * last[0].error))
        yield [
            [*models, Sum(terms, _as_scores(dictionary, band, scale * table))]
            for models, (terms, table) in zip(own, more, strict=True)
        ]


def _compared(problem: Problem, searches: Searches) -> Searched:
    """An exact model stands for all."""
    dictionary, folds, count = problem.dictionary, problem.folds, max(map(len, searches))
    whole, *others = (models * (count // len(models)) for models in searches)
    terms = dictionary.distinct(*(one.terms for models in searches for one in models))
    final = dictionary.aligned(whole, terms)
    predicted, drift = np.zeros((count, len(folds.tested), final.shape[2]), final.dtype), []
    for sites, models in zip(folds.splits, others, strict=True):
        predicted[:, sites] = _values(dictionary, models, problem.tested[sites])
        change = dictionary.aligned(models, terms) - final
        if dictionary.bases.copula:  # under which the terms are not orthonormal
            points, weights = weighted_points(dictionary.bases, np.random.default_rng(0), PROBES)
            probed = _values(dictionary, models, points) - _values(dictionary, whole, points)
            change = probed * np.sqrt(weights / PROBES)[:, None]
        # A triangular factor has the same norms and angles as the long vectors.
        drift.append(np.asarray(np.linalg.qr(change.T, mode="r")).T)
    return Searched(whole, Candidates(predicted, np.array(drift)), len(searches[0]) == 1)


def _values(dictionary: Dictionary, models: list[Sum], points: Array) -> Array:
    """`(models, points, columns)`."""
    if len(points) * max(len(one.terms) for one in models) > BATCH_VALUES:
        sums = np.array([dictionary.bases.combine(points, *dictionary.expansion(one)) for one in models])
        return sums.real if dictionary.folded else sums
    tables = [dictionary.table(points[rows]) for rows in batches(len(points), len(dictionary))]
    return np.hstack([[dictionary.functions(table, t).T @ own for t, own in models] for table in tables])

"""Candidates from the search for terms: on the values, with any gradients, and around a coarse model."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, squared
from dsht.design.steps import Map
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.reexpansion import weighted_points
from dsht.regression.pipeline.stacking import Candidates
from dsht.regression.search.dictionary import Dictionary, Sum, TrainingSet
from dsht.regression.search.gradient_rows import SiteGradients, WithGradients
from dsht.regression.search.models import GRADIENT_MODELS, gradient_search, search
from dsht.regression.search.trend import corrections
from dsht.surrogate import Terms

PROBES = 3000  # points of correlated inputs, at which two sums are compared


class Searched(NamedTuple):
    """The search's models of one band, and how they did on the folds."""

    models: list[Sum]  # from all sites
    candidates: Candidates
    is_exact: bool

    def component(self, k: int) -> "Searched":
        models = [Sum(terms, coefficients[:, k : k + 1]) for terms, coefficients in self.models]
        return Searched(models, self.candidates.component(k), self.is_exact)

    def mixed(self, dictionary: Dictionary, weights: Array) -> Terms:
        """The sum of the models, with the first of the `weights`."""
        parts = (Sum(terms, w * own) for (terms, own), w in zip(self.models, weights, strict=False))
        return dictionary.expansion(dictionary.added(*parts)).select()


def searched(
    dictionary: Dictionary, sites: Array, bands: list[Band], folds: Folds, map: Map
) -> list[Searched]:
    """Each band is searched on all sites, and without each fold. Every search is a task."""
    table, splits = dictionary.table(sites), [folds.fold == k for k in range(-1, folds.count)]
    found = iter(map(_search, (dictionary, table), [(band, split) for band in bands for split in splits]))
    return [_compared(dictionary, table, folds, [next(found) for _ in splits]) for _ in bands]


def _search(shared: tuple[Dictionary, Array], task: tuple[Band, Array]) -> list[Sum]:
    """Models of a band without the sites that are held out. A single one is exact."""
    (dictionary, table), (band, held_out) = shared, task
    scale, kind = np.sqrt(squared(band.scores).mean()) or 1.0, np.result_type(dictionary.dtype, band.scores)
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
            trend = Sum(terms, np.ascontiguousarray(coefficients / scale, kind).view(dictionary.dtype))
            more = corrections(training, trend)
            models = more if len(more) == 1 else models + more
    return [
        Sum(terms, np.ascontiguousarray(scale * own, dictionary.dtype).view(kind)) for terms, own in models
    ]


def _compared(dictionary: Dictionary, table: Array, folds: Folds, searches: list[list[Sum]]) -> Searched:
    """From the search on all sites, and then those without each fold. An exact model stands for all."""
    count = max(map(len, searches))
    whole, *others = (models * (count // len(models)) for models in searches)
    terms = dictionary.distinct(*(one.terms for models in searches for one in models))
    final, probes = dictionary.aligned(whole, terms), _probes(dictionary, terms)
    predicted, drift = np.zeros((count, len(folds.fold), final.shape[2]), final.dtype), []
    for k, models in enumerate(others):
        sites = np.ascontiguousarray(table[:, folds.fold == k])
        predicted[:, folds.fold == k] = [dictionary.functions(sites, t).T @ own for t, own in models]
        change = dictionary.aligned(models, terms) - final
        # A triangular factor has the same norms and angles as the long vectors.
        drift.append(np.asarray(np.linalg.qr((change if probes is None else probes @ change).T, mode="r")).T)
    return Searched(whole, Candidates(predicted, np.array(drift)), len(searches[0]) == 1)


def _probes(dictionary: Dictionary, terms: Array) -> Array | None:
    """Weighted values `(points, terms)`, if the terms are not orthonormal because inputs are correlated."""
    if not dictionary.bases.copula:
        return None
    points, weights = weighted_points(dictionary.bases, np.random.default_rng(0), PROBES)
    tables = (dictionary.table(points[rows]) for rows in batches(PROBES, len(dictionary)))
    return (np.hstack([dictionary.functions(table, terms) for table in tables]) * np.sqrt(weights / PROBES)).T

"""What a fit is given, and what it knows of each component on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Gradients
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.stacking import Candidates, Stack
from dsht.regression.search.dictionary import Dictionary, Sum
from dsht.surrogate import Terms
from dsht.surrogate.gaussian_process import Coordinates
from dsht.surrogate.scaling import Scaling
from dsht.surrogate.stacked import Learner


@dataclass(frozen=True, eq=False)
class Problem:
    """Runs to fit, and the folds that hold some of them out."""

    bases: Product
    points: Array
    values: Array  # (runs, columns), all finite
    folds: Folds
    widths: Sequence[int]  # of the named outputs, which are kept apart
    gradients: Gradients | None = None
    coarse: Terms | None = None  # a cheaper model of the same columns
    offered: Array | None = None  # index vectors that the search is to try
    stored: Callable[[Array], Array] | None = None  # gives tasks some rows of `points`, from the store

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.values)

    @cached_property
    def sites(self) -> Array:
        """Those that a search holds in memory."""
        return self.points[self.folds.first_run[: self.folds.searched]]

    @property
    def reader(self) -> Callable[[Array], Array]:
        return self.stored or self.points.__getitem__

    @cached_property
    def tested(self) -> Array:
        return self.points[self.folds.first_run[self.folds.tested]]

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.bases)

    @cached_property
    def dictionary(self) -> Dictionary:
        return Dictionary(self.bases, self.sites, real=np.isrealobj(self.values), offered=self.offered)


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


@dataclass(eq=False)
class Component:
    """The best fit so far of one column of scores."""

    band: Band  # of this component alone
    searched: Searched
    stack: Stack
    likely_error: float  # of the fit to all runs, which may be far below that of the folds
    added: Terms | None = None  # the expansion of the stack's Gaussian processes
    expansion_error: float = 0.0
    cap: str = ""  # that kept those from doing better
    learners: tuple[tuple[float, Learner], ...] = ()  # with their weights, if they were not expanded

    @property
    def error(self) -> float:
        return float(np.hypot(self.stack.errors[0], self.expansion_error))

"""What a fit is given, and what it knows of each component on the way."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Gradients
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.searches import Searched
from dsht.regression.pipeline.stacking import Stack
from dsht.regression.search.dictionary import Dictionary
from dsht.surrogate import Terms
from dsht.surrogate.scaling import Scaling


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

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.values)

    @cached_property
    def sites(self) -> Array:
        return self.points[self.folds.searched]

    @cached_property
    def dictionary(self) -> Dictionary:
        return Dictionary(self.bases, self.sites, real=np.isrealobj(self.values))


@dataclass(eq=False)
class Component:
    """The best fit so far of one column of scores."""

    band: Band  # of this component alone
    searched: Searched
    stack: Stack
    likely_error: float  # of the fit to all runs, which may be far below that of the folds
    added: Terms | None = None  # the expansion of the stack's Gaussian processes
    expansion_error: float = 0.0

    @property
    def error(self) -> float:
        return float(np.hypot(self.stack.errors[0], self.expansion_error))

"""Numbers that lack a few values, joined with the many complete ones beside them."""

from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.design import Analysis, Points, Sample
from dsht.design.checkpoints import Checkpoints
from dsht.regression.imputation import Imputation
from dsht.regression.pipeline.compression import MOST_NUMBERS
from dsht.surrogate import Fitted, Outputs, Validation
from dsht.surrogate.base import logarithms

MOST_GAPS = 0.1  # of an output's runs; by judgement


class FilledSample:
    """The `dsht.design.Sample` of a `complete` one and some `others`, whose gaps have these `values`."""

    def __init__(self, complete: Sample, others: list[Sample], values: Array) -> None:
        self._complete, self._others, self._filled = complete, others, values
        self.outputs = Outputs(tuple(one for sample in (complete, *others) for one in sample.outputs))
        self.runs, self.added = complete.runs, complete.added

    @property
    def memo(self) -> dict[Any, Any]:
        return self._complete.memo

    @property
    def checkpoints(self) -> Checkpoints | None:
        return self._complete.checkpoints

    def own_batches(self) -> list[tuple[int, Points]]:
        return self._complete.own_batches()

    def points(self, runs: Array) -> Array:
        return self._complete.points(runs)

    def values(self, runs: range | Array) -> Array:
        own = self._complete.values(runs)
        rows = np.minimum(np.searchsorted(self.runs, runs), len(self.runs) - 1)
        return np.hstack([own, np.where(np.isnan(own[:, :1]), np.nan, self._filled[rows])])

    def gradients(self) -> None:
        return None

    def without_guesses(self, fitted: Fitted) -> Fitted:
        """A value that was filled in is no held-out run."""
        observed, predicted = fitted.validation.observed.copy(), fitted.validation.predicted.copy()
        start = self._complete.outputs.width
        gaps = np.hstack([np.isnan(sample.values(self.runs)) for sample in self._others])
        for row, k in np.argwhere(gaps):
            is_guess = np.isclose(observed[:, start + k], self._filled[row, k], 1e-13, 0)
            observed[is_guess, start + k] = predicted[is_guess, start + k] = np.nan
        return Fitted(fitted.surrogate, Validation(observed, predicted, fitted.errors))


def with_gaps_filled(samples: list[Sample], bases: Product, analysis: Analysis) -> list[Sample]:
    """The same outputs in fewer samples, if there are so many that they would be fitted together."""
    if len(samples) < 2 or sum(len(sample.outputs) for sample in samples) <= MOST_NUMBERS:
        return samples
    complete = max(samples, key=lambda sample: (len(sample.outputs), len(sample.runs)))
    runs, others, filled = complete.runs, [], []

    def latent(sample: Sample) -> Array:
        values = sample.values(runs)
        return np.where(np.isnan(values), np.nan, logarithms(values, analysis.is_log(sample.outputs)))

    imputation = Imputation(bases, complete.points(runs), latent(complete))
    for sample in samples:
        has_few_gaps = np.isin(sample.runs, runs).all() and len(sample.runs) >= (1 - MOST_GAPS) * len(runs)
        if sample is not complete and has_few_gaps and sample.outputs.width == len(sample.outputs):
            columns = [column for column in map(imputation, latent(sample).T) if column is not None]
            if len(columns) == sample.outputs.width:
                others.append(sample)
                pairs = zip(columns, analysis.is_log(sample.outputs), strict=True)
                filled += [np.exp(column) if is_log else column for column, is_log in pairs]
    if not others:
        return samples
    rest = [sample for sample in samples if sample is not complete and sample not in others]
    return [FilledSample(complete, others, np.column_stack(filled)), *rest]

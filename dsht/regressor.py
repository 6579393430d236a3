"""`fit` as a scikit-learn estimator."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dsht.basis import Array, Choice
from dsht.campaign import fit
from dsht.errors import optional
from dsht.inputs import Correlated
from dsht.inputs.declared import observed_inputs

if not TYPE_CHECKING:
    optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A sparse polynomial surrogate for pipelines and cross-validation.

    `inputs` and `seed` are those of `dsht.fit`. Without `inputs`, each column is taken as uniform over its
    range. Once fitted, `expansion_` is the `Expansion`, with its error, moments and Sobol indices.
    """

    def __init__(self, inputs: Any = None, *, seed: int = 0) -> None:
        self.inputs = inputs
        self.seed = seed

    def fit(self, X: Any, y: Any) -> Self:
        """From points `(runs, inputs)` and values `(runs,)` or `(runs, outputs)`, all finite."""
        X, y = validate_data(
            self, X, y, dtype=self._dtype, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        inputs = observed_inputs(X) if self.inputs is None else self.inputs
        names = getattr(self, "feature_names_in_", None)
        if names is not None and isinstance(inputs, list | tuple) and len(inputs) == len(names):
            inputs = dict(zip(names, inputs, strict=True))
        self._by_name = names is not None and isinstance(_declarations(inputs), Mapping)
        self.expansion_ = fit(self._points(X), y, inputs, seed=self.seed)
        return self

    def predict(self, X: Any) -> Array:
        """Shaped like the values that were fitted."""
        check_is_fitted(self, "expansion_")
        return self.expansion_(self._points(validate_data(self, X, dtype=self._dtype, reset=False)))

    @property
    def _dtype(self) -> Any:
        """None keeps the labels of a choice."""
        declared = _declarations(self.inputs)
        entries = declared.values() if isinstance(declared, Mapping) else declared
        has_choice = isinstance(entries, Iterable) and any(isinstance(entry, Choice) for entry in entries)
        return None if has_choice else np.float64

    def _points(self, X: Array) -> Any:
        """Validation strips a data frame of its names, by which its columns are matched to the inputs."""
        return dict(zip(self.feature_names_in_, X.T, strict=True)) if self._by_name else X


def _declarations(inputs: Any) -> Any:
    return inputs.inputs if isinstance(inputs, Correlated) else inputs

"""What statistics, stores and reports ask of a fitted function."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import root_mean_square
from dsht.surrogate.loadings import Block, Loadings
from dsht.surrogate.terms import Terms

LARGEST_LOG = 709.0  # of a float


class Surrogate(ABC):
    """A function of the inputs with one or more columns of values. Surrogates are immutable.

    A surrogate may be fitted on another scale than the outputs', such as their logarithm. The function on
    that scale is its `latent` one, and the map between the two scales is increasing. If it is no
    `is_expansion`, it only builds on that chaos in some other way, and its figures come from samples.
    """

    is_expansion = True

    @property
    @abstractmethod
    def latent(self) -> "Chaos": ...

    @abstractmethod
    def predict(self, points: Array) -> Array:
        """`(runs, columns)` at `(runs, inputs)`."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """`(runs, inputs, columns)`."""

    @abstractmethod
    def select(self, columns: slice) -> "Surrogate": ...

    @abstractmethod
    def with_latent(self, latent: "Chaos") -> "Surrogate":
        """The same kind of surrogate around another function."""

    @property
    def width(self) -> int:
        return self.latent.width

    @property
    def is_log(self) -> Array:
        """For each column, whether the latent function is its logarithm."""
        return np.zeros(self.width, bool)

    @property
    def used(self) -> Array:
        """The positions of the inputs that it depends on."""
        return np.flatnonzero(self.latent.indices.any(axis=0))

    @property
    def work(self) -> int:
        """Of a prediction, counted in terms."""
        return len(self.latent.indices)

    def on(self, bases: Product, inputs: Sequence[int] | slice = slice(None)) -> "Surrogate":
        """The same as a function of some `inputs`, in that order, which have these `bases`."""
        return self.with_latent(self.latent.on(bases, inputs))

    def predict_latent(self, points: Array) -> Array:
        return self.latent.predict(points) if self.is_expansion else self.predict(points)

    def take(self, entries: Array) -> "Surrogate":
        """Any columns of a single output."""
        return Exponential.of(self.latent.take(entries), self.is_log[entries])

    @property
    def for_sampling(self) -> "Surrogate":
        """The same function, or a far cheaper one that differs too seldom to show in any figure."""
        return self

    def to_latent(self, values: Array) -> Array:
        """Values `(..., columns)` of the outputs, on the latent scale."""
        return values

    def from_latent(self, values: Array) -> Array:
        return values

    @property
    def coefficient_std(self) -> Array:
        """Each column's standard deviation where the coefficients give it at no cost, and else 0."""
        chaos = self.latent
        indices, table = chaos.scores.varying
        if chaos.bases.copula or not len(indices) or not self.is_expansion:
            return np.zeros(self.width)
        if chaos.loadings:
            return np.where(self.is_log, 0, np.sqrt(chaos.loadings.squares(table)))
        return np.where(self.is_log, 0, root_mean_square(table) * np.sqrt(len(indices)))

    def describe(self) -> dict[str, Array]:
        """Plain arrays, from which `restore` makes it again."""
        arrays = self.latent.scores._asdict() | self.latent.loadings.describe()
        return arrays | {"is_log": self.is_log.astype(np.int64)} if self.is_log.any() else arrays

    @staticmethod
    def restore(bases: Product, arrays: Mapping[str, Array], is_real: bool) -> "Surrogate":
        is_log = arrays.get("is_log", np.zeros(0)) > 0
        terms, loadings = Terms(arrays["indices"], arrays["coefficients"]), Loadings.restore(arrays, is_log)
        return Exponential.of(Chaos(bases, terms, is_real, loadings), is_log)


@dataclass(frozen=True, eq=False)
class Chaos(Surrogate):
    """A sparse polynomial chaos expansion, or its like in other bases: Σ c_n·T_n(x)."""

    bases: Product
    scores: Terms  # the coefficients of the columns, or of the components of those that have `loadings`
    is_real: bool = True  # the runs were real, so the surrogate is the real part of the sum
    loadings: Loadings = field(default_factory=Loadings)

    @property
    def latent(self) -> "Chaos":
        return self

    @property
    def terms(self) -> Terms:
        """With a coefficient for every column. Of a long field, `select` some first."""
        return Terms(self.indices, self.loadings(self.scores.coefficients))

    @property
    def indices(self) -> Array:
        return self.scores.indices

    @property
    def constant(self) -> Array:
        """`(columns,)`: the constant term."""
        return self.loadings(self.scores.mean)

    @property
    def width(self) -> int:
        return self.loadings.width(self.scores.coefficients.shape[1])

    def as_output(self, sums: Array) -> Array:
        return sums.real if self.is_real else sums

    def predict(self, points: Array) -> Array:
        return self.loadings(self.as_output(self.bases.combine(points, *self.scores)))

    def gradient(self, points: Array) -> Array:
        return self.loadings(self.as_output(self.bases.gradient(points, *self.scores)))

    def select(self, columns: slice) -> "Chaos":
        components, loadings = self.loadings.select(columns, self.scores.coefficients.shape[1])
        return Chaos(self.bases, self.scores.select(components), self.is_real, loadings)

    def take(self, entries: Array) -> "Chaos":
        for _, matrix, is_log in self.loadings.blocks:
            return replace(self, loadings=Loadings((Block(0, matrix[:, entries], is_log),)))
        return replace(self, scores=self.scores.select(entries))

    def with_latent(self, latent: "Chaos") -> "Chaos":
        return latent

    def on(self, bases: Product, inputs: Sequence[int] | slice = slice(None)) -> "Chaos":
        return replace(self, bases=bases, scores=self.scores._replace(indices=self.indices[:, inputs]))


@dataclass(frozen=True, eq=False)
class Exponential(Surrogate):
    """The exponential of a chaos in some columns, and the chaos itself in the others."""

    logarithm: Chaos
    columns: Array  # a mask

    @classmethod
    def of(cls, chaos: Chaos, columns: Array) -> Surrogate:
        return cls(chaos, columns) if columns.any() else chaos

    @property
    def latent(self) -> Chaos:
        return self.logarithm

    @property
    def is_log(self) -> Array:
        return self.columns

    def predict(self, points: Array) -> Array:
        return self.from_latent(self.latent.predict(points))

    def gradient(self, points: Array) -> Array:
        return self.latent.gradient(points) * np.where(self.columns, self.predict(points), 1)[:, None]

    def select(self, columns: slice) -> Surrogate:
        return self.of(self.latent.select(columns), self.columns[columns])

    def with_latent(self, latent: Chaos) -> Surrogate:
        return Exponential(latent, self.columns)

    def to_latent(self, values: Array) -> Array:
        return logarithms(values, self.columns)

    def from_latent(self, values: Array) -> Array:
        if self.columns.all() and np.isrealobj(values):  # which spares a long field three copies
            return np.exp(np.minimum(values, LARGEST_LOG))
        values = values.copy()
        values[..., self.columns] = np.exp(np.minimum(values[..., self.columns].real, LARGEST_LOG))
        return values


def logarithms(values: Array, columns: Array) -> Array:
    """`values` with the logarithm in the `columns` of a mask. Up to 0, it is that of the smallest float."""
    if columns.any():
        values = values.copy()
        values[..., columns] = np.log(np.maximum(values[..., columns].real, np.finfo(float).tiny))
    return values

"""What statistics, stores and reports ask of a fitted function."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import root_mean_square
from dsht.surrogate.terms import Terms

LARGEST_LOG = 709.0  # of a float


class Surrogate(ABC):
    """A function of the inputs with one or more columns of values. Surrogates are immutable.

    A surrogate may be fitted on another scale than the outputs', such as their logarithm. The function on
    that scale is its `latent` one, and the map between the two scales is increasing.
    """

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
    def is_log(self) -> Array:
        """For each column, whether the latent function is its logarithm."""
        return np.zeros(self.latent.width, bool)

    def to_latent(self, values: Array) -> Array:
        """Values `(..., columns)` of the outputs, on the latent scale."""
        return values

    def from_latent(self, values: Array) -> Array:
        return values

    @property
    def coefficient_std(self) -> Array:
        """Each column's standard deviation where the coefficients give it at no cost, and else 0."""
        terms = self.latent.terms.varying
        if self.latent.bases.copula or not len(terms.indices):
            return np.zeros(self.latent.width)
        return np.where(self.is_log, 0, root_mean_square(terms.coefficients) * np.sqrt(len(terms.indices)))

    def describe(self) -> dict[str, Array]:
        """Plain arrays, from which `restore` makes it again."""
        arrays = self.latent.terms._asdict()
        return arrays | {"is_log": self.is_log.astype(np.int64)} if self.is_log.any() else arrays

    @staticmethod
    def restore(bases: Product, arrays: Mapping[str, Array], is_real: bool) -> "Surrogate":
        chaos = Chaos(bases, Terms(arrays["indices"], arrays["coefficients"]), is_real)
        return Exponential.of(chaos, arrays.get("is_log", np.zeros(0)) > 0)


@dataclass(frozen=True, eq=False)
class Chaos(Surrogate):
    """A sparse polynomial chaos expansion, or its like in other bases: Σ c_n·T_n(x)."""

    bases: Product
    terms: Terms
    is_real: bool = True  # the runs were real, so the surrogate is the real part of the sum

    @property
    def latent(self) -> "Chaos":
        return self

    @property
    def width(self) -> int:
        return self.terms.coefficients.shape[1]

    @property
    def used(self) -> Array:
        """The positions of the inputs that some term depends on."""
        return np.flatnonzero(self.terms.indices.any(axis=0))

    def as_output(self, sums: Array) -> Array:
        return sums.real if self.is_real else sums

    def predict(self, points: Array) -> Array:
        return self.as_output(self.bases.combine(points, *self.terms))

    def gradient(self, points: Array) -> Array:
        return self.as_output(self.bases.gradient(points, *self.terms))

    def select(self, columns: slice) -> "Chaos":
        return replace(self, terms=self.terms.select(columns))

    def with_latent(self, latent: "Chaos") -> "Chaos":
        return latent

    def on(self, bases: Product, inputs: Sequence[int] | slice = slice(None)) -> "Chaos":
        """The same terms as a function of some `inputs`, in that order, which have these `bases`."""
        return Chaos(bases, self.terms._replace(indices=self.terms.indices[:, inputs]), self.is_real)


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
        values = values.copy()
        values[..., self.columns] = np.exp(np.minimum(values[..., self.columns].real, LARGEST_LOG))
        return values


def logarithms(values: Array, columns: Array) -> Array:
    """`values` with the logarithm in the `columns` of a mask. Up to 0, it is that of the smallest float."""
    if columns.any():
        values = values.copy()
        values[..., columns] = np.log(np.maximum(values[..., columns].real, np.finfo(float).tiny))
    return values

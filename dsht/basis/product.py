"""Products T_n(x) = Π T_{n_j}(x_j) for listed index vectors n. The whole basis is never listed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from dsht.basis.base import Array, Basis
from dsht.basis.choice import Choice
from dsht.basis.copula import Copula
from dsht.basis.linalg import batches
from dsht.basis.tiles import Tiles
from dsht.basis.trigonometric import Fourier, fourier_modes

FARTHEST = 8.2  # the normal score of 1 - 1e-16, the last float below 1
# Tiles pay from about so many terms and points, for up to so many columns, if they are this well filled.
_TILED_SIZE, _TILED_COLUMNS, _TILED_AREA = 1000, 16, 16


class Product(Sequence[Basis]):
    """One system for each input, and their joint distribution. Without a copula, they are independent."""

    def __init__(self, bases: Sequence[Basis], copula: Copula | None = None) -> None:
        self._bases, self.copula = tuple(bases), copula
        self.is_fourier = np.array([isinstance(basis, Fourier) for basis in self._bases], bool)
        self.is_choice = np.array([isinstance(basis, Choice) for basis in self._bases], bool)
        self._sizes = np.array([basis.size for basis in self._bases], int)
        self._is_complex = np.array([basis.is_complex for basis in self._bases], bool)
        ranges = [basis.support if isinstance(basis, Fourier) else (0, 1) for basis in self._bases]
        self._low, high = np.reshape(ranges, (-1, 2)).T
        self._width = high - self._low

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self._is_complex.any() else float)

    @property
    def is_bounded(self) -> Array:
        """For each input, whether its range is finite."""
        return np.array([np.isfinite(basis.support).all() for basis in self._bases])

    @property
    def has_conjugates(self) -> bool:
        """Whether there are Fourier modes and no other complex functions, so that `conjugates` applies."""
        return bool(self.is_fourier.any() and not self._is_complex[~self.is_fourier].any())

    def holds(self, indices: Array) -> Array:
        """For each index vector, whether the bases have all its factors. The constant always counts."""
        first = np.array([basis.first for basis in self._bases])
        return np.asarray(
            ((indices == 0) | ((first <= indices) & (indices < first + self._sizes))).all(axis=1)
        )

    def __len__(self) -> int:
        return len(self._bases)

    def __iter__(self) -> Iterator[Basis]:
        return iter(self._bases)

    def __getitem__(self, j: int) -> Basis:  # type: ignore[override]
        return self._bases[j]

    def part(self, start: int, stop: int) -> "Product":
        """The product over inputs `start` … `stop - 1`."""
        part = Product.__new__(Product)
        vars(part).update({name: each[start:stop] for name, each in vars(self).items() if name != "copula"})
        part.copula = self.copula and self.copula.subset(range(start, stop))
        return part

    def subset(self, columns: Sequence[int]) -> "Product":
        """The product over these inputs, in this order."""
        return Product([self._bases[j] for j in columns], self.copula and self.copula.subset(columns))

    def with_partners(self, columns: Array) -> Array:
        """These inputs and all that are not independent of them, rising."""
        groups = self.copula.groups if self.copula else []
        return np.unique(np.concatenate([columns, *(one for one in groups if np.isin(one, columns).any())]))

    def quantile(self, u: Array) -> Array:
        """Points of the joint distribution from independent probabilities, both `(points, inputs)`."""
        return self.marginal_quantile(self.copula.coupled(u) if self.copula else u)

    def at_scores(self, scores: Array) -> Array:
        """The same from independent standard normal scores."""
        from scipy.special import ndtr

        return self.quantile(ndtr(np.clip(scores, -FARTHEST, FARTHEST)))

    def marginal_quantile(self, u: Array) -> Array:
        """The same with each input's own quantile function alone."""
        points = self._low + self._width * u
        for j in np.flatnonzero(~self.is_fourier):
            points[:, j] = self._bases[j].quantile(u[:, j])
        return points

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent points from the inputs' joint distribution."""
        return self.quantile(np.maximum(rng.random((count, len(self))), 2.0**-53))

    def matrix(self, points: Array, indices: Array) -> Array:
        """T_n(x), shape `(points, terms)`, each column contiguous in memory."""
        active = indices != 0
        # Fourier modes multiply by adding phases, in one matrix product, and take one sine for each term.
        # Tables take one for each distinct entry, and a gather, at a seventh of that, for each factor.
        factors = active[:, self.is_fourier].sum(axis=0)
        tables = np.minimum(factors, self._sizes[self.is_fourier]).sum() + factors.sum() / 7
        if self.is_fourier.any() and (len(points) * len(indices) < 10_000 or tables > len(indices)):
            unit = ((points - self._low) / self._width)[:, self.is_fourier]
            rows = fourier_modes(indices[:, self.is_fourier].astype(float) @ unit.T)
            if self.is_fourier.all():
                return rows.T
            active[:, self.is_fourier] = False
        else:
            rows = np.ones((len(indices), len(points)), self.dtype)
        for j in np.flatnonzero(active.any(axis=0)).tolist():
            terms = slice(None) if 2 * active[:, j].sum() > len(indices) else np.flatnonzero(active[:, j])
            rows[terms] *= self._factors(j, points[:, j], indices[terms, j])
        return rows.T

    def _factors(self, j: int, x: Array, entries: Array) -> Array:
        if len(entries) <= 16:
            return self._bases[j].evaluate(x, entries).T
        distinct, which = np.unique(entries, return_inverse=True)
        return np.ascontiguousarray(self._bases[j].evaluate(x, distinct).T)[which]

    def table(self, points: Array, inputs: Array, entries: Array) -> Array:
        """`(factors, points)`: functions of one input each, sorted by input. Input -1 is the constant."""
        table = np.ones((len(inputs), len(points)), self.dtype)
        for j, (start, stop) in enumerate(pairwise(np.searchsorted(inputs, range(len(self) + 1)))):
            if start < stop:
                table[start:stop] = self._bases[j].evaluate(points[:, j], entries[start:stop]).T
        return table

    def combine(self, points: Array, indices: Array, coefficients: Array) -> Array:
        """Σ c_n·T_n(x) for coefficients `(terms, columns)`, in bounded memory."""
        if min(len(points), len(indices)) >= _TILED_SIZE and coefficients.shape[1] <= _TILED_COLUMNS:
            terms, inputs, entries = _factored(indices)
            if (tiles := Tiles.of(terms, inputs)).area < _TILED_AREA * len(indices):
                tables = (
                    self.table(points[rows], inputs, entries) for rows in batches(len(points), len(inputs))
                )
                return tiles.combine(tables, coefficients)
        result = np.empty((len(points), coefficients.shape[1]), np.result_type(self.dtype, coefficients))
        for rows in batches(len(points), len(indices)):
            result[rows] = self.matrix(points[rows], indices) @ coefficients
        return result

    def gradient(self, points: Array, indices: Array, coefficients: Array) -> Array:
        """`(points, inputs, columns)`: the derivatives of that sum."""
        gradients = np.zeros((*points.shape, coefficients.shape[1]), np.result_type(self.dtype, coefficients))
        for j in np.flatnonzero(indices.any(axis=0)).tolist():
            terms = indices[:, j] != 0
            others = indices[terms] * (np.arange(len(self)) != j)
            for rows in batches(len(points), len(others)):
                own = self._bases[j].derivative(points[rows, j], indices[terms, j])
                gradients[rows, j] = (self.matrix(points[rows], others) * own) @ coefficients[terms]
        return gradients

    def conjugates(self, indices: Array) -> Array:
        """The index of each term's complex conjugate: frequencies change sign."""
        return np.where(self.is_fourier, -indices, indices)


def _factored(indices: Array) -> tuple[Array, Array, Array]:
    """Each term as a row of factor numbers, and each factor's input and entry. Factor 0 is the constant."""
    rows, inputs = np.nonzero(indices)
    factors, which = np.unique(inputs + 1j * indices[rows, inputs], return_inverse=True)
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    terms = np.zeros((len(indices), places.max() + 1), int)
    terms[rows, places] = which + 1
    return terms, np.append(-1, factors.real).astype(int), np.append(0, factors.imag).astype(int)

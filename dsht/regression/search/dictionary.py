"""The functions that a search chooses from, as products of tabulated factors.

A *factor* is one function of one input. A *term* is a row of factor numbers in falling order, padded with
zeros, which stand for the constant. So nothing here grows with the number of inputs that a term leaves out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis, Product
from dsht.basis.linalg import batches, row_squares, single, squared
from dsht.surrogate import Terms

TABLE_VALUES = 2**24  # factors times runs
MAX_FACTORS = 4096  # of one input
LOW_TERMS = 6000  # of the lowest degrees, which are listed outright
LOW_FACTORS = 256  # of one input, among those


class Dictionary:
    """The factors of every input that varies, lowest degrees first.

    With `real` values and Fourier modes, the dictionary is *folded*: a term and its conjugate stand for √2
    times the real and the imaginary part of their mode. They span the same functions, in real arithmetic.
    """

    def __init__(self, bases: Product, points: Array, *, real: bool, offered: Array | None = None) -> None:
        """As many factors as the `points` can tell apart, and as their table leaves room for.

        Any `offered` index vectors are terms that a search is to try, although they have no large neighbour.
        """
        self.bases, offered = bases, np.zeros((0, len(bases)), int) if offered is None else offered
        self.folded = real and bases.has_conjugates
        self.dtype = np.dtype(float) if self.folded else bases.dtype  # of the functions
        most = int(np.clip(TABLE_VALUES // points.size, 3, MAX_FACTORS))
        entries = [
            basis.indices[1:]
            if bases.is_choice[j]
            else _lowest(
                basis, _resolved(points[:, j], most, is_fourier), self.folded and is_fourier, offered[:, j]
            )
            for j, (basis, is_fourier) in enumerate(zip(bases, bases.is_fourier, strict=True))
        ]
        self.entry = np.concatenate([[0], *entries])
        self.input = np.repeat(np.arange(-1, len(bases)), [1, *map(len, entries)])
        ranks = [np.unique(np.abs(own), return_inverse=True)[1] + 1 for own in entries]
        for j in np.flatnonzero(bases.is_choice):  # no contrast between labels is simpler than another
            ranks[j][:] = 1
        self.level = np.concatenate([[0], *ranks])  # the degree, or the rank of a frequency's size
        self.twin = np.arange(len(self.entry))
        if self.folded:
            self.twin -= np.sign(self.entry) * bases.is_fourier[self.input]
        first, size = np.array([(basis.first, basis.size) for basis in bases])[self.input].T
        self._declared = (self.entry == 0) | ((first <= self.entry) & (self.entry < first + size))
        self.code = np.random.default_rng(0).integers(2**64, size=len(self.entry), dtype=np.uint64)
        self.code[0] = 0
        self._low = self._by_degree()
        self.offered = self.sum_of(Terms(offered, np.ones((len(offered), 1)))).terms[1:]

    def __len__(self) -> int:
        return len(self.entry)

    def table(self, points: Array, factors: Array | slice = slice(None)) -> Array:
        """`(factors, runs)`: of all factors, or of some in rising order."""
        return self.bases.table(points, self.input[factors], self.entry[factors])

    def keys(self, terms: Array) -> Array:
        """A 64-bit hash of each term."""
        return self.code[terms].sum(axis=1)

    def distinct(self, *lists: Array) -> Array:
        """The terms of all lists, each where it first appears."""
        terms = joined(*lists)
        return terms[np.sort(np.unique(self.keys(terms), return_index=True)[1])]

    def find(self, terms: Array, among: Array) -> Array:
        """The row of each term in `among`, which is not empty, or -1."""
        keys, known = self.keys(terms), self.keys(among)
        order = np.argsort(known)
        place = order[np.minimum(np.searchsorted(known[order], keys), len(known) - 1)]
        return np.where(known[place] == keys, place, -1)

    def with_twins(self, terms: Array) -> Array:
        """Distinct terms, each followed by its conjugate where the two stand for one real mode.

        A mode is left out if the bases hold neither of the two.
        """
        if self.folded:
            terms = np.stack([terms, self.twin[terms]], axis=1).reshape(-1, terms.shape[1])
            terms = terms[self._declared[terms].all(axis=1) | self._declared[self.twin[terms]].all(axis=1)]
        return self.distinct(terms)

    def lowest(self, most: int) -> Array:
        """All terms of total degree 0, 1, 2, …, in that order, as long as they number no more than `most`."""
        degrees = self.level[self._low].sum(axis=1)
        return joined(self._low[degrees < degrees[most]] if most < len(degrees) else self._low)

    def _by_degree(self) -> Array:
        terms, degrees, top = np.zeros((1, 1), int), np.zeros(1, int), np.inf
        for j in range(len(self.bases)):
            factors = np.flatnonzero(self.input == j)[:LOW_FACTORS]
            term, factor = np.nonzero(degrees[:, None] + self.level[factors] < top)
            terms = joined(terms, np.column_stack([factors[factor], terms[term]]))
            degrees = np.append(degrees, degrees[term] + self.level[factors[factor]])
            if len(terms) > LOW_TERMS:
                top = np.partition(degrees, LOW_TERMS)[LOW_TERMS]
                terms, degrees = terms[degrees < top], degrees[degrees < top]
        return self.with_twins(terms[np.argsort(degrees, kind="stable")])

    def products(self, table: Array, terms: Array) -> Array:
        """`(terms, runs)`: the products themselves, complex for Fourier modes."""
        rows = table[terms[:, 0]]
        for factors in terms.T[1:]:
            used = np.flatnonzero(factors)
            rows[used] *= table[factors[used]]
        return rows

    def functions(self, table: Array, terms: Array) -> Array:
        """`(terms, runs)`: the functions that the terms stand for."""
        if not self.folded:
            return self.products(table, terms)
        rows, phases = np.empty((len(terms), table.shape[1])), self.phases(terms)
        for part in batches(len(terms), 16 * table.shape[1]):
            rows[part] = (self.products(table, terms[part]) * phases[part, None]).real
        return rows

    def phases(self, terms: Array) -> Array:
        """A folded term's function is the real part of its product times this."""
        own, twin = self.keys(terms), self.keys(self.twin[terms])
        return np.where(own == twin, 1, np.where(own < twin, np.sqrt(2), np.sqrt(2) * 1j))

    def aligned(self, sums: Sequence["Sum"], terms: Array) -> Array:
        """`(sums, terms, columns)`: coefficients on one list of terms."""
        kind = np.result_type(*(one.coefficients for one in sums))
        table = np.zeros((len(sums), len(terms), sums[0].coefficients.shape[1]), kind)
        for row, one in zip(table, sums, strict=True):
            row[self.find(one.terms, terms)] = one.coefficients
        return table

    def added(self, *sums: "Sum") -> "Sum":
        terms = self.distinct(*(one.terms for one in sums))
        return Sum(terms, self.aligned(sums, terms).sum(axis=0))

    def sum_of(self, expansion: Terms) -> "Sum":
        """The reverse of `expansion`, without the terms that have a factor which is not listed."""
        indices, coefficients = expansion
        place = {pair: k for k, pair in enumerate(zip(self.input.tolist(), self.entry.tolist(), strict=True))}
        factors, (rows, inputs) = np.zeros_like(indices, int), np.nonzero(indices)
        pairs = zip(inputs.tolist(), indices[rows, inputs].tolist(), strict=True)
        factors[rows, inputs] = [place.get(pair, -1) for pair in pairs]
        known = (factors >= 0).all(axis=1) & coefficients.any(axis=1)
        given = Sum(joined(ordered(factors[known])), coefficients[known])
        terms = self.with_twins(joined(np.zeros((1, 1), int), given.terms))
        table = self.aligned([given], terms)[0]
        if self.folded:
            halves = (table + table[self.find(self.twin[terms], terms)].conj()) / 2
            table = (halves * self.phases(terms).conj()[:, None]).real
        return Sum(terms, table)

    def expansion(self, own: "Sum") -> Terms:
        """The same function in the user's bases."""
        terms, coefficients = own
        if self.folded:
            both = self.with_twins(terms)
            halves = np.zeros((len(both), coefficients.shape[1]), complex)
            halves[self.find(terms, both)] = coefficients * self.phases(terms)[:, None] / 2
            twin = self.find(self.twin[both], both)
            declared = self._declared[both].all(axis=1)
            # Where the bases lack a conjugate, the real part of twice the other term is the same function.
            coefficients = (halves + halves[twin].conj()) * np.where(declared[twin], 1, 2)[:, None]
            terms, coefficients = both[declared], coefficients[declared]
        indices = np.zeros((len(terms), len(self.bases)), int)
        row, place = np.nonzero(terms)
        indices[row, self.input[terms[row, place]]] = self.entry[terms[row, place]]
        return Terms(indices, coefficients)


class Sum(NamedTuple):
    """The search's sparse form of `Terms`, with the constant first."""

    terms: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Runs whose columns of values are to share their terms. The values have a variance near 1."""

    dictionary: Dictionary
    table: Array  # (factors, runs)
    values: Array  # (runs, columns)
    rounding: float  # the size of the values' rounding errors

    @classmethod
    def of(cls, dictionary: Dictionary, table: Array, values: Array, rounding: float) -> "TrainingSet":
        """Real functions fit the two parts of complex values as two columns."""
        values = np.ascontiguousarray(values, np.result_type(dictionary.dtype, values))
        return cls(dictionary, table, values.view(dictionary.dtype), rounding)

    def __len__(self) -> int:
        return len(self.values)

    def part(self, runs: Array | slice) -> "TrainingSet":
        return TrainingSet(
            self.dictionary, np.ascontiguousarray(self.table[:, runs]), self.values[runs], self.rounding
        )

    def functions(self, terms: Array) -> Array:
        """`(terms, runs)`."""
        return self.dictionary.functions(self.table, terms)

    def products(self, terms: Array) -> Array:
        """The same, but complex for Fourier modes."""
        return self.dictionary.products(self.table, terms)

    def matches(self, parents: Array, factors: Array, residual: Array) -> Array:
        """`(parents, factors)`: about the squared correlation of each product with `residual` `(runs,)`."""
        weighted = self.dictionary.products(self.sketch, parents) * residual.conj()
        weighted /= np.sqrt(row_squares(weighted))[:, None] + 1e-20
        return squared(weighted @ self.sketch[factors].T)

    def predict(self, found: Sum) -> Array:
        return self.functions(found.terms).T @ found.coefficients

    def constant(self) -> Sum:
        return Sum(np.zeros((1, 1), int), self.values.mean(axis=0, keepdims=True))

    @cached_property
    def sketch(self) -> Array:
        """The table in single precision, which is enough to rank terms, with rows of mean square 1."""
        sizes = np.sqrt(squared(self.table).mean(axis=1, keepdims=True))
        return single(self.table / np.maximum(sizes, 1e-8))

    @cached_property
    def low_terms(self) -> tuple[Array, Array]:
        """Some thousand terms of the lowest degrees, and a sketch of their products with unit rows."""
        terms = self.dictionary.lowest(LOW_TERMS)
        rows = self.dictionary.products(self.sketch, terms)
        rows /= np.sqrt(row_squares(rows))[:, None] + 1e-20
        return terms, rows


def _resolved(x: Array, most: int, is_fourier: bool) -> int:
    """How many factors an input gets: k distinct values cannot tell more than k functions apart."""
    distinct = len(np.unique(x))
    if distinct == len(x):
        return most
    return min(most, distinct if is_fourier and distinct > 1 else distinct - 1)


def _lowest(basis: Basis, count: int, mirrored: bool, also: Array) -> Array:
    """Up to `count` nonzero indices and `also` those, smallest first; `mirrored` puts -n before every n."""
    low, high = basis.first, basis.first + basis.size - 1
    nearest = min(max(0, low), high)
    entries = np.arange(max(low, nearest - count), min(high, nearest + count) + 1)
    entries, also = entries[entries != 0], also[also != 0]
    if mirrored:
        return np.outer(np.union1d(np.unique(np.abs(entries))[: count // 2], np.abs(also)), [-1, 1]).ravel()
    entries = np.union1d(entries[np.argsort(np.abs(entries), kind="stable")][:count], also)
    return entries[np.argsort(np.abs(entries), kind="stable")]


def joined(*lists: Array) -> Array:
    """Lists of terms as one, no wider than it must be."""
    terms = np.zeros((sum(map(len, lists)), max(part.shape[1] for part in lists)), int)
    start = 0
    for part in lists:
        terms[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return terms[:, : max(1, np.count_nonzero(terms.any(axis=0)))]


def ordered(factors: Array) -> Array:
    """Terms from rows of factors in any order."""
    return -np.sort(-factors, axis=1)

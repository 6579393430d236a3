"""What a search is given, what it gives back, and the arithmetic that its parts share."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import LOW_TERMS, Dictionary


class Sum(NamedTuple):
    """Terms, the constant first, and their coefficients `(terms, columns)`."""

    terms: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Runs whose columns of values are to share their terms. The values have a variance near 1."""

    dictionary: Dictionary
    table: Array  # (factors, runs)
    values: Array  # (runs, columns)
    rounding: float  # the size of the values' rounding errors

    def __len__(self) -> int:
        return len(self.values)

    def part(self, runs: Array | slice) -> "Sample":
        return Sample(
            self.dictionary, np.ascontiguousarray(self.table[:, runs]), self.values[runs], self.rounding
        )

    def functions(self, terms: Array) -> Array:
        """`(terms, runs)`."""
        return self.dictionary.functions(self.table, terms)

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


def aligned(dictionary: Dictionary, sums: list[Sum], terms: Array) -> Array:
    """`(sums, terms, columns)`: coefficients on one list of terms."""
    kind = np.result_type(*(found.coefficients for found in sums))
    table = np.zeros((len(sums), len(terms), sums[0].coefficients.shape[1]), kind)
    for row, found in zip(table, sums, strict=True):
        row[dictionary.find(found.terms, terms)] = found.coefficients
    return table


def single(values: Array) -> Array:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def squared(values: Array) -> Array:
    """|values|², without the square root that `abs` takes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def row_squares(rows: Array) -> Array:
    """The squared norm of each row."""
    return np.vecdot(rows, rows).real


def largest(scores: Array, count: int) -> Array:
    """Flat positions of the `count` highest finite scores, highest first."""
    flat = scores.ravel()
    # `argpartition` would do, but it crawls where many scores are equal.
    bar = np.partition(flat, -count)[-count] if 0 < count < len(flat) else -np.inf
    places = np.flatnonzero(flat > bar)
    places = places[np.argsort(-flat[places], kind="stable")]
    if bar > -np.inf:
        places = np.append(places, np.flatnonzero(flat == bar)[:count])
    return places[:count]

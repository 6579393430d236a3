"""A list of terms with their coefficients, and its arithmetic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import added_up, distinct_rows


class Terms(NamedTuple):
    """Index vectors n, each listed once, and their coefficients c_n in one or more columns."""

    indices: Array  # (terms, inputs): degrees or frequencies
    coefficients: Array  # (terms, columns)

    @classmethod
    def constant(cls, inputs: int, values: Array) -> "Terms":
        return cls(np.zeros((1, inputs), int), values[None])

    @classmethod
    def collected(cls, indices: Array, coefficients: Array) -> "Terms":
        """From a list that may repeat index vectors. Their coefficients add up."""
        first, which = distinct_rows(indices)
        return cls(indices[first], added_up(coefficients, which, len(first)))

    @classmethod
    def side_by_side(cls, parts: Sequence[tuple[Array, "Terms"]], width: int) -> "Terms":
        """One list of `width` columns. Each part comes with the numbers of the columns that it adds to."""
        indices = np.concatenate([terms.indices for _, terms in parts])
        first, which = distinct_rows(indices)
        kind = np.result_type(*{terms.coefficients.dtype for _, terms in parts})
        table, start = np.zeros((len(first), width), kind), 0
        for columns, terms in parts:
            table[np.ix_(which[start : start + len(terms.indices)], columns)] += terms.coefficients
            start += len(terms.indices)
        return cls(indices[first], table)

    @property
    def varying(self) -> "Terms":
        """Without the constant term."""
        return self.only(self.indices.any(axis=1))

    @property
    def mean(self) -> Array:
        """`(columns,)`: the constant term, which is the mean if the inputs are independent."""
        return self.coefficients[~self.indices.any(axis=1)].sum(axis=0)

    def plus(self, *others: "Terms") -> "Terms":
        return Terms.collected(*map(np.concatenate, zip(self, *others, strict=True)))

    def times(self, matrix: Array) -> "Terms":
        """The terms of linear combinations of the columns, such as a field's loadings give."""
        return Terms(self.indices, self.coefficients @ matrix)

    def only(self, terms: Any) -> "Terms":
        return Terms(self.indices[terms], self.coefficients[terms])

    def select(self, columns: slice | Array = slice(None)) -> "Terms":
        """Some columns, without the terms that are zero in all of those."""
        table = self.coefficients[:, columns]
        return Terms(self.indices, table).only(table.any(axis=1))

    def pruned(self, squares: Array, loss: float, most: int) -> "Terms":
        """At most about `most` terms, without the smallest whose `squares` add up to `loss` or less.

        The constant stays. Terms of equal size, such as two conjugates, stay or go together.
        """
        squares = np.where(self.indices.any(axis=1), squares, np.inf)
        rising = np.append(np.sort(squares), np.inf)
        dropped = max(int(np.sum(np.cumsum(rising) <= loss)), len(squares) - most)
        return self.only(squares >= rising[dropped])

    def by_degree(self) -> "Terms":
        """Sorted by total degree, and within that in the order of the inputs."""
        return self.only(np.lexsort([*-self.indices.T[::-1], np.abs(self.indices).sum(axis=1)]))

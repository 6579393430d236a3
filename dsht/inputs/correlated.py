"""Correlated inputs as users declare them, and correlations estimated from runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from dsht.basis.base import Array, Fixed
from dsht.basis.choice import Choice
from dsht.basis.copula import Copula
from dsht.errors import finite_number, listing, suggestion, whole_number

ROUNDING = 1e-8  # by which a matrix may miss symmetry, or 1 on its diagonal
FALSE_ALARM = 0.05  # the chance that an estimate links any independent inputs; a convention
LEAST_ESTIMATED = 1e-3  # eigenvalue, by judgement: it allows a pair's correlation up to 0.999

Pairs = dict[tuple[int, int], float]


@dataclass(frozen=True, eq=False)
class Correlated:
    """`inputs` that depend on each other, by a Gaussian copula. It stands wherever `inputs` does.

    `correlation` is `{("a", "b"): 0.6}`, where a pair that is not listed has 0, or a matrix over all inputs.
    The numbers correlate the normal scores, and each input keeps its own distribution. Without them, `fit`
    estimates them from its runs.
    """

    inputs: Any
    correlation: Any = None
    copula: Copula | None = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        inputs, given = self.inputs, self.correlation
        if isinstance(inputs, str | bytes) or not isinstance(inputs, Mapping | Sequence | np.ndarray):
            raise TypeError(f"inputs must be a list or a dict, one entry for each input, not {inputs!r:.200}")
        named = isinstance(inputs, Mapping)
        object.__setattr__(self, "inputs", dict(inputs) if named else list(inputs))
        if given is None:
            return
        names = list(inputs) if named else [f"x{j + 1}" for j in range(len(inputs))]
        entries = list(self.inputs.values() if named else inputs)
        pairs = _listed(given, names) if isinstance(given, Mapping) else _tabulated(given, names)
        for (i, k), value in pairs.items():
            if not abs(value) <= 1:
                raise ValueError(
                    f"the correlation of {names[i]!r} and {names[k]!r} ({value:g}) must be between -1 and 1"
                )
            for j in (i, k) if value else ():
                _require_ordered(names[j], entries[j])
        if copula := Copula.of(pairs):
            copula.require_valid(names)
        object.__setattr__(self, "copula", copula)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def _require_ordered(name: str, entry: Any) -> None:
    if isinstance(entry, Real | Fixed):
        raise ValueError(f"input {name!r} is fixed, so it cannot be correlated; leave its pairs out")
    if isinstance(entry, Choice):
        raise ValueError(
            f"input {name!r} is a choice, whose values have no order, so it cannot be correlated; "
            "for ordered levels, use a discrete distribution"
        )


def _listed(given: Mapping[Any, Any], names: list[str]) -> Pairs:
    places = {name: j for j, name in enumerate(names)}

    def column(which: Any) -> int:
        if isinstance(which, Integral):
            return whole_number("a correlated input's position", which, 0, len(names) - 1)
        if which not in places:
            raise ValueError(
                f"the correlation names {which!r}, which is no input; {suggestion(which, names)}"
            )
        return places[which]

    pairs: Pairs = {}
    for key, value in given.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(f"a correlation belongs to two inputs, as in {{('a', 'b'): 0.6}}, not to {key!r}")
        i, k = sorted(map(column, key))
        what = f"the correlation of {names[i]!r} and {names[k]!r}"
        number = finite_number(what, value)
        if i == k and number != 1:
            raise ValueError(f"the correlation of {names[i]!r} with itself is 1, not {number:g}")
        if i != k and pairs.setdefault((i, k), number) != number:
            raise ValueError(f"{what} is given twice, as {pairs[i, k]:g} and as {number:g}")
    return pairs


def _tabulated(given: Any, names: list[str]) -> Pairs:
    """A data frame is matched by its labels, and may leave inputs out."""
    columns, labels = list(range(len(names))), list(getattr(given, "columns", []))
    if any(isinstance(label, str) for label in labels):
        for label in (label for label in labels if label not in names):
            raise ValueError(
                f"the correlation names {label!r}, which is no input; {suggestion(label, names)}"
            )
        columns = [names.index(label) for label in labels]
        given = given.loc[labels] if set(given.index) == set(labels) else given
    own = [names[j] for j in columns]
    try:
        matrix = np.asarray(given, float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    if matrix.shape != (len(own), len(own)):
        found = f"one of shape {matrix.shape}" if matrix.ndim else f"{given!r:.80}"
        raise ValueError(
            "the correlation must be pairs, as in {('a', 'b'): 0.6}, or a matrix with a row and a column for "
            f"each of the {len(own)} inputs ({listing(own)}), not {found}"
        )
    for j in np.flatnonzero(~(np.abs(matrix.diagonal() - 1) <= ROUNDING)):
        raise ValueError(
            f"a correlation matrix has 1 on its diagonal, but this has {matrix[j, j]:g} for {own[j]!r}; "
            "if it holds covariances, divide them by the standard deviations"
        )
    for i, k in np.argwhere(~(np.abs(matrix - matrix.T) <= ROUNDING)):
        raise ValueError(
            f"a correlation matrix is finite and symmetric, but this has {matrix[i, k]:g} and "
            f"{matrix[k, i]:g} for {own[i]!r} and {own[k]!r}"
        )
    return {(columns[i], columns[k]): float(matrix[i, k]) for i, k in np.argwhere(np.triu(matrix, 1))}


def estimated(points: Array, columns: list[int]) -> Copula | None:
    """From the ranks of these columns. Sets of inputs that no significant pair links are independent."""
    from scipy.sparse.csgraph import connected_components
    from scipy.special import stdtrit

    points = points[np.isfinite(points).all(axis=1)]
    columns = [j for j in columns if len(points) > 3 and np.ptp(points[:, j]) > 0]
    if len(columns) < 2:
        return None
    scores = np.column_stack([_mean_scores(points[:, j]) for j in columns])
    spread, matrix = scores.std(axis=0), np.corrcoef(scores.T)
    t = stdtrit(len(points) - 2, FALSE_ALARM / (len(columns) * (len(columns) - 1)))
    labels = connected_components(np.abs(matrix) > -t / np.sqrt(len(points) - 2 + t**2))[1]
    # Ties weaken a correlation by the spread of their mean scores, to first order.
    matrix, pairs = np.clip(matrix / np.outer(spread, spread), -1, 1), {}
    np.fill_diagonal(matrix, 1)
    for group in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
        values, vectors = np.linalg.eigh(matrix[np.ix_(group, group)])
        rows = vectors * np.sqrt(np.maximum(values, LEAST_ESTIMATED))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        for i, k in zip(*np.triu_indices(len(group), 1), strict=True):
            pairs[columns[group[i]], columns[group[k]]] = round(float(rows[i] @ rows[k]), 6)
    return Copula.of(pairs)


def _mean_scores(x: Array) -> Array:
    """For each value, the mean of the normal scores over its share of the column."""
    from scipy.special import ndtri

    _, which, counts = np.unique(x, return_inverse=True, return_counts=True)
    density = np.exp(-(ndtri(np.append(0, np.cumsum(counts)) / len(x)) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (-np.diff(density) * len(x) / counts)[which]

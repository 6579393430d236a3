"""Correlated inputs as users declare them, and correlations estimated from runs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from dsht.basis import Array, Choice, Empirical, Fixed
from dsht.basis.copula import Copula
from dsht.errors import finite_number, listing, suggestion, whole_number
from dsht.inputs.random_field import RandomField

MATRIX_TOLERANCE = 1e-8  # how far a matrix may be from symmetric, or its diagonal from 1
SIGNIFICANCE = 0.05  # the chance that an estimate links any independent inputs; a convention
MIN_ESTIMATED_EIGENVALUE = 1e-3  # by judgement: it allows a pair's correlation up to 0.999

MOST_LINKED = 100  # measured inputs that are compared with each other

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
        entries = named_entries(inputs)
        object.__setattr__(self, "inputs", dict(inputs) if isinstance(inputs, Mapping) else list(inputs))
        if given is None:
            return
        names = list(entries)
        pairs = _from_pairs(given, names) if isinstance(given, Mapping) else _from_matrix(given, names)
        for (i, k), value in pairs.items():
            if not abs(value) <= 1:
                raise ValueError(
                    f"the correlation of {names[i]!r} and {names[k]!r} ({value:g}) must be between -1 and 1"
                )
            for j in (i, k) if value else ():
                _require_ordered(names[j], entries[names[j]])
        if copula := Copula.of(pairs):
            copula.require_valid(names)
        object.__setattr__(self, "copula", copula)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def named_entries(inputs: Any) -> dict[str, Any]:
    """A user's list or dict of inputs, as a dict. The entries of a list are called x1, x2, …"""
    if isinstance(inputs, str | bytes) or not isinstance(inputs, Mapping | Sequence | np.ndarray):
        raise TypeError(f"inputs must be a list or a dict, one entry for each input, not {inputs!r:.200}")
    return dict(inputs) if isinstance(inputs, Mapping) else {f"x{j}": one for j, one in enumerate(inputs, 1)}


def _require_ordered(name: str, entry: Any) -> None:
    if isinstance(entry, Real | Fixed):
        raise ValueError(f"input {name!r} is fixed, so it cannot be correlated; leave its pairs out")
    if isinstance(entry, RandomField):
        raise ValueError(f"input {name!r} is a random field, so it cannot be correlated; leave its pairs out")
    if isinstance(entry, Choice):
        raise ValueError(
            f"input {name!r} is a choice, whose values have no order, so it cannot be correlated; "
            "for ordered levels, use a discrete distribution"
        )


def _require_known(name: Any, names: Collection[str]) -> None:
    if name not in names:
        raise ValueError(f"the correlation names {name!r}, which is no input; {suggestion(name, names)}")


def _from_pairs(given: Mapping[Any, Any], names: list[str]) -> Pairs:
    places = {name: j for j, name in enumerate(names)}

    def column(which: Any) -> int:
        if isinstance(which, Integral):
            return whole_number("a correlated input's position", which, 0, len(names) - 1)
        _require_known(which, places)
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


def _from_matrix(given: Any, names: list[str]) -> Pairs:
    """A data frame is matched by its labels, and may leave inputs out."""
    columns, labels = list(range(len(names))), list(getattr(given, "columns", []))
    if any(isinstance(label, str) for label in labels):
        for label in labels:
            _require_known(label, names)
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
    for j in np.flatnonzero(~(np.abs(matrix.diagonal() - 1) <= MATRIX_TOLERANCE)):
        raise ValueError(
            f"a correlation matrix has 1 on its diagonal, but this has {matrix[j, j]:g} for {own[j]!r}; "
            "if it holds covariances, divide them by the standard deviations"
        )
    for i, k in np.argwhere(~(np.abs(matrix - matrix.T) <= MATRIX_TOLERANCE)):
        raise ValueError(
            f"a correlation matrix is finite and symmetric, but this has {matrix[i, k]:g} and "
            f"{matrix[k, i]:g} for {own[i]!r} and {own[k]!r}"
        )
    return {(columns[i], columns[k]): float(matrix[i, k]) for i, k in np.argwhere(np.triu(matrix, 1))}


def estimated(points: Array, columns: list[int], significance: float = SIGNIFICANCE) -> Copula | None:
    """A copula from the normal scores of these columns' ranks.

    Each pair gets a t test with Bonferroni's correction. Sets that no significant pair links are independent.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.special import stdtrit

    points = points[np.isfinite(points).all(axis=1)]
    columns = [j for j in columns if len(points) > 3 and np.ptp(points[:, j]) > 0]
    if len(columns) < 2:
        return None
    scores = np.column_stack([_mean_scores(points[:, j]) for j in columns])
    spread, matrix = scores.std(axis=0), np.corrcoef(scores.T)
    t = stdtrit(len(points) - 2, significance / (len(columns) * (len(columns) - 1)))
    labels = connected_components(np.abs(matrix) > -t / np.sqrt(len(points) - 2 + t**2))[1]
    # To first order, ties shrink a correlation by the standard deviations of the scores. This undoes that.
    matrix, pairs = np.clip(matrix / np.outer(spread, spread), -1, 1), {}
    np.fill_diagonal(matrix, 1)
    for group in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
        values, vectors = np.linalg.eigh(matrix[np.ix_(group, group)])
        rows = vectors * np.sqrt(np.maximum(values, MIN_ESTIMATED_EIGENVALUE))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        for i, k in zip(*np.triu_indices(len(group), 1), strict=True):
            pairs[columns[group[i]], columns[group[k]]] = round(float(rows[i] @ rows[k]), 6)
    return Copula.of(pairs)


def linked_measurements(entries: Mapping[str, Any]) -> dict[tuple[str, str], float]:
    """The correlations among `Empirical` inputs of one length, other than sorted or shared ones."""
    alike: dict[int, dict[str, Array]] = {}
    for name, one in entries.items():
        if isinstance(one, Empirical) and len(set(np.sign(np.diff(one.rows))) - {0}) > 1:
            own = alike.setdefault(len(one.rows), {})
            if len(own) < MOST_LINKED and not any(np.array_equal(one.rows, x, True) for x in own.values()):
                own[name] = one.rows
    found: dict[tuple[str, str], float] = {}
    for own in (own for own in alike.values() if len(own) > 1):
        names, copula = list(own), estimated(np.column_stack(list(own.values())), list(range(len(own))), 1e-3)
        found |= {
            (names[i], names[k]): r for (i, k), r in (copula.pairs.items() if copula else ()) if abs(r) > 0.2
        }
    return found


def _mean_scores(x: Array) -> Array:
    """For each value, the mean of the normal scores over its share of the column."""
    from scipy.special import ndtri

    _, which, counts = np.unique(x, return_inverse=True, return_counts=True)
    density = np.exp(-(ndtri(np.append(0, np.cumsum(counts)) / len(x)) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (-np.diff(density) * len(x) / counts)[which]

"""An expansion from scattered runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dsht.basis import Array, Product
from dsht.expansion.record import Fitted, is_constant, relative_errors, root_mean_square
from dsht.scatter.dictionary import Dictionary, joined, ordered


def serial(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    return [function(shared, item) for item in items]


def _greedy(shared: Any, rows: Array) -> tuple[Array, Array]:
    words, table, y = shared
    table, y = table[:, rows], y[rows]
    terms, best = np.zeros((1, 1), int), None
    for _ in range(40):
        a = words.functions(table, terms).T
        c = np.linalg.lstsq(a, y)[0]
        r = y - a @ c
        score = np.linalg.norm(r) / max(1e-9, 1 - len(terms) / len(rows)) ** 3 + 1e-14 * len(terms)
        if best is None or score < best[0]:
            best = score, terms, c
        if len(terms) > min(300, len(rows) / 3) or np.linalg.norm(r) < 1e-12:
            break
        parents = words.distinct(terms, np.flatnonzero(words.level == 1)[:, None])
        factors = np.flatnonzero(words.level <= words.level[terms].max() + 2)
        mixed = r @ np.linalg.svd(r, full_matrices=False)[2][0].conj()
        gain = np.abs((words.products(table, parents) * mixed.conj()) @ table[factors].T)
        gain[(words.input[parents][:, :, None] == words.input[factors]).any(1) & (factors > 0)] = 0
        p, f = np.unravel_index(np.argsort(-gain, axis=None)[: 2 + len(terms) // 3], gain.shape)
        terms = words.with_twins(joined(terms, ordered(np.column_stack([parents[p], factors[f]]))))
    assert best is not None
    return best[1], best[2]


def fit_terms(bases: Product, points: Array, values: Array, *, seed: int = 0, widths: Any = None, map: Any = serial) -> Fitted:
    """Terms and coefficients for `values` `(runs, columns)`, with their cross-validated errors."""
    words = Dictionary(bases, points, len(points), np.isrealobj(values))
    table, mean = words.table(points), values.mean(axis=0)
    scale = np.where(is_constant(values), 0, root_mean_square(values - mean))
    y = (values - mean) / np.where(scale > 0, scale, np.inf)
    fold = np.random.default_rng(seed).permutation(len(y)) % 5
    *fits, (terms, c) = map(_greedy, (words, table, y), [np.flatnonzero(fold != k) for k in range(6)])
    predicted = np.zeros_like(y)
    for k, (found, weights) in enumerate(fits):
        guess = words.functions(table[:, fold == k], found).T @ weights
        predicted[fold == k] = guess.real if np.isrealobj(y) else guess
    predicted = mean + predicted * scale
    c = np.where(np.abs(c) > 1e-12, c, 0) * scale
    c[0] += mean
    indices, c = words.expansion(terms, c)
    kept = c.any(axis=1)
    return Fitted(indices[kept], c[kept], relative_errors(values, predicted), values.copy(), predicted)

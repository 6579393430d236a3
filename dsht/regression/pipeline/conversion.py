"""A coarse result as an expansion in the bases, the columns and the scale of the fit that builds on it."""

import numpy as np

from dsht.basis import Array, Basis, Product
from dsht.regression.pipeline.reexpansion import reexpand, weighted_points
from dsht.regression.search.dictionary import Dictionary, Sum
from dsht.surrogate import Fitted, Outputs, Parts, Terms
from dsht.surrogate.scaling import Scaling

# To expand a coarse result anew: the points, the relative error that is enough, and the most terms.
POINTS, GOAL, MOST_TERMS = 4000, 1e-3, 500


def converted(coarse: Parts, bases: Product, outputs: Outputs, is_log: Array) -> Terms | None:
    """For those `outputs` that it has. It has no constant, since the fine runs give that."""
    parts = []
    for name in (name for name in outputs.names if name in coarse.outputs.names):
        columns = np.arange(outputs.width)[outputs.columns(name)]
        own = coarse.fitted.select(coarse.outputs.columns(name))
        own = own if (entries := outputs.only(name).members[0].entries) is None else own.take(entries)
        parts.append((columns, _output(own, bases, bool(is_log[columns[0]])).varying))
    return Terms.side_by_side(parts, outputs.width) if parts else None


def _output(coarse: Fitted, bases: Product, is_log: bool) -> Terms:
    surrogate, theirs = coarse.surrogate, coarse.surrogate.latent
    held, is_alike = bases.holds(theirs.indices), surrogate.is_expansion and surrogate.is_log[0] == is_log
    if is_alike and all(map(_agree, theirs.bases, bases, theirs.indices.T)):
        return theirs.terms.only(held)
    points, weights = weighted_points(bases, np.random.default_rng(0), POINTS)
    values = surrogate.predict(points)
    floor = 0 if surrogate.is_log[0] else np.abs(values).min(axis=0) / 2  # a plain chaos may dip below zero

    def scaled(table: Array) -> Array:
        return np.log(np.maximum(table.real, floor + 1e-300)) if is_log else table

    values = scaled(values)
    scaling, dictionary = Scaling.of(values), Dictionary(bases, points, real=False)
    standard, lowest = (values - scaling.mean) / (scaling.spread + 1e-300), dictionary.lowest(MOST_TERMS // 4)
    lists = [dictionary.expansion(Sum(lowest, np.zeros((len(lowest), 1)))).indices]
    if bases.dtype.kind != "c" and np.isrealobj(values) and scaling.spread.any():
        # The terms that the leading principal component needs serve all columns.
        direction = np.linalg.svd(standard[:200], full_matrices=False)[2][0] * (scaling.spread > 0)
        direction /= (scaling.spread + 1e-300) * (standard @ direction).std()
        goal = max(GOAL, float(np.nan_to_num(coarse.errors).min()) / 4)
        found, _ = reexpand(
            bases, lambda x: (scaled(surrogate.predict(x)) - scaling.mean) @ direction, goal, MOST_TERMS
        )
        lists = [lists[0][:1], found.indices]
    else:
        lists.append(theirs.indices[held][:MOST_TERMS])
    indices, roots = np.unique(np.vstack(lists), axis=0), np.sqrt(weights)[:, None]
    return Terms(indices, np.linalg.lstsq(bases.matrix(points, indices) * roots, values * roots, 1e-4)[0])


def _agree(theirs: Basis, ours: Basis, entries: Array) -> bool:
    """Whether the functions that both have are the same."""
    entries = np.intersect1d(entries[entries != 0], ours.indices)
    if theirs is ours or not len(entries):
        return True
    x = ours.quantile(np.array([0.137, 0.462, 0.819]))
    return bool(np.allclose(theirs.evaluate(x, entries), ours.evaluate(x, entries), 1e-6, 1e-6))

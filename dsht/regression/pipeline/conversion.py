"""A coarse result as an expansion in the bases, the columns and the scale of the fit that builds on it."""

import numpy as np

from dsht.basis import Array, Basis, Product
from dsht.design.coarse import counterparts
from dsht.regression.pipeline.reexpansion import reexpand, weighted_points
from dsht.regression.search.dictionary import Dictionary
from dsht.surrogate.outputs import Outputs
from dsht.surrogate.record import Fitted, Parts
from dsht.surrogate.scaling import Scaling

# To expand a coarse result anew: the points, the relative error that is enough, and the most terms.
POINTS, GOAL, MOST_TERMS = 4000, 1e-3, 500


def converted(
    coarse: Parts, names: tuple[str, ...], bases: Product, outputs: Outputs, is_log: Array
) -> Fitted | None:
    """For `outputs`, which are among those `names`. A column without a counterpart is 0."""
    matched, parts = counterparts(coarse.outputs, names), []
    for name in (name for name in outputs.names if name in matched):
        own = coarse.select(coarse.outputs.columns(matched[name]), coarse.outputs.only(matched[name]))
        columns = np.arange(outputs.width)[outputs.columns(name)]
        parts.append((columns, _output(own, bases, bool(is_log[columns[0]]))))
    return Fitted.joined(parts, outputs.width) if parts else None


def _output(coarse: Parts, bases: Product, is_log: bool) -> Fitted:
    fitted, (first, size) = coarse.fitted, np.array([(basis.first, basis.size) for basis in bases]).T
    fits = ((fitted.indices == 0) | ((fitted.indices >= first) & (fitted.indices < first + size))).all(axis=1)
    if fitted.is_log[0] == is_log and all(map(_agree, coarse.inputs.bases, bases, fitted.indices.T)):
        return _terms(fitted.indices[fits], fitted.coefficients[fits])
    points, weights = weighted_points(bases, np.random.default_rng(0), POINTS)
    values = coarse.predict(points)
    floor = np.abs(values).min(axis=0) / 2 * (not fitted.is_log[0])  # a plain surrogate may dip below zero

    def scaled(table: Array) -> Array:
        return np.log(np.maximum(table.real, floor + 1e-300)) if is_log else table

    values = scaled(values)
    scaling, dictionary = Scaling.of(values), Dictionary(bases, points, real=False)
    standard, lowest = (values - scaling.mean) / (scaling.spread + 1e-300), dictionary.lowest(MOST_TERMS // 4)
    lists = [dictionary.expansion(lowest, np.zeros((len(lowest), 1)))[0]]
    if bases.dtype.kind != "c" and np.isrealobj(values) and scaling.spread.any():
        # The terms that the leading principal component needs serve all columns.
        direction = np.linalg.svd(standard[:200], full_matrices=False)[2][0] * (scaling.spread > 0)
        direction /= (scaling.spread + 1e-300) * (standard @ direction).std()
        goal = max(GOAL, float(np.nan_to_num(fitted.errors).min()) / 4)
        found = reexpand(
            bases, lambda x: (scaled(coarse.predict(x)) - scaling.mean) @ direction, goal, MOST_TERMS
        )
        lists = [lists[0][:1], found.indices]
    else:
        lists.append(fitted.indices[fits][:MOST_TERMS])
    indices, roots = np.unique(np.vstack(lists), axis=0), np.sqrt(weights)[:, None]
    return _terms(indices, np.linalg.lstsq(bases.matrix(points, indices) * roots, values * roots, 1e-4)[0])


def _terms(indices: Array, coefficients: Array) -> Fitted:
    """Without the constant, which the fine runs give."""
    none, varying = np.zeros((0, coefficients.shape[1])), indices.any(axis=1)
    return Fitted(indices[varying], coefficients[varying], np.zeros(none.shape[1]), none, none)


def _agree(theirs: Basis, ours: Basis, entries: Array) -> bool:
    """Whether the functions that both have are the same."""
    entries = np.intersect1d(entries[entries != 0], ours.indices)
    if theirs is ours or not len(entries):
        return True
    x = ours.quantile(np.array([0.137, 0.462, 0.819]))
    return bool(np.allclose(theirs.evaluate(x, entries), ours.evaluate(x, entries), 1e-6, 1e-6))

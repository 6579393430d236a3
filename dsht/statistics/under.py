"""A surrogate under other distributions of its inputs, and what its error becomes there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsht.basis import Array, Basis, Choice, Fixed, Product
from dsht.basis.copula import Copula
from dsht.basis.linalg import batches, root_mean_square, row_squares
from dsht.errors import listing
from dsht.inputs import Correlated, Inputs, Joint
from dsht.inputs.declared import as_basis
from dsht.inputs.joint import joint_points
from dsht.statistics.accuracy import EXACT, USABLE, accuracy_warnings, pooled_error
from dsht.statistics.integration.tail_rule import nodes_for
from dsht.statistics.logarithm import LEAST_ERROR, MOST_FACTOR, MOST_RUNS, NOISE_SHARE
from dsht.statistics.moments import moment_warnings
from dsht.surrogate import Fitted, Note, Parts, Surrogate, Terms
from dsht.surrogate.posterior import Posterior

SIZES = (41, 21)  # polynomials of a bounded and an unbounded distribution, unless the terms need more
PROBES = 4000  # points at which old and new are compared
POSTERIOR_POINTS, MOST_OUTPUTS = 500, 100  # that get a posterior; other outputs get the largest growth
MOST_PROBED = 2**23  # those points times inputs or outputs
# By judgement: the runs' span is widened by MARGIN. The probability beyond it gets a warning once it exceeds
# TIMES_BEFORE times its old value by more than the square of a usable error.
MARGIN, TIMES_BEFORE = 0.05, 2
NEGLIGIBLE = 1e-13  # of a function's size: a smaller coefficient is rounding
LEAST_WEIGHT = 1e-40  # of a node; polynomials of the usual degrees add nothing to their norms beyond it
MAY_BE_UNDEFINED = 1e-9  # the probability with which a function may be undefined, such as log x below 0
MOST_TERMS = 20_000  # or as many as before. The largest are kept; the caller measures what that loses


def under(parts: Parts, given: Any) -> Parts:
    """The new warnings come after the old ones."""
    old, (surrogate, validation), record = parts.inputs, parts.fitted, parts.record
    if record.joint is not None:
        raise ValueError(
            "this result is under a joint sample already; call `under` on the one that it came from"
        )
    count, joint = int(np.clip(MOST_PROBED // max(len(old), parts.outputs.width), 500, PROBES)), None
    before = old.bases.draw(np.random.default_rng(0), count)
    if isinstance(given, Joint):
        (joint, named), new, moved = joint_points(given, old), old, surrogate
        after = probes = joint[np.random.default_rng(0).permutation(len(joint))[:count]]
    else:
        new, named = _changed(parts, given)
        moved, probes = _moved(surrogate, old, new, named), new.bases.draw(np.random.default_rng(0), count)
        after = probes.copy()
        for j in named:
            after[:, j] = in_coordinates(probes[:, j], new.bases[j], old.bases[j])
    expected = validation.errors * _error_factors(parts, before, after)
    errors = np.concatenate(
        [
            _errors(surrogate.select(part), moved.select(part), before, after, probes, expected[part])
            for part in batches(parts.outputs.width, count // 4)
        ]
    )
    share, blamed = _beyond_runs(parts, before, after, named)
    fitted, notes = Fitted(moved, validation.at_least(np.maximum(errors, np.sqrt(share)))), []
    if share:
        text = (
            f"{share:.0%} of the new distribution lies where no run does, in "
            f"{listing(repr(old.names[j]) for j in blamed)}. The surrogate is a guess there, so `error` is "
            f"at least {np.sqrt(share):.2g}, and may be far larger; learn the model for these inputs"
        )
        notes.append(Note(text))
    elif ((errors > USABLE) & (validation.errors <= USABLE)).any():
        remedy = "it is larger than before beside the variance that is left; learn the model for these inputs"
        found = accuracy_warnings(fitted, parts.outputs, lambda name: remedy)
        notes += [note for note in found if remedy in note.ending]
    notes += moment_warnings(moved, parts.outputs) if joint is None else ()
    changed = [*filter(None, [record.made.get("changed inputs")]), listing(old.names[j] for j in named)]
    # Their coordinates would be misread.
    relabelled = {j for j in named if joint is None and (j in old.choices or j in new.choices)}
    failures = (
        one._replace(point=tuple(np.nan if j in relabelled else x for j, x in enumerate(one.point)))
        for one in record.failures
    )
    record = replace(
        record,
        notes=(*record.notes, *notes),
        made=record.made | {"changed inputs": ", ".join(changed)},
        failures=tuple(failures),
        runs=None,  # they are no sample of these inputs
        gradients=None,
        reliability={},
        joint=joint,
    )
    return Parts(new, parts.outputs, fitted, record)


def _moved(surrogate: Surrogate, old: Inputs, new: Inputs, named: list[int]) -> Surrogate:
    terms = surrogate.latent.scores
    for j in named:
        try:
            terms = reprojected(terms, j, old.bases[j], new.bases[j])
        except ValueError as error:
            raise ValueError(f"input {old.names[j]!r}: {error}") from None
    return surrogate.with_latent(replace(surrogate.latent, bases=new.bases, scores=terms))


def _changed(parts: Parts, given: Any) -> tuple[Inputs, list[int]]:
    """The new inputs, and the columns that were named. A pair that is named has the correlation given."""
    old, copula = parts.inputs, None
    if isinstance(given, Correlated):
        if given.correlation is None:
            raise ValueError("give the correlations, as in Correlated(inputs, {('a', 'b'): 0.6})")
        given, copula = given.inputs, given.copula
    if isinstance(given, Sequence) and not isinstance(given, str) and len(given) == len(old):
        given = dict(zip(old.names, given, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f"give a dict of the inputs that change, or a list of all {len(old)}, not {given!r:.200}"
        )
    for name in given.keys() & old.fields.keys():
        raise ValueError(
            f"input {name!r} is a random field, whose modes the terms depend on, so it cannot be replaced; "
            f"give distributions or values for its modes, such as '{name}[0]', or learn the model again"
        )
    named, bases = [old.position(name) for name in given], list(old.bases)
    for j, entry in zip(named, given.values(), strict=True):
        try:
            bases[j] = _system(
                entry, bases[j], int(np.abs(parts.surrogate.latent.indices[:, j]).max(initial=0))
            )
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"input {old.names[j]!r}: {error}") from None
    if all(basis.size == 1 for basis in bases):
        raise ValueError("every input would be fixed; for the value at one point, call the result")
    pairs = {
        pair: value
        for pair, value in (old.bases.copula.pairs if old.bases.copula else {}).items()
        if not set(pair) <= set(named) and not any(isinstance(bases[j], Fixed | Choice) for j in pair)
    }
    pairs |= {(named[i], named[k]): value for (i, k), value in (copula.pairs if copula else {}).items()}
    if joint := Copula.of(pairs):
        joint.require_valid(old.names)
    return replace(old, bases=Product(bases, joint)), named


def _system(entry: Any, old: Basis, highest: int) -> Basis:
    if not isinstance(old, Choice):
        new = as_basis(entry, (max(SIZES[0], highest + 1), max(SIZES[1], highest + 1)))
        if isinstance(new, Choice) and new.is_text:
            raise ValueError("it is a number, so it cannot take labels")
        return new
    entry = entry.item() if isinstance(entry, np.generic) else entry
    new = Choice([entry]) if isinstance(entry, str | int | float) else entry
    if not isinstance(new, Choice):
        raise TypeError(f"it is a choice, so give one of its values or a Choice of them, not {entry!r:.80}")
    for value in (value for value in new.values if value not in old.values):
        raise old.unknown(value)
    return new


def _errors(
    was: Surrogate, now: Surrogate, before: Array, after: Array, moved: Array, errors: Array
) -> Array:
    """The old error in the output's units, and what the new systems lose, over the new standard deviation.

    The points are from the old distribution, and from the new one in the old and in the new coordinates.
    """
    before, after, moved = was.predict(before), was.predict(after), now.predict(moved)
    known = np.isfinite(after).all(axis=1)
    old, new = (root_mean_square(values - values.mean(axis=0)) for values in (before, after[known]))
    miss = np.hypot(errors * old, root_mean_square((after - moved)[known]))
    is_constant = new <= EXACT * np.maximum(old, 1e-6 * np.abs(after[known]).max(axis=0))
    return np.where(is_constant, errors, np.maximum(errors, miss / np.where(is_constant, 1, new)))


def _error_factors(parts: Parts, before: Array, after: Array) -> Array:
    """For each column, how many times its error grows where the runs hold it less firmly, as in a corner."""
    factors, runs, after = np.ones(parts.outputs.width), _runs(parts, before), after[:POSTERIOR_POINTS]
    outputs = list(map(parts.outputs.columns, parts.outputs.names))
    is_judged = np.zeros(len(factors), bool)
    for columns in outputs[:: (len(outputs) - 1) // MOST_OUTPUTS + 1]:
        own = parts.fitted.select(columns)
        if (error := pooled_error(own)) > EXACT and len((chaos := own.surrogate.latent).used):
            indices, table = chaos.scores.varying
            shares = row_squares(table / np.abs(table).max())
            noise = NOISE_SHARE * np.clip(error, LEAST_ERROR, 1) ** 2
            posterior = Posterior(chaos.bases, indices, shares / shares.sum(), runs[:MOST_RUNS], noise)
            with np.errstate(all="ignore"):
                old, new = (np.nanmean(posterior.variances(x)) for x in (before[: len(after)], after))
            factors[columns] = np.clip(np.nan_to_num(np.sqrt(new / old), nan=1), 1, MOST_FACTOR)
            is_judged[columns] = True
    return np.where(is_judged | (parts.validation.errors <= EXACT), factors, factors.max())


def _runs(parts: Parts, before: Array) -> Array:
    """The points of the runs; or, if the result does not hold them, as many of those `before`."""
    if (runs := parts.record.runs) is None:
        return before[: max(parts.record.done, 2)]
    has_value = np.isfinite(runs.values + runs.points.sum(axis=1, keepdims=True))
    return runs.points[has_value[:, np.argmin(has_value.sum(axis=0))]]


def _beyond_runs(parts: Parts, before: Array, after: Array, named: list[int]) -> tuple[float, list[int]]:
    """The probability where no run lies and the inputs to blame, unless it is much as it was `before`."""
    inputs, runs = parts.inputs, _runs(parts, before)
    was, now = (_is_beyond(inputs, runs, points, named) for points in (before, after))
    share = float(now.any(axis=1).mean())
    if share <= TIMES_BEFORE * was.any(axis=1).mean() + USABLE**2:
        return 0, []
    excess = now.mean(axis=0) - was.mean(axis=0)
    return share, np.flatnonzero(excess >= excess.max() / 10).tolist()


def beyond_runs(parts: Parts, points: Array) -> Array:
    """`(points, inputs)`: where no run lies."""
    runs = _runs(parts, parts.inputs.bases.draw(np.random.default_rng(0), PROBES))
    return _is_beyond(parts.inputs, runs, points, list(range(len(parts.inputs))))


def _is_beyond(inputs: Inputs, runs: Array, points: Array, named: list[int]) -> Array:
    """`(points, inputs)`: outside the runs' span, or further from the middle of a correlated group."""
    from scipy.special import ndtri

    beyond, bases = np.zeros(points.shape, bool), inputs.bases
    for j in named:
        x, low, high = points[:, j], runs[:, j].min(), runs[:, j].max()
        # The fewer the runs, the further they end from a bound.
        reach = max(MARGIN, 3 / len(runs)) * (high - low) + 1e-9 * abs(low)
        beyond[:, j] = (
            ~np.isin(x, runs[:, j]) if j in inputs.choices else (x < low - reach) | (x > high + reach)
        )
    beyond |= inputs.outside(points)
    for group in bases.copula.groups if bases.copula else ():
        if bases.copula and np.isin(group, named).any():
            inverse, radii = np.linalg.inv(np.linalg.cholesky(bases.copula.among(group))), []
            for x in (runs, points):
                u = np.array([_middle_probability(bases[j], x[:, j]) for j in group.tolist()])
                # Past the runs' own span, a score says nothing more: a bound has an infinite one.
                radii.append(row_squares((inverse @ ndtri(u.clip(0.5 / len(runs), 1 - 0.5 / len(runs)))).T))
            beyond[:, group] |= (radii[1] > (1 + 2 * MARGIN) ** 2 * radii[0].max())[:, None]
    return beyond


def _middle_probability(basis: Basis, x: Array) -> Array:
    return (basis.cdf(x) + basis.cdf(x - 1e-9 * np.abs(x) - (1e-12 if basis.is_discrete else 0))) / 2


def reprojected(terms: Terms, j: int, old: Basis, new: Basis) -> Terms:
    """Terms whose factors in input j are functions of `new`. Exact if those span the ones in use."""
    has_input = terms.indices[:, j] != 0
    if not has_input.any():
        return terms
    own, others = terms.only(has_input), terms.only(~has_input)
    entries, which = np.unique(own.indices[:, j], return_inverse=True)
    weights = _projection(old, entries, new)[which]
    rows, places = np.nonzero(weights)
    raised = own.indices[rows]
    raised[:, j] = new.indices[places]
    indices = np.vstack([0 * terms.indices[:1], others.indices, raised])
    parts = np.vstack(
        [0 * own.coefficients[:1], others.coefficients, own.coefficients[rows] * weights[rows, places, None]]
    )
    terms, sizes = Terms.collected(indices, parts), Terms.collected(indices, np.abs(parts)).coefficients
    terms.coefficients[np.abs(terms.coefficients) < NEGLIGIBLE * sizes] = 0  # what cancels
    peaks = np.abs(terms.varying.coefficients).max(axis=0, initial=0)
    squares = row_squares(terms.coefficients / np.where(peaks > 0, peaks, np.inf))
    return terms.pruned(squares, 0, max(MOST_TERMS, len(own.indices) + len(others.indices))).by_degree()


def in_coordinates(x: Array, of: Basis, to: Basis) -> Array:
    """Values of one system as those of another. Two choices may list a label in different places."""
    if isinstance(of, Choice) and isinstance(to, Choice):
        return to.encoded(np.array(of.values, object))[of.positions(x)]
    return x


def _projection(old: Basis, entries: Array, new: Basis) -> Array:
    """`(entries, new.size)`, by least squares on the nodes of a quadrature for `new`."""
    if isinstance(new, Fixed):
        x, weights = np.array([float(new.value)]), np.ones(1)
    else:
        x, weights = nodes_for(new, int(max(np.abs(entries).max(), np.abs(new.indices).max())))
    with np.errstate(all="ignore"):
        values = old.evaluate(in_coordinates(x, new, old), entries)
    is_defined = np.asarray(np.isfinite(values).all(axis=1))
    if weights[~is_defined].sum() > MAY_BE_UNDEFINED:
        likeliest = x[np.argmax(weights * ~is_defined)]
        raise ValueError(
            f"its functions, those of {old}, are not defined at {likeliest:.4g}; "
            "keep it within its old range, or learn the model again"
        )
    kept = is_defined & (weights > LEAST_WEIGHT)
    roots = np.sqrt(weights[kept])[:, None]
    table, values = new.evaluate(x[kept], new.indices) * roots, values[kept] * roots
    found = np.linalg.lstsq(table, values)[0]
    return np.where(np.abs(found) > NEGLIGIBLE * np.linalg.norm(values, axis=0), found, 0).T

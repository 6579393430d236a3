"""Whether runs are what moments and Sobol indices take them for: random draws of the declared inputs."""

from itertools import compress
from typing import Any

import numpy as np

from dsht.basis import Array, Basis, Choice, Product
from dsht.basis.linalg import batches, distinct_rows
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.inputs.one_hot import OneHot
from dsht.surrogate.notes import FAILING_REGION, NO_SAMPLE

FALSE_ALARM = 1e-3  # the chance that a check warns of a sound table, over all of its columns together
LEAST_DISTANCE = 0.05  # between distribution functions; less is not worth a warning, however certain
LEAST_CORRELATION = 0.1
LEAST_WEIGHT = 0.01  # of the labels with one run each, that is worth a warning; a choice, not a fit
FEWEST_MARKED = 5  # runs with a label, and without; the usual least count for a χ² test
DEPENDENT_SPREAD = 1.25  # by judgement: rank statistics of correlated columns scatter more than others
MOST_COORDINATES = 2**22  # longer tables are sampled


def point_warnings(inputs: Inputs, points: Array, *, designed: bool = False) -> list[str]:
    """Warnings about columns that do not follow their distribution, or that depend on each other."""
    notes = _unmet_labels(inputs, points, designed)
    points = points[_sample(*points.shape)]
    varying = [j for j, basis in enumerate(inputs.bases) if basis.size > 1]
    constant = [j for j in varying if np.ptp(points[:, j]) == 0 and j not in inputs.choices]
    moving = [j for j in varying if np.ptp(points[:, j]) > 0 and not designed]
    # Repeats are no further evidence. Those of a continuous input show in its own column.
    rows = _effective_count(points[:, moving]) if any(inputs.bases[j].is_discrete for j in moving) else 0
    counts = np.array(
        [rows if inputs.bases[j].is_discrete else _effective_count(points[:, [j]]) for j in moving]
    )
    misfits = [_misfit(inputs.bases[j], points[:, j], count) for j, count in zip(moving, counts, strict=True)]
    misfitting = [j for j, misfit in zip(moving, misfits, strict=True) if misfit < FALSE_ALARM / len(moving)]
    stratified = np.array([_is_stratified(inputs.bases[j], points[:, j]) for j in moving], bool)
    names = [repr(name) for name in inputs.names]
    if constant:
        notes.append(
            f"every run has the same value of {listing(names[j] for j in constant)}, so the effect cannot be "
            "learned and is shown as 0; "
            + ("raise runs" if designed else "declare a fixed value, or add runs that vary it")
        )
    if misfitting:
        notes.append(
            f"the values of {listing(names[j] for j in misfitting)} do not follow the declared distribution; "
            f"moments and Sobol indices are for the declared one, and {NO_SAMPLE}. "
            "To take the distributions from the runs, pass 'estimate' as the inputs (`--estimate-inputs`)"
        )
    columns, pairs = _columns(inputs.bases, points, moving), dict[tuple[int, int], str]()
    place = np.searchsorted(moving, columns.inputs)
    # A choice has several columns, but no correlation.
    declared = inputs.bases.subset(columns.inputs.tolist())
    for i, k, how in _dependent(
        declared, columns(points), counts[place], stratified[place] & ~columns.is_label
    ):
        if columns.inputs[i] != columns.inputs[k]:
            pairs.setdefault(
                (columns.inputs[i], columns.inputs[k]), "by label" if columns.is_label[[i, k]].any() else how
            )
    if pairs:
        named = listing(f"{names[i]} and {names[k]} ({how})" for (i, k), how in pairs.items())
        if inputs.bases.copula:
            note = (
                f"the runs do not follow the inputs' correlation: {named}; moments, Sobol indices and "
                f"Shapley effects are for their Gaussian copula, and {NO_SAMPLE}"
            )
        else:
            note = (
                f"columns are correlated: {named}; moments and Sobol indices take the inputs as independent, "
                f"and {NO_SAMPLE}"
            )
            if any(how.startswith("rank") for how in pairs.values()):
                note += (
                    ". If that is no accident, fit with dsht.Correlated(inputs), or `dsht fit --correlated`"
                )
        notes.append(note)
    return notes


def _unmet_labels(inputs: Inputs, points: Array, designed: bool) -> list[str]:
    notes = []
    for j, choice in inputs.choices.items():
        if (unmet := ~np.isin(choice.coordinates, points[:, j])).any():
            notes.append(
                f"no run has {inputs.names[j]} = {listing(map(repr, compress(choice.values, unmet)))}, so "
                f"predictions for that are a guess, which `error` does not cover. Moments and Sobol "
                f"indices give it {100 * choice.weights[unmet].sum():.3g}% of the weight; "
                + ("raise runs" if designed else "add such runs, or leave it out of the choices")
            )
        is_lone = np.bincount(choice.positions(points[:, j]), minlength=choice.size) == 1
        if choice.weights[is_lone].sum() > LEAST_WEIGHT and sum(basis.size > 1 for basis in inputs.bases) > 1:
            labels = listing(map(repr, compress(choice.values, is_lone)))
            notes.append(
                f"only one run has {inputs.names[j]} = {labels}, "
                "which cannot show how the other inputs act there, so `error` may be too low; "
                + ("raise runs" if designed else "add such runs")
            )
    return notes


def _columns(bases: Product, points: Array, inputs: Array | list[int]) -> OneHot:
    """The columns of these inputs, without those of labels that are too rare to test."""
    columns = OneHot.of(bases)
    marked = np.count_nonzero(columns(points), axis=0)
    is_rare = columns.is_label & (np.minimum(marked, len(points) - marked) < FEWEST_MARKED)
    return columns.only(np.isin(columns.inputs, inputs) & ~is_rare)


def failure_pattern(inputs: Inputs, points: Array, failed: Array) -> str | None:
    """A warning if the runs that failed lie elsewhere than those that did not."""
    from scipy.special import chdtrc

    failed = np.asarray(failed, bool)
    usable = np.isfinite(points).all(axis=1)
    points, failed = points[usable], failed[usable]
    if failed.all() or not failed.any():
        return None
    rows = np.concatenate(
        [np.flatnonzero(side)[_sample(side.sum(), len(inputs))] for side in (failed, ~failed)]
    )
    points, failed = points[rows], failed[rows]
    columns = _columns(inputs.bases, points, np.flatnonzero(np.ptp(points, axis=0) > 0))
    if not len(moving := columns.inputs):
        return None
    levels, spreads = _rank_features(columns(points))
    signal = _unit(failed[:, None].astype(float))[:, 0] * np.sqrt(len(failed) - 1)
    level, spread = (signal @ levels) ** 2, (signal @ spreads) ** 2  # each χ² with one degree of freedom
    # One input alone, at one end or at both; all inputs together, as in a > b; a pair, as in a·b > 0.
    alone = np.minimum(chdtrc(1, np.maximum(level, spread)), _bunched(columns(points), failed))
    culprits = alone < FALSE_ALARM / (3 * len(moving))
    if chdtrc(len(moving), level.sum()) < FALSE_ALARM:
        culprits |= level >= min(9, level.max() / 2)
    if not culprits.any() and 1 < len(moving) <= 100:
        together = np.triu((levels.T * signal) @ levels, 1) ** 2 * len(failed)
        # Products have long tails, so a few failures must be far from chance to count.
        chance = chdtrc(1, together / (1 + 4 / min(failed.sum(), (~failed).sum())))
        culprits[np.argwhere(chance < FALSE_ALARM / len(moving) ** 2).ravel()] = True
    if not culprits.any():
        return None
    blamed = listing(repr(inputs.names[j]) for j in np.unique(moving[culprits]))
    return (
        f"{FAILING_REGION} ({blamed}): "
        "where runs fail the surrogate is a guess that `error` does not cover, and moments and Sobol "
        "indices include that region"
    )


def _sample(rows: int, columns: int) -> Array | slice:
    most = max(500, min(20_000, MOST_COORDINATES // columns))
    return slice(None) if rows <= most else np.random.default_rng(0).choice(rows, most, replace=False)


def _effective_count(rows: Array) -> float:
    """Kish's effective sample size, for equal rows as one with a weight."""
    counts = np.bincount(distinct_rows(rows)[1])
    return float(counts.sum() ** 2 / (counts @ counts))


def _is_stratified(basis: Basis, x: Array) -> bool:
    """Whether the values follow their distribution more evenly than 96 random samples in 100."""
    distance = np.abs(basis.cdf(np.sort(x)) - (np.arange(len(x)) + 0.5) / len(x)).max() + 0.5 / len(x)
    return bool(distance * np.sqrt(len(x)) < 0.5)


def _misfit(basis: Basis, x: Array, effective: float) -> float:
    """The chance of a sample this far from the distribution: in the bulk (Kolmogorov) or in the tails."""
    from scipy.special import bdtr, kolmogorov, ndtri

    if isinstance(basis, Choice):  # the binomial tail of the label that is furthest from its weight
        shares = np.bincount(basis.positions(x), minlength=basis.size) / len(x)
        if np.ptp(shares) == 0 or np.abs(shares - basis.weights).sum() / 2 <= LEAST_DISTANCE:
            return 1.0
        runs = int(effective)
        tails = bdtr(
            np.ceil(runs * np.r_[shares, 1 - shares] - 1e-9), runs, np.r_[basis.weights, 1 - basis.weights]
        )
        return float(len(tails) * tails.min())
    levels, counts = np.unique(x, return_counts=True)
    above = np.cumsum(counts) / len(x)
    declared = np.asarray(basis.cdf(levels), float)
    if basis.is_discrete:
        before = basis.cdf(np.nextafter(levels, -np.inf) - 1e-9 * np.diff(levels).min())
        if np.ptp(counts) == 0 and (declared - before).sum() > 0.999:
            return 1.0  # every value equally often, as in a factorial
        distance = max(np.abs(above - declared).max(), np.abs(above - counts / len(x) - before).max())
        return float(kolmogorov(distance * np.sqrt(effective))) if distance > LEAST_DISTANCE else 1.0
    # A rounded or gridded value stands for an interval, so it may sit anywhere within its own step.
    distance = np.maximum(declared - above, above - counts / len(x) - declared).max()
    bulk = float(kolmogorov(distance * np.sqrt(effective))) if distance > LEAST_DISTANCE else 1.0
    # All runs within a part of the range that holds the share `covered`.
    covered = declared[-1] - declared[0] + (counts[0] + counts[-1] - 2) / len(x)
    narrow = covered ** (effective - 1) * (effective * (1 - covered) + covered) if covered < 0.9 else 1.0
    # A single run where an unbounded distribution has next to no mass.
    ends = np.where(np.isinf(basis.support), [declared[0], 1 - declared[-1]], 1)
    far = len(x) * ends.min() if ends.min() < 0.5 and ndtri(ends.min()) < -5 else 1.0
    return min(bulk, narrow, far)


def _dependent(
    bases: Product, points: Array, effective: Array, stratified: Array
) -> list[tuple[int, int, str]]:
    """Pairs of columns, strongest first, whose ranks go other than declared, in a line or a curve."""
    from scipy.special import stdtrit

    runs, count = points.shape
    if count < 2 or runs < 5:
        return []
    freedom = np.maximum(effective - 2, 1)
    t = stdtrit(freedom, FALSE_ALARM / (3 * count**2))
    limits = np.maximum(LEAST_CORRELATION, -t / np.sqrt(freedom + t**2))
    levels, spreads = _rank_features(points)
    found, (lines, curves) = [], _declared_dependence(bases)
    for part in batches(count, count):
        line, limit = levels[:, part].T @ levels, np.minimum.outer(limits[part], limits)
        expected, bent, back = lines[part].toarray(), curves[part].toarray(), curves.T[part].toarray()
        curve = np.maximum(
            np.abs(spreads[:, part].T @ levels - bent), np.abs(levels[:, part].T @ spreads - back)
        )
        # The difference of Fisher's z, as a correlation.
        excess = np.abs(line - expected) / np.maximum(1 - line * expected, 1e-12)
        limit = np.where(expected != 0, np.tanh(DEPENDENT_SPREAD * np.arctanh(limit)), limit)
        # Some pairs of a Sobol' sequence form patterns. The singular values show if those do harm.
        curve[np.ix_(stratified[part], stratified)] = 0
        strength = np.maximum(excess, curve)
        for i, k in np.argwhere(np.triu(strength > limit, part.start + 1)).tolist():
            how = f"rank correlation {line[i, k]:.2f}" + (
                f", not {expected[i, k]:.2f}" if bases.copula else ""
            )
            how = how if excess[i, k] > limit[i, k] else "along a curve"
            found.append((-strength[i, k], part.start + i, k, how))
    return [(i, k, how) for _, i, k, how in sorted(found)]


def _declared_dependence(bases: Product) -> tuple[Any, Any]:
    """Sparse matrices of what the two statistics of `_dependent` come to on a long sample of the inputs."""
    from scipy.sparse import lil_array

    lines, curves = (lil_array((len(bases), len(bases))) for _ in range(2))
    for group in bases.copula.groups if bases.copula else ():
        levels, spreads = _rank_features(bases.subset(group.tolist()).draw(np.random.default_rng(0), 20_000))
        lines[np.ix_(group, group)], curves[np.ix_(group, group)] = levels.T @ levels, spreads.T @ levels
    return lines.tocsr(), curves.tocsr()


def _bunched(points: Array, failed: Array) -> Array:
    """For each column, the chance that failed runs lie this close together in its order."""
    from scipy.special import gammaln
    from scipy.stats import rankdata

    lowest, highest = (rankdata(points, how, axis=0)[failed] for how in ("min", "max"))
    runs, count, span = len(failed), failed.sum(), highest.max(axis=0) - lowest.min(axis=0) + 1

    def log_choices(n: Array | int) -> Array:
        return gammaln(n + 1) - gammaln(n - count + 1)

    return np.minimum(1, (runs - span + 1) * np.exp(log_choices(span) - log_choices(runs)))


def _rank_features(points: Array) -> tuple[Array, Array]:
    """Unit columns that measure how high each value ranks, and how far from the middle."""
    from scipy.stats import rankdata

    levels = _unit(rankdata(points, axis=0))
    return np.asfortranarray(levels), np.asfortranarray(_unit(len(points) * levels**2))


def _unit(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 1e-9, norms, np.inf)

"""Far tails of a surrogate by subset simulation, and warnings on tails that its runs cannot support.

Subset simulation: Au and Beck, Probabilistic Engineering Mechanics 16 (2001) 263-277. Each level keeps the
highest tenth of its samples, and grows them back to their number by Markov chains that stay that high.
Here the chains move in the inputs' normal scores, by steps that leave the normal distribution unchanged.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.statistics.accuracy import EXACT, USABLE, reported, weak_entries
from dsht.statistics.draws import Draws
from dsht.surrogate import Parts
from dsht.wording import shown

ENOUGH = 100  # plain samples in a tail, which give its probability to 10%
RARE = 0.01  # a larger probability is left to plain sampling, however few samples the user asks for
CHAIN = 10  # samples that each kept one grows into; each level is this much rarer than the last
DEEPEST = 15  # levels. Floats hold no probability between 1 - 1e-16 and 1.
ACCEPTED = 0.44  # the share of accepted moves that steps are tuned to, the usual aim for Metropolis chains
# Samples of a level. These bound the work at about that of a few million plain samples, and the memory.
MOST_EACH, FEWEST_EACH, MOST_IN_ALL, MOST_SCORES = 100_000, 1000, 300_000, 2**22

Reader = Callable[[Array, float, Array], tuple[Array, Array]]


def quantiles(draws: Draws, q: Array) -> tuple[Array, list[str]]:
    """`(len(q), columns)`, and warnings."""
    found, tails = draws.quantile(q), np.minimum(q, 1 - q)
    tails = np.broadcast_to(tails[:, None], found.shape)
    rare, left = _is_rare(tails, draws) & (draws.reach > 0), np.zeros(found.shape, bool)
    restored = draws.parts.surrogate.from_latent
    for sign, side in ((1, q > 0.5), (-1, q < 0.5)):
        wanted = rare & side[:, None]
        values = _simulate(draws, sign, np.where(wanted, tails, np.nan), draws.reach, _read_quantiles)
        found = np.where(np.isnan(values), found, restored(sign * values))
        left = left | wanted & np.isnan(values)
    upper = np.broadcast_to(q[:, None] > 0.5, found.shape)
    notes = _unresolved(draws, left & (tails * draws.samples < ENOUGH / 10))
    if ((tails > 0) & (tails < 10.0**-DEEPEST)).any():
        notes.append(f"quantiles are computed down to 1e-{DEEPEST}; those beyond are less extreme than true")
    return found, [*notes, *support_warnings(draws.parts, found, tails, upper)]


def exceedances(draws: Draws, levels: Array) -> tuple[Array, list[str]]:
    """P(output > level) for `levels` `(count, columns)`, and warnings."""
    found = draws.exceedance(levels)
    upper, tails = found < 0.5, np.minimum(found, 1 - found)
    sums = draws.parts.surrogate.to_latent(levels)
    distance = np.abs(sums - draws.centre)
    rare, left = _is_rare(tails, draws) & (distance <= draws.reach) & (draws.reach > 0), np.zeros_like(upper)
    nearness = draws.reach / np.maximum(np.where(rare, distance, np.inf).min(axis=0, initial=np.inf), 1e-300)
    for sign, wanted in ((1, rare & upper), (-1, rare & ~upper)):
        # The lower tail includes the level itself.
        targets = sums if sign > 0 else -np.nextafter(sums, np.inf)
        chances = _simulate(draws, sign, np.where(wanted, targets, np.nan), nearness, _read_chances)
        known = ~np.isnan(chances)
        tails[known], left = chances[known], left | wanted & ~known
        found[known] = chances[known] if sign > 0 else 1 - chances[known]
    notes = _unresolved(draws, left & (tails * draws.samples < ENOUGH / 10))
    finite = np.isfinite(levels).all(axis=1)
    return found, [*notes, *support_warnings(draws.parts, levels[finite], tails[finite], upper[finite])]


def _is_rare(tails: Array, draws: Draws) -> Array:
    return tails < min(RARE, ENOUGH / draws.samples)


def _read_quantiles(values: Array, probability: float, tails: Array) -> tuple[Array, Array]:
    share, count = np.nan_to_num(tails) / probability, values.shape[1]
    place = np.clip(np.rint(count * (1 - share) - 0.5), 0, count - 1).astype(int)
    return np.take_along_axis(np.sort(values), place.T, axis=1).T, share >= 1 / CHAIN


def _read_chances(values: Array, probability: float, levels: Array) -> tuple[Array, Array]:
    share = np.array([np.mean(values > row[:, None], axis=1) for row in levels])
    return probability * share, share >= 1 / CHAIN


def _simulate(draws: Draws, sign: int, targets: Array, priority: Array, read: Reader) -> Array:
    """Estimates for `targets` `(count, columns)` in the upper tail of `sign` times the surrogate.

    A target of NaN is not wanted. `read` takes a level's values `(columns, samples)`, its probability and
    the targets; it returns estimates, and which of them need no deeper level. Columns beyond the budget,
    those of lowest `priority`, get NaN.
    """
    found, pending = np.full(targets.shape, np.nan), ~np.isnan(targets)
    if not pending.any():
        return found
    budget = max(FEWEST_EACH, min(MOST_IN_ALL, MOST_SCORES // (draws.dimensions + 1)))
    columns = np.flatnonzero(pending.any(axis=0))
    columns = columns[np.argsort(-priority[columns], kind="stable")[: budget // FEWEST_EACH]]
    chains, rng = min(MOST_EACH, budget // len(columns)) // CHAIN, np.random.default_rng(draws.seed)

    def evaluate(scores: Array) -> Array:
        """The values, and the same with ties broken by the last score, for outputs that take few values."""
        deviations = sign * draws.deviations(scores[..., :-1], columns)
        ties = 1e-14 * draws.reach[columns, None] * scores[..., -1]
        return np.array([deviations + sign * draws.centre[columns, None], deviations + ties])

    scores = rng.standard_normal((len(columns), chains * CHAIN, draws.dimensions + 1))
    values, step = evaluate(scores), np.ones((len(columns), 1, 1))
    for depth in range(DEEPEST):
        estimates, settled = read(values[0], float(CHAIN) ** -depth, targets[:, columns])
        found[:, columns] = np.where(pending[:, columns], estimates, found[:, columns])
        pending[:, columns] &= ~settled
        if not (more := pending[:, columns].any(axis=0)).any() or depth == DEEPEST - 1:
            break
        columns, step = columns[more], step[more]
        scores, values = _next_level(evaluate, scores[more], values[:, more], step, rng)
    return found


def _next_level(
    evaluate: Callable[[Array], Array], scores: Array, values: Array, step: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As many samples again, all among the highest of these. Tunes each column's `step` in place."""
    order = np.argsort(-values[1], axis=1)
    kept = order[:, : order.shape[1] // CHAIN]
    least = np.take_along_axis(values[1], order[:, kept.shape[1], None], axis=1)
    scores, values = np.take_along_axis(scores, kept[..., None], 1), np.take_along_axis(values, kept[None], 2)
    spread, states = np.maximum(scores.std(axis=1, keepdims=True), 1e-12), []
    for _ in range(CHAIN):
        size = np.minimum(step * spread, 1)
        proposed = np.sqrt(1 - size**2) * scores + size * rng.standard_normal(scores.shape)
        new = evaluate(proposed)
        accepted = new[1] >= least
        scores, values = np.where(accepted[..., None], proposed, scores), np.where(accepted, new, values)
        step *= np.exp(accepted.mean(axis=1) - ACCEPTED)[:, None, None]
        states.append((scores, values))
    return np.concatenate([s for s, _ in states], axis=1), np.concatenate([v for _, v in states], axis=2)


def _unresolved(draws: Draws, left: Array) -> list[str]:
    if not (count := np.count_nonzero(left.any(axis=0))):
        return []
    return [
        f"too many entries have a far tail to simulate them all: for {count:,} of {left.shape[1]:,}, "
        f"probabilities below {ENOUGH / 10 / draws.samples:.1g} are not resolved; raise samples"
    ]


def support_warnings(parts: Parts, levels: Array, tails: Array, upper: Array) -> Iterator[str]:
    """On tails that the runs contradict, or that are too far out for the runs or the error.

    Each tail has a level, a probability and a side; all are `(count, columns)`.
    """
    contradicted, far, record = [], [], parts.record
    if record.joint is not None and (tails * len(record.joint) < ENOUGH / 10).any():
        yield (
            f"the {len(record.joint):,} draws do not resolve a probability below "
            f"{ENOUGH / 10 / len(record.joint):.1g}"
        )
    counts = np.repeat([record.counts.get(n, record.done) for n in parts.outputs.names], parts.outputs.widths)
    for output, columns in reported(parts.outputs):
        fitted = parts.fitted.select(columns)
        errors, seen, name = np.fmin(fitted.errors, 1), fitted.validation, shown(output.name, 40)
        inexact = (errors > EXACT) & ((errors <= USABLE) | weak_entries(fitted))
        if not inexact.any() or not len(seen):
            continue
        chances, signs = tails[:, columns], np.where(upper[:, columns], 1, -1)
        extreme = np.where(signs > 0, seen.extremes[1], -seen.extremes[0])
        beyond = signs * levels[:, columns] > extreme
        # Where 7 runs are expected, none comes once in 1,000 times. A change of sign that no run
        # has, and that the error can explain, is suspect at any probability.
        crosses = (extreme <= 0) & (signs * levels[:, columns] >= 0) & (chances > 0)
        crosses &= -extreme < 3 * errors * fitted.validation.std
        # If all of the error lay in a tail of probability 4·error², it would be half a std there. A tail that
        # a campaign of this size meets only one time in ten is extrapolation, whatever the error.
        runs = counts[columns.start]
        least = np.maximum(np.minimum(4 * errors**2, 0.1), 0.1 / max(runs, 1))
        if (inexact & beyond & (crosses | (chances * len(seen) >= 7))).any():
            contradicted.append(name)
        elif (short := (inexact & (chances < least)).any(axis=0)).any():
            limit, error = least[short].max(), errors[short].max()
            far.append(f"{limit:.1g} for {name} ({runs:,} runs, error {error:.2g})")
    if contradicted:
        yield (
            f"the surrogate of {listing(contradicted)} reaches values that none of the runs has, so this "
            "tail is probably the surrogate's error and not the model's; take it from the runs, or add more"
        )
    if far:
        yield (
            f"this tail is an extrapolation: the runs and the error support probabilities down to about "
            f"{listing(far)}; check it with runs of the model in that tail"
        )

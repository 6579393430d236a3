"""Anchors: the values of the other inputs, through which a block sees the terms."""

import numpy as np

from dsht.basis import Array, Basis, Product

_TRIALS = 48  # candidates for each coordinate of an anchor
# Natural logarithms of the factor by which an anchor scales a term that has a random degree in every input.
LEAST_GAIN = -4.0  # of a weak term, 2.5 standard deviations below the mean; below this, ends are used
MOST_GAIN = 20.0  # of the mean; terms of low order keep seven digits beside it
_END_SIZE = 100  # functions, up to which the last zero is far enough from the end for double precision


def level_anchors(bases: Product, rng: np.random.Generator, count: int) -> Array:
    """Anchors at which every function of an input is near 1 in size.

    A term is seen through the product of its other factors at the anchor. At a random one, that product
    spans many decades from term to term, and small terms are lost in rounding or noise.
    """
    trials = bases.draw(rng, count * _TRIALS)
    anchors = trials[:count].copy()
    for j in np.flatnonzero(~bases.is_fourier).tolist():
        basis = bases[j]
        unevenness, values = (_log_sizes(basis, trials[:, j]) ** 2).mean(axis=1), trials[:, j]
        if basis.is_discrete:  # the best value is the same each time, and anchors have to differ
            distinct, first = np.unique(values, return_index=True)
            best = rng.permutation(distinct[unevenness[first] < unevenness.min() + 10])[:count]
            anchors[:, j] = rng.permutation(np.append(best, rng.choice(best, count - len(best))))
        else:
            best = unevenness.reshape(count, _TRIALS).argmin(axis=1)
            anchors[:, j] = values.reshape(count, _TRIALS)[np.arange(count), best]
    return anchors


def at_ends(bases: Product, anchors: Array, rng: np.random.Generator, always: bool = False) -> Array:
    """The anchors with inputs moved near the ends of their intervals, if a product of many would hide terms.

    Inside the interval some function of an input is always near a zero. Beyond the last zeros none is, so
    there every term stands well above the noise. An unbounded input has no such place. Some way into its
    tails the functions are at least large on average; it goes there only if a typical term would be hidden.

    With `always`, bounded inputs are moved even where the product would hide nothing.
    """
    anchors, columns = anchors.copy(), np.flatnonzero(~bases.is_fourier)
    for anchor in anchors:
        logs = {j: _log_sizes(bases[j], anchor[[j]])[0] for j in columns.tolist()}
        mean = sum(one.mean() for one in logs.values())
        if not always and mean - 2.5 * np.sqrt(sum(one.var() for one in logs.values())) >= LEAST_GAIN:
            continue
        in_tails = mean < LEAST_GAIN
        for j in rng.permutation(columns).tolist():
            if (x := _near_end(bases[j], rng, in_tails)) is not None:
                gain = _log_sizes(bases[j], np.array([x])).mean() - logs[j].mean()
                if mean + gain <= MOST_GAIN:
                    anchor[j], mean = x, mean + gain
    return anchors


def mean_gain(bases: Product, anchor: Array) -> float:
    return float(
        sum(_log_sizes(bases[j], anchor[[j]]).mean() for j in np.flatnonzero(~bases.is_fourier).tolist())
    )


def _near_end(basis: Basis, rng: np.random.Generator, in_tails: bool) -> float | None:
    """A value at which no function is below a half, or in a tail, at which they are above 1 on average."""
    is_bounded = np.isfinite(basis.support).all()
    if basis.is_discrete or basis.size > _END_SIZE or not (is_bounded or in_tails):
        return None
    u = (2.0 * basis.size) ** -rng.uniform(0.5, 2, _TRIALS)
    trials = basis.quantile(u if rng.random() < 0.5 else 1 - u)
    logs = _log_sizes(basis, trials)
    is_large = logs.min(axis=1) > np.log(0.5) if is_bounded else logs.mean(axis=1) > 0.1
    unevenness = np.where(is_large, logs.var(axis=1) + 0.1 * logs.mean(axis=1) ** 2, np.inf)
    return float(trials[unevenness.argmin()]) if unevenness.min() < 0.7 else None


def _log_sizes(basis: Basis, x: Array) -> Array:
    indices = basis.first + np.unique(np.linspace(0, basis.size - 1, 128).astype(int))
    return np.asarray(np.log(np.abs(basis.evaluate(x, indices)) + 1e-30))

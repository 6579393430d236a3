"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for a standard normal prior.

The likelihood's power rises from 0 to 1, in steps that halve the effective sample size. In between, two
Metropolis moves take turns. One steps by the difference of two particles (ter Braak, 2006), and so can jump
between modes. The other is autoregressive around the particles' normal fit, and so suits many inputs.
"""

from collections.abc import Callable

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares

PARTICLES = 4000
MOST_STAGES, MOST_MOVES, LAST_MOVES = 200, 15, 40  # a move is one of each kind
MIXED = 0.2  # the particles' correlation with where they began, below which they have moved enough
ACCEPTED = 0.25  # the share of accepted steps that their sizes are tuned to


def resampled(logs: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling by the logarithms of weights."""
    totals = np.cumsum(np.exp(logs - logs.max()))
    return np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1])


def tempered(
    log_likelihood: Callable[[Array], Array], size: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Draws `(PARTICLES, size)` from the posterior, and whether they could be told apart in the end."""
    scores = rng.standard_normal((PARTICLES, size))
    logs, power, steps = log_likelihood(scores), 0.0, np.array([1.7 / size**0.5, 0.5])
    for _ in range(MOST_STAGES):
        rise = _rise(logs - logs.max(), 1 - power)
        kept, power = resampled(rise * logs, PARTICLES, rng), 1 if rise == 1 - power else power + rise
        scores, logs = scores[kept], logs[kept]
        centre, start = scores.mean(axis=0), scores.copy()
        sizes, axes = np.linalg.svd((scores - centre) / PARTICLES**0.5, full_matrices=False)[1:]
        root, whiten = (sizes[:, None] + 1e-14) * axes, axes.T / (sizes + 1e-14)
        for _ in range(LAST_MOVES if power == 1 else MOST_MOVES):
            for kind in (0, 1):
                if kind:
                    white, step = (scores - centre) @ whiten, min(steps[1], 1)
                    new = np.sqrt(1 - step**2) * white + step * rng.standard_normal(white.shape)
                    proposed, ratio = centre + new @ root, (row_squares(new) - row_squares(white)) / 2
                else:
                    may_jump = rng.random(PARTICLES) < 0.1
                    lengths = np.where(may_jump, 1, steps[0] * rng.lognormal(0, 1, PARTICLES))
                    one, other = scores[rng.integers(PARTICLES, size=(2, PARTICLES))]
                    proposed, ratio = scores + lengths[:, None] * (one - other), np.zeros(PARTICLES)
                found = log_likelihood(proposed)
                ratio += power * (found - logs) + (row_squares(scores) - row_squares(proposed)) / 2
                accepted = ratio > -rng.exponential(size=PARTICLES)
                scores[accepted], logs[accepted] = proposed[accepted], found[accepted]
                steps[kind] = min(1, steps[kind] * np.exp(2 * (accepted.mean() - ACCEPTED)))
            correlation = np.mean(((scores - centre) @ whiten) * ((start - centre) @ whiten))
            if correlation < (MIXED if power < 1 else MIXED / 10):
                break
        if power == 1:
            return scores, max(len(np.unique(logs)), len(np.unique(scores[:, 0]))) > PARTICLES / 2
    return scores, False


def _rise(logs: Array, most: float) -> float:
    """Of the power, up to `most`, that halves the effective sample size."""
    from scipy.optimize import brentq

    def excess(exponent: float) -> float:
        weights = np.exp(np.exp(exponent) * logs)
        return weights.sum() ** 2 / (weights @ weights) / np.count_nonzero(logs > -1e299) - 0.5

    return most if excess(np.log(most)) >= 0 else float(np.exp(brentq(excess, -700, np.log(most))))

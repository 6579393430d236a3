"""Where a margin may fail, and how likely that is. Points are independent standard normal scores.

Sequential Monte Carlo starts from a far wider distribution, in which failures are common, and narrows it.
Unlike subset simulation it never climbs the margin itself, so it keeps a mode that rises late and steeply.
The probability then comes from importance sampling, with a normal distribution around each cluster.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches, row_squares
from dsht.calibration.tempering import resampled
from dsht.reliability.margin import Margin
from dsht.statistics.tails import ACCEPTED

WIDEST = 2.5  # the scores' standard deviation at the start
PARTICLES, FIRST_PARTICLES, MOVES = 2000, 16_000, 3
NARROWING = 0.7  # of each step, in standard deviations of the log weights
MOST_CLUSTERS = 24
LOGISTIC_SLOPE = 1.7  # at which the logistic curve is nearest to the normal distribution function


def _log_chance(margin: Margin, scores: Array) -> Array:
    """Of failure at each point. A logistic curve is like the normal one, with more doubt in the tails."""
    mean, std = margin(scores)
    return -np.logaddexp(0, -LOGISTIC_SLOPE * mean / std)


def likely_failures(margin: Margin, rng: np.random.Generator) -> Array:
    """`PARTICLES` points, from the inputs' distribution times the chance of failure."""
    inputs, width, step = len(margin.bases), WIDEST, 0.5
    scores = width * rng.standard_normal((FIRST_PARTICLES, inputs))
    weights = chances = _log_chance(margin, scores)
    while True:
        kept = resampled(weights, PARTICLES, rng)
        scores, chances = scores[kept], chances[kept]
        for _ in range(MOVES if width > 1 else 2 * MOVES):
            proposed = np.sqrt(1 - step**2) * scores + step * width * rng.standard_normal(scores.shape)
            new = _log_chance(margin, proposed)
            accepted = new - chances > -rng.exponential(size=PARTICLES)
            scores[accepted], chances[accepted] = proposed[accepted], new[accepted]
            step = min(1, step * np.exp(2 * (accepted.mean() - ACCEPTED)))
        if width == 1:
            return scores
        halves = row_squares(scores) / 2
        precision = min(1, width**-2 + max(NARROWING / (halves.std() + 1e-9), 0.01))
        weights, width = (width**-2 - precision) * halves, precision**-0.5


class Weighted(NamedTuple):
    """Points whose `weights` add up to the probability of any region that failure may reach."""

    scores: Array
    weights: Array
    cluster: Array  # that each was drawn from
    mean: Array  # of the margin
    std: Array

    @classmethod
    def around(cls, margin: Margin, particles: Array, count: int, rng: np.random.Generator) -> "Weighted":
        from scipy.cluster.vq import kmeans2
        from scipy.special import logsumexp

        inputs = particles.shape[1]
        with warnings.catch_warnings(action="ignore"):  # on empty clusters
            clusters = int(np.clip(400 // inputs, 4, MOST_CLUSTERS))
            centres, labels = kmeans2(particles, clusters, minit="points", rng=rng)
        variance = max(1, np.mean((particles - centres[labels]) ** 2))
        shares = np.sqrt(np.bincount(labels, minlength=clusters)) + 1e-9
        cluster = rng.choice(clusters, count, p=(shares := shares / shares.sum()))
        scores = centres[cluster] + np.sqrt(variance) * rng.standard_normal((count, inputs))
        offsets = np.log(shares) - row_squares(centres) / variance / 2 - inputs / 2 * np.log(variance)
        logs = row_squares(scores) / 2 * (1 / variance - 1)
        for rows in batches(count, clusters):
            logs[rows] -= logsumexp(scores[rows] @ centres.T / variance + offsets, axis=1)
        return cls(scores, np.exp(logs) / count, cluster, *margin(scores))

    def probability(self, z: float = 0) -> float:
        """With the margin moved by `z` times its uncertainty, and the sum by as many standard errors."""
        weights = self.weights * (self.mean + z * self.std > 0)
        return float(np.clip(weights.sum() + z * weights.std() * np.sqrt(len(weights)), 0, 1))

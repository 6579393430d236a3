"""The points of the next batch: most to settle the limit state, and some to look for other modes."""

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import row_squares
from dsht.reliability.margin import Margin
from dsht.reliability.sampling import LOGISTIC_SLOPE, Weighted

CANDIDATES = 1200  # of each kind
EXPLORING = 0.25  # of a batch


def widening(inputs: int) -> float:
    """The standard deviation of the first batch's scores, which then reach about 2 further than usual."""
    return 1 + 2.2 / np.sqrt(inputs)


def next_batch(margin: Margin, sample: Weighted, tried: Array, size: int, rng: np.random.Generator) -> Array:
    """`tried` are the points of all runs so far, with those that gave no value."""
    near = _near_limit(margin, sample, tried, size - int(EXPLORING * size + rng.random()), rng)
    return np.vstack([near, _elsewhere(margin, sample, np.vstack([tried, near]), size - len(near), rng)])


def _near_limit(
    margin: Margin, sample: Weighted, tried: Array, count: int, rng: np.random.Generator
) -> Array:
    """Each point is the one that says most about the probability that may be on the wrong side."""
    from scipy.special import expit

    doubt = sample.weights * expit(-LOGISTIC_SLOPE * np.abs(sample.mean) / sample.std) + 1e-300
    chosen = np.argsort(rng.exponential(size=len(doubt)) / doubt)[:CANDIDATES]
    chances = -np.expm1(-doubt[chosen] / doubt.sum() * CANDIDATES)  # roughly, of being among those
    points, ratios = margin.bases.at_scores(sample.scores[chosen]), np.abs(sample.mean / sample.std)[chosen]
    weights, covariance = sample.weights[chosen] / np.maximum(chances, 1e-300), margin.covariance(points)
    noise = margin.process.settings.noise + 1e-12
    before, is_open, picked = np.maximum(covariance.diagonal(), 1e-13), _is_new(points, tried), list[int]()
    while len(picked) < count and is_open.any():
        variances = np.maximum(covariance.diagonal(), 1e-13)
        doubt = weights * expit(-LOGISTIC_SLOPE * ratios * np.sqrt(before / variances))
        gains = (doubt / variances) @ covariance**2 / (variances + noise)
        picked.append(k := int(np.argmax(np.where(is_open, gains, -1))))
        covariance = covariance - np.outer(covariance[k], covariance[k] / (variances[k] + noise))
        is_open &= (points != points[k]).any(axis=1)
    return points[picked]


def _elsewhere(margin: Margin, sample: Weighted, tried: Array, count: int, rng: np.random.Generator) -> Array:
    """Points that are taken for safe, as far out as another mode would matter, and far from all runs."""
    from scipy.spatial.distance import cdist
    from scipy.special import ndtri

    inputs, index = len(margin.bases), -ndtri(np.clip(sample.probability(), 1e-9, 0.1))
    scores = rng.standard_normal((CANDIDATES + 4 * count, inputs))
    scores *= max(index + 1, index / 2.2 * np.sqrt(inputs)) / np.sqrt(row_squares(scores))[:, None]
    points = margin.bases.at_scores(scores)
    x, is_safe, picked = margin.coordinates(points), margin.mean(scores) < 0, list[int]()
    distances = cdist(x, margin.coordinates(tried[-5000:])).min(axis=1) * np.where(is_safe, 1, 1e-3)
    while len(picked) < count and distances.max() > 0:
        picked.append(k := int(np.argmax(distances)))
        distances = np.minimum(distances, cdist(x, x[k : k + 1])[:, 0] * np.where(is_safe, 1, 1e-3))
    return points[picked]


def _is_new(points: Array, tried: Array) -> Array:
    """Discrete inputs may repeat a run."""
    known = {row.tobytes() for row in tried}
    return np.array([row.tobytes() not in known for row in points])

"""How failure comes about: its most likely points, and the inputs that drive it."""

from typing import Any

import numpy as np

from dsht.basis import Array, Choice
from dsht.basis.linalg import row_squares
from dsht.basis.product import FARTHEST
from dsht.inputs import Inputs
from dsht.reliability.margin import Margin
from dsht.reliability.sampling import Weighted

MINOR = 0.01  # of the probability; a mode with less is not listed
SEGMENT = np.linspace(0, 1, 9)[:, None]
SAME = 1.02  # times their radius: two points are one mode if all between them fails that far out


def failure_modes(margin: Margin, sample: Weighted) -> list[dict[str, Any]]:
    """Each mode's share of the probability, its most likely point, and that point's distance in scores."""
    fails, found = np.flatnonzero(sample.mean > 0), list[Array]()
    scores, weights, clusters = sample.scores[fails], sample.weights[fails], sample.cluster[fails]
    groups = (scores[clusters == k] for k in np.unique(clusters))
    starts = (own[np.argmin(row_squares(own - own.mean(axis=0)))] for own in groups)
    for point in sorted((_nearest(margin, start) for start in starts), key=np.linalg.norm):
        if not any(_are_joined(margin, point, other) for other in found):
            found.append(point)
    if not found:
        return []
    centres = np.array(found)
    owners = np.argmax(scores @ centres.T - row_squares(centres) / 2, axis=1)
    shares = np.bincount(owners, weights, len(found)) / weights.sum()
    points = margin.bases.at_scores(centres)
    return [
        {"share": shares[k].item(), "distance": np.linalg.norm(found[k]).item(), "point": points[k].tolist()}
        for k in np.argsort(-shares)
        if shares[k] >= MINOR
    ]


def _nearest(margin: Margin, start: Array) -> Array:
    """The failing point that is nearest to the origin, from there. Discrete inputs keep their values."""
    from scipy.optimize import minimize

    free = np.flatnonzero([not basis.is_discrete for basis in margin.bases])
    steps = 1e-3 * np.eye(len(free))

    def whole(rows: Array) -> Array:
        scores = np.tile(start, (len(rows), 1))
        scores[:, free] = rows
        return scores

    def slope(u: Array) -> Array:
        return (margin.mean(whole(u + steps)) - margin.mean(whole(u - steps))) / 2e-3

    if len(free) and (unit := np.linalg.norm(slope(start[free]))):
        limit = {
            "type": "ineq",
            "fun": lambda u: margin.mean(whole(u[None])) / unit,
            "jac": lambda u: slope(u)[None] / unit,
        }
        u = minimize(lambda u: (u @ u / 2, u), start[free], jac=True, constraints=limit, tol=1e-4).x
        if u @ u < start[free] @ start[free] and margin.mean(whole(u[None]))[0] > -0.01 * unit:
            start = whole(u[None])[0]
    for j, basis in enumerate(margin.bases):  # a value's scores span a range, whose likeliest end counts
        if basis.is_discrete and not margin.bases.copula:
            trials = np.tile(start, (65, 1))
            trials[:, j] *= np.linspace(0, 1, 65)
            values = margin.bases.at_scores(trials)[:, j]
            start = trials[np.argmax(values == values[-1])]
    return start


def _are_joined(margin: Margin, one: Array, other: Array) -> bool:
    if (is_near := np.linalg.norm(one - other) < 0.5) or one @ other <= 0:
        return bool(is_near)
    path = one + SEGMENT * (other - one)
    radius = SAME * max(np.linalg.norm(one), np.linalg.norm(other))
    return bool((margin.mean(path * radius / np.sqrt(row_squares(path) + 1e-12)[:, None]) > 0).all())


def drivers(inputs: Inputs, sample: Weighted) -> dict[str, float]:
    """Shares of how far failure moves each input's distribution. For a flat limit they are FORM's α²."""
    from scipy.special import ndtr, ndtri

    fails, bases = sample.mean > 0, inputs.bases
    if not (total := sample.weights[fails].sum()):
        return {}
    u, weights = ndtr(np.clip(sample.scores[fails], -FARTHEST, FARTHEST)), sample.weights[fails] / total
    scores = ndtri(bases.copula.coupled(u) if bases.copula else u)
    moves = np.maximum(np.abs(weights @ scores**2 - 1), (weights @ scores) ** 2)
    for j, basis in enumerate(bases):
        if isinstance(basis, Choice):  # twice the Kullback-Leibler divergence, as the above is about
            seen = np.bincount(basis.positions(basis.quantile(u[:, j])), weights, basis.size)
            moves[j] = 2 * seen @ np.log((seen + 1e-300) / basis.weights)
        moves[j] *= basis.size > 1
    return {name: float(moves[part].sum() / moves.sum()) for name, part in inputs.wholes.items()}

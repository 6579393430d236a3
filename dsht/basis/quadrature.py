"""A quadrature rule for a continuous distribution, from which its orthonormal polynomials are computed."""

import numpy as np

from dsht.basis.base import Array
from dsht.basis.marginal import Marginal

# These were set by judgement. Changing one changes the polynomials, and so the points of a grid.
_STEP = 0.01  # in the normal score
_TOLERANCE = 1e-10  # of the mean absolute deviation
_HALVINGS = 30
_MAX_ROUGH_PANELS = 500  # more are a sign of a noisy quantile function, which refining does not help


def quadrature(marginal: Marginal) -> tuple[Array, Array]:
    """Nodes and weights of the trapezoid rule in the normal score.

    It converges geometrically, whatever the density does at its ends. If the density has a gap or a corner
    in between, adaptive Simpson's rule is used instead.
    """
    low, high = marginal.support
    z = _STEP * np.arange(-848 if np.isfinite(low) else -2000, 849 if np.isfinite(high) else 2001)
    x = marginal.at_score(z)
    finite = np.isfinite(x)
    weights = _density(z[finite])
    centre = np.average(x[finite], weights=weights)
    slack = _TOLERANCE * np.average(np.abs(x[finite] - centre), weights=weights) + 1e-14 * abs(centre)
    if abs(np.average(x[finite][::2], weights=weights[::2]) - centre) <= slack or not finite.all():
        return x[finite], weights
    panels = np.arange(0, len(z) - 1, 4)[:, None] + np.arange(5)
    return _refined(marginal, z[panels], x[panels], centre, slack)


def _refined(marginal: Marginal, z: Array, x: Array, centre: float, slack: float) -> tuple[Array, Array]:
    """Adaptive Simpson's rule: panels of five points are halved until their fourth difference is small."""
    nodes, weights = [], []
    for halving in range(_HALVINGS + 1):
        shares = _density(z) * (z[:, 1:2] - z[:, :1]) / 3
        rough = np.abs(((x - centre) * shares) @ [1, -4, 6, -4, 1]) > slack
        rough &= halving < _HALVINGS and rough.sum() <= _MAX_ROUGH_PANELS
        nodes.append(x[~rough].ravel())
        weights.append((shares[~rough] * [1, 4, 2, 4, 1]).ravel())
        if not rough.any():
            break
        finer = np.linspace(z[rough, 0], z[rough, -1], 9, axis=1)
        z = np.concatenate([finer[:, :5], finer[:, 4:]])
        x = marginal.at_score(z.ravel()).reshape(z.shape)
    return np.concatenate(nodes), np.concatenate(weights)


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2)

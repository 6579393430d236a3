"""The models of tests/store/format-2. Those stores hold the fingerprints of this code, so keep it."""

import numpy as np
from scipy import stats

import dsht

MIXED_INPUTS = dsht.Correlated(
    {"a": stats.norm(), "b": stats.norm(), "steel": dsht.Choice(["mild", "hard"])}, {("a", "b"): 0.5}
)
PLAIN_INPUTS = {"a": dsht.Legendre(8, 0, 1), "b": dsht.Legendre(8, 0, 1)}
GRID_INPUTS = [dsht.Chebyshev(10)] * 4


def mixed(a, b, steel):
    return {"stress": a + b + (2 if steel == "hard" else 0), "life": np.exp(0.3 * a - 0.2 * b)}


def plain(x):
    return 1 + x[0] + x[0] * x[1]


def cheap(x):
    return x[0] + 0.9 * x[0] * x[1]


def with_gradient(x):
    return plain(x), [1 + x[1], x[0]]


def rough(x):
    return abs(x[0] - 0.4) + x[1]


def sparse(x):
    return 2 + np.cos(7 * np.arccos(x[0])) * x[3] + 3 * x[1]

"""Shapley effects from the variances of conditional means.

An input's effect is what it adds to Var E[y | inputs before it], on average over all orders of the inputs.
"""

from collections.abc import Callable, Iterable
from math import comb

import numpy as np

from dsht.basis import Array

MOST_ENUMERATED = 6  # inputs, all of whose subsets are visited
# Subsets of more inputs than that, along sampled orders. By judgement: a few times the work of Sobol indices.
SHAPLEY_SETS = 256

Closed = Callable[[Iterable[Array]], Array]  # from masks of inputs to `(sets, columns)`


def orders(inputs: int, count: int) -> Array:
    """`(count, inputs)`, for a power of 2. Each is followed by its reverse, which makes pairs exact."""
    from scipy.stats import qmc

    forward = np.argsort(qmc.Sobol(inputs, rng=np.random.default_rng(1)).random(count // 2), axis=1)
    return np.stack([forward, forward[:, ::-1]], axis=1).reshape(count, inputs)


def power_of_two(wanted: float, least: int, most: int) -> int:
    """The largest one up to `wanted`, within limits."""
    return 2 ** int(np.log2(np.clip(wanted, least, most)))


def from_subsets(closed: Closed, used: Array, inputs: int, most: int = 2**MOST_ENUMERATED) -> Array:
    """`(used, columns)`: from all subsets of a few inputs, or else from about `most` along sampled orders."""
    count = len(used)
    if count <= MOST_ENUMERATED:
        members = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
        values = closed(np.isin(np.arange(inputs), used[row]) for row in members)
        others = members.sum(axis=1, keepdims=True) - members
        weights = 1 / (count * np.array([comb(count - 1, k) for k in range(count)]))
        return (np.where(members, 1, -1) * weights[others]).T @ values
    places = np.argsort(orders(count, power_of_two(most / count, 2, most)), axis=1)
    values = closed(np.isin(np.arange(inputs), used[row <= k]) for row in places for k in range(count))
    gains = np.diff(values.reshape(*places.shape, -1), axis=1, prepend=0)
    return np.take_along_axis(gains, places[..., None], axis=1).mean(axis=0)

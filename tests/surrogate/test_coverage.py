"""Intervals of real fits, whose error is only an estimate, against indices known in closed form."""

import numpy as np
import pytest
from scipy import stats
from surrogate.planted import ISHIGAMI_INPUTS, ishigami, ishigami_indices

import dsht

OFFSETS, RATES = np.array([0, 1, 4.5, 99]), np.array([0.5, 0.3, 0.2, 0.1])


def of_product(ratios):
    """The indices of a product of independent factors, from each one's variance over its squared mean."""
    whole = np.prod(1 + ratios)
    return ratios / (whole - 1), ratios * whole / (1 + ratios) / (whole - 1)


def noisy(x):
    return ishigami(x) + 0.3 * np.random.default_rng(99).standard_normal(len(x))


def kinked(x):
    return np.prod((np.abs(4 * x - 2) + OFFSETS) / (1 + OFFSETS), axis=1)


def heavy_tailed(x):
    return np.exp(x @ RATES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsht.errors.DshtWarning")
@pytest.mark.parametrize(
    ("model", "inputs", "truth"),
    [
        (noisy, ISHIGAMI_INPUTS, ishigami_indices()),
        (kinked, [stats.uniform()] * 4, of_product(1 / (3 * (1 + OFFSETS) ** 2))),
        (heavy_tailed, [stats.norm()] * 4, of_product(np.expm1(RATES**2))),
    ],
)
def test_intervals_cover_the_truth_and_say_something(model, inputs, truth):
    covered, widths = [], []
    for rng in map(np.random.default_rng, range(2)):
        points = np.column_stack([law.rvs(150, random_state=rng) for law in inputs])
        sobol = dsht.fit(points, model(points), inputs).sobol()
        low, high = np.hstack([sobol.first_interval, sobol.total_interval])
        covered.append((low <= np.ravel(truth) + 1e-12) & (np.ravel(truth) <= high))
        widths.append(high - low)
    assert np.mean(covered) >= 0.9
    assert np.mean(widths) < 0.3

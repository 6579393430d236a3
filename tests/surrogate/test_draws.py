"""Quantiles and exceedance probabilities."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from surrogate.planted import planted, projected

from dsht import Fourier, Legendre
from dsht.statistics import draws

NORMAL = stats.norm(1, 5)


def normal_sum():
    return projected(lambda x: x[:, 0] + 2 * x[:, 2], [stats.norm(1, 3), 7.0, stats.norm(0, 2)], 1)


def test_quantiles_and_exceedance_of_a_sum_of_normals():
    found, q, levels = normal_sum(), [0.01, 0.5, 0.9], np.array([-4, 1, 16])
    assert found.quantile(q) == pytest.approx(NORMAL.ppf(q), abs=0.15)
    assert found.exceedance(levels) == pytest.approx(NORMAL.sf(levels), rel=0.1)
    assert np.shape(found.quantile(0.5, samples=10)) == np.shape(found.exceedance(0, samples=10)) == ()


def test_the_seed_alone_decides_the_samples():
    one, same, other = (normal_sum().quantile(0.3, samples=500, seed=seed) for seed in (1, 1, 2))
    assert one == same != other


def test_a_constant_has_all_its_mass_at_one_value():
    found = planted([Legendre(3)], [[0]], [4.5])
    assert found.quantile([0, 0.3, 1]).tolist() == [4.5] * 3
    assert found.exceedance([4, 4.5, np.inf]).tolist() == [1, 0, 0]


@pytest.mark.slow
def test_blocks_of_columns_change_nothing(monkeypatch):
    table = np.random.default_rng(0).standard_normal((3, 300))
    found = planted([Legendre(3)] * 2, [[0, 0], [1, 0], [1, 2]], table)
    whole = found.quantile([0.1, 0.8], samples=1000)
    for held in (2000, 7000):
        monkeypatch.setattr(draws, "HELD_VALUES", held)
        assert found.quantile([0.1, 0.8], samples=1000) == pytest.approx(whole)
    assert found.exceedance(whole[1, 299], samples=1000)[299] == pytest.approx(0.2)


@pytest.mark.slow
def test_memory_is_bounded_for_a_long_field_and_for_many_samples():
    t = np.linspace(1, 2, 6000)
    field, scalar = planted([Legendre(2)], [[1]], t[None] / np.sqrt(3)), planted([Legendre(2)], [[1]], [1])
    tracemalloc.start()
    try:
        upper, above = field.quantile(0.9, samples=10_000), field.exceedance(0.5, samples=10_000)
        rare = scalar.exceedance(0.999 * np.sqrt(3), samples=30_000_000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert upper == pytest.approx(0.8 * t, rel=0.03)
    assert above == pytest.approx((1 - 0.5 / t) / 2, abs=0.02)
    assert rare == pytest.approx(5e-4, rel=0.03)
    assert peak < 200e6  # all the samples would take 480 MB and 240 MB


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda found: found.quantile(95), "between 0 and 1"),
        (lambda found: found.quantile(np.nan), "between 0 and 1"),
        (lambda found: found.quantile(0.5, samples=10**9), "past the limit"),
        (lambda found: found.exceedance(np.nan), "not NaN"),
        (lambda found: found.exceedance(1, samples=0), "at least 1"),
        (
            lambda _: planted([Fourier(4)], [[1]], [1j], real=False).quantile(0.5),
            "complex values have no order",
        ),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(normal_sum())

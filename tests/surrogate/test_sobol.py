"""Sobol indices against closed forms and against their definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from surrogate.planted import ISHIGAMI_INPUTS, ishigami, ishigami_indices, planted, projected

from dsht import Legendre

CUBE = {name: Legendre(3) for name in "abc"}
EVERY_TERM = np.array(list(np.ndindex(3, 3, 3)))


def inside(truth, interval):
    return bool(np.all((interval[0] <= truth + 1e-12) & (truth - 1e-12 <= interval[1])))


@given(st.integers(0, 10**6))
def test_indices_are_variances_of_conditional_means(seed):
    found = planted(CUBE, EVERY_TERM, np.random.default_rng(seed).standard_normal(27))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    values, weights = found(nodes[EVERY_TERM]).reshape(3, 3, 3), weights / 2

    def explained(*kept):
        mean = values
        for axis in {0, 1, 2} - set(kept):
            mean = np.average(mean, axis, weights, keepdims=True)
        everywhere, mass = np.broadcast_to(mean, values.shape).ravel(), weights[EVERY_TERM].prod(axis=1)
        return mass @ (everywhere - mass @ everywhere) ** 2

    sobol, whole = found.sobol(), explained(0, 1, 2)
    assert sobol.first * whole == pytest.approx([explained(0), explained(1), explained(2)])
    assert (1 - sobol.total) * whole == pytest.approx([explained(1, 2), explained(0, 2), explained(0, 1)])
    assert sobol.pairs[0, 2] * whole == pytest.approx(explained(0, 2) - explained(0) - explained(2))
    assert np.array_equal(sobol.pairs, sobol.pairs.T)
    assert sobol.group(["a", 2])[:2] == pytest.approx((explained(0, 2) / whole, 1 - explained(1) / whole))


@given(st.integers(0, 10**6), st.floats(1e-3, 2))
def test_intervals_hold_whenever_the_error_is_right(seed, size):
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal(27) * rng.random(27) ** 4
    miss = size * rng.standard_normal(27) * (rng.random(27) < 0.2)
    error = np.linalg.norm(miss) / np.linalg.norm(truth[1:])
    exact, rough = (
        planted(CUBE, EVERY_TERM, truth).sobol(),
        planted(CUBE, EVERY_TERM, truth + miss, error=error).sobol(),
    )
    assert inside(exact.first, rough.first_interval)
    assert inside(exact.total, rough.total_interval)
    assert inside(exact.pairs, rough.pairs_interval)
    assert inside(exact.group(["a", "b"]).first, rough.group(["a", "b"]).first_interval)
    assert inside(exact.group(["a", "b"]).total, rough.group(["a", "b"]).total_interval)


def test_ishigami_intervals_cover_and_narrow():
    first, total = ishigami_indices()
    assert total == pytest.approx([0.5576, 0.4424, 0.2437], abs=1e-4)
    widths = []
    for degree in (4, 7, 10):
        sobol = projected(ishigami, ISHIGAMI_INPUTS, degree, runs=1200).sobol()
        assert inside(first, sobol.first_interval) and inside(total, sobol.total_interval)
        widths.append(np.ptp(sobol.total_interval, axis=0).max())
    assert widths[0] > widths[1] > 0.02 > widths[2]


def test_a_field_has_indices_at_every_entry():
    t = np.linspace(0, 1, 500)
    found = projected(lambda x: x[:, :1] + t * x[:, 1:], [stats.uniform(-1, 2)] * 2, 1, runs=20)
    sobol = found.sobol()
    assert found.variance == pytest.approx((1 + t**2) / 3)
    assert sobol.first[0] == pytest.approx(1 / (1 + t**2))
    assert (sobol.total_interval.shape, sobol.pairs.shape) == ((2, 2, 500), (2, 2, 500))
    assert sobol.group("x2").total == pytest.approx(t**2 / (1 + t**2))


def test_only_the_constant_among_several_outputs_is_undefined():
    sobol = planted(CUBE, [[0, 0, 0], [1, 1, 0]], [[5, 5], [0, 2]]).sobol()
    for figure in (sobol.first, sobol.total, sobol.pairs, sobol.total_interval, sobol.group("a").total):
        assert np.isnan(figure[..., 0]).all() and np.isfinite(figure[..., 1]).all()


@pytest.mark.parametrize("error", [1.5, np.inf, np.nan])
def test_a_hopeless_error_keeps_the_index_and_allows_anything(error):
    sobol = planted(CUBE, [[1, 1, 0]], [2], error=error).sobol()
    assert (sobol.total.tolist(), sobol.pairs[0, 1]) == ([1, 1, 0], 1)
    assert sobol.total_interval == pytest.approx(np.array([[0] * 3, [1] * 3]))


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match="no input 'd'"):
        planted(CUBE, [[1, 0, 0]], [1]).sobol().group(["a", "d"])
    with pytest.raises(ValueError, match=r"past the limit.*group"):
        _ = planted([Legendre(2)] * 1000, np.eye(1, 1000), np.ones((1, 100))).sobol().pairs

"""Prediction intervals, against new runs and against the quantiles of known noise."""

import warnings

import numpy as np
import pytest
from scipy import stats
from surrogate.planted import planted

import dsht
from dsht.statistics.series import parts_of
from dsht.surrogate import Fitted, Output, Outputs, Validation

UNIT = stats.uniform(-1, 2)


def covered(ends, values):
    return np.mean((ends[0] <= values) & (values <= ends[1]))


def with_misses(misses, error=None):
    """y = √3·x, with these misses at its held-out runs."""
    parts = parts_of(planted([UNIT], [[1]], [1.0]))
    observed = np.linspace(-1.7, 1.7, len(misses))[:, None]
    errors = np.array([error or np.sqrt(np.mean(misses**2)) / observed.std()])
    fitted = Fitted(parts.surrogate, Validation(observed, observed - misses[:, None], errors))
    return dsht.Expansion(parts._replace(fitted=fitted))


def test_the_half_width_is_the_conformal_rank_of_the_misses():
    result = with_misses(np.arange(1, 20) / 1000)
    assert result.interval([0.0], 0.9) == pytest.approx([-0.018, 0.018])
    assert result.interval([0.0], 0.95) == pytest.approx([-0.019, 0.019])
    with pytest.warns(dsht.DshtWarning, match="level 0.99: that takes 99, and y has 19"):
        assert result.interval([0.0], 0.99)[1] > 0.025


def test_error_that_the_misses_do_not_show_is_covered():
    result = with_misses(np.zeros(50), error=0.05)
    x = np.linspace(-1, 1, 1001)[:, None]
    half = result.interval(x)[1] - result(x)
    assert np.sqrt(np.mean(half**2)) == pytest.approx(1.96 * 0.05, rel=0.02)


def test_intervals_widen_and_warn_outside_the_range():
    with pytest.warns(dsht.DshtWarning, match="1 of 2 points are outside the range of 'x1'"):
        inside, outside = np.ptp(with_misses(np.full(50, 0.01)).interval([[0.0], [5.0]]), axis=0)
    assert inside == pytest.approx(0.02) and outside > 4 * inside


@pytest.mark.filterwarnings("ignore:the surrogate is not accurate", "ignore:.*runs")
def test_noisy_and_log_outputs_with_runs_of_their_own_are_covered_also_when_reloaded(tmp_path):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (5120, 2)), rng.standard_normal((2, 5120))
    a, b = x[:, 0] + x[:, 1] ** 2 + 0.05 * noise[0], np.exp(4 * x[:, 0] + 0.1 * noise[1])
    runs = {"a": np.where(np.arange(120) % 4, a[:120], np.nan), "b": b[:120]}
    result = dsht.fit(x[:120], runs, [UNIT] * 2, quick=True, log=["b"])
    ends = result.interval(x[120:], 0.9)
    assert 0.83 < covered(ends[..., 0], a[120:]) < 0.96
    assert 0.83 < covered(ends[..., 1], b[120:]) < 0.96
    assert np.median(np.log(ends[1, :, 1] / ends[0, :, 1])) == pytest.approx(2 * 1.645 * 0.1, rel=0.2)
    assert result["a"].interval(x[120:], 0.9) == pytest.approx(ends[..., 0])
    result.save(tmp_path / "r.zarr")
    assert dsht.load(tmp_path / "r.zarr").interval(x[120:], 0.9) == pytest.approx(ends)


def test_a_design_that_cannot_tell_gets_wide_intervals_and_a_warning():
    def model(x):
        return x[:, 0] + x[:, 1] / 2 + 3 * x[:, 1] * x[:, 2]

    one_at_a_time = np.kron(np.eye(3), np.linspace(-1, 1, 9)[:, None])
    with warnings.catch_warnings(action="ignore"):
        result = dsht.fit(one_at_a_time, model(one_at_a_time), [UNIT] * 3, quick=True)
    x = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    with pytest.warns(dsht.DshtWarning, match="intervals are a guess"):
        assert covered(result.interval(x), model(x)) > 0.7


def test_an_exact_grid_has_narrow_intervals_and_no_warning():
    result = dsht.learn(lambda x: 1 + x[0] * x[1], [dsht.Legendre(4)] * 3, dsht.Grid(sparsity=3))
    x = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    with warnings.catch_warnings(action="error"):
        ends = result.interval(x, 0.9999)
    assert covered(ends, 1 + x[:, 0] * x[:, 1]) == 1 and np.ptp(ends, axis=0).max() < 1e-12


def test_fixing_the_leading_input_leaves_the_width_as_it_was():
    result = planted({"a": UNIT, "b": UNIT}, [[1, 0], [0, 1]], [1.0, 0.02], error=0.001)
    before, after = (np.ptp(one.interval([0.5, 0.1])) for one in (result, result.under({"a": 0.5})))
    assert after == pytest.approx(before, rel=0.2)


def test_ends_have_the_shape_of_predictions():
    table = np.random.default_rng(0).standard_normal((2, 3, 4))
    field = planted([UNIT] * 2, [[0, 0], [1, 2]], table, error=0.01)
    assert field.interval(np.zeros((5, 2))).shape == (2, 5, 3, 4)
    assert field.interval([0.1, 0.2]).mean(axis=0) == pytest.approx(field([0.1, 0.2]))
    assert field.interval(np.zeros((0, 2))).shape == (2, 0, 3, 4)
    two = planted([UNIT], [[1]], [[2.0, 0.0]], outputs=Outputs((Output("a"), Output("zero"))))
    assert two.interval([0.5]) == pytest.approx(np.array([[np.sqrt(3), 0]] * 2))


@pytest.mark.parametrize("level", [0, 1, 95, np.nan])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(ValueError, match="level"):
        planted([UNIT], [[1]], [1.0]).interval([0.0], level)


def test_complex_outputs_are_refused():
    with pytest.raises(ValueError, match="complex values have no order"):
        planted([dsht.Fourier(4)], [[1]], [1j], real=False).interval([0.0])

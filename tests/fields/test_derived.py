"""`reduce` and `at`, against Monte Carlo on the model itself."""

import numpy as np
import pytest
from scipy import stats

import dsht

ANGLES = np.linspace(0, 2 * np.pi, 600, endpoint=False)
INPUTS = {"a": stats.norm(), "b": stats.norm(), "c": stats.uniform(1, 1)}
RANDOM = np.random.default_rng(0)
POINTS, OTHERS = (
    np.column_stack([*RANDOM.standard_normal((2, 20_000)), RANDOM.uniform(1, 2, 20_000)]) for _ in "12"
)
BY_NUMPY = {
    "max": lambda y: y.max(axis=-1),
    "min": lambda y: y.min(axis=-1),
    "absmax": lambda y: np.abs(y).max(axis=-1),
    "mean": lambda y: y.mean(axis=-1),
    "rms": lambda y: np.sqrt(np.mean(y**2, axis=-1)),
}


def bending(x):
    """The stress around a shaft under two moments."""
    return (x[:, :1] * np.cos(ANGLES) + x[:, 1:2] * np.sin(ANGLES) - 0.5) / x[:, 2:]


@pytest.fixture(scope="module")
def field():
    return dsht.learn(bending, INPUTS, dsht.Scatter(80), vectorized=True, quick=True)


@pytest.mark.parametrize("how", BY_NUMPY)
def test_a_reduction_has_the_models_figures_and_its_own_error(field, how, tmp_path):
    field.reduce(how).save(tmp_path / "r.zarr")
    found, truth = dsht.load(tmp_path / "r.zarr"), BY_NUMPY[how](bending(POINTS))
    assert found(POINTS[:50]) == pytest.approx(BY_NUMPY[how](field(POINTS[:50])))
    assert np.std(found(POINTS) - truth) / truth.std() < 3 * found.error < 0.03
    assert abs(found.mean - truth.mean()) < 0.03 * truth.std() and found.std == pytest.approx(
        truth.std(), rel=0.03
    )
    changed = BY_NUMPY[how](bending(np.column_stack([OTHERS[:, 0], POINTS[:, 1:]])))
    assert found.sobol().total[0] == pytest.approx(
        np.mean((changed - truth) ** 2) / 2 / truth.var(), abs=0.02
    )
    assert found.quantile(0.9, samples=20_000) == pytest.approx(np.quantile(truth, 0.9), rel=0.03)
    steps = POINTS[0] + 1e-6 * np.array([np.eye(3), -np.eye(3)])
    assert found.gradient(POINTS[0]) == pytest.approx((found(steps[0]) - found(steps[1])) / 2e-6, abs=1e-5)


def test_a_peak_from_the_field_beats_a_fit_of_the_peak(field):
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        direct = dsht.learn(
            lambda x: bending(x).max(1), INPUTS, dsht.Scatter(80), vectorized=True, quick=True
        )
    assert field.reduce("max").error < direct.error / 20


def test_a_peak_has_tails_intervals_and_other_inputs_but_no_coefficients(field):
    peak = field.reduce("max")
    with pytest.warns(dsht.DshtWarning):  # of an extrapolation
        far = peak.under({"c": 1.5}).exceedance(4 / 1.5, samples=10_000)
    assert far == pytest.approx(np.exp(-(4.5**2) / 2), rel=0.3)  # Rayleigh's
    (low, high), truth = peak.interval(POINTS[:2000]), bending(POINTS[:2000]).max(axis=1)
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    with pytest.raises(ValueError, match="the max of y has no coefficients"):
        peak.coefficients  # noqa: B018
    assert field.reduce("mean").coefficients[0] == pytest.approx(-0.5 * np.log(2), rel=1e-3)


@pytest.mark.slow
def test_a_peak_has_a_page(field, tmp_path):
    field.reduce("max").report(tmp_path / "r.html")
    assert "the max of y" in (tmp_path / "r.html").read_text()


def test_entries_are_a_result_of_their_own(field):
    some, one = field.at([160, 40]), field.at(-1)
    assert np.array_equal(some.error, field.error[[160, 40]]) and np.allclose(some.std, field.std[[160, 40]])
    assert np.allclose(some.sobol().total, field.sobol().total[:, [160, 40]])
    assert np.ndim(one.mean) == 0 and one(POINTS[:3]) == pytest.approx(field(POINTS[:3])[:, -1])
    table = dsht.fit(POINTS[:20], POINTS[:20, :1, None] * np.arange(12).reshape(3, 4), INPUTS)
    assert table.at([(2, 1), 5]).std == pytest.approx([9, 5]) and table.at((1, 2)).std == pytest.approx(6)


def test_mistakes_are_named(field):
    for call, words in (
        (lambda: field.at([600]), "past the limit of 599"),
        (lambda: field.at([1.5]), "whole number"),
        (lambda: field.at([]), "list of those"),
        (lambda: field.reduce("maximum"), "did you mean 'max'"),
        (lambda: field.at(3).reduce("max"), "takes an array"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            call()

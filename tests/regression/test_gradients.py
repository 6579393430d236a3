"""Gradients as data: what they gain, and that wrong ones do no harm."""

import warnings

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.basis import Product
from dsht.regression.search.dictionary import Dictionary, TrainingSet
from dsht.regression.search.gradient_rows import SiteGradients, WithGradients, derivative_scales
from dsht.surrogate.gaussian_process import GaussianProcess

UNIFORM = stats.uniform(-1, 2)
ALONG = np.array([0.7, 0.4, 0.2])


def fitted(*given, **options):
    with warnings.catch_warnings(action="ignore"):
        return dsht.fit(*given, quick=True, **options)


def ridge(x):
    return np.exp(x @ ALONG), np.exp(x @ ALONG)[:, None] * ALONG


def true_error(result):
    x = np.random.default_rng(1).uniform(-1, 1, (2000, 3))
    return np.sqrt(np.mean((result(x) - ridge(x)[0]) ** 2)) / ridge(x)[0].std()


def test_a_polynomial_is_exact_from_fewer_runs_than_terms():
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.integers(-3, 4, 6)
    u = rng.uniform(-1, 1, (10, 6))
    values = (u + u**2).sum(axis=1) + u[:, 0] * u[:, 1]
    slopes = 1 + 2 * u
    slopes[:, :2] += u[:, 1::-1]
    result = fitted(u * scales, values, [stats.uniform(-s, 2 * s) for s in scales], gradients=slopes / scales)
    assert len(result.indices) == 14
    assert result.mean == pytest.approx(2, abs=1e-10)
    assert result.variance == pytest.approx(6 * (1 / 3 + 4 / 45) + 1 / 9, abs=1e-9)


@pytest.mark.parametrize("most_rows", [2000, 8])
@pytest.mark.parametrize("real", [True, False])
def test_rows_are_the_derivatives_of_the_terms(monkeypatch, most_rows, real):
    monkeypatch.setattr("dsht.regression.search.gradient_rows.MOST_ROWS", most_rows)
    rng, bases = np.random.default_rng(0), Product([dsht.Legendre(5, 0, 3), dsht.Fourier(5), dsht.Cosine(4)])
    x = bases.draw(rng, 8)
    dictionary = Dictionary(bases, x, real=real)
    terms = dictionary.lowest(40)
    coefficients = rng.standard_normal((len(terms), 1))

    def f(points):
        return dictionary.functions(dictionary.table(points), terms).T @ coefficients

    slopes = np.stack([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)], axis=1)
    slopes[2, 1] = np.nan
    given = SiteGradients(np.arange(8), x, slopes * derivative_scales(bases, x)[..., None])
    sample = WithGradients.beside(TrainingSet.of(dictionary, dictionary.table(x), f(x), 0), given)
    assert len(sample) == 8 + min(23, most_rows)
    assert np.allclose(sample.functions(terms).T @ coefficients, sample.values, atol=1e-5)


@pytest.fixture(scope="module")
def runs():
    x = np.random.default_rng(0).uniform(-1, 1, (14, 3))
    return x, *ridge(x), true_error(fitted(x, ridge(x)[0], [UNIFORM] * 3))


def test_gradients_lower_the_error_and_it_stays_true(runs):
    x, values, slopes, without = runs
    result = fitted(x, values, [UNIFORM] * 3, gradients=slopes)
    assert true_error(result) < without / 4
    assert 0.5 < result.error / true_error(result) < 10  # here a fold without two of the runs is far worse
    assert not any("gradient" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g: -g, "of y have the wrong sign"),
        (lambda g: 57 * g, "times what the values imply"),
        (lambda g: g * [1, -1, 1], "by 'x2' have the wrong sign"),
        (lambda g: 1e200 * g, "far too large"),
        (lambda g: np.nan * g, "every gradient is missing"),
        (lambda g: np.random.default_rng(0).standard_normal(g.shape), "noisy or wrong"),
    ],
)
def test_wrong_gradients_are_named_and_do_no_harm(runs, spoil, words):
    x, values, slopes, without = runs
    result = fitted(x, values, [UNIFORM] * 3, gradients=spoil(slopes))
    assert true_error(result) < 1.25 * without
    assert any(words in warning for warning in result.warnings), result.warnings


def test_a_field_and_a_number_take_gradients_by_name():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 12).reshape(3, 4)
    x = np.column_stack([rng.uniform(-1, 1, (8, 5)), np.full(8, 2.0)])
    squares = (x[:, :5] + x[:, :5] ** 2).sum(axis=1)
    field = np.multiply.outer(squares, t) + np.multiply.outer(x[:, 0], t**2)
    slopes = np.multiply.outer(1 + 2 * x, t)
    slopes[:, 0] += t**2
    slopes[3, 2] = np.nan
    gradients = {"u": slopes, "s": 1 + 2 * x[:, :5]}  # with the fixed input, and without
    result = fitted(x, {"u": field, "s": squares}, [UNIFORM] * 5 + [2.0], gradients=gradients)
    assert result.output_names == ("u", "s")
    assert np.allclose(result["u"].mean, 5 / 3 * t)
    assert result["s"].variance == pytest.approx(5 * (1 / 3 + 4 / 45))


@pytest.mark.parametrize(
    ("gradients", "words"),
    [
        (np.zeros((3, 14)), r"must be \(14, 3\)"),
        ({"lift": np.zeros((14, 3))}, "'lift' is no output's"),
        (True, "not True"),
        ("text", "must be numbers"),
    ],
)
def test_bad_gradients_are_refused(runs, gradients, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dsht.fit(*runs[:2], [UNIFORM] * 3, gradients=gradients)


def test_gradients_give_a_gaussian_process_its_directions():
    rng = np.random.default_rng(0)
    along, (x, unseen) = rng.standard_normal(20) / 4, np.split(rng.standard_normal((530, 20)), [30])
    values, truth = (np.sin(points @ along) + (points @ along) ** 2 / 3 for points in (x, unseen))
    exact = np.outer(np.cos(x @ along) + x @ along / 1.5, along)
    without, given, wrong = (
        np.std(GaussianProcess.fit(x, values, "matern", warped=False, gradients=gradients)(unseen) - truth)
        for gradients in (None, exact, rng.standard_normal(x.shape))
    )
    assert given < without / 2
    assert wrong < 1.25 * without


def test_gradients_are_those_of_the_output_even_if_its_logarithm_is_expanded():
    x = np.random.default_rng(0).uniform(-1, 1, (8, 4))
    values = np.exp((x + x**2).sum(axis=1))
    result = fitted(x, values, [UNIFORM] * 4, gradients=values[:, None] * (1 + 2 * x), log=True)
    assert result(np.full(4, 0.5)) == pytest.approx(np.exp(3))

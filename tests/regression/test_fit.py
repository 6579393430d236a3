"""The whole search against closed forms, planted expansions and fresh points."""

import pickle
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from dsht.basis import Basis, Chebyshev, Cosine, Fourier, Legendre, Polynomials
from dsht.design import Analysis
from dsht.design.steps import Tasks, in_order, run_in_order
from dsht.inputs import Inputs
from dsht.regression import folds
from dsht.regression.design import Scatter
from dsht.regression.folds import Folds
from dsht.regression.pipeline import fit as pipeline
from dsht.regression.pipeline.problem import Problem
from dsht.surrogate.validation import relative_errors

UNIT, CENTRED, NORMAL = stats.uniform(), stats.uniform(-1, 2), stats.norm()


def fit_terms(bases, points, values, widths=None, schedule=in_order):
    """The search's terms, and their validation."""
    problem = Problem(bases, points, values, Folds.of(bases, points, 0), widths or [values.shape[1]])
    chaos, validation = pipeline.fit(problem, Tasks(schedule), Analysis(quick=True)).fitted
    return SimpleNamespace(**chaos.terms._asdict(), **validation.describe())


class Fit:
    """A fit on a `Scatter` design, with figures worked out from its coefficients."""

    def __init__(self, model, inputs, runs, **options):
        self.model, self.bases = model, Inputs.declared(inputs, Scatter.sizes).bases
        points = Scatter(runs).points(self.bases, 0, runs)
        self.fitted = fit_terms(self.bases, points, model(points).reshape(runs, -1), **options)
        self.indices, self.errors = self.fitted.indices, self.fitted.errors
        self.active, squares = self.indices != 0, np.abs(self.fitted.coefficients) ** 2
        self.mean = self.fitted.coefficients[~self.active.any(axis=1)].sum(axis=0)
        self.variance = self.active.any(axis=1) @ squares
        shares = squares / np.where(self.variance > 0, self.variance, 1)
        self.first = (self.active & (self.active.sum(axis=1, keepdims=True) == 1)).T @ shares
        self.total = self.active.T @ shares

    def true_errors(self):
        points = self.bases.draw(np.random.default_rng(1), 3000)
        values = self.model(points).reshape(len(points), -1)
        predicted = self.bases.combine(points, self.indices, self.fitted.coefficients)
        misses = (predicted.real if np.isrealobj(values) else predicted) - values
        return np.sqrt(np.mean(np.abs(misses) ** 2, axis=0)) / values.std(axis=0)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@pytest.mark.parametrize(("inputs", "runs"), [(15, 20), (100, 140)])
def test_a_sum_needs_few_more_runs_than_inputs(inputs, runs):
    weights = np.arange(1, inputs + 1)
    fit = Fit(lambda x: x @ weights, [UNIT] * inputs, runs)
    assert len(fit.indices) == inputs + 1
    assert (fit.mean[0], fit.variance[0]) == pytest.approx((weights.sum() / 2, weights @ weights / 12))
    assert fit.first[:, 0] == pytest.approx(weights**2 / (weights @ weights))
    assert fit.errors[0] < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [100, 400])
def test_a_pure_interaction_among_many_inputs(inputs):
    fit = Fit(lambda x: x[:, 0] + 2 * x[:, 49] + 3 * x[:, 6] * x[:, 98], [CENTRED] * inputs, 400)
    assert len(fit.indices) == 3
    assert fit.variance[0] == pytest.approx(8 / 3)
    assert fit.total[[0, 49, 6, 98], 0] == pytest.approx([1 / 8, 1 / 2, 3 / 8, 3 / 8])


def test_ishigami():
    fit = Fit(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, 120)
    assert (fit.mean[0], fit.variance[0]) == pytest.approx((3.5, 13.8446), abs=1e-4)
    assert fit.first[:, 0] == pytest.approx([0.3139, 0.4424, 0], abs=1e-4)
    assert fit.total[:, 0] == pytest.approx([0.5576, 0.4424, 0.2437], abs=1e-4)
    assert fit.true_errors()[0] < 1e-7


@pytest.mark.parametrize(
    ("model", "inputs", "mean", "variance"),
    [
        (lambda x: x[:, 0] * x[:, 1], [NORMAL, 1.5], 0, 2.25),
        (lambda x: x[:, 0], [stats.randint(1, 7)], 3.5, 35 / 12),
        (lambda x: 1.0 * (x[:, 0] == 4), [stats.randint(1, 7)], 1 / 6, 5 / 36),
        (lambda x: x[:, 0] * x[:, 1], [stats.bernoulli(0.5)] * 2, 1 / 4, 3 / 16),
        (lambda x: x[:, 0], [Polynomials(stats.norm(10, 0.1), 21)], 10, 0.01),
        (
            lambda x: 1e3 * x.prod(axis=1),
            [stats.uniform(3e8, 2e8), stats.uniform(3e-12, 2e-12)],
            1.6,
            97 / 900,
        ),
    ],
)
def test_moments_with_fixed_discrete_narrow_and_badly_scaled_inputs(model, inputs, mean, variance):
    fit = Fit(model, inputs, 40)
    assert (fit.mean[0], fit.variance[0]) == pytest.approx((mean, variance), rel=1e-10)
    assert fit.errors[0] < 1e-10


@pytest.mark.parametrize("scale", [1e-300, 1e-13, 1e300])
def test_any_scale(scale):
    bases = Inputs.declared([UNIT] * 2, Scatter.sizes).bases
    points = Scatter(10).points(bases, 0, 10)
    fitted = fit_terms(bases, points, scale * points @ [[1], [2]])
    assert fitted.indices.tolist() == [[0, 0], [1, 0], [0, 1]]
    assert fitted.coefficients[:, 0] / scale == pytest.approx([1.5, 12**-0.5, 2 * 12**-0.5])


def test_the_last_bits_of_a_large_mean_give_no_terms():
    assert len(Fit(lambda x: 1e9 + x @ [1, 2], [UNIT] * 2, 50).indices) == 3


@pytest.mark.parametrize("values", [np.full(20, 192.53), np.zeros(20), 1 + 2.3e-16 * (np.arange(20) % 2)])
def test_a_constant_has_no_variance_and_no_error(values):
    fit = Fit(lambda x: values, [UNIT] * 2, 20)
    assert (fit.mean[0], fit.variance[0], fit.errors[0]) == (pytest.approx(values[0], rel=1e-15), 0, 0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_planted_terms_in_any_mix_of_bases_are_found_exactly(seed):
    rng = np.random.default_rng(seed)
    kinds = [Fourier(5), Fourier(4, 2, 3, first=0), Chebyshev(4), Cosine(4), Legendre(4, 0, 9)]
    inputs = [kinds[k] for k in rng.integers(5, size=rng.integers(1, 6))]
    bases = Inputs.declared(inputs, Scatter.sizes).bases
    indices = np.column_stack([rng.choice(basis.indices, 5) for basis in inputs])
    indices = np.unique(indices * (rng.permuted(np.tile(np.arange(len(inputs)), (5, 1)), axis=1) < 2), axis=0)
    weights = rng.uniform(0.1, 1, len(indices)) * (1j ** rng.random(len(indices)) if seed % 2 else 1)
    fit = Fit(lambda x: bases.matrix(x, indices) @ weights, inputs, 100)
    found = dict(zip(map(tuple, fit.indices), fit.fitted.coefficients[:, 0], strict=True))
    assert found == pytest.approx(dict(zip(map(tuple, indices), weights, strict=True)), abs=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_any_function_of_a_small_basis_is_exact(seed):
    bases = Inputs.declared([Fourier(3), Legendre(3)] * 2, Scatter.sizes).bases
    rng = np.random.default_rng(seed)
    indices = np.unique(np.column_stack([rng.choice(basis.indices, 4**seed) for basis in bases]), axis=0)
    fit = Fit(lambda x: bases.matrix(x, indices).sum(axis=1), list(bases), 150)
    assert sorted(fit.indices.tolist()) == indices.tolist()


def test_few_terms_in_noise_bring_little_of_the_noise_along():
    fit = Fit(lambda x: x[:, 0] * x[:, 5] + x[:, 2] + 0.1 * noise(len(x)), [CENTRED] * 10, 80)
    assert fit.total[[0, 5, 2], 0] == pytest.approx([0.25, 0.25, 0.75], abs=0.04)
    assert fit.true_errors()[0] < 1.15 * 0.1 / np.sqrt(4 / 9 + 0.01)


def awkward(seed):
    """Inputs, points and values of the kinds that make matrices empty or singular."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 5, 5).tolist()
    kinds = [Legendre(size[0]), Fourier(size[1]), Fourier(size[2], first=0), Chebyshev(size[3]), NORMAL]
    kinds += [stats.randint(0, size[4] + 1), stats.cauchy(), UNIT]
    inputs = [kinds[k] for k in rng.integers(len(kinds), size=rng.integers(1, 4))] + [2.0] * (seed % 2)
    bases = Inputs.declared(inputs, Scatter.sizes).bases
    points = bases.draw(rng, rng.choice([3, 4, 6, 12, 30, 70]))
    if rng.random() < 0.2:
        points[:, 0] = points[0, 0]
    if rng.random() < 0.2:
        points = np.tile(points, (2, 1))
    x, runs = np.arctan(points.sum(axis=1)), len(points)
    shapes = [np.exp(x), x > 0, np.arange(runs) == 1, rng.standard_normal(runs), np.exp(3j * x), 0 * x]
    shapes += [np.exp(20 * x), np.outer(x, np.arange(10)), np.c_[x, 0 * x, 1e-200 * x**2]]
    return bases, points, 1.0 * shapes[rng.integers(len(shapes))].reshape(runs, -1)


@pytest.mark.filterwarnings("error")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_tiny_bases_and_awkward_tables_give_finite_honest_results(seed):
    bases, points, values = awkward(seed)
    assume(len(np.unique(points, axis=0)) >= 3)
    fitted = fit_terms(bases, points, values)
    assert all(np.isfinite(array).all() for array in vars(fitted).values())
    predicted = bases.combine(points, fitted.indices, fitted.coefficients)
    seen = relative_errors(values, predicted.real if np.isrealobj(values) else predicted)
    assert (seen <= fitted.errors + 1e-6).all()


def test_real_waves_of_high_frequency_come_in_conjugate_pairs():
    def model(x):
        return np.sin(2 * np.pi * 17 * x[:, 0]) + np.cos(2 * np.pi * (x[:, 1] - 9 * x[:, 2]))

    fit = Fit(model, [Fourier(65)] * 3, 150)
    found = dict(zip(map(tuple, fit.indices), fit.fitted.coefficients[:, 0], strict=True))
    assert found == pytest.approx({(17, 0, 0): -0.5j, (-17, 0, 0): 0.5j, (0, 1, -9): 0.5, (0, -1, 9): 0.5})


class Rotations(Basis):
    size = 6

    def evaluate(self, x, indices):
        return np.exp(1j * np.outer(x, (indices + 1) // 2 * (-1) ** indices))

    def quantile(self, u):
        return 2 * np.pi * u


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "inputs", "runs", "most"),
    [
        (lambda x: 1 / (3 + x @ 0.6 ** np.arange(8)), [CENTRED] * 8, 200, 0.04),
        (lambda x: np.maximum(x @ [1, 0.7, 0.4], 0), [CENTRED] * 3, 150, 0.1),
        (lambda x: 1.0 * (x.sum(axis=1) > 0), [CENTRED] * 2, 150, 0.4),
        (lambda x: np.exp(x @ [0.6, 0.4, 0.2]), [NORMAL] * 3, 120, 0.01),
        (lambda x: np.tanh(x @ [1, 0.7, 0.3]), [NORMAL] * 3, 150, 0.1),
        (lambda x: x[:, 0] * np.exp(x[:, 1]) + 0.1 * noise(len(x)), [CENTRED] * 6, 120, 0.18),
        (lambda x: np.exp(1j * x @ [1, 0.5]), [CENTRED] * 2, 80, 1e-4),
        (lambda x: np.exp(np.sin(2 * np.pi * x[:, 0]) * x[:, 1]), [Fourier(20), UNIT], 120, 1e-3),
        (lambda x: np.exp(1j * np.sin(2 * np.pi * x[:, 0]) * x[:, 1]), [Fourier(20), UNIT], 120, 1e-3),
        (lambda x: np.cos(x[:, 0]) * np.exp(x[:, 1]), [Rotations(), UNIT], 60, 1e-6),
    ],
    ids=[
        "smooth",
        "kinked",
        "step",
        "lognormal",
        "unbounded",
        "noisy",
        "complex",
        "periodic",
        "complex-periodic",
        "custom",
    ],
)
def test_accuracy_and_an_honest_error(model, inputs, runs, most):
    fit = Fit(model, inputs, runs)
    [error] = fit.true_errors()
    assert error < most
    assert error / 3 < fit.errors[0] < max(5 * error, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [1, 4, 30])
def test_pure_noise_has_an_error_near_one(inputs):
    assert 0.85 < Fit(lambda x: noise(60, inputs)[:, 0], [UNIT] * inputs, 60).errors[0] < 1.3


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_repeated_rows_do_not_vouch_for_each_other(jitter):
    bases = Inputs.declared([NORMAL] * 3, Scatter.sizes).bases
    points = np.tile(noise(25, 3), (4, 1)) + jitter * noise(100, 3)
    assert fit_terms(bases, points, np.tile(noise(25, 1), (4, 1))).errors[0] > 0.8


def test_very_few_rows():
    assert Fit(lambda x: x @ [1, 2], [UNIT] * 2, 5).errors[0] < 1e-12
    assert Fit(lambda x: x.sum(axis=1), [UNIT] * 50, 3).errors[0] > 0.5
    bases = Inputs.declared([UNIT], Scatter.sizes).bases
    with pytest.raises(ValueError, match="the 10 runs are at 2"):
        fit_terms(bases, np.tile([[0.2], [0.7]], (5, 1)), noise(10, 1))


def test_a_long_field_is_compressed():
    t, searches = np.linspace(0, 1, 50_000), []

    def counting(shared, is_light):
        def compute(steps, wanted):
            searches.extend(key for key in steps if key[0] == "search")
            return run_in_order(shared, steps, wanted)

        return nullcontext(compute)

    fit = Fit(lambda x: x[:, :1] + t * x[:, 1:], [CENTRED] * 2, 50, schedule=counting)
    assert (len(fit.indices), len(searches)) == (2, 22)  # two components, each whole and in ten folds
    np.testing.assert_allclose(fit.variance, (1 + t**2) / 3)
    np.testing.assert_allclose(fit.first[0], 1 / (1 + t**2))
    assert fit.errors.max() < 1e-10


@pytest.mark.slow
def test_a_field_spoils_neither_a_small_named_output_nor_its_own_constant_entry():
    t = np.linspace(0, 1, 100)
    fit = Fit(
        lambda x: np.c_[1e-9 * x[:, 0], 1e9 * np.exp(np.outer(x @ [1, 0.5], t))],
        [UNIT] * 2,
        40,
        widths=[1, 100],
    )
    assert np.count_nonzero(fit.fitted.coefficients[:, :2], axis=0).tolist() == [2, 1]
    assert fit.errors[0] < 1e-12 and fit.errors[1] == 0 and fit.errors[2:].max() < 1e-2
    assert fit.mean[2:] == pytest.approx(2e9 * np.expm1(t[1:]) * np.expm1(t[1:] / 2) / t[1:] ** 2, rel=1e-4)


def test_a_noisy_entry_does_not_spoil_the_others():
    t = np.linspace(0, 1, 30)
    fit = Fit(lambda x: np.c_[x[:, :1] + t * x[:, 1:], noise(len(x))], [UNIT] * 2, 60)
    assert fit.errors[:-1].max() < 1e-10 and fit.errors[-1] > 0.85


def test_runs_beyond_those_searched_refine_the_coefficients(monkeypatch):
    monkeypatch.setattr(folds, "MOST_RUNS", 200)
    fit = Fit(lambda x: x[:, 0] + 0.3 * noise(len(x)), [CENTRED] * 2, 50_000)
    assert fit.fitted.coefficients[(fit.indices == [1, 0]).all(axis=1), 0] == pytest.approx(3**-0.5, abs=4e-3)
    assert len(fit.fitted.observed) == 10_000


def test_an_event_that_the_search_never_saw_still_shows_in_the_error(monkeypatch):
    monkeypatch.setattr(folds, "MOST_RUNS", 50)
    assert Fit(lambda x: 1.0 * (x[:, 0] > 0.9995), [UNIT] * 2, 4096).errors[0] > 0.9


def test_tasks_may_run_anywhere_in_any_order():
    def elsewhere(shared, is_light):
        def compute(steps, wanted):
            copied, steps = pickle.loads(pickle.dumps((shared, steps)))
            order = sorted(steps, key=lambda key: not steps[key].after)[::-1]
            return run_in_order(copied, {key: steps[key] for key in order}, wanted)

        return nullcontext(compute)

    here, there = (Fit(ishigami, [CENTRED] * 3, 40, schedule=one).fitted for one in (in_order, elsewhere))
    np.testing.assert_array_equal(here.indices, there.indices)
    np.testing.assert_allclose(here.coefficients, there.coefficients, atol=1e-12)


def test_units_do_not_matter():
    plain = Fit(lambda x: np.exp(x[:, 0] * x[:, 1] / 3), [UNIT, NORMAL], 50)
    scaled = Fit(
        lambda x: 1e-8 * np.exp(x[:, 0] * (x[:, 1] - 5) / 3e9),
        [stats.uniform(0, 1e12), stats.norm(5, 1e-3)],
        50,
    )
    assert scaled.total == pytest.approx(plain.total, abs=1e-6)
    assert scaled.errors == pytest.approx(plain.errors, rel=0.01)

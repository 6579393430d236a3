"""Planted expansions, evaluated without dsht, come back exactly."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from planted import Planted, with_noise
from scipy import stats
from supports import MIXED, STRUCTURES, structured

import dsht

pytestmark = pytest.mark.filterwarnings("error")


def miss(function, sparsity=None, model=None, **settings):
    design = dsht.Grid(sparsity or len(function.indices), **settings)
    found = dsht.learn(model or function, function.inputs, design, vectorized=True)
    return function.miss(found.indices, found.coefficients) / np.abs(function.coefficients).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "size", "inputs", "sparsity", "most_runs"),
    [
        ("fourier", 20, 75, 5, 4500),
        ("fourier", 40, 5, 80, 3500),
        ("chebyshev", 20, 12, 5, 1200),
        ("chebyshev", 40, 5, 20, 1500),
        (MIXED, 20, 30, 10, 4500),
        ("chebyshev", 20, 50, 5, 7000),
        ("fourier", 200, 100, 25, 45_000),
        ("fourier", 20, 1000, 5, 65_000),
    ],
)
def test_random_functions_from_few_runs(kinds, size, inputs, sparsity, most_runs):
    function, calls = Planted.random(kinds, size, inputs, sparsity, 1), []
    assert miss(function, model=lambda x: calls.append(len(x)) or function(x)) < 1e-10
    assert sum(calls) == dsht.Campaign(function.inputs, dsht.Grid(sparsity)).plan().runs <= most_runs


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from([*MIXED, "cosine"]), min_size=1, max_size=3),
    st.integers(3, 12),
    st.integers(1, 7),
    st.integers(1, 3),
    st.integers(0, 4),
    st.integers(0, 99),
)
def test_any_mix_of_bases(kinds, size, inputs, terms, spare, seed):
    function = Planted.random(kinds, size, inputs, terms, seed)
    assume(function.indices.any())
    assert miss(function, terms + spare, seed=seed) < 1e-10


@pytest.mark.parametrize("kind", MIXED)
@pytest.mark.parametrize("name", STRUCTURES)
def test_supports_that_are_not_random(name, kind):
    assert miss(structured(name, kind, np.random.default_rng(2))) < 1e-10


@pytest.mark.parametrize("pairing", ["pursuit", "energy"])
def test_order_limits_the_terms(pairing):
    function = structured("low order", "fourier", np.random.default_rng(0))
    assert miss(function, order=2, pairing=pairing) < 1e-10
    with pytest.warns(dsht.DshtWarning, match="not accurate.*order"):
        found = dsht.learn(function, function.inputs, dsht.Grid(8, order=1, pairing=pairing), vectorized=True)
    assert np.count_nonzero(found.indices, axis=1).max(initial=0) <= 1


@pytest.mark.parametrize(
    "case",
    [
        ("fourier", 20, 30, 5),
        ("fourier", 40, 5, 40),
        ("chebyshev", 20, 6, 5),
        ("legendre", 10, 4, 5),
        (MIXED, 8, 1, 3),
        ("fourier", 10**5, 3, 4),
    ],
)
def test_energy_pairing(case):
    assert miss(Planted.random(*case, 0), 2 * case[-1], pairing="energy") < 1e-9


@pytest.mark.parametrize(("kind", "size"), [("fourier", 10**6), ("chebyshev", 10**5), ("cosine", 10**5)])
def test_runs_grow_with_the_logarithm_of_the_size(kind, size):
    function = Planted.random(kind, size, 5, 10, 3)
    assert miss(function) < 1e-8
    runs = [
        dsht.Campaign([type(function.inputs[0])(m)] * 5, dsht.Grid(10)).plan().runs
        for m in (size, size * 1000)
    ]
    assert runs[0] <= 20_000
    assert runs[1] < 2 * runs[0]


def test_evenly_spaced_frequencies_in_a_huge_basis():
    indices = np.arange(8)[:, None] * [17 * 19, 2**16, 1]
    assert miss(Planted(["fourier"] * 3, 10**6, indices, (-1.0) ** np.arange(8))) < 1e-8


@pytest.mark.parametrize(
    ("kind", "inputs", "decibels"), [("fourier", 10, 0), ("fourier", 10, 10), ("chebyshev", 6, 20)]
)
def test_noise(kind, inputs, decibels):
    function = Planted.random(kind, 10, inputs, 5, 4)
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        found, _ = with_noise(function, dsht.Grid(5, oversampling=4), decibels, 0)
    assert function.miss(found.indices, found.coefficients) < 0.2 * 10 ** (-decibels / 20)


@pytest.mark.slow
@pytest.mark.parametrize("case", [("fourier", 20, 8), ("chebyshev", 20, 8), ("chebyshev", 20, 50)])
@pytest.mark.parametrize("terms", [6, 40])
def test_too_low_a_sparsity_is_never_confident(case, terms):
    function = Planted.random(*case, terms, 5)
    with pytest.warns(dsht.DshtWarning, match="raise.*sparsity"):
        assert dsht.learn(function, function.inputs, dsht.Grid(5), vectorized=True).error > 0.2


def test_too_small_a_basis_is_never_confident():
    function = Planted.random("fourier", 20, 4, 3, 5)
    with pytest.warns(dsht.DshtWarning, match="sizes of the bases"):
        found = dsht.learn(function, [dsht.Fourier(8, first=0)] * 4, dsht.Grid(5), vectorized=True)
    assert found.error > 0.5


@pytest.mark.parametrize("pairing", ["pursuit", "energy"])
@pytest.mark.parametrize("case", [(MIXED, 12, 4, 5), ("fourier", 10**5, 3, 4), ("fourier", 5000, 2, 120)])
def test_failed_runs_are_worked_around(case, pairing):
    function = Planted.random(*case, 6)
    with pytest.warns(dsht.DshtWarning, match="failed"):
        flaky = lambda x: np.where(x.sum(axis=1) * 1e5 % 1 < 0.03, np.nan, function(x))  # noqa: E731
        assert miss(function, model=flaky, pairing=pairing) < 1e-8


@pytest.mark.slow
def test_error_is_the_true_error_of_a_smooth_function():
    def model(x):
        return np.exp(x @ (0.8 / np.arange(1, 9) ** 1.5))

    found = dsht.learn(model, [stats.uniform(-1, 2)] * 8, dsht.Grid(40), vectorized=True)
    x = np.random.default_rng(0).uniform(-1, 1, (20_000, 8))
    true = np.sqrt(np.mean((found(x) - model(x)) ** 2)) / model(x).std()
    assert true < 0.02
    assert 0.5 * true < found.error < 2 * true


def test_real_waves_on_other_intervals():
    inputs = {"t": dsht.Fourier(9, 2, 6), "x": dsht.Legendre(4, 0, 10), "k": 3}
    found = dsht.learn(lambda p: p[2] + np.cos(np.pi * p[0]) * (p[1] - 5), inputs, dsht.Grid(6))
    assert sorted(found.indices.tolist()) == [[-2, 1, 0], [0, 0, 0], [2, 1, 0]]
    assert found([3.0, 7.0, 3]) == pytest.approx(1)
    assert np.isrealobj(found([3.0, 7.0, 3]))
    assert (found.mean, found.variance) == pytest.approx((3, 25 / 6))


def test_distributions_and_switches():
    inputs = [stats.norm(10, 0.1), stats.randint(1, 7), stats.bernoulli(0.3), stats.bernoulli(0.5)]
    found = dsht.learn(lambda x: x[0] + x[1] + 4 * x[2] * x[3], inputs, dsht.Grid(8))
    assert (found.mean, found.variance) == pytest.approx((14.1, 0.01 + 35 / 12 + 16 * 0.15 * 0.85))


def test_outputs_share_a_support_whatever_their_units():
    def model(x):
        return {
            "small": 1e-13 * x[0] * x[2],
            "large": 1e11 * x[1],
            "zero": 0.0,
            "field": np.arange(50) * x[3],
        }

    with pytest.warns(dsht.DshtWarning, match="zero is constant"):
        found = dsht.learn(model, [dsht.Legendre(5)] * 4, dsht.Grid(4))
    assert found["small"].indices.tolist() == [[1, 0, 1, 0]]
    assert found["small"].coefficients * 1e13 == pytest.approx([1 / 3])
    assert found["large"].indices.tolist() == [[0, 1, 0, 0]]
    assert found["field"].variance == pytest.approx(np.arange(50) ** 2 / 3)
    assert found.error.max() < 1e-12


@pytest.mark.parametrize("pairing", ["pursuit", "energy"])
@pytest.mark.parametrize(
    "model", [lambda x: 0.0, lambda x: 192.53, lambda x: 1 + 2e-16 * (x[0] * 1e6 % 2 > 1)]
)
def test_a_constant_has_no_variance(model, pairing):
    with pytest.warns(dsht.DshtWarning, match="reach the model"):
        found = dsht.learn(model, [dsht.Legendre(5)] * 2, dsht.Grid(3, pairing=pairing))
    assert (found.mean, found.variance, found.error) == (pytest.approx(model([0, 0])), 0, 0)
    assert np.isnan(found.sobol().first).all()


def test_pure_noise_has_an_error_near_one():
    rng = np.random.default_rng(0)
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        found = dsht.learn(lambda x: rng.normal(), [dsht.Legendre(6)] * 4, dsht.Grid(5), workers=1)
    assert 0.9 < found.error < 1.3


class Walsh(dsht.Basis):
    size = 8

    def evaluate(self, x, indices):
        return (-1.0) ** np.bitwise_count(np.minimum(8 * x, 7).astype(int)[:, None] & indices)

    def quantile(self, u):
        return u


def test_a_basis_of_ones_own(tmp_path):
    inputs = [Walsh(), dsht.Legendre(4)]
    found = dsht.learn(lambda x: 2 + (1 if x[0] < 0.5 else -1) * x[1], inputs, dsht.Grid(3))
    assert found.indices.tolist() == [[0, 0], [4, 1]]
    found.save(tmp_path / "walsh.zarr")
    assert dsht.load(tmp_path / "walsh.zarr").variance == pytest.approx(1 / 3)
    with pytest.raises(ValueError, match="inputs="):
        dsht.load(tmp_path / "walsh.zarr")([0.2, 0.5])
    assert dsht.load(tmp_path / "walsh.zarr", inputs=inputs)([0.2, 0.5]) == pytest.approx(2.5)


@pytest.mark.parametrize("pairing", ["pursuit", "energy"])
def test_oversampling_multiplies_the_runs(pairing):
    inputs = [dsht.Chebyshev(10)] * 6
    runs = [
        dsht.Campaign(inputs, dsht.Grid(5, pairing=pairing, oversampling=k)).plan().runs for k in (1, 3, 4)
    ]
    assert np.divide(runs, runs[0]) == pytest.approx([1, 3, 4], rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sparsity": 0}, "sparsity"),
        ({"sparsity": 2.5}, "whole number"),
        ({"sparsity": 2, "pairing": "energie"}, "did you mean 'energy'"),
        ({"sparsity": 2, "oversampling": 0}, "oversampling"),
        ({"sparsity": 2, "order": 0}, "order"),
        ({"sparsity": 10**7}, r"needs [\d,]+ runs, past the limit"),
        ({"sparsity": 30_000}, "GB of memory, past the limit"),
    ],
)
def test_bad_designs_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dsht.Campaign([dsht.Fourier(100)] * 8, dsht.Grid(**settings))


@pytest.mark.parametrize("seed", range(12))
def test_error_is_large_if_any_run_saw_a_rare_jump(seed):
    campaign = dsht.Campaign([dsht.Legendre(6)] * 3, dsht.Grid(4, seed=seed))
    runs, points = campaign.ask()
    campaign.tell(runs, points[:, 0] + 5 * (points[:, 1] > 0.96))
    assert (points[:, 1] > 0.96).any()
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        assert campaign.recover().error > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("distribution", [stats.norm(), stats.lognorm(0.3)])
def test_high_degrees_do_not_blow_up_beyond_the_points(distribution, seed):
    def model(x):
        return 1 / (3 + (x @ [0.4, 0.14, 0.08]) ** 2)

    found = dsht.learn(model, [distribution] * 3, dsht.Grid(30, seed=seed), vectorized=True)
    assert found.std == pytest.approx(model(distribution.rvs((200_000, 3), random_state=0)).std(), rel=0.02)

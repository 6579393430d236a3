"""Terms that noise, aliasing or a wrong sparsity hide from a grid whose sparsity is told."""

import shutil
from functools import partialmethod

import numpy as np
import pytest
from planted import Planted, with_absolute_noise

import dsht
from dsht.grid.fixed import FixedGrid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::dsht.DshtWarning")


def learned(function, grid, noise=0.0, **options):
    model = with_absolute_noise(function, noise, grid.seed)
    return dsht.learn(model, function.inputs, grid, vectorized=True, workers=1, **options)


def with_one_wide_term(seed):
    indices = np.zeros((4, 30), int)
    indices[0, 0], indices[1, 1], indices[2, [0, 2]] = 1, 2, 1
    indices[3] = np.random.default_rng(seed).integers(10, size=30)
    return Planted(["legendre"] * 30, 10, indices, np.ones(4))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "seed"), [({"sparsity": 6}, 0), ({"runs": 3500}, 1)])
def test_noise_does_not_hide_a_product_of_thirty_polynomials(size, seed):
    function = with_one_wide_term(seed)
    found = learned(function, dsht.Grid(**size, seed=seed), 0.01)
    assert function.miss(found.indices, found.coefficients) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 5])
def test_at_the_anchors_of_old_stores_such_a_term_is_found_or_doubted(monkeypatch, seed):
    monkeypatch.setattr("dsht.grid.fixed.at_ends", lambda bases, anchors, rng: anchors)
    function = with_one_wide_term(seed)
    found = learned(function, dsht.Grid(6, seed=seed), 0.01)
    assert function.error(found) < 0.05 or (found.warnings and found.error > 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "decibels"), [(10, 40), (20, 60), (20, 40)])
def test_random_legendre_terms_in_noise(inputs, decibels):
    function, noise = Planted.random("legendre", 20, inputs, 5, 1), 5**0.5 * 10 ** (-decibels / 20)
    found = learned(function, dsht.Grid(5), noise)
    assert function.miss(found.indices, found.coefficients) < noise / 10


def test_a_grid_that_grows_bears_noise_as_large_as_the_function():
    function = Planted.random("fourier", 10, 10, 5, 2)
    found = learned(function, dsht.Grid(runs=5000, seed=2), 5**0.5)
    assert function.miss(found.indices, found.coefficients) < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "size"), [("fourier", 10**6), ("fourier", 10**8), ("cosine", 10**6)])
def test_frequencies_that_share_the_buckets_of_every_prime(kind, size, seed):
    function = Planted([kind] * 2, size, np.array([[5, 3], [5 + 17 * 19 * 23 * 29, 77]]), np.ones(2))
    assert function.error(learned(function, dsht.Grid(2, seed=seed))) < 1e-6


def test_a_decaying_series_is_near_its_best_ten_terms():
    terms, ratio = 40, 1.001
    function = Planted.random("legendre", 20, 20, terms, 1)
    function.coefficients = np.random.default_rng(0).permutation(np.arange(1.0, terms + 1) ** -2)
    best = np.linalg.norm(np.sort(function.coefficients)[:-10]) / np.linalg.norm(function.coefficients)
    assert best <= function.error(learned(function, dsht.Grid(10, seed=1))) * (1 + 1e-9) < ratio * best


@pytest.mark.parametrize("sparsity", [40, 130])
def test_too_high_a_sparsity_adds_no_terms_for_noise(sparsity):
    function = Planted.random("fourier", 20, 6, 5, 0)
    found = learned(function, dsht.Grid(sparsity), 0.022)
    assert function.miss(found.indices, found.coefficients) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "fails"), [(0, 0), (0.1, 0), (0, 0.02)])
def test_many_fourier_terms_on_lattices(noise, fails):
    function, rng = Planted.random("fourier", 30, 4, 130, 0), np.random.default_rng(0)

    def model(x):
        return np.where(rng.random(len(x)) < fails, np.nan, function(x) + noise * rng.standard_normal(len(x)))

    found = dsht.learn(model, function.inputs, dsht.Grid(130), vectorized=True, workers=1)
    assert function.miss(found.indices, found.coefficients) < 1e-10 + noise / 5


@pytest.mark.parametrize("case", [("legendre", 20, 10, 5), ("fourier", 30, 4, 130)])
def test_points_of_the_first_release_are_still_drawn_to_mend_its_stores(tmp_path, monkeypatch, case):
    function, grid, store = Planted.random(*case, 0), dsht.Grid(case[-1]), tmp_path / "old.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(FixedGrid, "first_batch", partialmethod(FixedGrid.first_batch, as_first_released=True))
        campaign = dsht.Campaign(function.inputs, grid, store)
        runs, points = campaign.ask()
        campaign.tell(runs, function(points))
    assert not np.array_equal(dsht.Campaign(function.inputs, grid).ask()[1], points)
    shutil.rmtree(store / "nodes")
    assert function.error(dsht.Campaign.open(store).recover()) < 1e-10

"""Fits that go block by block, against the literal matrix and against known functions."""

import numpy as np
import pytest
from auto_problems import rod
from hypothesis import given
from hypothesis import strategies as st
from measuring import local_client
from scipy import stats

import dsht
from dsht.basis import Fourier, Legendre, Product
from dsht.basis.linalg import single
from dsht.design.steps import in_order
from dsht.regression import folds
from dsht.regression.large import blocks
from dsht.regression.large.blocks import Blocks, Columns, Source
from dsht.regression.search import sparse_bayes
from dsht.regression.search.dictionary import Dictionary
from dsht.surrogate import Terms

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning", "error::RuntimeWarning")


@given(st.integers(0, 10**6), st.sampled_from(["real", "complex", "folded"]), st.integers(1, 900))
def test_products_by_blocks_are_those_of_the_matrix(seed, kind, count):
    rng = np.random.default_rng(seed)
    bases = Product(
        [Legendre(6) if kind == "real" or j % 2 else Fourier(7) for j in range(rng.integers(1, 9))]
    )
    points = bases.draw(rng, 700)
    dictionary = Dictionary(bases, points, real=kind != "complex")
    indices = np.column_stack([rng.choice(one.indices, count) * (rng.random(count) < 0.4) for one in bases])
    terms = dictionary.sum_of(
        Terms(np.unique(indices, axis=0), np.ones((len(np.unique(indices, axis=0)), 1)))
    ).terms
    runs = np.sort(rng.choice(700, 600, replace=False))
    matrix = dictionary.functions(dictionary.table(points[runs]), terms).T
    coefficients = rng.standard_normal((len(terms), 2)).astype(matrix.dtype)
    residual = matrix @ coefficients + 1

    def assert_close(found, wanted, digits):
        np.testing.assert_allclose(found, wanted, 0, 10.0**-digits * np.abs(wanted).max())

    with (
        pytest.MonkeyPatch.context() as patch,
        in_order(Source(dictionary, points.__getitem__), False) as run,
    ):
        patch.setattr(blocks, "BLOCK_RUNS", int(rng.choice([8, 100, 2500])))
        own, columns = Blocks(dictionary, runs, run), Columns.of(dictionary, terms)
        assert_close(own.predict(columns, coefficients), matrix @ coefficients, 12)
        assert_close(own.normal(columns, coefficients), matrix.conj().T @ matrix @ coefficients, 5)
        moments = own.moments(columns, residual)
        factors, mixed = np.arange(1, len(dictionary)), single(residual[:, 0])
        table = dictionary.table(points[runs])
        matches = np.abs(dictionary.products(table, terms) @ (table[factors] * mixed.conj()).T) ** 2
        assert_close(own.matches(terms, factors, mixed), matches, 4)
    assert_close(moments.along, matrix.conj().T @ residual, 5)
    if kind != "folded":  # whose functions have their modes' squares only on average
        assert_close(moments.norms, (np.abs(matrix) ** 2).sum(axis=0), 5)


@pytest.fixture
def small_search(monkeypatch):
    """Campaigns of a few thousand runs are then large ones."""
    monkeypatch.setattr(folds, "MOST_RUNS", 200)
    monkeypatch.setattr(sparse_bayes, "MOST_TERMS", 200)


def test_terms_grow_with_the_runs_and_the_error_stays_true(small_search):
    model, errors = rod(10, 1), []
    for runs in (1000, 4000):
        found = dsht.learn(model, model.inputs, dsht.Scatter(runs), vectorized=True, quick=True)
        errors.append(model.error(found))
        assert len(found.indices) > runs / 4
        assert 0.5 < found.error / errors[-1] < 3
    assert errors[1] < errors[0] / 5


def test_a_large_fit_of_complex_values_and_of_a_field(small_search):
    def model(x):
        wave = 1 / (3 + np.exp(2j * np.pi * x[:, 0]) * x[:, 1] + x[:, 2])
        return {"wave": wave, "curve": np.exp(np.outer(x[:, 1] * x[:, 2], np.linspace(0.1, 1, 20)))}

    found = dsht.learn(model, [Fourier(31), Legendre(15), Legendre(15)], dsht.Scatter(2000), vectorized=True)
    x = np.random.default_rng(0).random((500, 3))
    for name, values in model(x).items():
        assert np.abs(found[name](x) - values).max() < 1e-4


@pytest.mark.slow
def test_workers_read_their_blocks_from_the_store_and_give_the_same_fit(small_search, tmp_path):
    model = rod(6, 1)
    campaign = dsht.Campaign([stats.uniform(-1, 2)] * 6, dsht.Scatter(1500), tmp_path / "s.zarr")
    runs, points = campaign.ask()
    campaign.tell(runs, model(points))
    with local_client(2, 1) as client:
        there = campaign.recover(client=client, quick=True)
    here = dsht.learn(model, model.inputs, dsht.Scatter(1500), vectorized=True, quick=True)
    assert model.error(there) < 1e-3
    assert model.error(there) == pytest.approx(model.error(here), rel=0.5)

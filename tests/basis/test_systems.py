import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from dsht.basis import Basis, Chebyshev, Cosine, Fourier, Legendre, Polynomials, Product
from dsht.inputs import Inputs

CONTINUOUS = {
    "normal": stats.norm(10, 0.1),
    "lognormal": stats.lognorm(0.3, scale=2e11),
    "log-uniform": stats.loguniform(1e-6, 1e-2),
    "beta": stats.beta(2, 5, loc=3, scale=1e-9),
    "gamma": stats.gamma(3, scale=2),
    "weibull": stats.weibull_min(1.5),
    "gumbel": stats.gumbel_r(5e4, 6e3),
    "triangular": stats.triang(0.3),
    "half-normal": stats.truncnorm(0, np.inf),
    "student": stats.t(3),
    "newer normal": stats.Normal(mu=1, sigma=2),
    "newer truncated": stats.truncate(stats.Normal(), -1, 2),
    "newer made": stats.make_distribution(stats.gamma)(a=2.5) * 3 + 1,
    "mixture": stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=2)], weights=[0.3, 0.7]),
}
ON_INTERVALS = [Fourier(6, 2, 5), Fourier(5, first=0), Chebyshev(6, 2, 5), Cosine(6, 2, 5), Legendre(6, 2, 5)]
SYSTEMS = ON_INTERVALS + [Polynomials(distribution, 5) for distribution in CONTINUOUS.values()]


def as_stored(inputs):
    return json.loads(json.dumps(inputs.describe(), allow_nan=False))


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_polynomials_are_orthonormal_under_the_density(name):
    distribution = CONTINUOUS[name]
    basis = Polynomials(distribution, 4)
    edges = basis.quantile(special.ndtr(np.linspace(-7.5, 7.5, 31)))

    def products(x):
        row = basis.evaluate(np.array([x]), basis.indices)[0]
        return np.outer(row, row) * distribution.pdf(x)

    pieces = itertools.pairwise(edges)
    gram = sum(integrate.quad_vec(products, a, b, epsabs=1e-8, limit=20)[0] for a, b in pieces)
    np.testing.assert_allclose(gram, np.eye(4), atol=2e-5)


@pytest.mark.parametrize("basis", ON_INTERVALS, ids=repr)
def test_interval_systems_are_orthonormal(basis):
    table = basis.evaluate(basis.quantile((np.arange(20_000) + 0.5) / 20_000), basis.indices)
    np.testing.assert_allclose(table.conj().T @ table / 20_000, np.eye(basis.size), atol=1e-6)


def test_families_match_scipy():
    x, n = np.linspace(-1.17, 1.2, 9)[:, None], np.arange(8)
    np.testing.assert_allclose(
        Chebyshev(8).evaluate(x[:, 0], n), special.eval_chebyt(n, x) * np.where(n, 2**0.5, 1), atol=1e-12
    )
    np.testing.assert_allclose(
        Legendre(8).evaluate(x[:, 0], n), special.eval_legendre(n, x) * np.sqrt(2 * n + 1), atol=1e-12
    )
    jacobi = Polynomials(stats.beta(2, 5, -1, 2), 8).evaluate(x[:, 0], n) / special.eval_jacobi(n, 4, 1, x)
    np.testing.assert_allclose(jacobi / jacobi[0], 1, rtol=1e-9)


@pytest.mark.parametrize(
    "distribution",
    [stats.randint(1, 7), stats.poisson(4), stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.3, 0.5]))],
)
def test_discrete_inputs_use_only_their_own_values(distribution):
    basis = Inputs.declared([distribution], (10, 5)).bases[0]
    x = np.arange(0, 60, 0.5)
    table = basis.evaluate(x, basis.indices)
    np.testing.assert_allclose(table.T * distribution.pmf(x) @ table, np.eye(basis.size), atol=1e-7)
    assert len(set(basis.nodes())) == basis.size
    assert (distribution.pmf(basis.nodes()) > 0).all()


@pytest.mark.parametrize("basis", SYSTEMS, ids=repr)
def test_transform_derivative_and_description(basis):
    coefficients = np.random.default_rng(0).normal(size=(basis.size, 2))
    nodes = basis.nodes()
    found = basis.transform(nodes, basis.evaluate(nodes, basis.indices) @ coefficients)
    np.testing.assert_allclose(found, coefficients, atol=1e-9)

    x = basis.quantile(np.array([0.1, 0.4, 0.8]))
    np.testing.assert_allclose(basis.cdf(x), [0.1, 0.4, 0.8], atol=1e-5)
    step = 1e-4 * np.diff(x).min()
    slopes = (basis.evaluate(x + step, basis.indices) - basis.evaluate(x - step, basis.indices)) / (2 * step)
    np.testing.assert_allclose(basis.derivative(x, basis.indices), slopes, atol=1e-2 * np.abs(slopes).max())

    inputs = Inputs.declared([basis], (5, 5))
    again = Inputs.restore(as_stored(inputs))
    assert again.difference(as_stored(inputs)) is None
    np.testing.assert_array_equal(again.bases[0].evaluate(x, basis.indices), basis.evaluate(x, basis.indices))
    np.testing.assert_allclose(again.bases[0].quantile(np.array([0.1, 0.4, 0.8])), x, atol=1e-4 * np.ptp(x))


def test_chebyshev_slopes_at_the_ends():
    slopes = Chebyshev(4).derivative(np.array([-1.0, 1.0]), np.arange(4)) / 2**0.5
    np.testing.assert_allclose(slopes, [[0, 1, -4, 9], [0, 1, 4, 9]])


@given(st.lists(st.sampled_from(ON_INTERVALS), min_size=1, max_size=20), st.sampled_from([1, 5, 300]))
def test_product_is_the_product_of_its_factors(bases, terms):
    rng = np.random.default_rng(terms)
    product = Product(bases)
    points = product.draw(rng, 50)
    indices = np.column_stack([rng.choice(basis.indices, terms) for basis in bases])
    expected = np.prod([b.evaluate(points[:, j], indices[:, j]) for j, b in enumerate(bases)], axis=0)
    np.testing.assert_allclose(product.matrix(points, indices), expected, rtol=1e-10, atol=1e-12)


class Monomials(Basis):
    size = 3

    def evaluate(self, x, indices):
        return x[:, None] ** indices

    def quantile(self, u):
        return u


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (stats.uniform(6, -1), "not valid"),
        (stats.norm(0, -1), "not valid"),
        (stats.lognorm(270, scale=np.exp(500)), "overflow"),
        (stats.norm([0, 1]), "arrays"),
        (stats.gamma, "needs its parameters"),
        (stats.multivariate_normal([0, 0]), "one variable"),
        (float("nan"), "finite"),
        ("uniform", "expected a basis"),
        (Monomials(), "not orthonormal"),
    ],
)
def test_a_bad_input_is_named(entry, cause):
    with pytest.raises((ValueError, TypeError), match=f"input 'k'.*{cause}"):
        Inputs.declared({"a": Legendre(3), "k": entry}, (5, 5))


def test_other_parameters_are_another_input():
    stored = as_stored(Inputs.declared({"c": stats.norm(3e-12, 1e-13)}, (5, 5)))
    assert "'c'" in Inputs.declared({"c": stats.norm(3e-12, 2e-13)}, (5, 5)).difference(stored)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.rv_histogram(([97, 0, 3], [0, 1, 50, 51]), density=False),
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=6)], weights=[0.3, 0.7]),
        stats.triang(0.2),
    ],
)
def test_gaps_and_corners_keep_their_moments(distribution):
    variance = distribution.var() if hasattr(distribution, "var") else distribution.variance()
    values = Polynomials(distribution, 3).evaluate(
        distribution.mean() + np.array([0, variance**0.5]), np.array([1])
    )
    assert values[:, 0] == pytest.approx([0, 1], abs=1e-7)

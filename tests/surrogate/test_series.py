"""Predictions, moments and gradients against closed forms and Monte Carlo."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from surrogate.planted import planted, projected

from dsht import Chebyshev, Cosine, Fourier, Legendre, Polynomials

UNIT = stats.uniform()
SYSTEMS = [
    Legendre(5, 2, 7),
    Chebyshev(5, -3, 1),
    Cosine(5, 0, 2),
    Fourier(5, 1, 4, first=0),
    Polynomials(stats.norm(10, 0.1), 5),
    Polynomials(stats.lognorm(0.4), 5),
    Polynomials(stats.beta(2, 3), 5),
    Polynomials(stats.t(3), 5),
]


def beam():
    inputs = {"F": stats.norm(1, 2), "L": 1.5, "k": stats.uniform(1, 2)}
    return projected(lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 2, inputs, 2)


def test_moments_of_a_product_in_extreme_units():
    found = projected(lambda x: x.prod(axis=1), [stats.uniform(3e8, 2e8), stats.uniform(3e-12, 2e-12)], 2)
    assert found.mean == pytest.approx(1.6e-3, rel=1e-10)
    assert found.variance == pytest.approx((49 / 3) ** 2 * 1e-8 - 1.6e-3**2, rel=1e-9, abs=0)


def test_moments_of_a_die():
    found = projected(lambda x: x[:, 0], [stats.randint(1, 7)], 3)
    assert (found.mean, found.variance) == pytest.approx((3.5, 35 / 12))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_std_survives_where_squares_would_not(scale):
    found = planted([Legendre(3)] * 2, [[1, 0], [0, 2]], [3 * scale, 4 * scale])
    assert found.std / scale == pytest.approx(5)
    assert found.sobol().first == pytest.approx([0.36, 0.64])


@given(st.integers(0, 10**6), st.booleans())
def test_moments_of_waves_match_exact_quadrature(seed, real):
    """Also where a real output has a term without its conjugate."""
    rng = np.random.default_rng(seed)
    indices = np.unique(rng.integers([-2, 0], 3, (6, 2)), axis=0)
    table = rng.standard_normal((len(indices), 2)) @ [1, 1j]
    found = planted([Fourier(5), Cosine(3)], indices, table, real=real)
    nodes = (np.arange(8) + 0.5) / 8
    values = found(np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T)
    assert np.isrealobj(values) == np.isrealobj(found.mean) == real
    assert (found.mean, found.variance) == pytest.approx((values.mean(), values.var()))


def test_named_outputs_add_a_last_axis_and_can_be_picked():
    found = projected(lambda x: {"p": x[:, 0], "v": x @ [[0, 0, 1], [1, 2, 1]]}, [UNIT] * 2, 1)
    assert found.mean == pytest.approx([0.5, 0.5, 1, 1])
    assert found["v"]([0.25, 0.5]) == pytest.approx([0.5, 1, 0.75])
    assert np.shape(found["p"].mean) == np.shape(found["p"].error) == ()
    assert found["p"].indices.tolist() == [[0, 0], [1, 0]]
    with pytest.raises(KeyError, match="no output 'q'"):
        found["q"]


def test_points_come_as_arrays_frames_rows_and_dicts():
    found = beam()
    frame = pandas.DataFrame({"note": ["a", "b"], "k": [1.0, 2.0], "F": [2.0, 4.0]}, index=[7, 3])
    assert found(frame) == pytest.approx([4, 10])
    assert found([[2, 1.5, 1], [4, 1.5, 2]]) == pytest.approx([4, 10])
    assert found({"k": [1, 2], "F": 2}) == pytest.approx([4, 7])
    for one in (frame.loc[3], {"k": 2, "F": 4}, [4, 1.5, 2]):
        assert np.shape(found(one)) == ()
        assert found(one) == pytest.approx(10)
    assert found(np.empty((0, 3))).shape == (0,)
    assert found(frame[:1]).shape == (1,)


def test_bad_points_name_the_cause():
    with pytest.raises(ValueError, match="one column for each of the 3 inputs"):
        beam()(np.ones((4, 2)))
    with pytest.raises(ValueError, match="no column 'k'"):
        beam()(pandas.DataFrame({"F": [1.0], "L": [1.5], "K": [2.0]}))


def test_gradient_in_closed_form():
    assert beam().gradient([4, 1.5, 2]) == pytest.approx([1.5, 0, 4])
    assert beam().gradient(pandas.DataFrame({"k": [3], "F": [0]})) == pytest.approx(np.array([[1.5, 0, 6]]))


@given(st.integers(0, 10**6))
def test_gradient_matches_differences_in_every_system(seed):
    rng = np.random.default_rng(seed)
    systems = [SYSTEMS[k] for k in rng.choice(len(SYSTEMS), 3)]
    indices = np.unique(rng.integers(0, 5, (8, 3)), axis=0)
    found = planted(systems, indices, rng.standard_normal((len(indices), 2)), real=bool(seed % 2))
    x = np.column_stack([system.quantile(rng.uniform(0.1, 0.9, 5)) for system in systems])
    differences = np.stack([(found(x + step) - found(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)], axis=1)
    assert found.gradient(x) == pytest.approx(differences, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("again", [lambda e: e, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_nothing_can_be_changed(again):
    found = again(planted([Legendre(3)] * 2, [[0, 0], [1, 0], [0, 1]], [[1, 2], [3, 4], [4, 3]]))
    for array in (found.indices, found.coefficients, found.error, found["y"].coefficients):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 9
    for name in ("mean", "coefficients", "anything"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(found, name, 9)
    found.mean[:] = found.std[:] = found.sobol().first[:] = 9
    assert [*found.mean, *found.std, *found.sobol().first[0]] == pytest.approx([1, 2, 5, 5, 0.36, 0.64])

"""Lists of terms against the functions that they stand for, and the posterior against the textbook's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsht.basis import Legendre, Product
from dsht.surrogate import Terms
from dsht.surrogate.posterior import Posterior

BASES = Product([Legendre(4)] * 3)
POINTS = BASES.draw(np.random.default_rng(0), 30)


def random_terms(seed, count, columns=2):
    rng = np.random.default_rng(seed)
    return Terms.collected(rng.integers(3, size=(count, 3)), rng.standard_normal((count, columns)))


def values(terms):
    assert len(np.unique(terms.indices, axis=0)) == len(terms.indices)
    return BASES.combine(POINTS, *terms)


@given(st.integers(0, 99), st.integers(1, 30), st.integers(1, 30))
def test_the_arithmetic_is_that_of_the_functions(seed, count, other):
    one, two, matrix = (
        random_terms(seed, count),
        random_terms(seed + 1, other),
        np.array([[1, 0, 2], [3, 4, 0]]),
    )
    assert values(one.plus(two).by_degree()) == pytest.approx(values(one) + values(two))
    assert values(one.times(matrix).select(slice(1, 3))) == pytest.approx(values(one) @ matrix[:, 1:])
    assert values(one.varying) + one.mean == pytest.approx(values(one))
    both = Terms.side_by_side([(np.array([3, 0]), one), (np.array([1, 2]), two)], 4)
    assert values(both)[:, [3, 0, 1, 2]] == pytest.approx(np.hstack([values(one), values(two)]))


def test_pruning_keeps_the_constant_and_does_not_split_equals():
    terms = Terms(np.arange(5)[:, None], np.array([[0.01], [3], [1], [1], [0.5]]))
    squares = terms.coefficients[:, 0] ** 2
    assert terms.pruned(squares, 1.5, 9).indices.ravel().tolist() == [0, 1, 2, 3]
    assert terms.pruned(squares, 2.25, 9).indices.ravel().tolist() == [0, 1]
    assert terms.pruned(squares, 0, 2).indices.ravel().tolist() == [0, 1]


def test_the_posterior_is_that_of_a_gaussian_process_with_the_same_prior():
    posterior = Posterior(BASES, np.array([[1, 0, 0], [0, 2, 1]]), np.array([0.7, 0.3]), POINTS[:12], 0.01)
    features = BASES.matrix(POINTS, posterior.indices) * np.sqrt(posterior._prior)
    covariance = features @ features.T + 0.01 * np.eye(30)
    inverse, cross = np.linalg.inv(covariance[:12, :12]), covariance[12:, :12]
    expected = np.diag(covariance[12:, 12:] - cross @ inverse @ cross.T)
    assert posterior.variances(POINTS[12:]) == pytest.approx(expected)
    assert posterior.left_out_variances == pytest.approx(1 / inverse.diagonal())
    removed = np.diag(features[:12].T @ inverse @ features[:12])
    assert posterior.coefficient_variances == pytest.approx(posterior._prior * (1 - removed))

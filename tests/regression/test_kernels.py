"""Each kernel of the search against a slow, literal version of its formula."""

from itertools import product

import numpy as np
import pytest

from dsht.basis import Chebyshev, Fourier, Legendre, Product
from dsht.basis.linalg import largest
from dsht.regression.folds import Folds
from dsht.regression.search.dictionary import Dictionary, Sum, TrainingSet, ordered
from dsht.regression.search.neighbours import Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.selection import low_degree
from dsht.regression.search.sparse_bayes import Pool

POLYNOMIALS = Product([Legendre(4), Chebyshev(4), Legendre(4)])
WAVES = Product([Fourier(4), Legendre(4), Fourier(4, first=0)])


def sample_of(bases, runs, real):
    rng = np.random.default_rng(0)
    points = bases.draw(rng, runs)
    dictionary = Dictionary(bases, points, real=real)
    values = rng.standard_normal((runs, 2)) * (1 if real else np.exp(1j * rng.random((runs, 2))))
    return TrainingSet(dictionary, dictionary.table(points), values, 1e-13), points


def all_terms(dictionary):
    choices = [[0, *np.flatnonzero(dictionary.input == j)] for j in range(len(dictionary.bases))]
    return dictionary.with_twins(ordered(np.array(list(product(*choices)))))


@pytest.mark.parametrize(("bases", "real"), [(POLYNOMIALS, True), (WAVES, True), (WAVES, False)])
def test_terms_become_declared_indices_with_the_same_values(bases, real):
    sample, points = sample_of(bases, 20, real)
    terms = all_terms(sample.dictionary)
    weights = np.random.default_rng(1).standard_normal((len(terms), 1))
    indices, coefficients = sample.dictionary.expansion(Sum(terms, weights))
    assert all(np.isin(column, basis.indices).all() for column, basis in zip(indices.T, bases, strict=True))
    values = bases.combine(points, indices, coefficients)
    np.testing.assert_allclose(values.real if real else values, sample.functions(terms).T @ weights)


@pytest.mark.parametrize("runs", [20, 100])
@pytest.mark.parametrize(("bases", "real"), [(POLYNOMIALS, True), (WAVES, False)])
def test_posterior_is_that_of_ridge_regression(bases, real, runs):
    sample, _ = sample_of(bases, runs, real)
    terms, pool = all_terms(sample.dictionary), Pool(sample)
    pool.renew(np.array([0]), terms[1:30])
    pool.posterior(np.ones(30), 1.0)
    pool.renew(np.arange(0, 30, 2), terms[30:])
    variances = np.geomspace(1, 1e-4, len(pool.terms))
    fit = pool.posterior(variances, 0.1)

    matrix = sample.functions(pool.terms).T
    covariance = np.linalg.inv(matrix.conj().T @ matrix / 0.1 + np.diag(1 / variances))
    coefficients = covariance @ matrix.conj().T @ sample.values / 0.1
    np.testing.assert_allclose(fit.coefficients, coefficients, atol=1e-10)
    np.testing.assert_allclose(fit.unknown, covariance.diagonal().real / variances, atol=1e-10)
    np.testing.assert_allclose(fit.residual, sample.values - matrix @ coefficients, atol=1e-10)


def test_leave_one_out_error_is_that_of_leaving_each_run_out():
    sample, points = sample_of(POLYNOMIALS, 30, True)
    sample = TrainingSet(sample.dictionary, sample.table, 0.1 * sample.values + points[:, :1] ** 2, 1e-13)
    chosen = low_degree(sample)
    matrix = sample.functions(chosen.found.terms).T
    misses = [
        sample.values[k]
        - matrix[k] @ np.linalg.lstsq(np.delete(matrix, k, 0), np.delete(sample.values, k, 0))[0]
        for k in range(30)
    ]
    factor = 30 / (30 - matrix.shape[1]) * (1 + np.trace(np.linalg.inv(matrix.T @ matrix)))
    assert chosen.error == pytest.approx(np.sqrt(np.mean(np.square(misses)) * factor))


def test_prior_of_children_is_the_prior_of_each_child():
    dictionary = sample_of(POLYNOMIALS, 20, True)[0].dictionary
    terms, prior = all_terms(dictionary), CoefficientPrior(dictionary)
    prior.learn_sizes(terms[1:], np.random.default_rng(0).normal(-5, 3, len(terms) - 1))
    factors = np.arange(1, len(dictionary))
    for parent, sizes in zip(terms, prior.of_children(terms, factors), strict=True):
        children = ordered(np.array([[*parent, factor] for factor in factors]))
        clash = np.isin(dictionary.input[factors], dictionary.input[parent])
        np.testing.assert_allclose(sizes, np.where(clash, -np.inf, prior(children)))


def test_prior_carries_over_to_terms_it_has_not_seen():
    dictionary = sample_of(Product([Legendre(8)] * 3), 20, True)[0].dictionary
    terms, prior = all_terms(dictionary)[1:], CoefficientPrior(dictionary)
    sizes = -(dictionary.level[terms] * np.array([1, 2, 5])[dictionary.input[terms]]).sum(axis=1)
    seen = sizes > -15
    for _ in range(10):
        prior.learn_sizes(terms[seen], sizes[seen])
    assert np.corrcoef(prior(terms[~seen]), sizes[~seen])[0, 1] > 0.85


def test_the_best_matching_child_is_the_residual_itself():
    sample, _ = sample_of(WAVES, 80, False)
    term = ordered(np.array([[2, 5, 8]]))
    children = Children.near(sample, term[:, :2])
    assert children.matching(sample.functions(term).T, 5)[0].tolist() == term[0].tolist()


def test_largest_keeps_order_and_drops_the_impossible():
    scores = np.array([[1.0, -np.inf, 3], [1, 2, 1]])
    assert largest(scores, 3).tolist() == [2, 4, 0]
    assert largest(scores, 10).tolist() == [2, 4, 0, 3, 5]
    assert largest(scores, 0).tolist() == []


def test_equal_and_nearly_equal_points_share_a_fold():
    points = POLYNOMIALS.draw(np.random.default_rng(0), 50)
    folds = Folds.of(POLYNOMIALS, np.vstack([points, points, points * (1 + 1e-10)]), seed=0)
    fold = folds.fold[folds.site].reshape(3, 50)
    assert (fold == fold[0]).all()
    assert np.bincount(fold[0]).tolist() == [5] * 10

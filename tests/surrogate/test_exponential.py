"""Moments and indices of the exponential of an expansion, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import dsht
from dsht.inputs import Inputs
from dsht.statistics.moments import moment_warnings
from dsht.statistics.series import main_effect, parts_of
from dsht.surrogate import Chaos, Exponential, Fitted, Outputs, Parts, Record, Terms, Validation
from dsht.surrogate.notes import worded

NORMAL = stats.norm()


def exp_of(declared, terms):
    indices, table, seen = np.array(list(terms)), np.array([list(terms.values())]).T, np.ones((3, 1))
    declared = Inputs.declared(declared, (9, 9))
    surrogate = Exponential(Chaos(declared.bases, Terms(indices, table)), np.ones(1, bool))
    fitted = Fitted(surrogate, Validation(seen, seen, np.zeros(1)))
    return dsht.Expansion(Parts(declared, Outputs(), fitted, Record({}, 3, 3)))


def warnings_of(result):
    return list(worded(moment_warnings(parts_of(result).surrogate, Outputs())))


@pytest.mark.parametrize("size", [1e-6, 0.3, 3.5])
def test_a_lognormal_product_is_exact(size):
    sigma = size * np.array([0.8, -0.6, 0])
    result = exp_of([NORMAL] * 3, {(0, 0, 0): 1, (1, 0, 0): sigma[0], (0, 1, 0): sigma[1]})
    own, whole, sobol = np.expm1(sigma**2), np.expm1(size**2), result.sobol()
    assert result.mean == pytest.approx(np.exp(1 + size**2 / 2), rel=1e-9)
    assert result.std == pytest.approx(result.mean * np.sqrt(whole), rel=1e-7)
    assert sobol.first == pytest.approx(own / whole, rel=1e-7)
    assert sobol.total == pytest.approx(own * np.exp(size**2 - sigma**2) / whole, rel=1e-7)
    assert sobol.pairs[0, 1] == pytest.approx(own[0] * own[1] / whole, abs=1e-7)
    assert not warnings_of(result)


def test_far_tails_are_those_of_the_output():
    result, tails = exp_of([NORMAL], {(1,): 3.0}), np.array([1e-6, 0.05, 1 - 1e-6])
    levels = np.exp(3 * NORMAL.ppf(tails))
    assert result.quantile(tails, samples=50_000) == pytest.approx(levels, rel=0.08)
    above = result.exceedance([-1, 0, *levels], samples=50_000)
    assert above[:2].tolist() == [1, 1] and [1 - above[2], above[4]] == pytest.approx([1e-6] * 2, rel=0.2)


def test_discrete_inputs_and_waves():
    result = exp_of([stats.poisson(4), dsht.Fourier(5)], {(1, 0): 0.4, (0, 1): 0.5j, (0, -1): -0.5j})
    mean, square = (np.exp(4 * np.expm1(0.2 * k) - 0.8 * k) * special.i0(k) for k in (1, 2))
    assert (result.mean, result.variance) == pytest.approx((mean, square - mean**2), rel=1e-6)


@pytest.mark.parametrize(("size", "coupling"), [(0.01, 0.003), (0, 0.15), (2, 0.05)])
def test_interactions_of_normal_inputs(size, coupling):
    slope, form = size * np.array([0.7, -0.5, 0.5]), coupling * np.array([[0, 1, 0], [1, 0, -1], [0, -1, 0]])
    terms = dict(zip([(1, 0, 0), (0, 1, 0), (0, 0, 1)], slope, strict=True))
    result = exp_of([NORMAL] * 3, terms | {(1, 1, 0): coupling, (0, 1, 1): -coupling})

    def moment(*shared):
        """E[y·y'], where y' has the `shared` inputs of y: a Gaussian integral."""
        one, other = np.eye(6)[:3], np.eye(6)[[j if j in shared else j + 3 for j in range(3)]]
        precision, pull = np.eye(6) - one.T @ form @ one - other.T @ form @ other, slope @ (one + other)
        return np.exp(pull @ np.linalg.solve(precision, pull) / 2) / np.sqrt(np.linalg.det(precision))

    def closed(*shared):
        return (moment(*shared) - moment()) / (moment(0, 1, 2) - moment())

    sobol, total = result.sobol(), np.array([1 - closed(1, 2), 1 - closed(0, 2), 1 - closed(0, 1)])
    assert result.mean == pytest.approx(np.sqrt(moment()), rel=1e-4)
    assert result.variance == pytest.approx(moment(0, 1, 2) - moment(), rel=3e-3)
    assert sobol.first == pytest.approx([closed(j) for j in range(3)], abs=3e-3)
    assert sobol.total == pytest.approx(total, abs=3e-3)
    assert (sobol.total_interval[0] <= total).all() and (total <= sobol.total_interval[1]).all()
    assert sobol.pairs[0, 1] == pytest.approx(closed(0, 1) - closed(0) - closed(1), abs=3e-3)
    assert sobol.group([0, 1])[:2] == pytest.approx((closed(0, 1), 1 - closed(2)), abs=3e-3)
    x = np.array([-1.0, 2.0])
    given = np.exp(slope[1] * x + ((slope[0] + coupling * x) ** 2 + (slope[2] - coupling * x) ** 2) / 2)
    assert main_effect(result, 1, x) == pytest.approx(given, rel=0.01)


def test_a_small_term_of_high_degree_does_not_blow_the_mean_up():
    result = exp_of([NORMAL], {(1,): 0.5, (7,): 1e-4})
    assert (result.mean, result.std) == pytest.approx((np.exp(0.125), stats.lognorm(0.5).std()), rel=1e-3)
    assert not warnings_of(result)


@pytest.mark.parametrize("terms", [{(2, 0): 1.0}, {(3, 0): 0.5}, {(1, 1): 0.9}])
def test_an_infinite_variance_is_named(terms):
    result = exp_of([NORMAL] * 2, terms)
    [warning] = warnings_of(result)
    assert "not be finite" in warning and 0 < result.std < 100

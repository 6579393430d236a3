"""The Gaussian process, its expansion, and the whole fit, against closed forms."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import check_grad

import dsht
from dsht.cli import main
from dsht.inputs import Inputs
from dsht.regression.pipeline.reexpansion import reexpand
from dsht.surrogate.gaussian_process import GaussianProcess, Warp

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning", "error::RuntimeWarning")
NORMAL = [stats.norm()] * 6
SLOPES = np.array([0.6, -0.5, 0.4, 0.3, -0.2, 0.1])


def ridge(x):
    """Its mean is 0, and its variance (1 - exp(-2·|slopes|²)) / 2."""
    return np.sin(x @ SLOPES)


def runs(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, 6))


def true_error(found, model):
    x = runs(20_000, 99)
    return np.sqrt(np.mean((found(x) - model(x)) ** 2, axis=0)) / model(x).std(axis=0)


@pytest.mark.parametrize(("kernel", "warped"), [("matern", False), ("inverse multiquadric", True)])
def test_the_likelihood_has_the_gradient_that_is_claimed(monkeypatch, kernel, warped):
    from scipy.optimize import minimize

    misses = []

    def checking(objective, first, **settings):
        at = first + np.random.default_rng(0).normal(0, 0.1, len(first))
        at[np.argmin(at)] = -3  # enough noise for finite differences
        parts = (lambda p, k=k: objective(p)[k] for k in (0, 1))
        misses.append(check_grad(*parts, at, epsilon=1e-6) / np.linalg.norm(objective(at)[1]))
        return minimize(objective, first, **settings | {"options": {"maxiter": 1}})

    monkeypatch.setattr("scipy.optimize.minimize", checking)
    GaussianProcess.fit(runs(20), 2 + ridge(runs(20)), kernel, warped=warped)
    assert len(misses) == 2 and max(misses) < 1e-3


def test_the_process_finds_a_direction_and_a_logarithm():
    settings = GaussianProcess.fit(
        runs(60), np.exp(ridge(runs(60))), "inverse multiquadric", warped=True
    ).settings
    leading = np.linalg.svd(settings.directions)[0][:, 0]
    assert abs(leading @ SLOPES) / np.linalg.norm(SLOPES) > 0.999
    y = np.exp(runs(60) @ SLOPES)
    assert (
        abs(GaussianProcess.fit(runs(60), y, "inverse multiquadric", warped=True).settings.warp.power) < 0.02
    )


@given(st.floats(-1, 2), st.sampled_from([-3.0, 0.01]))
def test_a_warp_is_undone_and_has_no_pole(power, unit):
    warp, y = Warp(unit, power), unit * np.geomspace(0.01, 100, 9)
    seen = warp(y).min(), warp(y).max()
    assert warp.inverse(warp(y), seen) == pytest.approx(y, rel=1e-6)
    far = warp.inverse(np.linspace(-1e4, 1e4, 101), seen) / unit
    assert np.isfinite(far).all() and (np.diff(far) >= 0).all()


def test_the_expansion_of_an_exponential_has_its_known_coefficients():
    slopes, bases = SLOPES / 2, Inputs.declared(NORMAL, (41, 21)).bases
    found, error = reexpand(bases, lambda x: np.exp(x @ slopes - slopes @ slopes / 2), 2e-3, 4000)
    truth = np.array([np.prod(slopes**n / np.sqrt([math.factorial(k) for k in n])) for n in found.indices])
    distance = np.sqrt(
        np.sum((found.coefficients[:, 0] - truth) ** 2) + np.exp(slopes @ slopes) - truth @ truth
    )
    assert distance < 3e-3
    assert error == pytest.approx(distance, rel=0.4)


@pytest.mark.slow
def test_a_ridge_is_learned_from_few_runs_and_stays_a_plain_expansion():
    gains = []
    for x in (runs(70, seed) for seed in (2, 1, 0)):
        found, quick = (dsht.fit(x, ridge(x), NORMAL, quick=quick) for quick in (False, True))
        gains.append(true_error(quick, ridge) / true_error(found, ridge))
    assert min(gains) > 3 and stats.gmean(gains) > 6
    assert 0.4 < found.error / true_error(found, ridge) < 4
    assert found.variance == pytest.approx((1 - np.exp(-2 * SLOPES @ SLOPES)) / 2, rel=0.03)
    table = Inputs.declared(NORMAL, (41, 21)).bases.matrix(x, found.indices)
    assert found(x) == pytest.approx(table @ found.coefficients)
    assert found.variance == pytest.approx(np.sum(found.coefficients[found.indices.any(axis=1)] ** 2))


@pytest.mark.slow
def test_a_field_gains_and_its_exact_neighbour_stays_exact():
    def model(x):
        return np.column_stack([x[:, 0] * x[:, 1], 1e6 + np.outer(ridge(x), np.arange(1, 13))])

    x = runs(60)
    values = {"p": model(x)[:, 0], "field": model(x)[:, 1:]}
    found, quick = (true_error(dsht.fit(x, values, NORMAL, quick=quick), model) for quick in (False, True))
    assert found[0] < 1e-12
    assert (found[1:] < quick[1:] / 2).all()


def test_noise_is_not_taken_for_a_signal():
    found = dsht.fit(runs(60), np.random.default_rng(1).standard_normal(60), NORMAL)
    assert found.error > 0.9 and found.std < 0.5


def test_a_store_keeps_its_analysis_until_another_is_asked_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n'
    text += '[design]\nkind = "scatter"\nruns = 30\n'
    (tmp_path / "c.toml").write_text(text + "[analysis]\nquick = true\n")
    assert main(["ask", "c.toml"]) == 0
    campaign = dsht.Campaign.open("c.zarr")
    numbers, x = campaign.ask()
    campaign.tell(numbers, np.abs(x[:, 0] - 0.3))
    quick, full = dsht.load("c.zarr"), campaign.recover(quick=False)
    assert full.error < quick.error
    assert dsht.load("c.zarr").error == full.error
    capsys.readouterr()
    assert main(["run", "c.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["outputs"]["y"]["error"] == quick.error
    (tmp_path / "c.toml").write_text(text + "[analysis]\nquik = true\n")
    assert main(["run", "c.toml"]) == 2
    assert "did you mean 'quick'" in capsys.readouterr().err
    with pytest.raises(TypeError, match=r"Campaign.run\(\) got an unexpected keyword argument 'quik'"):
        campaign.run(sum, quik=True)


@pytest.mark.slow
def test_many_runs_skip_the_bayesian_fit_only_if_noise_is_all_that_is_left(monkeypatch):
    rng, inputs = np.random.default_rng(0), [stats.uniform(-1, 2)] * 4
    x = rng.uniform(-1, 1, (3000, 4))
    y = x[:, 0] * x[:, 1] + 0.01 * rng.standard_normal(len(x))
    monkeypatch.setattr("dsht.regression.search.models.bayesian_fits", lambda *given: 1 / 0)
    assert dsht.fit(x, y, inputs, quick=True).variance == pytest.approx(1 / 9, rel=0.01)
    with pytest.raises(ZeroDivisionError):
        dsht.fit(x, y + 0.1 * np.abs(x.sum(axis=1)), inputs, quick=True)


@pytest.mark.slow
def test_a_gauss_grid_gives_its_quadrature_beside_an_output_with_a_gaussian_process():
    nodes, weights = np.polynomial.legendre.leggauss(7)
    x, w = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1).T, np.outer(weights, weights).ravel() / 4
    values = {"ridge": 1 / (3.5 + x @ [1, 2]), "noise": np.random.default_rng(0).standard_normal(49)}
    found = dsht.fit(x, values, [stats.uniform(-1, 2)] * 2)
    assert found["noise"].mean == pytest.approx(w @ values["noise"])
    assert found["ridge"].indices.max() >= 7

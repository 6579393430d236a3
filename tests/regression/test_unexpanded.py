"""`expand=False`, on a kink that runs across the axes."""

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
INPUTS = {name: stats.uniform(-1, 2) for name in "abcd"} | {"kind": dsht.Choice(["x", "y", "z"])}
RNG = np.random.default_rng(0)
POINTS = {name: RNG.uniform(-1, 1, 40_000) for name in "abcd"} | {"kind": RNG.choice(list("xyz"), 40_000)}
RUNS = {name: column[:120] for name, column in POINTS.items()}


def hinge(a, b, c, d, kind):
    return 1 + np.abs(a + b - c + d / 2) + 0.5 * (kind == "z")


def miss(predicted, true):
    return np.sqrt(np.mean((predicted - true) ** 2) / true.var(axis=0).mean())


@pytest.fixture(scope="module")
def kept():
    return dsht.fit(RUNS, {"y": hinge(**RUNS), "plain": RUNS["a"]}, INPUTS, expand=False)


def test_it_is_suggested_and_is_better(kept):
    expanded, true = dsht.fit(RUNS, hinge(**RUNS), INPUTS), hinge(**POINTS)
    assert "expand=False" in " ".join(expanded.warnings)
    assert miss(kept["y"](POINTS), true) < min(0.6 * miss(expanded(POINTS), true), 2 * kept["y"].error)


def test_noise_gets_no_such_advice():
    noisy = RUNS["a"] + 0.3 * RNG.standard_normal(120)
    assert "expand" not in " ".join(dsht.fit(RUNS, noisy, INPUTS).warnings)


def test_its_figures_are_the_models(kept):
    own, true = kept["y"], hinge(**POINTS)
    assert (own.mean, own.std) == pytest.approx((true.mean(), true.std()), rel=0.03)
    assert own.sobol().first[4] == pytest.approx(0.25 * 2 / 9 / true.var(), abs=0.02)
    assert own.quantile(0.9, samples=20_000) == pytest.approx(np.quantile(true, 0.9), rel=0.03)
    point = {"a": 0.5, "b": 0.4, "c": -0.3, "d": 0.0, "kind": "x"}
    step = (own(point | {"c": -0.299}) - own(point | {"c": -0.301})) / 0.002
    assert own.gradient(point)[2] == pytest.approx(step, rel=0.02) and step == pytest.approx(-1, abs=0.3)
    other = own.under({"kind": dsht.Choice(["z", "x"], [0.9, 0.1]), "d": 0})
    assert other(point | {"kind": "z"}) == pytest.approx(own(point | {"kind": "z"}))
    assert other.mean == pytest.approx(hinge(**POINTS | {"d": 0, "kind": "x"}).mean() + 0.45, rel=0.03)


def test_it_is_saved_without_code_and_says_why_it_has_no_module(kept, tmp_path, capsys):
    kept.save(path := str(tmp_path / "r.zarr"))
    assert np.allclose(dsht.load(path)(RUNS), kept(RUNS), 1e-9, 1e-9)
    assert main(["export", path, "--what", "python"]) == 2
    assert "expand=False" in capsys.readouterr().err
    assert kept["plain"].coefficients[-1] == pytest.approx(3**-0.5)


@pytest.mark.slow
def test_a_long_logarithmic_field_keeps_its_learners(tmp_path):
    shape, some = np.linspace(0.2, 0.4, 5000), {name: column[-300:] for name, column in POINTS.items()}
    dsht.fit(RUNS, np.exp(np.outer(hinge(**RUNS), shape)), INPUTS, expand=False, log=True).save(
        tmp_path / "r"
    )
    result, true = dsht.load(tmp_path / "r"), np.exp(np.outer(hinge(**some), shape))
    assert miss(result(some), true) < 0.1
    assert np.allclose(result.reduce("max")(some), result.at(4999)(some))

"""`coarse`: a fit that builds on the result of a cheaper model."""

import shutil

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
UNIT = stats.uniform(-1, 2)
INPUTS = dict.fromkeys("abcd", UNIT)
POINTS = np.random.default_rng(0).uniform(-1, 1, (2000, 4))


def cheap(x):
    a, b, c, d = x.T
    return a * b * c + a**3 - b**2 * d + c**2 * d**2 + 0.5 * a * d + b + 0.7 * c**3 * a


def dear(x):
    return 1.3 * cheap(x) + 0.05 * np.sin(x.sum(axis=1))


def missed(result, model):
    truth = model(POINTS)
    return np.sqrt(np.mean((result(POINTS) - truth) ** 2) / truth.var(axis=0).mean())


@pytest.fixture(scope="module")
def coarse():
    return dsht.fit(POINTS[:200], cheap(POINTS[:200]), INPUTS, quick=True)


@pytest.mark.slow
def test_a_related_model_helps_and_the_error_stays_true(coarse):
    result = dsht.fit(POINTS[:24], dear(POINTS[:24]), INPUTS, coarse=coarse)
    assert missed(result, dear) < 0.04 and 0.5 < result.error / missed(result, dear) < 4


@pytest.mark.slow
def test_an_unrelated_model_costs_little(coarse):
    def other(x):
        return np.exp(x @ [0.1, 0.8, -0.5, 0.3])

    plain, misled = (
        dsht.fit(POINTS[:30], other(POINTS[:30]), INPUTS, coarse=c, quick=True) for c in (None, coarse)
    )
    assert missed(misled, other) < 1.25 * missed(plain, other)


def test_a_grid_of_other_sizes_and_order_with_a_field():
    def models(x):
        return {"u": cheap(x)[:, None] * np.arange(1, 13) + x[:, :1]}

    inputs = dict.fromkeys("dcba", dsht.Legendre(4))
    grid = dsht.learn(lambda x: models(x[:, ::-1]), inputs, dsht.Grid(20), vectorized=True)
    values = {"only fine": POINTS[:16, 0], "u": 2 * models(POINTS[:16])["u"]}
    result = dsht.fit(POINTS[:16], values, INPUTS, coarse=grid, quick=True)
    assert result["u"](POINTS) == pytest.approx(2 * models(POINTS)["u"], abs=1e-8)


def test_waves():
    def waves(x):
        return sum(np.sin(2 * np.pi * k * x[:, 0] + k) / k for k in range(1, 8))

    x, inputs = (POINTS[:, :1] + 1) / 2, [dsht.Fourier(21)]
    result = dsht.fit(x[:8], 3 * waves(x[:8]) + 1, inputs, coarse=dsht.fit(x[:80], waves(x[:80]), inputs))
    assert result(x) == pytest.approx(3 * waves(x) + 1, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("coarse_log", "log"), [(True, True), (True, False), (False, True)])
def test_with_logarithms(coarse_log, log):
    def positive(x):
        return np.exp(cheap(x) / 3) if coarse_log else 6 + cheap(x)

    made = dsht.fit(POINTS[:200], positive(POINTS[:200]), INPUTS, log=coarse_log, quick=True)
    result = dsht.fit(POINTS[:8], positive(POINTS[:8]), INPUTS, coarse=made, log=log, quick=True)
    assert missed(result, positive) < 0.01


@pytest.mark.parametrize(
    ("inputs", "design", "message"),
    [
        (dict.fromkeys("abce", UNIT), dsht.Scatter(9), "only one of the two has d, e"),
        (INPUTS | {"c": stats.norm()}, dsht.Scatter(9), "input 'c' is"),
        (INPUTS, dsht.Grid(3), "a grid cannot build on"),
    ],
)
def test_refusals_come_before_any_run(coarse, tmp_path, inputs, design, message):
    with pytest.raises(ValueError, match=message):
        dsht.learn(dear, inputs, design, coarse=coarse, store=tmp_path / "runs.zarr")
    assert not list(tmp_path.iterdir())


def test_other_outputs_are_refused(coarse):
    with pytest.raises(ValueError, match=r"y \(a number\), but the runs have y \(4 values\)"):
        dsht.fit(POINTS[:9], POINTS[:9], INPUTS, coarse=coarse)
    with pytest.raises(ValueError, match="none of p, q"):
        dsht.fit(POINTS[:9], {"p": POINTS[:9, 0], "q": POINTS[:9, 1]}, INPUTS, coarse=coarse)


@pytest.mark.slow
def test_the_store_keeps_a_copy_and_notices_a_change(coarse, tmp_path):
    file, store, saved = (tmp_path / name for name in ("fine.toml", "fine.zarr", "coarse.zarr"))
    inputs = "".join(f'{name} = {{ distribution = "uniform", low = -1, high = 1 }}\n' for name in INPUTS)
    design = '[design]\nkind = "scatter"\nruns = 8\n[analysis]\ncoarse = "coarse.zarr"\nquick = true\n'
    file.write_text(f"[inputs]\n{inputs}{design}")
    coarse.save(saved)
    dsht.Campaign(INPUTS, dsht.Scatter(8), store).sample(cheap, vectorized=True, coarse=saved, quick=True)
    shutil.rmtree(saved)
    assert missed(dsht.load(store), cheap) < 1e-8
    assert not main(["run", str(file)]) and missed(dsht.load(store), cheap) < 1e-8
    dsht.fit(POINTS[:9], POINTS[:9, 0], INPUTS).save(saved)
    assert not main(["run", str(file)]) and missed(dsht.load(store), cheap) > 0.1

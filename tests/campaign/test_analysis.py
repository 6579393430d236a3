"""Options of the analysis, and the warnings that a result and each of its outputs give."""

import inspect

import numpy as np
import pytest
from scipy import stats

import dsht

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")

INPUTS = {"a": stats.uniform(), "b": stats.uniform()}
POINTS = np.random.default_rng(0).random((60, 2))


def life(x):
    return np.exp(6 * x[..., 0] - 5 * x[..., 1])


def test_options_that_a_call_does_not_name_stay(tmp_path):
    def campaign():
        return dsht.Campaign(INPUTS, dsht.Scatter(20), tmp_path / "s.zarr")

    coarse = dsht.fit(POINTS, 2 * life(POINTS), INPUTS, log=True)
    campaign().run(life, log=True, coarse=coarse)
    again = [
        campaign().recover(quick=True),
        campaign().run(life, quick=False),
        campaign().graph(life, quick=True).compute(scheduler="sync"),
        dsht.load(tmp_path / "s.zarr"),
    ]
    for found in again:
        assert found.error < 1e-12 and "and a coarse result" in repr(found)
    without = campaign().recover(coarse=None)
    assert without.error < 1e-12 and "coarse" not in repr(without)
    assert campaign().recover(log=False).error > 1e-3


@pytest.mark.parametrize("method", ["run", "sample", "graph", "recover"])
def test_a_campaigns_methods_show_their_options(method):
    own, whole = (set(inspect.signature(f).parameters) for f in (getattr(dsht.Campaign, method), dsht.learn))
    whole -= {"inputs", "design", "store", *(["client", "workers", "progress"] if method == "graph" else [])}
    assert own - {"self"} == (
        {"client", "workers", "progress", "quick", "log", "coarse", "expand"}
        if method == "recover"
        else whole
    )
    with pytest.raises(TypeError, match=f"Campaign.{method}.. got an unexpected keyword argument 'lgo'"):
        getattr(dsht.Campaign(INPUTS, dsht.Scatter(8)), method)(lgo=True)


@pytest.mark.parametrize("option", ["log", "coarse"])
def test_added_runs_may_lack_an_output_that_the_analysis_names(tmp_path, option):
    def model(x):
        return {"stress": x[0], "strain": x[1], "life": life(x)}

    coarse = dsht.fit(POINTS, {"life": life(POINTS)}, INPUTS, log=True)
    options = {"log": ["life"]} | ({"coarse": coarse} if option == "coarse" else {})
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(30), tmp_path / "s.zarr")
    campaign.add(POINTS[:10], {"stress": POINTS[:10, 0], "strain": POINTS[:10, 1]})
    assert any("life" in warning for warning in campaign.recover(**options).warnings)
    found = campaign.run(model, **options)
    assert found["life"](POINTS) == pytest.approx(life(POINTS))
    with pytest.raises(ValueError, match="did you mean 'life'"):
        campaign.recover(log=["lief"])


@pytest.mark.parametrize("marker", [9999, 1e30])
def test_a_marker_is_named_in_the_users_units(marker):
    values = np.where(np.arange(60) % 6, life(POINTS), marker)
    assert f"--missing {marker:.15g}`" in " ".join(
        dsht.fit(POINTS, values, INPUTS, log=True, quick=True).warnings
    )


def test_an_outlier_and_noise_are_named_in_the_users_units():
    values = life(POINTS)
    wrong = np.where(np.arange(60) == 7, 1e9, values)
    said = " ".join(dsht.fit(POINTS, wrong, INPUTS, log=True, quick=True).warnings)
    assert f"row 7 has 1e+09 where they suggest {values[7]:.3g}" in said
    twice = np.repeat(POINTS[:30], 2, axis=0)
    noisy = np.exp(twice[:, 0] / 2 + np.tile([0.1, -0.1], 30))
    assert "a std of 14% of the value" in " ".join(
        dsht.fit(twice, noisy, INPUTS, log=True, quick=True).warnings
    )


@pytest.mark.parametrize("design", [dsht.Scatter(40, tolerance=0.01), dsht.Grid(runs=300, tolerance=0.01)])
def test_each_output_has_its_own_warnings(tmp_path, design):
    def model(x):
        noise = np.random.default_rng(int(1e12 * (x[0] + np.pi * x[1]))).standard_normal(2)
        return {"good": x[0] + x[1], "hiss": noise[0], "hum": noise[1], "flat": 3.0}

    found = dsht.learn(model, [dsht.Legendre(4, 0, 1)] * 2, design, workers=1, quick=True)
    found.save(tmp_path / "r.zarr")
    for result in (found, dsht.load(tmp_path / "r.zarr")):
        assert result.warnings == found.warnings and result["good"].warnings == ()
        assert "warning" not in repr(result["good"]).lower()
        for name in ("hiss", "hum", "flat"):
            said = " ".join(result[name].warnings)
            assert [other for other in result.output_names if other in said] == [name]
            assert name in " ".join(result.warnings)


def test_warnings_on_all_runs_belong_to_every_output():
    values = {"p": POINTS[:, 0].copy(), "q": np.where(np.arange(60) % 4, POINTS[:, 1], np.nan)}
    found = dsht.fit(np.where(np.arange(60)[:, None] == 1, np.nan, POINTS), values, INPUTS)
    [for_all], [again, gaps] = found["p"].warnings, found["q"].warnings
    assert "1 of 60 rows" in for_all == again and "q has a value in only 44" in gaps

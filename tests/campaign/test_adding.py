"""Runs that were made elsewhere, taken into a campaign."""

import numpy as np
import pandas as pd
import pytest
import xarray
from counting import INPUTS, Counted, snapshot
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import dsht
from dsht.regression import maximin

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).random((30, 2))
Y = X @ [1, 2]


@pytest.fixture
def model(tmp_path):
    return Counted(tmp_path / "calls.log")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


@pytest.mark.parametrize("made_before", [0, 10, 30])
def test_added_runs_count_and_are_taken_once(model, store, made_before):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(50), store)
    runs, points = (part[:made_before] for part in campaign.ask())
    campaign.tell(runs, points @ [1, 2])
    assert campaign.add(X, Y).done == 30 + made_before
    before = snapshot(store)
    for points, values in [(X, Y), (X[::-1].round(11), Y[::-1].round(11).tolist())]:
        assert campaign.add(points, values).missing == campaign.plan().missing == max(20 - made_before, 0)
    assert snapshot(store) == before
    assert campaign.run(model).sobol().first == pytest.approx([0.2, 0.8])
    assert len(model.calls) == max(20 - made_before, 0)
    assert dsht.Campaign.open(store).status().done == max(50, 30 + made_before)
    data = xarray.open_zarr(store, consolidated=False, chunks=None).dropna("run", subset=["values"])
    assert data["values"][:, 0].to_numpy() == pytest.approx(data["points"].to_numpy() @ [1, 2])


def test_later_points_fill_the_gaps():
    campaign, old = dsht.Campaign(INPUTS, dsht.Scatter(60)), X * [0.5, 1]
    campaign.add(old, old @ [1, 2])
    new = campaign.ask()[1]
    assert len(new) == 30
    assert np.mean(new[:, 0] > 0.5) >= 0.7
    plain, probes = dsht.Campaign(INPUTS, dsht.Scatter(30)).ask()[1], stats.qmc.Halton(2, rng=0).random(2000)
    gaps = [cdist(probes, np.vstack([old, points])).min(axis=1).mean() for points in (new, plain)]
    assert gaps[0] < 0.95 * gaps[1]


def test_points_that_were_handed_out_stay_the_missing_ones():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(50))
    campaign.add(X, Y)
    runs, points = campaign.ask()
    campaign.tell(runs[::3], points[::3] @ [1, 2])
    assert campaign.ask()[0].tolist() == sorted(set(runs) - set(runs[::3]))


@given(st.integers(1, 60), st.integers(1, 60), st.sampled_from([10, 10**9]), st.integers(0, 99))
def test_the_maximin_order_is_a_permutation_that_ends_with_repeats(count, known, work, seed):
    candidates, existing = (
        np.random.default_rng([seed, k]).random((n, 3)) for k, n in enumerate([count, known])
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maximin, "_WORK", work)
        order = maximin.maximin_order(candidates, np.vstack([existing, candidates[0]]))
    assert sorted(order) == list(range(count))
    assert order[-1] == 0


def test_a_tolerance_that_added_runs_meet_costs_no_run(model):
    campaign, points = dsht.Campaign(INPUTS, dsht.Scatter(500, tolerance=1e-6)), np.vstack([X, 1 - X])
    campaign.add(points, points @ [1, 2])
    assert campaign.run(model).mean == pytest.approx(1.5)
    assert model.calls == []


def test_replicates_stay_and_other_values_are_doubted():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10))
    for _ in range(2):
        assert campaign.add(X[[0, 0, 1]], [1.0, 1.0, 2.0]).done == 3
    with pytest.warns(dsht.DshtWarning, match="1 added runs have other values"):
        assert campaign.add(X[:1], [5.0]).done == 4


def test_a_frame_with_holes(model):
    frame = pd.DataFrame({"b": X[:, 1], "y": Y, "a": X[:, 0]})
    frame.loc[3, "a"] = frame.loc[4, "y"] = np.nan
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(29))
    with pytest.warns(dsht.DshtWarning, match="1 of 30 rows lack an input"):
        assert [failure.point for failure in campaign.add(frame, frame["y"]).failures] == [tuple(X[4])]
    assert campaign.run(model, retry_failed=True).mean == pytest.approx(1.5)
    assert model.calls == [str(X[4].tolist())]


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (X * [1, 3], Y, "input 'b' is outside its range"),
        (X, {"stress": Y, "mass": Y}, "stress .* but others have y"),
        (X, X, r"y \(2 values\), but others have y \(a number\)"),
        (X, Y[1:], "shape"),
    ],
)
def test_what_does_not_belong_changes_nothing(model, store, points, values, message):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(5), store)
    campaign.sample(model)
    before = snapshot(store)
    with pytest.raises(ValueError, match=message):
        campaign.add(points, values)
    assert snapshot(store) == before


def test_a_refusal_makes_no_store(store):
    with pytest.raises(ValueError, match="outside its range"):
        dsht.Campaign(INPUTS, dsht.Scatter(5), store).add(X - 1, Y)
    assert not store.exists()


@pytest.mark.parametrize("design", [dsht.Scatter(20), dsht.Scatter(20, seed=1), dsht.Grid(3)])
def test_another_store_of_the_same_model(model, store, tmp_path, design):
    made = dsht.Campaign(INPUTS, design, tmp_path / "pilot.zarr").sample(model).done
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(made + 15), store)
    for _ in range(2):
        assert campaign.add(tmp_path / "pilot.zarr").missing == 15
    assert campaign.run(model).mean == pytest.approx(1.5)
    assert len(set(model.calls)) == len(model.calls) == made + 15


def test_a_store_with_its_inputs_in_another_order_and_a_saved_fit(tmp_path):
    turned = {"b": stats.uniform(), "a": stats.uniform()}
    dsht.learn(lambda x: x[1] + 2 * x[0], turned, dsht.Scatter(20), store=tmp_path / "turned.zarr")
    dsht.fit(X, Y, INPUTS).save(tmp_path / "fit.zarr")
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(50))
    assert [campaign.add(tmp_path / name).done for name in ("turned.zarr", "fit.zarr")] == [20, 50]
    assert campaign.recover().sobol().first == pytest.approx([0.2, 0.8])


def test_the_store_of_another_model_is_refused_by_name(model, store, tmp_path):
    dsht.learn(lambda x: x[0], INPUTS, dsht.Scatter(10, seed=1), store=tmp_path / "other.zarr")
    dsht.learn(sum, {"a": stats.uniform(), "c": stats.uniform()}, dsht.Scatter(10), store=tmp_path / "c.zarr")
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(20), store)
    campaign.sample(model)
    before = snapshot(store)
    for name, message in [("other.zarr", "another model.*function"), ("c.zarr", "its inputs are a, c")]:
        with pytest.raises(dsht.StoreError, match=f"{name}.*{message}"):
            campaign.add(tmp_path / name)
    assert snapshot(store) == before
    assert campaign.add(tmp_path / "other.zarr", accept_changed_model=True).done == 30


def test_added_runs_bring_their_model_along(model, tmp_path):
    dsht.learn(model, INPUTS, dsht.Scatter(10), store=tmp_path / "pilot.zarr")
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(10))
    campaign.add(tmp_path / "pilot.zarr")
    with pytest.warns(dsht.DshtWarning, match="model has changed"):
        campaign.sample(lambda x: x[0])


def test_a_broken_model_can_be_mended_beside_added_runs(model):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(60))
    campaign.add(X, Y)
    with pytest.raises(dsht.ModelError, match="ZeroDivisionError"):
        campaign.sample(lambda x: 1 / 0)
    assert campaign.sample(model).done == 60


def test_a_grid_takes_its_own_points_and_is_tested_on_the_others(model, store, tmp_path):
    dsht.learn(model, INPUTS, dsht.Grid(3), store=tmp_path / "first.zarr")
    campaign = dsht.Campaign(INPUTS, dsht.Grid(3), store)
    assert campaign.add(tmp_path / "first.zarr").missing == 0
    campaign.add(X, Y)
    assert campaign.recover().error < 1e-12
    campaign.add(1 - X, Y)
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        assert campaign.recover().error > 0.3


def test_a_design_that_cannot_tell_is_mended_by_the_runs_that_follow():
    def model(x):
        return x[:, 0] + x[:, 1] / 2 + 3 * x[:, 1] * x[:, 2]

    one_at_a_time = np.vstack([np.outer(np.linspace(-1, 1, 15), axis) for axis in np.eye(3)])
    campaign = dsht.Campaign([stats.uniform(-1, 2)] * 3, dsht.Scatter(80))
    campaign.add(one_at_a_time, model(one_at_a_time))
    with pytest.warns(dsht.DshtWarning) as caught:
        assert campaign.recover().error >= 1
    assert any("cannot tell" in str(warning.message) for warning in caught)
    assert campaign.run(model, vectorized=True).sobol().total == pytest.approx([4 / 17, 13 / 17, 12 / 17])


def test_a_named_column_and_a_bare_value_are_one_output(model, store):
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(40), store)
    campaign.add(X[:20], {"deflection": Y[:20]})
    assert campaign.add(X[20:], Y[20:]).done == 30
    assert campaign.run(model).output_names == dsht.load(store).output_names == ("deflection",)
    assert (campaign.status().done, len(model.calls)) == (40, 10)


def test_a_misspelt_output_is_refused_and_one_short_curve_is_not():
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(40))
    campaign.add(X[:10], {"tip": Y[:10], "v": X[:10]})
    with pytest.raises(ValueError, match="Tip"):
        campaign.add(X[10:], {"Tip": Y[10:], "v": X[10:]})
    status = campaign.add(X[10:], [{"tip": Y[k], "v": X[k, : 1 + (k > 10)]} for k in range(10, 30)])
    assert (status.done, len(status.incomplete)) == (30, 1)
    lengths = iter([1, 1] + [2] * 8)
    assert campaign.sample(lambda x: {"tip": x @ [1, 2], "v": x[: next(lengths)]}, workers=1).done == 40


def test_the_last_runs_may_fail_beside_added_ones():
    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(32))
    campaign.add(X, Y)

    def model(x):
        calls.append(x)
        raise RuntimeError("diverged")

    assert [campaign.sample(model).failed for _ in range(2)] == [2, 2]
    assert len(calls) == 2


def test_the_saved_result_of_another_model_is_refused(model, tmp_path):
    dsht.learn(lambda x: x[0], INPUTS, dsht.Scatter(9), store=tmp_path / "s").save(tmp_path / "saved.zarr")
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(9, seed=1))
    campaign.sample(model)
    with pytest.raises(dsht.StoreError, match="another model"):
        campaign.add(tmp_path / "saved.zarr")

"""A grid that is told no sparsity, against planted expansions and closed forms."""

import shutil

import numpy as np
import pytest
import xarray
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from planted import Planted, with_absolute_noise
from scipy import stats
from supports import MIXED, STRUCTURES, structured

import dsht

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quietly = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")


class Counted:
    """A vectorized model that notes its points."""

    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, x):
        self.seen += map(bytes, x)
        return self.function(x)


def grown(function, runs=20_000, model=None, store=None, **settings):
    campaign = dsht.Campaign(function.inputs, dsht.Grid(runs=runs, **settings), store)
    found = campaign.run(model or function, vectorized=True, workers=1, accept_changed_model=True)
    return found, campaign.status().total


def miss(function, found):
    return function.miss(found.indices, found.coefficients) / np.abs(function.coefficients).max()


def batches_of(campaign, model):
    sizes = []
    while len((asked := campaign.ask())[0]):
        sizes.append(len(asked[0]))
        campaign.tell(asked[0], model(asked[1]))
    return sizes


def true_error(found, model, distribution):
    x = distribution.rvs((20_000, len(found.input_names)), random_state=1)
    return np.sqrt(np.mean((found(x) - model(x)) ** 2)) / model(x).std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "most_runs"),
    [
        (("fourier", 20, 75, 5), 2200),
        (("chebyshev", 20, 12, 5), 400),
        (("chebyshev", 40, 5, 20), 600),
        (("fourier", 40, 5, 80), 1200),
        ((MIXED, 20, 30, 10), 1200),
        (("fourier", 40, 10, 1000), 20_000),
        (("fourier", 10**6, 3, 40), 20_000),
    ],
)
def test_random_functions_from_few_runs_in_wide_batches(case, most_runs):
    function = Planted.random(*case, 1)
    campaign, model = dsht.Campaign(function.inputs, dsht.Grid(runs=10**5)), Counted(function)
    sizes = batches_of(campaign, model)
    assert miss(function, campaign.recover()) < 1e-8
    assert len(set(model.seen)) == sum(sizes) <= most_runs
    assert len(sizes) <= 12
    assert min(sizes) >= 32


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([*MIXED, "cosine"]), min_size=1, max_size=3),
    st.integers(3, 12),
    st.integers(1, 7),
    st.integers(1, 40),
    st.integers(0, 99),
)
def test_any_mix_of_bases(kinds, size, inputs, terms, seed):
    function = Planted.random(kinds, size, inputs, min(terms, size**inputs), seed)
    assume(function.indices.any())
    found, runs = grown(function, seed=seed)
    assert miss(function, found) < 1e-9
    assert runs < 2000


@pytest.mark.parametrize("kind", MIXED)
@pytest.mark.parametrize("name", STRUCTURES)
def test_supports_that_are_not_random(name, kind):
    function = structured(name, kind, np.random.default_rng(2))
    found, runs = grown(function)
    assert miss(function, found) < 1e-9
    assert runs < 3000


@pytest.mark.parametrize("kind", MIXED)
def test_terms_that_cancel_at_the_first_anchor_are_found_at_another(kind):
    function = Planted.random(kind, 10, 6, 3, 0)
    campaign = dsht.Campaign(function.inputs, dsht.Grid(runs=5000))
    runs, _ = campaign.ask()
    campaign.tell(runs, np.ones(len(runs)))
    anchor = stats.mode(campaign.ask()[1]).mode
    function.indices[1, 1:], function.indices[:2, 0] = function.indices[0, 1:], [2, 5]
    at_anchor = [Planted(function.kinds, 10, n[None], np.ones(1))(anchor[None])[0] for n in function.indices]
    function.coefficients[1] = -function.coefficients[0] * at_anchor[0] / at_anchor[1]
    model = Counted(function)
    assert miss(function, grown(function, model=model)[0]) < 1e-9


@quietly
def test_a_larger_budget_repeats_no_run(tmp_path):
    function, store = Planted.random("chebyshev", 20, 6, 40, 0), tmp_path / "grid.zarr"
    model = Counted(function)
    early, runs = grown(function, 250, model, store)
    assert runs == len(model.seen) == 250
    assert early.error > 0.2
    found, runs = grown(function, 5000, model, store)
    assert miss(function, found) < 1e-9
    assert len(set(model.seen)) == len(model.seen) == runs < 1500
    assert grown(function, 9000, model, store)[1] == len(model.seen) == runs
    assert xarray.open_zarr(store, consolidated=False).sizes["run"] == runs


@quietly
@pytest.mark.parametrize("oversampling", [1, 4])
def test_a_wrong_guess_of_the_sparsity_loses_no_run(tmp_path, oversampling):
    function, store = Planted.random("fourier", 20, 6, 60, 0), tmp_path / "grid.zarr"
    model = Counted(function)
    told = dsht.learn(
        model, function.inputs, dsht.Grid(3, oversampling=oversampling), store=store, vectorized=True
    )
    assert "give runs in place of sparsity" in "".join(told.warnings)
    found, runs = grown(function, model=model, store=store)
    assert miss(function, found) < 1e-9
    assert len(model.seen) == runs


@pytest.mark.slow
@quietly
def test_the_answer_does_not_depend_on_where_a_campaign_was_stopped(tmp_path):
    def model(x):
        return np.exp(x @ [0.8, 0.5, 0.3, 0.1])

    inputs, design = [stats.uniform(-1, 2)] * 4, dsht.Grid(runs=400, tolerance=1e-3)
    whole = dsht.learn(model, inputs, design, vectorized=True)
    stepwise = dsht.Campaign(inputs, design, tmp_path / "grid.zarr")
    batches_of(stepwise, model)
    again = dsht.Campaign.open(tmp_path / "grid.zarr").recover()
    assert np.array_equal(again.indices, whole.indices)
    assert again.coefficients == pytest.approx(whole.coefficients)


@pytest.mark.slow
def test_each_graph_is_one_batch():
    function = Planted.random("fourier", 20, 8, 5, 0)
    campaign = dsht.Campaign(function.inputs, dsht.Grid(runs=1000), "memory://growing/graph.zarr")
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        campaign.graph(function, vectorized=True).compute(scheduler="sync")
    graph = campaign.graph(function, vectorized=True)
    assert {"sample", "entries", "pairing"} <= {str(key[0]).split("-")[0] for key in graph.dask}
    assert miss(function, graph.compute(scheduler="threads")) < 1e-10


@pytest.mark.parametrize("lost", [["nodes"], ["blocks_copy", "anchors_copy"]])
def test_points_that_cannot_be_drawn_again_are_stored_twice(tmp_path, lost):
    function, store = Planted.random("chebyshev", 20, 5, 20, 0), tmp_path / "grid.zarr"
    model = Counted(function)
    runs = grown(function, model=model, store=store)[1]
    for name in [*lost, "result"]:
        shutil.rmtree(store / name)
    assert miss(function, grown(function, model=model, store=store)[0]) < 1e-9
    assert len(model.seen) == runs
    for name in ("nodes", "nodes_copy"):
        shutil.rmtree(store / name)
    with pytest.raises(dsht.StoreError, match="both copies"):
        grown(function, model=model, store=store)


def test_added_runs_count_and_test_the_result():
    function = Planted.random("legendre", 8, 4, 6, 0)
    campaign, x = dsht.Campaign(function.inputs, dsht.Grid(runs=900)), stats.uniform(-1, 2).rvs((25, 4), 0)
    campaign.add(x, function(x))
    model = Counted(function)
    assert miss(function, campaign.run(model, vectorized=True, workers=1)) < 1e-10
    assert campaign.status().done == len(model.seen) + 25


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("added", [0, 400])
def test_a_budget_that_ends_in_the_first_sweep_gives_a_scattered_fit(added):
    def model(x):
        return np.exp(x[:, 0] / 2) + x[:, 1] * x[:, 2]

    campaign, x = (
        dsht.Campaign([dsht.Legendre(6)] * 4, dsht.Grid(runs=75)),
        stats.uniform(-1, 2).rvs((added, 4), 0),
    )
    if added:
        campaign.add(x, model(x))
    assert true_error(campaign.run(model, vectorized=True, quick=True), model, stats.uniform(-1, 2)) < 0.02


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(("kind", "noise"), [("fourier", 0.1), ("chebyshev", 0)])
def test_far_more_terms_than_entries(kind, noise):
    function = Planted.random(kind, 20, 4, 120, 0)
    found, runs = grown(function, model=with_absolute_noise(function, noise, 0), tolerance=0.02)
    assert miss(function, found) < 1e-9 + noise / 4
    assert runs < 20**4 / 30


@pytest.mark.parametrize("distribution", [stats.uniform(-1, 2), stats.norm(0, 0.5)])
def test_tolerance_is_met_and_is_true(distribution):
    def model(x):
        return np.exp(x @ (0.6 / np.arange(1, 7) ** 1.5))

    campaign = dsht.Campaign([distribution] * 6, dsht.Grid(runs=20_000, tolerance=0.01))
    found = campaign.run(model, vectorized=True)
    assert found.error <= 0.01
    assert true_error(found, model, distribution) < 0.02
    assert campaign.status().total < 3000


def test_a_budget_that_ends_first_is_spent_and_said():
    campaign = dsht.Campaign([stats.uniform(-1, 2)] * 3, dsht.Grid(runs=500, tolerance=1e-3))
    with pytest.warns(dsht.DshtWarning, match="above tolerance"):
        campaign.run(lambda x: np.abs(x[:, 0] + x[:, 1]) + 3 * x[:, 2], vectorized=True, workers=1)
    assert campaign.status().total == 500


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["legendre", "fourier"])
def test_a_model_that_fails_in_half_of_its_range(kind, seed):
    function = Planted.random(kind, 8, 8, 5, seed)
    middle = 0.5 * (kind == "fourier")

    def model(x):
        return np.where((x[:, 3] > middle) == seed % 2, np.nan, function(x))

    with pytest.warns(dsht.DshtWarning, match="fail"):
        found, runs = grown(function, model=model, seed=seed // 2)
    assert miss(function, found) < 1e-6
    assert runs < 1500


def test_a_model_that_always_fails_is_given_up():
    with pytest.raises(dsht.ModelError):
        dsht.learn(lambda x: np.nan, [dsht.Legendre(4)] * 3, dsht.Grid(runs=10**5))


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(("kind", "inputs", "noise"), [("legendre", 20, 0.02), ("fourier", 8, 0.7)])
def test_noise(kind, inputs, noise):
    function, rng = Planted.random(kind, 20, inputs, 5, 3), np.random.default_rng(0)
    found, _ = grown(function, 3000, lambda x: function(x) + noise * rng.standard_normal(len(x)))
    assert miss(function, found) < noise / 5


def test_outputs_of_any_width_with_their_own_failures():
    def model(x):
        curve = np.sin(np.arange(30)) * x[0] * x[1] + np.arange(30) * x[2] ** 2
        return {"curve": curve, "flaky": np.nan if x.sum() * 1e4 % 1 < 0.2 else 1e9 * x[1] * x[3]}

    campaign = dsht.Campaign([dsht.Legendre(5)] * 4, dsht.Grid(runs=3000))
    with pytest.warns(dsht.DshtWarning, match="flaky has a value in only"):
        found = campaign.run(model)
    assert found["curve"].variance == pytest.approx(
        np.sin(np.arange(30)) ** 2 / 9 + np.arange(30) ** 2 * 4 / 45
    )
    assert found["flaky"].indices.tolist() == [[0, 1, 0, 1]]
    assert campaign.status().total < 600


def test_distributions_switches_labels_and_fixed_inputs():
    inputs = [stats.norm(10, 0.1), stats.randint(1, 7), stats.bernoulli(0.3), dsht.Choice([0, 1]), 2.0]
    campaign = dsht.Campaign(inputs, dsht.Grid(runs=5000))
    found = campaign.run(lambda x: x[0] + x[1] + x[4] ** 2 * x[2] * x[3])
    assert (found.mean, found.variance) == pytest.approx((14.1, 0.01 + 35 / 12 + 16 * 0.15 * 0.85))
    assert campaign.status().total < 500


@pytest.mark.parametrize(
    "model",
    [lambda x: 1e9 + x[:, 0] * x[:, 1], lambda x: (x[:, 0] * x[:, 1]).astype(np.float32)],
    ids=["a large mean", "single precision"],
)
def test_rounding_is_not_chased(model):
    campaign = dsht.Campaign([dsht.Legendre(6)] * 4, dsht.Grid(runs=50_000))
    assert campaign.run(model, vectorized=True).variance == pytest.approx(1 / 9, rel=1e-5)
    assert campaign.status().total < 1500


@quietly
@pytest.mark.parametrize("seed", range(6))
def test_a_rare_jump_is_not_called_exact(seed):
    def model(x):
        return x[:, 0] + 5 * (x[:, 1] > 0.93)

    assert (
        dsht.learn(model, [dsht.Legendre(6)] * 3, dsht.Grid(runs=400, seed=seed), vectorized=True).error > 0.1
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs sparsity = ... .* or runs = "),
        ({"sparsity": 3, "runs": 900}, "not both"),
        ({"runs": 50}, r"runs \(50\) is too few.* needs \d+"),
        ({"runs": 10**8}, "runs"),
        ({"runs": 900, "pairing": "energy"}, "pairing goes with sparsity"),
        ({"runs": 900, "oversampling": 2}, "oversampling goes with sparsity"),
        ({"runs": 900, "tolerance": 5}, "below 1"),
    ],
)
def test_bad_designs_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        dsht.Campaign([dsht.Fourier(20)] * 4, dsht.Grid(**settings))

"""`Auto` against planted terms and the two designs that it chooses from, and through a campaign's life."""

import numpy as np
import pytest
from auto_problems import rod
from commands import run_as_json
from measuring import local_client
from planted import Planted
from scipy import stats

import dsht

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning", "error::RuntimeWarning")
CENTRED = stats.uniform(-1, 2)
SPARSE = Planted.random("chebyshev", 12, 6, 3, seed=0)
LONE = rod(5, 3).with_lone_terms([0.1], degrees=(8, 11))


class Logged:
    """A vectorized model that keeps the points that it was called at."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points += x.tolist()
        return self.function(x)

    def has_repeats(self):
        return len(set(map(tuple, self.points))) < len(self.points)


def run(campaign, model, **options):
    return campaign.run(model, vectorized=True, quick=True, accept_changed_model=True, **options)


def learn(model, inputs, design, **options):
    campaign = dsht.Campaign(inputs, design)
    return run(campaign, model, **options), campaign.status().total


def smooth(x):
    return np.exp(x[:, 0] / 2) * np.sin(x[:, 1]) + x[:, 2]


@pytest.mark.parametrize("case", [("chebyshev", 20, 8, 4), ("fourier", 16, 6, 12), ("fourier", 10**5, 3, 4)])
def test_a_sparse_function_is_exact_within_twice_the_runs_of_a_grid(case):
    function = Planted.random(*case, seed=1)
    found, runs = learn(function, function.inputs, dsht.Auto(100_000))
    assert function.miss(found.indices, found.coefficients) < 1e-7
    assert runs <= 2 * learn(function, function.inputs, dsht.Grid(runs=100_000))[1]
    assert "the transform, which found the exact expansion" in " ".join(str(found).split())


def test_a_smooth_solver_gets_the_points_and_the_fit_of_a_scatter():
    model = rod(4, 1.5)

    def by_row(x):  # so that its rounding does not depend on the designs' batches
        return np.concatenate([model(point[None]) for point in x])

    (found, runs), (other, _) = (learn(by_row, model.inputs, one(200)) for one in (dsht.Auto, dsht.Scatter))
    assert runs == 200 and "space-filling" in str(found) and "transform" not in str(found)
    np.testing.assert_allclose(found.coefficients, other.coefficients, atol=1e-12)


def test_a_polynomial_that_scattered_runs_settle_ends_the_campaign():
    found, runs = learn(lambda x: x[:, 0] * x[:, 1] ** 2, [CENTRED] * 3, dsht.Auto(5000))
    assert runs < 100 and found.variance == pytest.approx(1 / 15, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [rod(4, 2).noisy(0.2), type(LONE)(lambda x: np.abs(x).sum(axis=1), (False,) * 4)]
)
def test_noise_and_kinks_cost_few_runs_of_the_transform(model):
    logged = Logged(model)
    assert learn(logged, model.inputs, dsht.Auto(500))[1] == 500
    columns = np.array(logged.points).T
    assert sum(len(set(column)) for column in columns) > 0.85 * columns.size


@pytest.mark.slow
def test_lone_terms_are_found_in_wide_rounds_by_ask_and_tell(tmp_path):
    widths = []
    while True:
        campaign = dsht.Campaign(LONE.inputs, dsht.Auto(600), tmp_path / "s.zarr")  # as in a new process
        runs, points = campaign.ask()
        if not len(runs):
            break
        widths.append(len(runs))
        campaign.tell(runs, LONE(points))
        if len(widths) == 1:
            campaign.recover(quick=True)
    found = campaign.recover()
    assert sum(widths) == 600 and min(widths[:-1]) >= 32 and len(widths) <= 10
    assert LONE.error(found) < 1e-5 and found.error < 1e-4
    assert "of the transform, which found" in " ".join(str(found).split())
    assert LONE.error(learn(LONE, LONE.inputs, dsht.Scatter(600))[0]) > 1e-2


@pytest.mark.slow
def test_lone_terms_of_one_output_among_several_with_log_and_other_kinds_of_input():
    def model(x):
        return {"lone": np.exp(5 * LONE(x[:, 1:6]) + 0.1 * x[:, 6]), "curve": x[:, 1:2] * np.arange(1, 12)}

    inputs = [2.5, *LONE.inputs, stats.randint(0, 3)]
    found, _ = learn(model, inputs, dsht.Auto(900), log="lone")
    x = np.c_[np.full(500, 2.5), LONE.test_set()[0][:500], np.arange(500) % 3]
    assert np.std(found["lone"](x) - model(x)["lone"]) < 1e-4 * model(x)["lone"].std()
    assert found["curve"].error.max() < 1e-12


def test_it_stops_within_its_tolerance():
    found, runs = learn(smooth, [CENTRED] * 3, dsht.Auto(100_000, 1e-3))
    assert runs < 150 and found.error <= 1e-3
    assert "above tolerance" in " ".join(learn(smooth, [CENTRED] * 3, dsht.Auto(20, 1e-9))[0].warnings)


@pytest.mark.parametrize("runs", [3, 11, 40])
def test_a_budget_below_any_sweep_is_scattered(runs):
    assert learn(SPARSE, SPARSE.inputs, dsht.Auto(runs))[1] == runs


def test_it_takes_over_a_scatter_and_added_runs_and_carries_on_with_more(tmp_path):
    model, store = Logged(SPARSE), tmp_path / "s.zarr"
    run(dsht.Campaign(SPARSE.inputs, dsht.Scatter(30), store), model)
    old = np.random.default_rng(0).uniform(-1, 1, (25, 6))
    dsht.Campaign(SPARSE.inputs, dsht.Auto(120), store).add(old, SPARSE(old))
    run(dsht.Campaign.open(store), model)
    assert len(model.points) == 120 - 25
    found = run(dsht.Campaign(SPARSE.inputs, dsht.Auto(2000), store), model)
    assert SPARSE.miss(found.indices, found.coefficients) < 1e-9
    made = len(model.points)
    assert made < 400 and not model.has_repeats()
    for design in (dsht.Auto(5000), dsht.Auto(made + 25)):
        again = run(dsht.Campaign(SPARSE.inputs, design, store), model)
        assert len(model.points) == made and SPARSE.miss(again.indices, again.coefficients) < 1e-9


@pytest.mark.parametrize("stop", [60, 75, 130])
def test_an_interrupted_campaign_repeats_no_run(tmp_path, stop):
    model, is_armed = Logged(SPARSE), [True]

    def fragile(x):
        if is_armed and len(model.points) == stop:
            raise is_armed.pop() and KeyboardInterrupt
        return model(x[None])[0]

    campaign = dsht.Campaign(SPARSE.inputs, dsht.Auto(2000), tmp_path / "s.zarr")
    with pytest.raises(KeyboardInterrupt):
        campaign.run(fragile, workers=1, quick=True)
    assert campaign.recover().error >= 0
    found = campaign.run(fragile, workers=1, accept_changed_model=True)
    assert SPARSE.miss(found.indices, found.coefficients) < 1e-9 and not model.has_repeats()


@pytest.mark.slow
@pytest.mark.parametrize("fails", [lambda x: np.abs(x).min(axis=1) > 0.6, lambda x: x[:, 0] * 1e4 % 1 < 0.05])
def test_failed_runs_at_the_anchor_or_anywhere(fails):
    found, _ = learn(lambda x: np.where(fails(x), np.nan, SPARSE(x)), SPARSE.inputs, dsht.Auto(1500))
    assert SPARSE.miss(found.indices, found.coefficients) < 1e-8


def test_correlated_inputs_stay_scattered():
    inputs = dsht.Correlated({"a": CENTRED, "b": CENTRED}, {("a", "b"): 0.7})
    model = Logged(lambda x: np.sin(40 * x[:, 0] * x[:, 1]))
    learn(model, inputs, dsht.Auto(150))
    assert len(np.unique(model.points)) == 300 and np.corrcoef(np.array(model.points).T)[0, 1] > 0.6


def test_gradients_and_a_coarse_model_count():
    def with_gradient(x):
        return (x**3).sum(axis=1), 3 * x**2

    assert learn(with_gradient, [CENTRED] * 8, dsht.Auto(12), gradients=True)[0].error < 1e-10
    coarse, _ = learn(smooth, [CENTRED] * 3, dsht.Auto(80))
    assert learn(lambda x: 1.1 * smooth(x), [CENTRED] * 3, dsht.Auto(12), coarse=coarse)[0].error < 1e-2


@pytest.mark.slow
def test_on_worker_processes_and_as_graphs(tmp_path):
    with local_client(2, 1) as client:
        found = run(dsht.Campaign(SPARSE.inputs, dsht.Auto(2000), tmp_path / "s.zarr"), SPARSE, client=client)
    assert SPARSE.miss(found.indices, found.coefficients) < 1e-9
    campaign = dsht.Campaign(SPARSE.inputs, dsht.Auto(2000))
    for _ in range(10):
        found = campaign.graph(SPARSE, vectorized=True, quick=True).compute(scheduler="sync")
    assert SPARSE.miss(found.indices, found.coefficients) < 1e-9


def test_a_campaign_file_without_a_kind(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    return x[0] * x[1]\n")
    (tmp_path / "c.toml").write_text(
        '[model]\nfunction = "model.py:f"\n[design]\nruns = 1000\n'
        '[inputs]\nx = { distribution = "uniform", low = 0, high = 1, count = 2 }\n'
    )
    figures = run_as_json(tmp_path / "c.toml")
    assert figures["runs"]["total"] < 100
    assert next(iter(figures["outputs"].values()))["mean"] == pytest.approx(0.25)

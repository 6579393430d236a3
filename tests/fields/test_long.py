"""Fields that are kept as scores times loadings, against closed forms and against short ones."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from scipy import stats

import dsht
from dsht.cli import main
from dsht.regression.fields import extension
from dsht.statistics.series import parts_of
from dsht.store import arrays

S = np.linspace(0, 1, 5000)
INPUTS = dict.fromkeys("abc", stats.uniform(-1, 2))
POINTS = np.random.default_rng(1).uniform(-1, 1, (200, 3))
SHAPES = np.array([np.sin(3 * S), S**2, np.abs(S - 0.3123) < 3e-4])  # the last has three entries
PARTS = SHAPES**2 * np.array([[1 / 3], [1 / 9], [1 / 3]])  # of the variance: a, ab, c


def field(x):
    a, b, c = np.transpose(x)
    return 5 + np.transpose([a, a * b, c]) @ SHAPES


def rough(x):
    return np.exp(x[..., :1] * S + 0.3 * x[..., 1:2]) + np.abs(x[..., 2:]) * S


def loadings(result):
    return [block.matrix.shape for block in parts_of(result).surrogate.latent.loadings.blocks]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    store = tmp_path_factory.mktemp("long") / "s.zarr"
    dsht.learn(lambda x: {"p": x[0], "u": field(x), "q": x[1] ** 2}, INPUTS, dsht.Scatter(40), store=store)
    return store


def test_every_figure_comes_from_the_loadings(stored, tmp_path):
    dsht.load(stored).save(tmp_path / "saved")
    whole = dsht.load(tmp_path / "saved")
    found, variance = whole["u"], PARTS.sum(axis=0)
    assert loadings(whole) == [(4, 5000)] and whole.error.max() < 1e-10
    assert np.allclose(whole(POINTS), np.column_stack([POINTS[:, 0], field(POINTS), POINTS[:, 1] ** 2]))
    assert np.allclose(found.mean, 5) and np.allclose(found.variance, variance)
    assert np.allclose(np.sum(found.coefficients[found.indices.any(axis=1)] ** 2, axis=0), variance)
    sobol, (a, ab, c) = found.sobol(), PARTS[:, 1:] / variance[1:]
    assert np.isnan(sobol.total[:, 0]).all() and np.allclose(sobol.total[:, 1:], [a + ab, ab, c])
    assert np.allclose(sobol.first[:, 1:], [a, 0 * a, c]) and np.allclose(sobol.pairs[0, 1, 1:], ab)
    assert np.allclose(found.shapley()[:, 1:], [a + ab / 2, ab / 2, c])
    assert f"{PARTS[1].sum() / variance.sum():.4f}" in repr(found)
    assert np.allclose(found.gradient([0.5, 0.2, 0])[1], 0.5 * SHAPES[1])
    assert np.allclose(found.under({"a": 0.5}).mean, 5 + 0.5 * SHAPES[0])
    assert np.allclose(found.interval(POINTS[:2]), field(POINTS[:2]))
    assert np.allclose(found.quantile(0.5, samples=1000), 5, atol=0.1)
    assert parts_of(whole).record.runs.values.shape == (40, 5002)


def test_the_store_holds_the_runs_once(stored):
    size = sum(file.stat().st_size for file in stored.rglob("*") if file.is_file())
    assert size < 1.25 * 8 * 40 * 5002
    assert xarray.open_zarr(stored / "result", consolidated=False, chunks=None)["loadings_0"].shape == (
        4,
        5000,
    )


def test_a_damaged_chunk_of_long_rows_is_made_again(stored, tmp_path):
    store, calls = shutil.copytree(stored, tmp_path / "s.zarr"), []
    chunk = sorted((store / "values").glob("c.*"))[0]
    chunk.write_bytes(chunk.read_bytes()[:-8] + bytes(8))
    with pytest.warns(dsht.DshtWarning, match="damaged"):
        found = dsht.Campaign.open(store).run(
            lambda x: calls.append(x) or {"p": x[0], "u": field(x), "q": x[1] ** 2}, accept_changed_model=True
        )
    assert 0 < len(calls) <= 5 and found.error.max() < 1e-10


@pytest.mark.parametrize("design", [dsht.Auto(300), dsht.Grid(runs=400), dsht.Grid(sparsity=5)])
def test_every_design_fits_a_skeleton(design):
    found = dsht.learn(field, dict.fromkeys("abc", dsht.Legendre(4)), design, vectorized=True)
    assert loadings(found) == [(4, 5000)] and np.allclose(found(POINTS), field(POINTS), 0, 1e-9)


def test_complex_values():
    def wave(x):
        return (x[:, :1] + 1j * x[:, 1:2] ** 2) * np.exp(9j * S)

    found = dsht.fit(POINTS[:30], wave(POINTS[:30]), INPUTS)
    assert loadings(found) == [(2, 5000)] and np.allclose(found(POINTS), wave(POINTS))
    assert np.allclose(found.variance, 1 / 3 + 4 / 45)


@pytest.fixture(scope="module")
def noisy():
    noise = 0.02 * np.random.default_rng(2).standard_normal((2, 200, 5000))
    values = rough(POINTS) + noise[0]
    with pytest.warns(dsht.DshtWarning):
        return dsht.fit(POINTS[:100], values[:100], INPUTS, quick=True), values


def test_a_fine_mesh_is_as_accurate_as_a_coarse_one_and_knows_its_error(noisy):
    found, values = noisy
    with pytest.warns(dsht.DshtWarning):
        coarse = dsht.fit(POINTS[:100], values[:100, ::10], INPUTS, quick=True)
    misses = found(POINTS[100:]) - values[100:]
    assert misses[:, ::10].std() < 1.1 * (coarse(POINTS[100:]) - values[100:, ::10]).std()
    ratios = found.error / np.sqrt(np.mean(misses**2, axis=0) / values.var(axis=0))
    assert ratios.min() > 0.6 and ratios.max() < 2 and loadings(found)[0][0] < 12
    low, high = found.interval(POINTS[100:], 0.9)
    assert 0.87 < np.mean((low < values[100:]) & (values[100:] < high)) < 0.97


def test_a_peak_is_judged_by_the_true_peaks_which_the_scores_lack(noisy):
    found, values = noisy
    with pytest.warns(dsht.DshtWarning):
        peak = found.reduce("min")
    truth = values[100:].min(axis=1)
    assert peak.error == pytest.approx(
        np.sqrt(np.mean((peak(POINTS[100:]) - truth) ** 2)) / truth.std(), rel=0.3
    )


def test_a_cap_on_the_components_is_named(monkeypatch):
    monkeypatch.setattr(extension, "MOST_LOADINGS", 1)
    monkeypatch.setattr(extension, "FEWEST_COMPONENTS", 1)
    with pytest.warns(dsht.DshtWarning) as caught:
        dsht.fit(POINTS[:30], field(POINTS[:30]), INPUTS)
    assert any("keeps 1 components" in str(one.message) for one in caught)


def test_log_and_correlated_inputs_are_sampled():
    inputs = dsht.Correlated(dict.fromkeys("ab", stats.norm()), {("a", "b"): 0.5})

    def model(a, b):
        return {"u": np.exp(0.3 * (a * S + b)), "v": a * S + b}

    found, variance = dsht.learn(model, inputs, dsht.Scatter(20), log="u"), S**2 + S + 1
    assert loadings(found) == [(3, 5000)] * 2
    assert found["u"].mean == pytest.approx(np.exp(0.09 * variance / 2), rel=1e-3)
    assert found["u"].variance == pytest.approx(np.exp(0.09 * variance) * np.expm1(0.09 * variance), rel=0.02)
    assert found["v"].sobol().first[0] == pytest.approx((S + 0.5) ** 2 / variance, abs=5e-3)
    assert found["u"].reduce("max")([1, 2]) == pytest.approx(np.exp(0.9))


def test_a_coarse_result_and_gradients_serve_the_skeleton():
    coarse = dsht.fit(POINTS[:30], 0.9 * field(POINTS[:30]), INPUTS)
    found = dsht.fit(POINTS[:18], field(POINTS[:18]), INPUTS, coarse=coarse)
    assert np.allclose(found(POINTS), field(POINTS))
    a, b, _ = POINTS[:18].T
    gradients = (
        np.array([[1 + 0 * a, b, 0 * a], [0 * a, a, 0 * a], [0 * a, 0 * a, 1 + 0 * a]]).transpose(2, 0, 1)
        @ SHAPES
    )
    found = dsht.fit(POINTS[:18], field(POINTS[:18]), INPUTS, gradients=gradients)
    assert np.allclose(found(POINTS), field(POINTS))


@pytest.mark.slow
def test_workers_leave_large_runs_in_the_journal_and_read_strips(tmp_path):
    from measuring import local_client

    def wide(x):
        return np.repeat(5 + x[0] * np.arange(1400.0) + x[1] * x[2], 100)

    with local_client(1, 2) as client:
        found = dsht.learn(wide, INPUTS, dsht.Scatter(24), store=tmp_path / "s.zarr", client=client)
    assert np.allclose(found(POINTS[0]), wide(POINTS[0])) and loadings(found) == [(3, 140_000)]
    assert not list((tmp_path / "s.zarr" / "journal").glob("runs-*"))


def test_status_reads_only_the_chunks_that_are_stored(tmp_path, monkeypatch):
    campaign, spans = dsht.Campaign(INPUTS, dsht.Scatter(700), tmp_path / "s.zarr"), []
    campaign.tell(campaign.ask(3)[0], np.ones((3, 10**6)))
    read = arrays.read
    monkeypatch.setattr(arrays, "read", lambda *given: spans.append(given[1:]) or read(*given))
    assert main(["status", str(tmp_path / "s.zarr")]) == 0
    assert [span[1:] for span in spans if span[0].name == "values"] == [(0, 1), (1, 2), (2, 3)]
    assert campaign.plan().disk == pytest.approx(8 * 700 * 10**6, rel=0.1)


def test_runs_that_cannot_fit_stop_the_campaign_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**10, free=10**9))
    campaign = dsht.Campaign(INPUTS, dsht.Scatter(700), tmp_path / "s.zarr")
    for _ in range(2):
        with pytest.raises(dsht.StoreError, match="disk is too full"):
            campaign.run(lambda x: np.full(10**6, x[0]), workers=1)
        assert campaign.status().done == 1

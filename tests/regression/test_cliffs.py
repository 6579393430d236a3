"""One more output, gap, degree or interruption must not make a fit much worse, or pass in silence."""

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.basis.polynomials import is_default
from dsht.regression.pipeline import assembly, compression, searches
from dsht.regression.search import dictionary
from dsht.store import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
CENTRED = stats.uniform(-1, 2)


@pytest.fixture
def searched(monkeypatch):
    """The searches that were made, each as its number of runs."""
    made, search = [], searches.search
    monkeypatch.setattr(searches, "search", lambda sample: made.append(len(sample)) or search(sample))
    return made


def monomials(x, count):
    """Three for each output, of degree 1 or 2."""
    rng, padded = np.random.default_rng(0), np.c_[x, np.ones(len(x))]
    first, second = rng.integers(x.shape[1], size=(count, 3)), rng.integers(x.shape[1] + 1, size=(count, 3))
    return (padded[:, first] * padded[:, second] * rng.uniform(0.5, 2, (count, 3))).sum(axis=2)


@pytest.mark.parametrize("form", ["numbers", pytest.param("curves", marks=pytest.mark.slow), "array"])
def test_many_outputs_with_terms_of_their_own_are_exact(form):
    def model(x):
        table = monomials(x, 144 if form == "curves" else 65)
        parts = {
            "numbers": table.T,
            "curves": np.split(table, 16, axis=1) if form == "curves" else [],
            "array": [table],
        }
        return {f"y{k}": part for k, part in enumerate(parts[form])}

    x, fresh = np.split(np.random.default_rng(1).uniform(-1, 1, (180, 20)), [80])
    found = dsht.fit(x, model(x), [CENTRED] * 20)
    assert max(np.abs(found[name](fresh) - values).max() for name, values in model(fresh).items()) < 1e-9


def test_a_few_gaps_among_many_outputs_cost_no_fit_each(searched):
    def model(x):
        return np.exp(np.outer(x[:, 0] + x[:, 1] / 2, np.linspace(0.1, 1, 200))) + x[:, 2:]

    x, fresh = np.split(np.random.default_rng(0).uniform(-1, 1, (300, 3)), [100])
    values, counts = model(x), []
    for gaps in (0, 30):
        values[np.arange(gaps), 5 * np.arange(gaps)] = np.nan
        found = dsht.fit(x, {f"y{k}": one for k, one in enumerate(values.T)}, [CENTRED] * 3, quick=True)
        counts.append(len(searched) - sum(counts))
        assert max(np.abs(found[f"y{k}"](fresh) - model(fresh)[:, k]).max() for k in range(0, 200, 5)) < 1e-3
    assert counts[1] <= 1.5 * counts[0]
    assert any("y5" in note and "99 of 100" in note for note in found.warnings)


def ringing(f):
    t = np.linspace(0, 30, 61)
    return np.exp(-0.03 * f * t) * np.cos(2 * np.pi * f * t)


@pytest.mark.slow
def test_a_default_basis_grows_and_is_stored_so(tmp_path):
    inputs, store = {"f": stats.uniform(0.75, 0.5)}, tmp_path / "s.zarr"
    found = dsht.learn(ringing, inputs, dsht.Scatter(400), vectorized=True, quick=True, store=store)
    found.save(tmp_path / "r.zarr")
    f = np.linspace(0.751, 1.249, 500)[:, None]
    for result in (found, dsht.load(store), dsht.load(tmp_path / "r.zarr")):
        assert np.std(result(f) - ringing(f)) < 0.036 * ringing(f).std()
    again = dsht.Campaign(inputs, dsht.Scatter(400), store)
    assert again.status().missing == 0 and again.recover().indices.max() > 40


def test_a_basis_that_the_user_chose_stays_and_is_named():
    x = np.linspace(-1, 1, 200)[:, None]
    found = dsht.fit(x, np.sin(14 * x[:, 0]), {"f": dsht.Legendre(14)}, quick=True)
    assert found.indices.max() == 13 and not is_default(dsht.Legendre(14))
    assert any("highest degrees of 'f' (14 functions)" in note for note in found.warnings)
    assert not any("no dependence" in note for note in found.warnings)


@pytest.mark.parametrize(
    ("module", "cap", "value", "words"),
    [
        (dictionary, "MAX_FACTORS", 6, "the lowest 7 functions of 'x1'"),
        (compression, "RANKS", (3,), "keeps 3 principal components"),
        (assembly, "MOST_COEFFICIENTS", 1, "keeps 100 terms"),
    ],
)
def test_a_cap_is_named_when_it_limits_the_result(monkeypatch, module, cap, value, words):
    x = np.random.default_rng(0).uniform(-1, 1, (250, 3))
    values = np.sin(np.outer(x @ [1.5, 0.5, 0.3], np.linspace(1, 2, 12)))

    def warnings():
        return " ".join(dsht.fit(x, values, [CENTRED] * 3, quick=True).warnings)

    if cap == "RANKS":
        assert "a cap" not in warnings()
    monkeypatch.setattr(module, cap, value)
    assert words in warnings()


@pytest.mark.parametrize("is_damaged", [False, True])
def test_an_interrupted_fit_keeps_what_it_had_finished(tmp_path, monkeypatch, searched, is_damaged):
    def model(x):
        return {"a": np.exp(x[:, 0] * x[:, 1]), "b": np.sin(x.sum(axis=1))}

    def run(store):
        return dsht.learn(model, [CENTRED] * 2, dsht.Scatter(40), store=store, vectorized=True, workers=1)

    whole, needed = run(None), len(searched)
    monkeypatch.setattr(checkpoints, "SHORT_FIT", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dsht.regression.pipeline.fit.assembled", interrupt)
        run(tmp_path / "s.zarr")
    kept = sorted((tmp_path / "s.zarr" / "journal").glob("fit-*"))
    for file in kept if is_damaged else ():
        file.write_bytes(file.read_bytes()[:-30])
    searched.clear()
    resumed = run(tmp_path / "s.zarr")
    assert len(kept) >= needed and len(searched) == (needed if is_damaged else 0)
    for name in "ab":
        np.testing.assert_array_equal(resumed[name].coefficients, whole[name].coefficients)
    assert not any(file.exists() for file in kept)


def interrupt(*arguments):
    raise KeyboardInterrupt


def test_other_distributions_keep_as_many_terms_as_the_fit_had(monkeypatch):
    monkeypatch.setattr("dsht.statistics.under.MOST_TERMS", 5)
    x = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    found = dsht.fit(x, (1 + x[:, 0]) ** 3 * (2 + x[:, 1]) ** 3, [stats.uniform(-1, 2)] * 2, quick=True)
    assert found.under({"x1": stats.uniform(0, 1)}).mean == pytest.approx(15 / 4 * 10, rel=1e-10)

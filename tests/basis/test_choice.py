"""Categorical and measured inputs, against closed forms."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dsht
from dsht.inputs import Inputs
from dsht.regression.diagnostics.points import failure_pattern, point_warnings

STIFFNESS = {"steel": 3.0, "oak": 1.0, "alu": -2.0, "=glass": 0.5}
WEIGHTS = np.array([3, 1, 2, 2]) / 8
MATERIAL = dsht.Choice(list(STIFFNESS), [3, 1, 2, 2])
INPUTS = {"material": MATERIAL, "x": stats.uniform(), "braced": dsht.Choice([True, False])}


def beam(material, x, braced):
    assert type(braced) is bool
    return STIFFNESS[material] * x + braced


def runs(count, seed=0):
    rng = np.random.default_rng(seed)
    columns = rng.choice(list(STIFFNESS), count, p=WEIGHTS), rng.random(count), rng.random(count) < 0.5
    frame = pd.DataFrame(dict(zip(INPUTS, columns, strict=True)))
    return frame, (frame.material.map(STIFFNESS) * frame.x + frame.braced).to_numpy()


@pytest.mark.parametrize("design", [dsht.Scatter(40), dsht.Grid(sparsity=9)])
def test_moments_and_indices_are_the_closed_forms_also_after_reloading(design, tmp_path):
    dsht.learn(beam, INPUTS, design, store=tmp_path / "beam.zarr")
    result = dsht.load(tmp_path / "beam.zarr")
    k = np.array(list(STIFFNESS.values()))
    mean, spread = WEIGHTS @ k, WEIGHTS @ k**2 - (WEIGHTS @ k) ** 2
    parts = np.array([spread / 4, mean**2 / 12, 1 / 4])
    variance = parts.sum() + spread / 12
    assert (result.mean, result.variance) == pytest.approx((mean / 2 + 0.5, variance))
    assert result.sobol().first == pytest.approx(parts / variance)
    assert result.to_pandas("labels")["mean"][:4].tolist() == pytest.approx(k / 2 + 0.5)
    assert result.gradient(["alu", 0.5, True]) == pytest.approx([0, -2, 0])
    assert not result.warnings


def test_the_functions_are_orthonormal_whatever_the_order_of_the_labels():
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 17, 200):
        labels, weights, order = np.arange(size).astype(str), rng.integers(1, 5, size), rng.permutation(size)
        one, other = dsht.Choice(labels, weights), dsht.Choice(labels[order], weights[order])
        assert one.table.T * one.weights @ one.table == pytest.approx(np.eye(size), abs=1e-12)
        assert other.table == pytest.approx(one.table[order])


def test_labels_come_in_every_container():
    frame, y = runs(40)
    result = dsht.fit(frame, y, INPUTS, quick=True)
    row = ["oak", 0.25, True]
    named = dict(zip(INPUTS, row, strict=True))
    for given in (
        row,
        [row],
        np.array([row], object),
        np.array([row]),
        named,
        pd.DataFrame([named]),
        pd.Series(named),
        np.array([1, 0.25, 1]),
    ):
        assert np.ravel(result(given)) == pytest.approx([1.25])
    assert dsht.Regressor(INPUTS).fit(frame, y).predict(frame) == pytest.approx(y)
    with pytest.raises(ValueError, match=r"'material': 'Oak' is none of its choices.*did you mean 'oak'"):
        result(["Oak", 0.25, True])
    with pytest.raises(ValueError, match=r"'material': 1\.5 is none"):
        result(np.array([1.5, 0.25, 1]))


def test_a_label_that_was_read_as_a_number_never_passes_for_a_position():
    assert Inputs.declared({"grade": dsht.Choice(["316", "304"])}, (2, 2)).as_points({"grade": [304]}) == 1
    with pytest.raises(ValueError, match="may be the label '1'"):
        Inputs.declared({"grade": dsht.Choice(["1", "2"])}, (2, 2)).as_points({"grade": [1]})


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        (["a", "b", "a"], None, "'a' is listed twice"),
        ("ab", None, "must be a list"),
        ([], None, "number of choices"),
        (["a", 1], None, "different kinds"),
        (["a", ""], None, "must not be empty"),
        ([1, np.nan], None, "finite"),
        (["a", "b"], [1], "2 choices but 1 weights"),
        (["a", "b"], [1, -1], "weight of 'b'"),
    ],
)
def test_a_bad_choice_is_refused(values, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsht.Choice(values, weights)


@pytest.mark.parametrize(
    "declared",
    [stats.randint(1, 5), dsht.Choice([1, 2, 3, 4]), stats.rv_discrete(values=([1, 2, 3, 4], [0.25] * 4))],
)
def test_a_value_that_a_discrete_input_cannot_take_is_refused(declared):
    x = np.array([1, 2, 3, 4, 1, 2, 3, 4, 2.5])
    with pytest.raises(ValueError, match=r"'n'.*2\.5"):
        dsht.fit(x, x, {"n": declared})
    with pytest.raises(ValueError, match=r"'n'.*2\.5"):
        dsht.Campaign({"n": declared}, dsht.Scatter(20)).add(x, x)


def test_functions_see_labels_by_name_and_coordinates_in_a_point():
    only, design = {"material": MATERIAL}, dsht.Scatter(32)
    assert dsht.learn(lambda material: float(material == "oak"), only, design).mean == pytest.approx(1 / 8)
    assert dsht.learn(
        lambda material: 1.0 * (material == "oak"), only, design, vectorized=True
    ).mean == pytest.approx(1 / 8)
    assert dsht.learn(lambda x: x[0], only, design).mean == pytest.approx(WEIGHTS @ np.arange(4))


def test_templates_and_dakota_drivers_see_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {"m": dsht.Choice(["oak", "steel"]), "n": dsht.Choice([2, 0.5])}
    by_argument = dsht.Command(["sh", "-c", 'printf %s "$0" | wc -c', "{{ m }}{{ n }}"])
    assert dsht.learn(by_argument, inputs, dsht.Scatter(16)).mean == pytest.approx(6)
    code = "print(len(open('params.in').read().split()[2]), file=open('results.out', 'w'))"
    driver = dsht.Command([sys.executable, "-Sc", code], dakota=True)
    assert dsht.learn(driver, inputs, dsht.Scatter(16)).mean == pytest.approx(4)
    with pytest.raises(ValueError, match="steel"):
        dsht.learn(dsht.Command(["echo", "{{ {'oak': 1}[m] * n }}"]), inputs, dsht.Scatter(16))


def test_the_first_runs_meet_every_label_however_they_are_batched():
    bases = Inputs.declared([dsht.Choice(list("abcdefg"), [500, 1, 1, 1, 1, 1, 1]), MATERIAL], (2, 2)).bases
    for seed in range(5):
        design = dsht.Scatter(20, seed=seed)
        points = design.points(bases, 0, 20)
        assert (len(set(points[:7, 0])), len(set(points[:4, 1]))) == (7, 4)
        parts = [design.points(bases, *ends) for ends in itertools.pairwise([0, 2, 5, 5, 20])]
        assert np.array_equal(np.concatenate(parts), points)


def test_another_store_and_a_coarse_result_are_matched_by_label(tmp_path):
    frame, y = runs(40)
    source = dsht.fit(frame, y, INPUTS, quick=True)
    source.save(tmp_path / "runs.zarr")
    backwards = INPUTS | {"material": dsht.Choice(list(STIFFNESS)[::-1], WEIGHTS[::-1])}
    campaign = dsht.Campaign(backwards, dsht.Scatter(40), store=tmp_path / "other.zarr")
    campaign.add(tmp_path / "runs.zarr")
    assert campaign.recover()(frame) == pytest.approx(y)
    assert dsht.fit(frame, 2 * y, backwards, coarse=source, quick=True)(frame) == pytest.approx(2 * y)
    with pytest.raises(ValueError, match="'material'"):
        dsht.Campaign(backwards, dsht.Scatter(40), store=tmp_path / "other.zarr").add(
            frame.replace("oak", "ash"), y
        )
    with pytest.raises(dsht.StoreError, match="'material'"):
        dsht.Campaign(INPUTS, dsht.Scatter(40), store=tmp_path / "other.zarr").ask()


def test_diagnostics_go_by_label():
    inputs = Inputs.declared({"m": dsht.Choice(list("abcdefgh")), "x": stats.uniform()}, (5, 5))
    points = inputs.bases.draw(np.random.default_rng(0), 400)
    assert not point_warnings(inputs, points)
    assert "'m'" in failure_pattern(inputs, points, np.isin(points[:, 0], [0, 3, 5, 6]))
    assert "no run has m = 'd'" in point_warnings(inputs, points[points[:, 0] != 3])[0]
    lone = np.vstack([points[points[:, 0] != 3], [3, 0.5]])
    assert "only one run has m = 'd'" in point_warnings(inputs, lone)[0]
    points[:, 1] = (points[:, 1] + np.isin(points[:, 0], [0, 3, 5, 6])) / 2  # with no line or curve in it
    assert "'m' and 'x' (by label)" in point_warnings(inputs, points)[-1]


def test_gradients_and_logarithms_work_beside_labels():
    frame, y = runs(60)
    slopes = np.column_stack([np.full(60, 99.0), frame.material.map(STIFFNESS), np.zeros(60)])
    assert dsht.fit(frame, y, INPUTS, gradients=slopes, quick=True).error < 1e-9
    k = np.array(list(STIFFNESS.values()))
    mean = WEIGHTS @ (np.expm1(k) / k) * (1 + np.e) / 2
    assert dsht.fit(frame, np.exp(y), INPUTS, log=True, quick=True).mean == pytest.approx(mean, rel=1e-3)


def samples():
    rng = np.random.default_rng(0)
    return {
        "five": np.array([198.0, 203, 205, 211, 230]) * 1e9,
        "many": rng.lognormal(size=2000),
        "ties": rng.poisson(3, 500).astype(float),
        "outlier": np.append(rng.normal(size=200), 1e6),
        "mostly one value": np.append(np.zeros(99), 1),
    }


@pytest.mark.parametrize("name", samples())
@pytest.mark.parametrize("design", [dsht.Scatter(200), dsht.Grid(sparsity=2)])
def test_an_identity_model_has_the_moments_of_the_sample(name, design, tmp_path):
    sample = samples()[name]
    inputs = {"e": dsht.Empirical(sample), "other": stats.uniform()}
    with warnings.catch_warnings(action="ignore"):
        dsht.learn(lambda x: x[:, 0], inputs, design, vectorized=True, quick=True).save(tmp_path / "e.zarr")
    result = dsht.load(tmp_path / "e.zarr")
    assert (result.mean, result.variance) == pytest.approx((sample.mean(), sample.var()), rel=1e-7)
    basis, (values, counts) = (
        Inputs.declared(inputs, design.sizes).bases[0],
        np.unique(sample, return_counts=True),
    )
    table = basis.evaluate(values, basis.indices)
    assert table.T * counts @ table / len(sample) == pytest.approx(np.eye(basis.size), abs=1e-7)


def test_a_large_sample_with_a_long_tail_has_orthonormal_polynomials():
    sample = np.random.default_rng(0).lognormal(size=100_000)
    basis = Inputs.declared([dsht.Empirical(sample)], dsht.Scatter.sizes).bases[0]
    table = basis.evaluate(sample, basis.indices)
    assert basis.size > 8
    assert table.T @ table / len(sample) == pytest.approx(np.eye(basis.size), abs=1e-7)


def test_runs_between_the_measured_values_are_fitted_and_predicted():
    sample = np.random.default_rng(0).normal(size=30)
    x = np.linspace(sample.min(), sample.max(), 41)
    with warnings.catch_warnings(action="ignore"):
        result = dsht.fit(x[::2], np.sin(x[::2]), [dsht.Empirical(sample)], quick=True)
    assert result(x[:, None]) == pytest.approx(np.sin(x), abs=1e-3)
    assert result.mean == pytest.approx(np.sin(sample).mean(), abs=1e-4)


def test_a_bad_sample_is_refused_and_missing_values_are_named():
    for sample, message in (
        ([1, "2"], "1 .* is '2'"),
        ([1, np.inf], "infinite"),
        ([3, 3], "fixed"),
        ([], "at least 2"),
        (np.eye(3), "one column"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            dsht.Empirical(sample)
    with pytest.warns(dsht.DshtWarning, match="2 of 4 measurements are missing"):
        assert dsht.Empirical([1, None, 2, np.nan]).support() == (1, 2)

"""A surrogate under other inputs, against the model's own figures there."""

import json

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main

INPUTS = {"a": stats.uniform(0, 2), "b": stats.norm(), "wood": dsht.Choice(["oak", "ash", "elm"]), "c": 1.0}


def model(x):
    return x[:, 0] ** 2 + x[:, 0] * x[:, 1] + np.array([0, 1, 5])[x[:, 2].astype(int)]


@pytest.fixture(scope="module")
def result():
    return dsht.learn(model, INPUTS, dsht.Scatter(80), vectorized=True, quick=True)


def test_shapley_effects_split_an_interaction_equally(result):
    own = np.array([16 / 5 - 16 / 9 + 1 / 6, 1 + 1 / 6, 14 / 3, 0])
    assert result.shapley() == pytest.approx(own / own.sum())


def test_independent_inputs_give_a_plain_expansion(result):
    other = result.under({"a": stats.beta(2, 2), "b": 0.5, "wood": dsht.Choice(["elm", "ash"], [3, 1])})
    assert other.mean == pytest.approx(0.3 + 0.25 + 4)
    variance = stats.beta(2, 2).expect(lambda a: (a**2 + a / 2 - 0.55) ** 2) + 3
    assert [other.variance, (other.coefficients[1:] ** 2).sum()] == pytest.approx([variance] * 2)
    assert other({"a": 0.4, "wood": "elm"}) == pytest.approx(0.16 + 0.2 + 5)
    assert other.error < 1e-9
    assert result.under({"wood": "elm"}).mean == pytest.approx(4 / 3 + 5)


def test_a_correlation_can_be_added_and_taken_away(result):
    pair = {"a": INPUTS["a"], "b": INPUTS["b"]}
    tied = result.under(dsht.Correlated(pair, {("a", "b"): 0.8}))
    assert tied.mean == pytest.approx(4 / 3 + 0.8 / np.sqrt(np.pi) + 2, abs=2e-3)
    with pytest.warns(dsht.DshtWarning, match="where no run"):
        assert tied.under(pair).mean == pytest.approx(result.mean)


@pytest.mark.parametrize("change", [{"a": stats.uniform(1, 2)}, {"b": stats.norm(3)}, {"a": 2.5}, {"c": 2}])
def test_no_small_error_where_no_run_lies(result, change):
    with pytest.warns(dsht.DshtWarning, match=f"where no run does, in '{next(iter(change))}'"):
        assert result.under(change).error > 0.5


def test_the_old_inputs_and_their_bounds_draw_no_warning(result):
    assert result.under(INPUTS).variance == pytest.approx(result.variance)
    assert result.under({"a": 2}).error < 1e-9


def test_functions_that_the_new_system_lacks_count_as_error(result):
    with pytest.warns(dsht.DshtWarning, match="not accurate"):
        assert result.under({"a": dsht.Legendre(2, 0, 2), "b": 0, "wood": "oak"}).error == pytest.approx(
            0.25, 0.1
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [({"aa": 1}, "did you mean 'a'"), ({"wood": "fir"}, "none of its choices"), ({"a": "x"}, "input 'a'")],
)
def test_refusals(result, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result.under(change)


def test_show_under_the_inputs_of_a_file(result, tmp_path, capsys):
    result.save(tmp_path / "r")
    (tmp_path / "i.toml").write_text(
        '[inputs]\na = { low = 0, high = 2 }\nb = { distribution = "normal", mean = 0, std = 1 }\n'
        "[correlation]\na.b = 0.8\n"
    )
    command = ["show", str(tmp_path / "r"), "--inputs", str(tmp_path / "i.toml")]
    main([*command, "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert shown["correlation"] == {"a": {"b": 0.8}}
    assert shown["outputs"]["y"]["mean_by_label"]["wood"]["elm"] == pytest.approx(
        19 / 3 + 0.8 / np.pi**0.5, abs=0.02
    )
    assert sum(shown["outputs"]["y"]["shapley"].values()) == pytest.approx(1)
    main(command)
    text = capsys.readouterr().out
    assert text.index("Shapley effects") < text.index("Sobol indices")


def test_a_choice_takes_a_numpy_value():
    inputs = {"a": stats.uniform(), "bolts": dsht.Choice([4, 6, 8])}
    result = dsht.learn(lambda a, bolts: a + bolts, inputs, dsht.Scatter(runs=20))
    assert result.under({"bolts": np.int64(6)}).mean == pytest.approx(6.5)

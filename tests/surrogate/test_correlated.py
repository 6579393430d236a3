"""Correlated inputs, against the closed forms of Gaussian models."""

import json
from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.cli import main
from dsht.statistics.series import main_effect

NORMALS = dict.fromkeys("abc", stats.norm())
MATRIX = np.array([[1, 0.6, 0], [0.6, 1, -0.5], [0, -0.5, 1]])
INPUTS = dsht.Correlated(NORMALS, {("a", "b"): 0.6, ("c", "b"): -0.5})


def learned(model, inputs=INPUTS, runs=60, **options):
    return dsht.learn(model, inputs, dsht.Scatter(runs), vectorized=True, quick=True, **options)


def known(matrix, inside):
    """The covariance of the scores' conditional means."""
    inside = list(inside)
    return matrix[:, inside] @ np.linalg.solve(matrix[np.ix_(inside, inside)], matrix[inside])


def assert_figures(result, matrix, mean, closed, tolerance=0.005):
    """`closed` gives Var E[y | set] from the covariance of the conditional means."""
    every = range(len(matrix))
    value = {s: closed(known(matrix, s)) for k in range(len(every) + 1) for s in combinations(every, k)}
    variance, shapley = value[tuple(every)], np.zeros(len(every))
    for inside, part in value.items():
        for j in inside:
            gain = part - value[tuple(k for k in inside if k != j)]
            shapley[j] += gain / (len(every) * comb(len(every) - 1, len(inside) - 1))
    total = [1 - value[tuple(k for k in every if k != j)] / variance for j in every]
    sobol = result.sobol()
    assert result.mean == pytest.approx(mean, abs=tolerance * variance**0.5)
    assert result.std == pytest.approx(variance**0.5, rel=tolerance)
    assert sobol.first == pytest.approx([value[j,] / variance for j in every], abs=tolerance)
    assert sobol.total == pytest.approx(total, abs=tolerance)
    assert sobol.group([0, 2]).first == pytest.approx(value[0, 2] / variance, abs=tolerance)
    assert result.shapley() == pytest.approx(shapley / variance, abs=tolerance)
    assert result.shapley().sum() == pytest.approx(1)


def test_linear_model_with_an_input_that_acts_only_through_its_partner():
    slopes = np.array([1.0, 2, 0])
    result = learned(lambda x: 5 + x @ slopes)
    assert_figures(result, MATRIX, 5, lambda c: slopes @ c @ slopes, 1e-4)
    std = (slopes @ MATRIX @ slopes) ** 0.5
    assert result.sample(50_000).std() == pytest.approx(std, rel=0.02)
    assert result.quantile([0.9, 1 - 1e-6]) == pytest.approx(
        stats.norm(5, std).ppf([0.9, 1 - 1e-6]), rel=0.02
    )
    assert main_effect(result, 2, np.array([-1.0, 2])) == pytest.approx([6, 3], abs=0.02)
    with pytest.raises(ValueError, match="shapley"):
        _ = result.sobol().pairs


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 8])
def test_quadratic_model(count):
    matrix = 0.7 ** np.abs(np.subtract.outer(range(count), range(count)))
    matrix[-1, :-1] = matrix[:-1, -1] = 0
    form, slopes = np.zeros((count, count)), np.linspace(1, 0, count)
    form[0, -1] = form[-1, 0] = form[1, 1] = form[0, 1] = form[1, 0] = 0.5
    inputs = dsht.Correlated([stats.norm()] * count, matrix)
    result = learned(lambda x: ((x @ form) * x).sum(axis=1) + x @ slopes, inputs, 100)
    assert_figures(
        result,
        matrix,
        np.trace(form @ matrix),
        lambda c: 2 * np.trace(form @ c @ form @ c) + slopes @ c @ slopes,
        0.01,
    )


@pytest.mark.parametrize("matrix", [MATRIX, np.eye(3)])
def test_product_of_lognormals(matrix):
    powers = np.array([1, 0.7, -0.5])
    inputs = dsht.Correlated([stats.norm()] * 3, matrix)
    result, mean = (
        learned(lambda x: np.exp(x @ powers), inputs, log=True),
        np.exp(powers @ matrix @ powers / 2),
    )
    assert_figures(result, matrix, mean, lambda c: mean**2 * np.expm1(powers @ c @ powers))


def test_a_discrete_input_tells_less_than_its_score():
    inputs = dsht.Correlated({"on": stats.bernoulli(0.5), "b": stats.norm()}, {("on", "b"): 0.8})
    sobol = learned(lambda x: x[:, 1], inputs).sobol()
    assert sobol.first == pytest.approx([0.8**2 * 2 / np.pi, 1], abs=0.01)


def test_a_store_keeps_the_correlation(tmp_path):
    result = learned(lambda x: x[:, 0] + x[:, 1], store=tmp_path / "s")
    for inputs in (None, INPUTS):
        assert dsht.load(tmp_path / "s", inputs=inputs).variance == pytest.approx(3.2, rel=1e-4)
    assert not result.warnings
    for other in (NORMALS, dsht.Correlated(NORMALS, MATRIX * 0.5 + np.eye(3) / 2)):
        with pytest.raises(dsht.StoreError, match=r"correlation of 'a' and 'b' is 0\.6"):
            dsht.Campaign(other, dsht.Scatter(60), tmp_path / "s")


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (
            {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "d"): 0.1},
            r"of 'a' and 'b' \(0.9\), 'a' and 'c' \(0\), 'b'",
        ),
        ({("a", "b"): 1}, "singular"),
        ({("a", "b"): 1.2}, "between -1 and 1"),
        ({("a", "b"): 0.2, ("b", "a"): 0.3}, "twice"),
        ({("a", "bb"): 0.2}, "did you mean 'b'"),
        ({("a", "fixed"): 0.2}, "'fixed' is fixed"),
        ({("a", "wood"): 0.2}, "'wood' is a choice"),
        (np.eye(3), "each of the 6 inputs"),
        (2 * np.eye(6), "diagonal"),
        (np.eye(6) + np.eye(6, k=1) / 2, "symmetric"),
    ],
)
def test_refusals(correlation, message):
    inputs = NORMALS | {"d": stats.norm(), "fixed": 2.0, "wood": dsht.Choice(["oak", "ash"])}
    with pytest.raises(ValueError, match=message):
        dsht.Correlated(inputs, correlation)


def test_designs_that_cannot_follow_a_correlation_say_so():
    with pytest.raises(ValueError, match="use a Scatter"):
        dsht.Campaign(INPUTS, dsht.Grid(sparsity=3))
    with pytest.raises(ValueError, match="only `fit`"):
        dsht.Campaign(dsht.Correlated(NORMALS), dsht.Scatter(20))


def test_runs_are_held_against_the_correlation_or_give_it():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), MATRIX, 400)
    y = x[:, 0] + x[:, 1]
    assert not dsht.fit(x, y, INPUTS, quick=True).warnings
    assert dsht.fit(x, y, dsht.Correlated(NORMALS), quick=True).variance == pytest.approx(3.2, abs=0.15)
    with pytest.warns(dsht.DshtWarning, match="--correlated"):
        dsht.fit(x, y, NORMALS, quick=True)
    with pytest.warns(dsht.DshtWarning, match="do not follow the inputs' correlation: 'a' and 'b'"):
        dsht.fit(x, y, dsht.Correlated(NORMALS, {("b", "c"): -0.5, ("a", "b"): 0.1}), quick=True)


def test_from_a_campaign_file_to_a_fit_and_its_page(tmp_path, capsys):
    (tmp_path / "c.toml").write_text(
        "[inputs]\nx = { low = 0, high = 1, count = 2 }\n[correlation]\nx1.x2 = 0.8\n"
        '[design]\nkind = "scatter"\nruns = 64\n'
    )
    main(["ask", str(tmp_path / "c.toml"), "--count", "64"])
    x = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")[:, 1:]
    table, saved = tmp_path / "runs.csv", tmp_path / "r"
    np.savetxt(table, np.c_[x, x[:, 0]], delimiter=",", header="x1,x2,y", comments="")
    main(["fit", str(table), "--outputs", "y", "--correlated", "--quick", "--json", "--save", str(saved)])
    assert json.loads(capsys.readouterr().out)["correlation"]["x1"]["x2"] == pytest.approx(0.8, abs=0.05)
    dsht.load(saved).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.index("<h2>Shapley effects") < page.index("<h2>Sobol indices")


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_exponential_of_a_quadratic(correlation):
    """Var E[y | set] is the covariance of y at two points that share the set: a Gaussian integral."""
    matrix, slopes, form = np.eye(3), np.array([0.5, 0, 1]), np.zeros((3, 3))
    matrix[1, 2] = matrix[2, 1] = correlation
    form[0, 1] = form[1, 0] = 0.1

    def integral(covariance, form, slopes):
        damped = np.eye(len(form)) - covariance @ form
        return (
            np.exp(slopes @ np.linalg.solve(damped, covariance @ slopes) / 2) / np.linalg.det(damped) ** 0.5
        )

    def closed(shared):
        both = np.block([[matrix, shared], [shared, matrix]])
        return integral(both, np.kron(np.eye(2), form), np.tile(slopes, 2)) - mean**2

    mean, inputs = integral(matrix, form, slopes), dsht.Correlated(NORMALS, matrix)
    result = learned(lambda x: np.exp(x[:, 0] * x[:, 1] / 10 + x @ slopes), inputs, log=True)
    assert_figures(result, matrix, mean, closed)

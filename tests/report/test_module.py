"""Exported modules give the result's predictions, and keep users' text as text."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surrogate.planted import planted

import dsht
from dsht.report.module import module_source
from dsht.statistics.series import parts_of
from dsht.surrogate import Axis, Exponential, Fitted, Output, Outputs

SYSTEMS = {
    "legendre": dsht.Legendre(9, 2, 5),
    "fourier": dsht.Fourier(9, -1, 3),
    "cosine": dsht.Cosine(9, 1, 2),
    "chebyshev": dsht.Chebyshev(9, -3, 1),
    "fixed": 2.5,
    "normal": stats.norm(1e6, 3),
    "lognormal": stats.lognorm(0.4, loc=1),
    "loguniform": stats.loguniform(1e-3, 1),
    "beta": stats.beta(2, 5),
    "poisson": stats.poisson(4),
    "cauchy": stats.cauchy(3, 2),
    "pareto": stats.pareto(2.5),
    "weibull": stats.weibull_min(0.4),
    "tabulated": stats.make_distribution(stats.t)(df=3),
    "labels": dsht.Choice(["oak", "steel", "304"], [1, 3, 2]),
    "numbers": dsht.Choice([2.5, 0.1, 7]),
    "booleans": dsht.Choice([True, False]),
    "measured": dsht.Empirical(np.random.default_rng(0).gamma(3, size=200)),
}


def predictor(result):
    names = {}
    exec("".join(module_source(parts_of(result))), names)
    return names["predict"]


def drawn(result, count):
    return parts_of(result).inputs.bases.draw(np.random.default_rng(1), count)


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_basis(name):
    inputs = {"a": dsht.Legendre(3), name: SYSTEMS[name]}
    degrees = parts_of(planted(inputs, [[0, 0]], [1.0])).inputs.bases[1].indices[:8]
    rng = np.random.default_rng(0)
    result = planted(inputs, [[k % 3, n] for k, n in enumerate(degrees)], rng.standard_normal(len(degrees)))
    x = drawn(result, 2000)
    assert predictor(result)(x) == pytest.approx(result(x), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    "members", [[Output("u", (2, 3))], [Output("p"), Output("v", (2,), Axis("t", (0.0, 0.5)))], [Output("p")]]
)
def test_shapes_logs_and_complex_values(members, real):
    outputs, rng = Outputs(tuple(members)), np.random.default_rng(0)
    table = rng.standard_normal((3, outputs.width, 2)) @ [1, 1j]
    inputs, indices = [dsht.Fourier(5), dsht.Chebyshev(4)], [[0, 0], [-2, 1], [1, 3]]
    parts = parts_of(planted(inputs, indices, table, outputs=outputs, real=real))
    is_log = (np.arange(outputs.width) < members[0].width) & real
    result = dsht.Expansion(
        parts._replace(fitted=Fitted(Exponential.of(parts.surrogate, is_log), parts.validation))
    )
    for points in (drawn(result, 7), [0.3, 1.2], np.zeros((0, 2)), {"x2": [0.1, 0.2], "x1": 0.5}):
        np.testing.assert_allclose(predictor(result)(points), result(points), rtol=1e-12, strict=True)


def test_points_by_name_and_by_label():
    inputs = {name: SYSTEMS[name] for name in ("labels", "fixed", "numbers", "booleans")}
    result = planted(inputs, [[1, 0, 2, 0], [2, 0, 0, 1]], [1.0, 2.0])
    predict = predictor(result)
    frame = pd.DataFrame(
        {"booleans": [True, False], "numbers": [7, 0.1], "labels": ["steel", 304], "more": 1}
    )
    for points in (frame, frame.iloc[0], [["oak", 2.5, 2.5, False]], np.array([2, 2.5, 7, 1])):
        np.testing.assert_allclose(predict(points), result(points), strict=True)
    with pytest.raises(ValueError, match="'pine' is none of its choices"):
        predict(["pine", 2.5, 7, True])
    with pytest.raises(ValueError, match=r"'numbers': 3\.0 is none"):
        predict(np.array([0, 2.5, 3, 1]))
    with pytest.raises(ValueError, match="one column called 'numbers'"):
        predict(frame.drop(columns="numbers"))
    with pytest.raises(ValueError, match="each of the 4 inputs"):
        predict([1, 2])


def test_many_inputs_and_terms():
    rng = np.random.default_rng(0)
    indices = rng.integers(1, 4, (4000, 1000), np.int8) * (rng.random((4000, 1000), np.float32) < 0.003)
    result = planted([dsht.Legendre(4)] * 1000, indices, rng.standard_normal(4000))
    x = drawn(result, 600)  # more than one batch
    assert predictor(result)(x) == pytest.approx(result(x), abs=1e-9)


def test_an_output_without_terms():
    assert predictor(planted([dsht.Legendre(3)], np.zeros((0, 1)), np.zeros(0)))([[0.5]]).tolist() == [0]


def test_a_basis_of_ones_own_is_refused_by_name():
    class Mine(dsht.Legendre):
        pass

    with pytest.raises(ValueError, match="input 'k' has your own basis Mine"):
        module_source(parts_of(planted({"k": Mine(3)}, [[1]], [1.0])))


def test_text_stays_text_in_a_process_without_dsht(tmp_path):
    rng = np.random.default_rng(0)
    visible = [
        '"',
        "'",
        '"""',
        "'''",
        "\\",
        "\\N",
        "\\x",
        "{",
        "}",
        "{0}",
        "%s",
        "#",
        "é",
        "😀",
        "\u2028",
        "x" * 60,
    ]
    anything = [*visible, "\n", "\r", "\0", "\ud800", " ", "\f", "\nraise SystemExit(3)\n", "coding: ascii"]

    def text(pieces):
        return "".join(pieces[k] for k in rng.integers(len(pieces), size=rng.integers(1, 8)))

    cases = []
    for k in range(40):
        name, output, axis, note = (text(anything) for _ in range(4))
        label, outputs = f"<{text(visible)}>", Outputs((Output(output, (1,), Axis(axis, (0.0,))),))
        result = planted({name: dsht.Choice([label, "b"])}, [[1]], [[1.0]], outputs=outputs, notes=(note,))
        (tmp_path / f"m{k}.py").write_text("".join(module_source(parts_of(result))), encoding="utf-8")
        cases.append([name, label, [name, output, axis, note], result({name: label}).tolist()])
    script = """
import importlib, json, sys
sys.modules.update(dsht=None, scipy=None, pandas=None)
for k, (name, label, texts, expected) in enumerate(json.load(sys.stdin)):
    module = importlib.import_module(f"m{k}")
    assert module.predict({name: label}).tolist() == expected
    assert module.OUTPUTS[0]["name"] == texts[1]
    assert all("".join(text.split()) in "".join(module.__doc__.split()) for text in texts if text.isascii())
print(k)
"""
    command = [sys.executable, "-W", "error", "-c", script]
    ended = subprocess.run(command, cwd=tmp_path, input=json.dumps(cases), capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("39\n", "")

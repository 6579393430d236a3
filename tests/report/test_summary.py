"""The verdict, and a result in a terminal or a notebook."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report.gallery import MAKERS, MARKUP, example
from surrogate.planted import planted
from wcwidth import wcswidth as width

from dsht import DshtWarning, Expansion, Legendre, fit
from dsht.report import text_summary
from dsht.statistics.series import parts_of
from dsht.surrogate import Fitted, Output, Outputs, Parts
from dsht.wording import shown, span


def line(coefficients=(1, 2), **settings):
    return planted({"k": Legendre(2)}, [0, 1], coefficients, **settings)


@pytest.mark.parametrize(
    ("settings", "headline"),
    [
        ({"error": 0.001}, "Accurate."),
        ({"error": 0.001, "notes": ("k and E are correlated",)}, "Accurate, with 1 warning."),
        ({"error": 0.05}, "Usable."),
        ({"error": 0.11}, "Not reliable."),
        ({"error": np.inf}, "Not reliable."),
        ({"error": np.nan}, "Accuracy unknown."),
        ({"coefficients": [1, 0]}, "Constant."),
        ({"coefficients": [1, 0], "error": 1.02}, "Not reliable."),
        ({"coefficients": np.ones((2, 2)), "error": [0, 0.3]}, "Not reliable for y[1]."),
        ({"coefficients": np.ones((2, 99)), "error": np.eye(99)[7] / 2}, "Not reliable at every entry."),
    ],
)
def test_the_verdict_comes_first(settings, headline):
    assert text_summary(line(**settings)).splitlines()[1].startswith(headline)


def test_the_mean_has_enough_digits_to_show_its_spread():
    cells = text_summary(line([101325.25, 0.5], error=0.002)).splitlines()[5].split()
    assert [cells[k] for k in (0, 1, 3, 5, 6)] == ["y", "101325.25", "0.5", "0.002", "2"]


def test_a_surrogate_that_explains_nothing_shows_the_runs_own_spread():
    with pytest.warns(DshtWarning):
        noise = np.random.default_rng(0).normal(0, 4, 60)
        text = text_summary(fit(np.linspace(-1, 1, 60)[:, None], noise, [Legendre(3)]))
    assert f"held-out runs is {noise.std():.3g}." in " ".join(text.split())


def test_inputs_without_effect_give_way_where_there_are_many():
    lines = text_summary(planted([Legendre(2)] * 100, np.eye(100)[[49, 6]], [2, 1])).splitlines()
    assert [text.split()[:2] for text in lines[-3:-1]] == [["x50", "0.8000"], ["x7", "0.2000"]]
    assert lines[-1] == "and 98 more inputs, together 0.0000 in total"


def test_an_output_with_fewer_runs_says_so():
    p, v = (parts_of(line(table, error=0.05)) for table in ([1, 2], np.ones((2, 12))))
    fitted = Fitted.side_by_side([(np.arange(1), p.fitted), (np.arange(1, 13), v.fitted)], 13)
    outputs, record = (
        Outputs((Output("p"), Output("v", (3, 4)))),
        replace(p.record, counts={"p": 60, "v": 48}),
    )
    both = Expansion(Parts(p.inputs, outputs, fitted, record))
    assert "from 60 runs; only 48 for v\nUsable." in repr(both) and "only" not in repr(both["p"])
    assert "nan" not in repr(both) and both["v"].to_xarray()["observed"].shape == (60, 3, 4)


def test_names_that_look_like_numbers_stay_as_they_are():
    sobol = planted(
        {"1e3": Legendre(2), "007": Legendre(2), "温度": Legendre(2)}, np.eye(3), [2, 1, 0]
    ).sobol()
    assert repr(sobol).splitlines() == [
        "      first   total",
        "1e3   0.8000  0.8000",
        "007   0.2000  0.2000",
        "温度  0.0000  0.0000",
    ]


def test_the_repr_repeats_the_warnings():
    result = line(notes=("k and E are correlated",))
    assert "correlated" in repr(result) and "correlated" not in text_summary(result)


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_fits_a_screen_or_two(name):
    lines = repr(example(name)).splitlines()
    assert len(lines) < 70 and max(map(width, lines)) <= 100
    assert all(text.isprintable() for text in lines)


def test_a_notebook_shows_names_as_text():
    html = example("markup")._repr_html_()
    tree = ElementTree.fromstring(html)
    assert not tree.findall(".//script") + tree.findall(".//img")
    assert {MARKUP[1], MARKUP[2]} <= {"".join(cell.itertext()) for cell in tree.iter("td")}
    assert html.count("$") == html.count("<span>$</span>")


@given(st.text(), st.integers(7, 40))
def test_any_text_is_cut_to_one_line_of_its_room(text, room):
    assert width(shown(text, room)) <= room and len(shown(text, room).splitlines()) <= 1


@given(st.floats(0, 1), st.floats(0, 1))
def test_printed_intervals_are_never_narrower(one, other):
    low, high = map(float, span(sorted([one, other])).split(" to "))
    assert low - 1e-9 <= min(one, other) and max(one, other) <= high + 1e-9

"""What lands on a caller's axes."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from report.gallery import MARKUP, example
from scipy import stats
from surrogate.planted import ishigami_indices, planted, with_runs

from dsht import Legendre


def drawn(result, kind, **choices):
    ax = Figure().subplots()
    assert result.plot(kind, ax, **choices) is ax
    return ax


def test_bars_are_the_indices_in_falling_order():
    ax = drawn(example("scalar"), "sobol")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", "x2", "x3"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(np.ravel(ishigami_indices()), abs=0.005)


def test_a_field_pools_its_entries_by_variance():
    t = np.linspace(0, 1, 50)
    ax = drawn(planted([Legendre(2)] * 2, np.eye(2), [np.ones(50), t]), "sobol")
    assert ax.patches[0].get_width() == pytest.approx(1 / (1 + np.mean(t**2)))


def test_a_main_effect_is_the_conditional_mean():
    x, y = drawn(example("scalar"), "effects", input="x1").lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((-np.pi, np.pi))
    assert y == pytest.approx(3.5 + (1 + 0.1 * np.pi**4 / 5) * np.sin(x), abs=0.15)


@pytest.mark.parametrize("given", [stats.lognorm(0.5), stats.beta(5, 5), stats.norm(), stats.binom(30, 0.5)])
def test_a_main_effect_ends_where_the_runs_do(given):
    result, points = planted([given], [1, 6], [1, 0.01]), given.rvs((60, 1), random_state=0).astype(float)
    x = drawn(with_runs(result, points, points), "effects", input=0).lines[0].get_xdata()
    assert (x[0], x[-1]) == pytest.approx((points.min(), points.max()))
    x = drawn(result, "effects", input=0).lines[0].get_xdata()
    assert (x[0], x[-1]) == pytest.approx(given.ppf([1 / 61, 60 / 61]))


def test_percentiles_of_one_entry():
    result = planted([Legendre(2)], [[0], [1]], [[0, 10], [5, 1 / np.sqrt(3)]])
    marks = [line.get_xdata()[0] for line in drawn(result, "distribution", entry=-1).lines]
    assert marks == pytest.approx([9.1, 10, 10.9], abs=0.03)


def test_the_worst_miss_of_a_field_is_among_the_dots():
    held_out = example("field").to_xarray()
    true, predicted = drawn(example("field"), "validation").lines[-1].get_data()
    assert len(true) <= 600
    assert np.abs(true - predicted).max() == pytest.approx(
        abs(held_out.observed - held_out.predicted).max().item()
    )


def test_decay_leaves_out_the_constant():
    ax = drawn(planted([Legendre(3)], [0, 1, 2], [9, 3, -4]), "decay")
    assert ax.lines[0].get_ydata() == pytest.approx([0.8, 0.6])


def test_a_spike_in_a_long_field_is_drawn():
    mean = np.where(np.arange(50_000) == 31_234, 7, 0)
    x, y = drawn(planted([Legendre(2)], [0, 1], [mean, np.ones(50_000)]), "field").lines[0].get_data()
    assert len(x) <= 600 and (x[y.argmax()], y.max()) == (31_234, 7)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "kind", ["sobol", "shapley", "interactions", "effects", "distribution", "validation"]
)
def test_names_are_not_formulas(kind):
    ax = drawn(example("markup"), kind)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)  # raises on a broken formula
    texts = [text.get_text() for text in ax.findobj(lambda artist: hasattr(artist, "get_text"))]
    assert any(MARKUP[1][:6] in text for text in texts)


def test_a_curve_is_drawn_along_its_axis():
    ax = drawn(example("sweep"), "field")
    hertz, gain = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_xscale()) == ("f (Hz)", "log")
    assert hertz == pytest.approx(np.geomspace(10, 1e5, 41))
    assert gain == pytest.approx(1e4 / hertz * np.log((1000 + 2 * hertz) / (1000 + hertz)), rel=1e-3)
    assert drawn(example("sweep"), "distribution", entry=20).get_xlabel() == "gain at f (Hz) = 1000"


def test_a_map_is_drawn_as_a_map():
    result = example("map")
    figures = {"field": result.mean, "field_std": result.std, "field_sobol": result.sobol().total[0]}
    for kind, figure in figures.items():
        image = drawn(result, kind, input="heat" if kind == "field_sobol" else None).images[0].get_array()
        assert np.array_equal(image, figure, equal_nan=True) and image.shape == (20, 30)
    assert drawn(result, "distribution", entry=(2, -1)).get_xlabel() == "temperature[2,29]"


def test_a_constant_says_so_in_place_of_the_plot():
    assert "constant" in drawn(example("constant"), "sobol").texts[0].get_text()


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("scalar", {"kind": "sobel"}, "did you mean 'sobol'"),
        ("scalar", {"kind": "field"}, "single number"),
        ("scalar", {"entry": 0}, "single number"),
        ("scalar", {"kind": "effects", "input": "x9"}, "no input 'x9'"),
        ("scalar", {"ax": "left"}, "must be one Matplotlib Axes"),
        ("field", {"entry": 5000}, "4,999"),
        ("map", {"entry": (1, 2, 3)}, "20 x 30 values"),
        ("named", {}, r"expansion\['power'\]"),
    ],
)
def test_bad_arguments_name_the_cause(name, arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        example(name).plot(**arguments)

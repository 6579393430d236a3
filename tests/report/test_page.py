"""Writing the page, and what it says."""

import re

import matplotlib
import numpy as np
import pytest
from report.gallery import example
from surrogate.planted import planted

from dsht import Basis, Expansion, Legendre
from dsht.inputs import Inputs
from dsht.report import page
from dsht.statistics.series import parts_of


class Signs(Basis):
    size = 2

    def evaluate(self, x, indices):
        return np.sign(x)[:, None] ** indices

    def quantile(self, u):
        return 2 * u - 1


@pytest.mark.slow
def test_the_least_accurate_of_many_outputs_is_plotted_and_all_have_indices(monkeypatch):
    monkeypatch.setattr(page, "MOST_PLOTTED", 2)
    text = page.render(example("many"))
    assert "Not reliable for sensor 33" in text
    assert set(re.findall("<figcaption>([^<]*)", text)) == {"sensor 0", "sensor 33"}
    assert text.count("<h3>Sobol indices of sensor") == 38
    ids = re.findall(' id="([^"]*)"', text)
    assert len(ids) == len(set(ids))


def test_the_callers_style_neither_matters_nor_changes():
    plain = page.render(example("constant"))
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert page.render(example("constant")) == plain
        assert matplotlib.rcParams["font.size"] == 30


def test_a_stored_result_without_its_basis_says_which_plots_need_it():
    result = planted({"s": Signs(), "x": Legendre(2)}, [[1, 0], [1, 1]], [1, 2])
    parts = parts_of(result)
    text = page.render(Expansion(parts.with_inputs(Inputs.restore(parts.inputs.describe()))))
    assert (text.count("needs your own basis for s"), text.count("<svg")) == (2, 4)


def test_only_pages_are_overwritten(tmp_path):
    table, target = tmp_path / "runs.csv", tmp_path / "new" / "page.html"
    table.write_text("a,y")
    with pytest.raises(ValueError, match="left alone"):
        example("zero").report(table)
    with pytest.raises(ValueError, match="is a folder"):
        example("zero").report(tmp_path)
    example("zero").report(target)
    example("constant").report(target)
    assert table.read_text() == "a,y" and "192.53" in target.read_text("utf-8")

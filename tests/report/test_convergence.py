"""The error against the number of runs."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from surrogate.planted import planted, with_runs

from dsht import Legendre, fit
from dsht.report.plots import convergence

pytestmark = pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
RNG = np.random.default_rng(0)
POINTS, NOISE = RNG.uniform(-1, 1, (120, 3)), RNG.standard_normal(120)


def drawn(result):
    return result.plot("convergence", Figure().subplots())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "outlook"),
    [
        (np.exp(POINTS.sum(axis=1)), "should help"),
        (np.outer(POINTS[:, 0] + 0.1 * NOISE, np.linspace(1, 2, 300)), "help little"),
        (POINTS[:, 0], "exact"),
        (NOISE, "No trend"),
    ],
)
def test_the_curve_says_whether_more_runs_would_help(monkeypatch, values, outlook):
    monkeypatch.setattr(convergence, "REFITS", 2)
    result = with_runs(fit(POINTS, values, [Legendre(8)] * 3), POINTS, values)
    ax = drawn(result)
    runs, errors = ax.lines[0].get_data()
    assert runs.tolist() == [30, 60, 120] and outlook in ax.get_title("left")
    assert errors[-1] == pytest.approx(np.mean(result.error), rel=0.3)


def test_a_large_table_is_refitted_in_part_and_without_its_gaps(monkeypatch):
    monkeypatch.setattr(convergence, "MOST_RUNS", 20)
    values = np.where(np.arange(120) < 20, np.nan, POINTS[:, 0])
    ax = drawn(with_runs(planted([Legendre(2)] * 3, [[1, 0, 0]], [1]), POINTS, values))
    assert ax.lines[0].get_xdata().tolist() == [10, 20, 100]


def test_a_result_without_enough_runs_says_why():
    result = planted([Legendre(2)] * 3, [[1, 0, 0]], [1])
    assert "holds no scattered runs" in drawn(result).texts[0].get_text()
    assert "too few" in drawn(with_runs(result, POINTS[:9], POINTS[:9, 0])).texts[0].get_text()

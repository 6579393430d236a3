"""Far tails against closed forms, and the warnings on tails that the runs cannot support."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from surrogate.planted import planted, projected

from dsht import DshtWarning, Legendre
from dsht.statistics import tails

pytestmark = pytest.mark.filterwarnings("error")
NORMAL = stats.norm()


def test_the_far_tail_of_a_margin():
    margin = projected(lambda x: x[:, 0] - x[:, 1], [stats.norm(10, 1), stats.norm(3, 1)], 1)
    assert margin.quantile([1e-7, 1 - 1e-7]) == pytest.approx([-0.353, 14.353], abs=0.05)
    below, above = margin.exceedance([0, 14], samples=10_000)
    assert [1 - below, above] == pytest.approx([3.72e-7] * 2, rel=0.15)


@pytest.mark.parametrize(
    ("model", "inputs", "level", "truth"),
    [
        (lambda x: x.sum(axis=1), [stats.uniform()] * 3, 2.99, 1e-6 / 6),  # in a corner
        (lambda x: x.sum(axis=1), [stats.uniform()] * 3, 3.001, 0),
        (lambda x: x[:, 0] ** 2, [NORMAL], 36, 2 * NORMAL.sf(6)),  # on two sides
        (lambda x: -(x**2).sum(axis=1), [NORMAL] * 2, -2e-7, 1e-7),  # around an inner peak
        (lambda x: x.sum(axis=1), [stats.randint(0, 10)] * 5, 43.5, 6e-5),  # with ties
    ],
)
def test_small_probabilities_of_any_form(monkeypatch, model, inputs, level, truth):
    monkeypatch.setattr(tails, "MOST_EACH", 30_000)
    assert projected(model, inputs, 2).exceedance(level, samples=10_000) == pytest.approx(
        truth, rel=0.25, abs=0
    )


def test_each_entry_of_a_field_has_its_own_tail(monkeypatch):
    angle, std = np.linspace(0, 3, 12), np.linspace(1, 2, 12)
    field = planted([NORMAL] * 2, np.eye(2), [std * np.cos(angle), std * np.sin(angle)])
    monkeypatch.setattr(tails, "MOST_IN_ALL", 60_000)
    assert field.quantile(1e-6, samples=1000) == pytest.approx(std * NORMAL.ppf(1e-6), rel=0.03)
    monkeypatch.setattr(tails, "MOST_IN_ALL", 2000)
    with pytest.warns(DshtWarning, match="for 10 of 12, probabilities below 0.01 are not resolved"):
        field.exceedance(9, samples=1000)


@pytest.mark.parametrize(
    ("error", "runs", "q", "limit"),
    [(1e-3, 60, 0.01, ""), (1e-3, 60, 1e-4, "0.002"), (1e-3, 10**5, 1e-4, ""), (0.08, 10**5, 0.99, "0.03")],
)
def test_a_tail_beyond_the_runs_or_the_error_is_named(error, runs, q, limit):
    result = planted([NORMAL], [1], [1], error=error, done=runs)
    for call in (lambda: result.quantile(q), lambda: result.exceedance(NORMAL.ppf(q), samples=10**5)):
        with pytest.warns(DshtWarning, match=f"down to about {limit} for y") if limit else nullcontext():
            call()


@pytest.mark.parametrize(("model", "q"), [(np.exp, 0.05), (lambda x: 1 - np.exp(x), 0.95)])
def test_a_quantile_past_a_bound_that_all_runs_keep_is_doubted(model, q):
    result = projected(lambda x: model(x[:, 0]), [Legendre(4, -7, 0)], 3)
    with pytest.warns(DshtWarning, match="none of the runs"):
        assert not 0 < result.quantile(q) < 1

import numpy as np
import pytest
from scipy import stats

from dsht.inputs import Inputs
from dsht.regression.design import Scatter
from dsht.regression.diagnostics.points import failure_pattern, point_warnings

UNIT = Inputs.declared(dict.fromkeys("abc", stats.uniform()), Scatter.sizes)
MIXED = Inputs.declared(
    [stats.norm(), stats.lognorm(1), stats.randint(1, 7), stats.bernoulli(0.2), stats.gumbel_r(), 1.5],
    Scatter.sizes,
)


def draw(inputs, runs, seed=0):
    return inputs.bases.draw(np.random.default_rng(seed), runs)


@pytest.mark.parametrize("runs", [40, 200, 3000])
def test_sound_tables_raise_no_doubt(runs):
    assert sum(bool(point_warnings(MIXED, draw(MIXED, runs, seed))) for seed in range(50)) <= 1
    assert not point_warnings(MIXED, Scatter(runs).points(MIXED.bases, 0, runs))


def test_grids_and_rounded_values_raise_no_doubt():
    levels = np.linspace(0, 1, 5)
    assert not point_warnings(UNIT, np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3))
    assert not point_warnings(UNIT, draw(UNIT, 5000).round(1))


@pytest.mark.parametrize("change", [lambda b: b**3, lambda b: 0.1 + 0.8 * b, lambda b: 0 * b + 0.5])
def test_a_column_off_its_distribution_is_named(change):
    points = draw(UNIT, 100)
    points[:, 1] = change(points[:, 1])
    [note] = point_warnings(UNIT, points)
    assert "'b'" in note and "'a'" not in note and "'c'" not in note


def test_a_value_far_out_in_a_tail_is_named():
    points = draw(MIXED, 100)
    points[7, 0] = 40
    [note] = point_warnings(MIXED, points)
    assert "'x1'" in note


@pytest.mark.parametrize("link", [lambda a: 1 - a, lambda a: np.abs(2 * a - 1)])
def test_dependent_columns_are_named(link):
    points = draw(UNIT, 100)
    points[:60, 2] = link(points[:60, 0])
    [note] = point_warnings(UNIT, points)
    assert "correlated: 'a' and 'c'" in note


@pytest.mark.parametrize(
    ("fails", "named"),
    [
        (lambda a, b: a > b, "'a', 'b'"),
        (lambda a, b: b > 0.95, "'b'"),
        (lambda a, b: np.abs(a - 0.3) < 0.05, "'a'"),
        (lambda a, b: np.abs(a - 0.5) > 0.4, "'a'"),
        (lambda a, b: (a - 0.5) * (b - 0.5) > 0, "'a', 'b'"),
    ],
)
def test_failure_that_depends_on_the_inputs_is_found(fails, named):
    points = Scatter(100).points(UNIT.bases, 0, 100)
    assert f"depends on the inputs ({named})" in failure_pattern(UNIT, points, fails(*points.T[:2]))


def test_failure_by_chance_or_by_rhythm_is_not_blamed_on_the_inputs():
    alarms = 0
    for seed in range(40):
        points = Scatter(100, seed=seed).points(UNIT.bases, 0, 100)
        chance = np.random.default_rng(seed).random(100)
        for failed in (np.arange(100) % 10 == 0, np.arange(100) % 2 == 0, chance < 0.03, chance < 0.3):
            alarms += failure_pattern(UNIT, points, failed) is not None
    assert alarms <= 1

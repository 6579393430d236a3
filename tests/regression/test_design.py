import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dsht.inputs import Inputs
from dsht.regression.design import Scatter


def bases(inputs):
    return Inputs.declared(inputs, Scatter.sizes).bases


UNIT = bases([stats.uniform()] * 11)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 150), st.integers(0, 150), st.integers(0, 2**70))
def test_any_range_of_runs_is_a_part_of_a_longer_design(start, count, seed):
    whole = Scatter(300, seed=seed).points(UNIT, 0, 300)
    part = Scatter(max(3, start + count), seed=seed).points(UNIT, start, start + count)
    np.testing.assert_array_equal(part, whole[start : start + count])


def test_every_input_is_stratified():
    cells = np.floor(64 * Scatter(64).points(UNIT, 0, 64))
    assert (np.sort(cells, axis=0) == np.arange(64)[:, None]).all()


def test_many_inputs_are_no_more_correlated_than_by_chance():
    points = Scatter(200).points(bases([stats.uniform()] * 300), 0, 200)
    assert np.abs(np.corrcoef(points.T) - np.eye(300)).max() < 5 / np.sqrt(200)


def test_points_follow_their_inputs():
    points = Scatter(960).points(bases([stats.norm(10, 0.1), 1.5, stats.randint(1, 7)]), 0, 960)
    assert (points[:, 0].mean(), points[:, 0].std()) == pytest.approx((10, 0.1), rel=0.01)
    assert set(points[:, 1]) == {1.5}
    assert np.bincount(points[:, 2].astype(int))[1:] == pytest.approx([160] * 6, abs=4)


def test_seeds_differ():
    assert not np.isin(Scatter(9, seed=1).points(UNIT, 0, 9), Scatter(9).points(UNIT, 0, 9)).any()


def test_rounds_grow_up_to_the_ceiling():
    assert Scatter(500).rounds(UNIT) == [500]
    assert Scatter(10, tolerance=0.01).rounds(UNIT) == [10]
    assert Scatter(200, tolerance=0.01).rounds(UNIT) == [32, 48, 72, 108, 162, 200]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"runs": 2}, ValueError, "at least 3"),
        ({"runs": 10**7}, ValueError, "limit of 1,000,000"),
        ({"runs": 10.5}, TypeError, "runs"),
        ({"runs": 10, "tolerance": 0}, ValueError, "tolerance"),
        ({"runs": 10, "tolerance": 5}, ValueError, "below 1"),
        ({"runs": 10, "seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_settings_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        Scatter(**arguments)

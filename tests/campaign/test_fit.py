"""What `fit` makes of runs that are not in order."""

import numpy as np
import pandas as pd
import pytest
from counting import INPUTS

import dsht

X = np.random.default_rng(0).random((40, 2))
Y = X @ [1, 2]


def test_missing_rows_are_left_out_and_counted():
    x, y = X.copy(), Y.copy()
    x[3, 1], y[7], y[9] = np.nan, np.nan, np.inf
    with pytest.warns(dsht.DshtWarning, match="3 of 40 rows"):
        found = dsht.fit(x, y, INPUTS)
    assert [failure.run for failure in found.failures] == [3, 7, 9]
    assert found.sobol().first == pytest.approx([0.2, 0.8])


def test_frames_are_matched_by_name():
    frame = pd.DataFrame({"stress": Y, "b": X[:, 1], "a": X[:, 0]})
    assert dsht.fit(frame, frame["stress"], INPUTS)["stress"].sobol().first == pytest.approx([0.2, 0.8])
    with pytest.raises(ValueError, match="different orders"):
        dsht.fit(frame, frame["stress"].sort_values(), INPUTS)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, Y[:-1], r"shape \(39,\)"),
        (X[:, :1], Y, "2 inputs"),
        (X[:2], Y[:2], "too few rows"),
        (X, Y * np.nan, "too few rows"),
        (X * [1, 3], Y, "input 'b' is outside its range"),
    ],
)
def test_bad_input_names_its_cause(x, y, message):
    with pytest.raises(ValueError, match=message):
        dsht.fit(x, y, INPUTS)

"""What models return, laid out as columns."""

import numpy as np
import pandas
import pytest

from dsht.expansion import Outputs
from dsht.expansion.record import relative_errors


def test_named_outputs_line_up_in_any_order():
    layout, _ = Outputs.gather({"p": 1, "v": [2, 3]})
    other, table = Outputs.gather({"v": (5, 6), "p": 4})
    assert layout.matches(other) and not layout.matches(Outputs.gather({"p": [1], "v": [2, 3]})[0])
    assert layout.labels == ["p", "v[0]", "v[1]"]
    assert layout.arrange(table, other).tolist() == [[4, 5, 6]]
    assert Outputs.restore(layout.describe()) == layout


def test_frames_keep_their_names_and_gaps():
    frame = pandas.DataFrame({"lift": pandas.array([1, None], "Float64"), "drag": [3, 4]})
    layout, table = Outputs.gather(frame, 2)
    assert layout.names == ("lift", "drag") and Outputs.gather(frame["drag"], 2)[0].names == ("drag",)
    assert np.array_equal(table, [[1, 3], [np.nan, 4]], equal_nan=True)
    assert np.isnan(Outputs.gather(np.ma.array([1, 2], mask=[0, 1]), 2)[1][1, 0])


@pytest.mark.parametrize("returned", [None, "1.5", [[1, 2], [3]], np.ones((2, 2)), [], {}, {3: 1.0}])
def test_what_is_not_numbers_is_refused(returned):
    with pytest.raises(ValueError, match="output"):
        Outputs.gather(returned)


def test_errors_are_relative_at_any_scale_and_defined_for_constants():
    observed = np.array([[1e-200, 7, 7], [3e-200, 7, 7]])
    assert relative_errors(observed, observed + np.array([5e-201, 0, 1])) == pytest.approx([0.5, 0, 1])

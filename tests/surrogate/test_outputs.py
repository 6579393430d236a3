"""What models return, laid out as columns."""

import json

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats
from surrogate.planted import projected

from dsht.basis import Legendre, Product
from dsht.store.reader import shared_columns
from dsht.store.state import conflict
from dsht.surrogate import Axis, Chaos, Fitted, Output, Outputs, Terms, Validation
from dsht.surrogate.validation import relative_errors


def test_named_outputs_line_up_in_any_order():
    layout, _ = Outputs.gather({"p": 1, "v": [2, 3]})
    other, table = Outputs.gather({"v": (5, 6), "p": 4})
    assert not conflict(other, layout) and conflict(Outputs.gather({"p": [1], "v": [2, 3]})[0], layout)
    assert layout.labels == ["p", "v[0]", "v[1]"]
    assert table[:, shared_columns(layout, other)[1]].tolist() == [[4, 5, 6]]
    assert Outputs.restore(layout.describe()) == layout


def test_frames_keep_their_names_and_gaps():
    frame = pandas.DataFrame({"lift": pandas.array([1, None], "Float64"), "drag": [3, 4]})
    layout, table = Outputs.gather(frame, 2)
    assert layout.names == ("lift", "drag") and Outputs.gather(frame["drag"], 2)[0].names == ("drag",)
    assert np.array_equal(table, [[1, 3], [np.nan, 4]], equal_nan=True)
    assert np.isnan(Outputs.gather(np.ma.array([1, 2], mask=[0, 1]), 2)[1][1, 0])


def test_any_shape_is_flattened_in_c_order():
    layout, table = Outputs.gather({"p": None, "u": np.asfortranarray([[1, 2, 3], [4, 5, 6]])})
    assert str(layout) == "p (a number), u (2 x 3 values)" and layout.labels[2] == "u[0,1]"
    assert np.array_equal(table, [[np.nan, 1, 2, 3, 4, 5, 6]], equal_nan=True)
    assert layout.only("u").shaped(table[:, layout.columns("u")]).tolist() == [[[1, 2, 3], [4, 5, 6]]]
    assert Outputs.gather({"p": None, "u": np.ones((5, 2, 3))}, 5)[0] == layout


def test_axes_come_from_pandas_and_xarray():
    time = Axis("t", (0.0, 0.5))
    curves = xarray.DataArray(np.ones((3, 2)), {"run": [4, 5, 6], "t": [0, 0.5]}, ("run", "t"))
    wanted = Outputs((Output("v", (2,), time),))
    assert Outputs.gather(xarray.Dataset({"v": curves}), 3)[0] == wanted
    assert Outputs.gather({"v": curves[0]})[0] == wanted
    assert Outputs.gather({"v": curves[0].to_series()})[0] == wanted
    assert Outputs.gather(pandas.Series([7, 8]))[0] == Outputs((Output("y", (2,)),))
    assert Outputs.gather(curves[:, 0], 3)[0] == Outputs()
    assert Outputs.restore(json.loads(json.dumps(wanted.describe()))) in {wanted}
    old = Outputs.restore({"names": ["p", "v"], "lengths": [None, 2]})
    assert old == Outputs((Output("p"), Output("v", (2,))))


def test_fits_on_different_runs_are_joined_and_come_apart_again():
    def fitted(indices, coefficients, held_out, errors):
        chaos = Chaos(Product([Legendre(3)]), Terms(np.array(indices), np.array(coefficients)))
        return Fitted(chaos, Validation(*held_out, np.array(errors)))

    one = fitted([[0], [2]], [[1.0], [2]], np.ones((2, 3, 1)), [0.1])
    two = fitted([[1], [0]], [[3.0, 4], [5, 6]], np.zeros((2, 4, 2)), [0, 0])
    both = Fitted.side_by_side([(np.array([2]), one), (np.array([0, 1]), two)], 3)
    assert both.surrogate.terms.indices.tolist() == [[0], [2], [1]] and both.errors.tolist() == [0, 0, 0.1]
    assert both.surrogate.terms.coefficients.tolist() == [[5, 6, 1], [0, 0, 2], [3, 4, 0]]
    assert np.isnan(both.validation.predicted).sum(axis=0).tolist() == [3, 3, 4]
    again = both.select(slice(2, 3))
    assert all(map(np.array_equal, again.surrogate.terms, one.surrogate.terms))
    assert all(map(np.array_equal, again.validation.describe().values(), one.validation.describe().values()))


@pytest.mark.parametrize("returned", [None, "1.5", [[1, 2], [3]], np.ones((2, 0)), [], {}, {3: 1.0}])
def test_what_is_not_numbers_is_refused(returned):
    with pytest.raises(ValueError, match="output"):
        Outputs.gather(returned)


def test_errors_are_relative_at_any_scale_and_defined_for_constants():
    observed = np.array([[1e-200, 7, 7], [3e-200, 7, 7]])
    assert relative_errors(observed, observed + np.array([5e-201, 0, 1])) == pytest.approx([0.5, 0, 1])


def test_every_figure_keeps_the_shape_of_its_output():
    slope = np.arange(1.0, 7).reshape(2, 3)
    both = projected(lambda x: {"p": x[:, 1], "u": x[:, 0, None, None] * slope}, [stats.uniform(0, 2)] * 2, 1)
    u, ones = both["u"], np.ones((2, 3))
    assert both.mean.shape == (7,) and both.axis is u.axis is None
    assert u.mean == pytest.approx(slope) and u.std == pytest.approx(slope / np.sqrt(3))
    assert u([[2, 0]]) == pytest.approx(2 * slope[None]) and u.gradient([1, 1])[0] == pytest.approx(slope)
    assert u.quantile([0.25], samples=9999) == pytest.approx(slope[None] / 2, rel=0.1)
    assert u.exceedance(1, samples=9999) == pytest.approx(1 - 0.5 / slope, abs=0.02)
    assert u.sobol().first_interval[0, 0] == pytest.approx(ones) == u.sobol().group(["x1"]).total
    assert u.error.shape == u.coefficients.shape[1:] == u.sobol().pairs.shape[2:] == (2, 3)

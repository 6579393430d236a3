"""The scikit-learn estimator."""

import importlib
import sys
from functools import partial

import numpy as np
import pandas
import pytest
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dsht

INPUTS = {"a": stats.uniform(), "L": 2.0, "b": stats.uniform()}


def runs():
    frame = pandas.DataFrame(np.random.default_rng(0).random((120, 2)), columns=["b", "a"])
    return frame, frame["a"] + 2 * frame["b"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsht.errors.DshtWarning")
@parametrize_with_checks([dsht.Regressor()])
def test_the_librarys_own_checks(estimator, check, monkeypatch):
    # They test the interface, for which Gaussian processes and a long search only cost time.
    monkeypatch.setattr("dsht.regressor.fit", partial(dsht.fit, quick=True, workers=1))
    monkeypatch.setattr("dsht.regression.search.models.EARLY", 1)
    monkeypatch.setattr("dsht.regression.search.models.LATE", 2)
    check(estimator)


def test_columns_are_matched_to_the_inputs_by_name():
    frame, values = runs()
    regressor = dsht.Regressor(INPUTS).fit(frame, values)
    assert regressor.expansion_.sobol().first == pytest.approx([0.2, 0, 0.8])
    assert regressor.predict(pandas.DataFrame({"b": [0.5], "a": [0.1]})) == pytest.approx([1.1])
    with pytest.warns(UserWarning, match="feature names"):
        assert regressor.predict([[0.5, 0.1]]) == pytest.approx([1.1])


def test_correlated_inputs_are_matched_by_name_and_keep_their_labels():
    frame, _ = runs()
    frame["wood"] = np.resize(["oak", "ash", "ash", "oak", "ash", "oak"], len(frame))
    inputs = {"a": stats.uniform(), "b": stats.uniform(), "wood": dsht.Choice(["oak", "ash"])}
    regressor = dsht.Regressor(dsht.Correlated(inputs, {("a", "b"): 0.1}))
    regressor.fit(frame, frame["a"] + 3 * (frame["wood"] == "ash"))
    assert regressor.expansion_({"a": 0.1, "b": 0.5, "wood": "ash"}) == pytest.approx(3.1)


def test_without_inputs_names_and_ranges_come_from_the_data():
    frame, values = runs()
    found = dsht.Regressor().fit(frame, values).expansion_
    middle = (frame.min() + frame.max()) / 2
    assert found.input_names == ("b", "a")
    assert found.mean == pytest.approx(middle["a"] + 2 * middle["b"])


def test_in_a_cross_validated_pipeline():
    frame, values = runs()
    pipeline = make_pipeline(StandardScaler(), dsht.Regressor())
    assert cross_val_score(pipeline, frame, values**2, cv=2) == pytest.approx([1, 1])


def test_a_missing_library_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "dsht.regressor")
    with pytest.raises(ImportError, match=r"pip install .*\[sklearn\]"):
        importlib.import_module("dsht.regressor")

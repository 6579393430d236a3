"""Stores of every released format open, whole. Those in format-1 were written once and must never change."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dsht

INPUTS = {"a": stats.norm(1, 2), "k": 3, "b": dsht.Legendre(3, 0, 1)}


def model(x):
    return {"p": x[0] + x[1], "v": [x[2], 2 * x[2]]}


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "stores")


def assert_is_the_model(found):
    assert found.mean == pytest.approx([4, 0.5, 1])
    assert found["p"].variance == pytest.approx(4)
    assert found([2, 3, 0.25]) == pytest.approx([5, 0.25, 0.5])


def test_a_finished_grid_and_a_saved_result(stores):
    for name in ("grid", "saved"):
        found = dsht.load(stores / name)
        assert_is_the_model(found)
        assert [(run, reason) for run, _, reason in found.failures] == [(2, "output p is NaN")]
    shutil.rmtree(stores / "grid" / "result")
    with pytest.warns(dsht.DshtWarning, match="1 of"):
        assert_is_the_model(dsht.Campaign.open(stores / "grid").recover())


def test_a_killed_campaign_with_runs_in_its_journal(stores):
    calls, campaign = [], dsht.Campaign(INPUTS, dsht.Scatter(24), stores / "killed")
    assert campaign.status().done == 9
    assert_is_the_model(campaign.run(lambda x: calls.append(x) or model(x), accept_changed_model=True))
    assert len(np.unique(calls, axis=0)) == 15

"""Stores that dsht 0.3.0 wrote open whole. Those in format-3 must never change."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dsht


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format-3"), tmp_path / "stores")


def test_a_random_field_and_a_mesh(stores):
    """The output is T = k + a, on a rod of 12 nodes."""
    shutil.rmtree(stores / "mesh" / "result")
    result = dsht.Campaign.open(stores / "mesh").recover()
    assert result.sobol().names == ("k", "a")
    assert result({"k": np.zeros(12), "a": 2.0}) == pytest.approx(np.full(12, 2))
    assert result.to_mesh().points[:, 0] == pytest.approx(np.linspace(0, 1, 12))


def test_a_reliability_design(stores):
    """Of a + b above 3."""
    assert dsht.Campaign.open(stores / "reliability").status().done == 12
    assert dsht.load(stores / "reliability").probability == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.03)


def test_a_long_fields_peak_under_a_joint_sample(stores):
    """The field is 1 + a·s for s from 0 to 1, and a is -1, 1 or 3."""
    assert dsht.load(stores / "peak").mean == pytest.approx((1 + 2 + 4) / 3)


def test_a_surrogate_that_was_not_expanded(stores):
    """Of |a + b + c|."""
    assert dsht.load(stores / "learners")([0.5, 0.2, 0.3]) == pytest.approx(1, abs=1e-4)

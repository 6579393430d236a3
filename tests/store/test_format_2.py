"""Stores that dsht 0.2.0 wrote open whole, and carry on. Those in format-2 must never change."""

import shutil
from pathlib import Path

import format_2 as models
import numpy as np
import pytest

import dsht
from dsht.cli import main

POINTS = np.random.default_rng(5).uniform(0, 1, (7, 4))


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format-2"), tmp_path / "stores")


def assert_is_mixed(found):
    assert found({"a": 1.0, "b": -2.0, "steel": "hard"}) == pytest.approx([1, np.exp(0.7)])
    assert found.mean == pytest.approx([1, np.exp(0.07 / 2)], rel=2e-3)
    assert found["stress"].variance == pytest.approx(4, rel=2e-3)
    assert sorted(np.abs(found["life"].coefficients)) == pytest.approx([0.2, 0.3])


def assert_is_plain(found):
    assert found(POINTS[:, :2]) == pytest.approx(models.plain(POINTS.T))


def assert_is_sparse(found):
    assert len(found.indices) == 3
    assert found(POINTS) == pytest.approx(models.sparse(POINTS.T))


CHECKS = {
    "labels": assert_is_mixed,
    "gradients": assert_is_plain,
    "added": assert_is_plain,
    "adaptive": assert_is_sparse,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_a_campaign_gives_its_result_and_the_same_from_its_runs(stores, name):
    CHECKS[name](dsht.load(stores / name))
    assert main(["show", str(stores / name)]) == 0
    shutil.rmtree(stores / name / "result")
    CHECKS[name](dsht.Campaign.open(stores / name).recover())


def test_saved_results_keep_their_figures(stores):
    assert_is_mixed(dsht.load(stores / "saved"))
    found = dsht.load(stores / "inexact")
    assert (found.error, found.mean) == (0.06421365242040594, 0.7591461593721308)
    assert found.interval([0.3, 0.6]) == pytest.approx([0.6338927340014481, 0.7301234963834101])
    assert found.sobol().total_interval[0] == pytest.approx([0.18403925155102757, 0.7070703357069203])


@pytest.mark.parametrize(
    ("name", "model", "inputs", "options", "done"),
    [
        ("labels", models.mixed, models.MIXED_INPUTS, {}, 24),
        ("gradients", models.with_gradient, models.PLAIN_INPUTS, {"gradients": True}, 8),
        ("added", models.plain, models.PLAIN_INPUTS, {}, 16),
    ],
)
def test_the_same_model_makes_more_runs_without_a_warning(stores, name, model, inputs, options, done):
    campaign = dsht.Campaign(inputs, dsht.Scatter(done + 4), stores / name)
    assert campaign.status().done == done
    found = campaign.run(model, workers=1, **options)
    CHECKS[name](found)
    assert (found.warnings, campaign.status().done) == ((), done + 4)
    assert ("coarse result" in repr(found)) == (name == "added")


def test_an_adaptive_grid_carries_on_in_the_middle_of_a_batch(stores):
    campaign, calls = dsht.Campaign.open(stores / "unfinished"), []
    assert campaign.status().done == 47
    assert_is_sparse(campaign.run(lambda x: calls.append(x) or models.sparse(x), workers=1))
    assert len(calls) == campaign.status().total - 47

"""Campaigns that go in rounds: stopped between two of them, finished, and merged."""

from pathlib import Path

import numpy as np
import pytest

from dsht import Campaign, Grid, Legendre, learn
from dsht.clusters.launch import Cluster
from dsht.grid.adaptive import AdaptiveGrid

MODEL = """
def f(x):
    with open("calls", "a") as log:
        log.write(f"{x.tolist()}\\n")
    return x[0] * x[1] ** 6 + x[1] ** 5 * x[2] ** 4
"""
CAMPAIGN = """
[model]
function = "model.py:f"
[inputs]
a = { distribution = "uniform", low = -1, high = 1 }
b = { distribution = "uniform", low = -1, high = 1 }
c = { distribution = "uniform", low = -1, high = 1 }
[cluster]
workers = 1
[design]
"""
INPUTS = [Legendre(8)] * 3


def f(x):
    return x[:, 0] * x[:, 1] ** 6 + x[:, 1] ** 5 * x[:, 2] ** 4


@pytest.fixture
def opened(monkeypatch):
    """The `workers` of each cluster that is opened: the file's 1, or None for the default."""
    workers, open_cluster = [], Cluster.open
    monkeypatch.setattr(Cluster, "open", lambda self: workers.append(self.workers) or open_cluster(self))
    return workers


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "design", ['kind = "grid"', 'kind = "scatter"\ntolerance = 0.01\n[analysis]\nquick = true']
)
def test_only_an_unfinished_campaign_opens_its_cluster(dsht, opened, design):
    Path("model.py").write_text(MODEL)
    Path("c.toml").write_text(f"{CAMPAIGN}runs = 1000\n{design}")
    assert dsht("ask c.toml -o points.csv").status == 0
    campaign = Campaign.open("c.zarr")
    runs, points = campaign.ask()
    campaign.tell(runs, f(points))
    campaign.recover()  # which stores a result
    assert dsht("status c.toml --json").json["between_rounds"]
    assert "between two rounds" in dsht("status c.toml").out
    assert "between two rounds" in dsht("show c.toml").err

    first = dsht("run c.toml --json").json
    assert len(runs) < first["runs"]["total"] < 1000
    assert not dsht("status c.toml --json").json["between_rounds"]
    assert dsht("run c.toml --json").json == first
    assert opened == [1, None]
    assert len(Path("calls").read_text().splitlines()) == first["runs"]["total"] - len(runs)

    Path("c.toml").write_text(f"{CAMPAIGN}runs = 2000\n{design}")
    assert dsht("status c.toml --json").json["between_rounds"]


@pytest.mark.slow
def test_rounds_that_a_new_output_rule_brings_use_the_cluster(dsht, opened):
    Path("solver.sh").write_text("""awk "BEGIN { print 1 + $1, sin(40 * ($2 + $3)) }" """)
    command = 'command = ["sh", "solver.sh", "{{ a }}", "{{ b }}", "{{ c }}"]\nkeep = true\n'
    design = 'kind = "scatter"\nruns = 40\ntolerance = 0.01\n[analysis]\nquick = true'
    totals = []
    for column in (1, 1, 2):
        model = f"{command}outputs.y.column = {column}"
        Path("c.toml").write_text(CAMPAIGN.replace('function = "model.py:f"', model) + design)
        totals.append(dsht("run c.toml --json").json["runs"]["total"])
    assert totals[0] == totals[1] < totals[2]
    assert opened == [1, None, 1]


def test_a_grid_has_one_bar_and_is_not_asked_again_once_it_has_ended(tmp_path, capsys, monkeypatch):
    campaign = Campaign(INPUTS, Grid(runs=1000), tmp_path / "s.zarr")
    total = campaign.sample(f, vectorized=True, progress=True).total
    bars = capsys.readouterr().err
    assert bars.count("\n") == 1
    assert f"{total}/{total}" in bars
    monkeypatch.setattr(AdaptiveGrid, "next_batch", pytest.fail)
    assert campaign.run(f, vectorized=True).error < 1e-10


def test_adding_the_store_of_the_same_grid_repeats_no_batch(tmp_path):
    first = learn(f, INPUTS, Grid(runs=1000), vectorized=True, store=tmp_path / "first.zarr")
    campaign = Campaign(INPUTS, Grid(runs=1000), tmp_path / "second.zarr")
    assert campaign.add(tmp_path / "first.zarr") == Campaign.open(tmp_path / "first.zarr").status()
    assert not len(campaign.ask()[0])
    assert np.array_equal(campaign.recover().coefficients, first.coefficients)

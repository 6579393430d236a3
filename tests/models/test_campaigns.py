"""Executables and files as models of whole campaigns."""

import warnings
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from scipy import stats

import dsht
from dsht.models import from_table
from dsht.models.python import function
from dsht.models.python.fingerprint import fingerprint_of

AB = {"a": stats.uniform(), "b": stats.uniform()}
SUM = "{{ a + 2 * b }}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["threads", "timeout", "client"])
def options(request):
    if request.param != "client":
        yield {"timeout": 60} if request.param == "timeout" else {}
        return
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster, Client(cluster) as client:
        yield {"client": client}


@pytest.mark.slow
@pytest.mark.parametrize("has_old_store", [False, True])
def test_a_change_of_the_data_that_a_function_reads_draws_a_warning(monkeypatch, options, has_old_store):
    parameters, log = {"k": 1}, []

    def model(x):
        y = [0.0]
        y[0] = parameters["k"] * x[0]
        log.append(x)
        return y[0]

    def sample(runs, **more):
        dsht.Campaign(AB, dsht.Scatter(runs), "s.zarr").sample(model, **options, **more)

    with warnings.catch_warnings(action="error", category=dsht.DshtWarning):
        with monkeypatch.context() as patch:
            if has_old_store:
                patch.setattr(
                    function, "fingerprint_of", lambda f: {"function": fingerprint_of(f)["function"]}
                )
            sample(8)
        model([0.5, 0.5])
        sample(8)
        parameters["k"] = 100
        with pytest.warns(dsht.DshtWarning, match=r"the model has changed \(data model.parameters.k\)"):
            sample(8)
        sample(9, accept_changed_model=True)
        sample(10)


@pytest.mark.filterwarnings("error::dsht.DshtWarning")
def test_a_log_that_another_function_fills_is_no_change():
    log = []

    def record(entries, x):
        entries.append(x)

    for runs in (8, 9):
        dsht.Campaign(AB, dsht.Scatter(runs), "s.zarr").sample(lambda x: record(log, x) or x[0])
    assert len(log) == 9


def test_whole_numbers_reach_a_template_without_a_point():
    Path("in.txt").write_text("{{ n }} {{ cells }}\n")
    solver = dsht.Command(["sh", "-c", "read n cells < in.txt; expr $n + $cells - 200"], templates="in.txt")
    found = dsht.learn(solver, {"n": stats.randint(1, 7), "cells": 200}, dsht.Scatter(runs=18))
    assert (found["y"].mean, found["y"].variance) == pytest.approx((3.5, 35 / 12))


def test_tiny_and_huge_inputs_keep_their_digits():
    inputs = {"R": stats.uniform(3e8, 2e8), "C": stats.uniform(3e-12, 2e-12)}
    solver = dsht.Command(["awk", 'BEGIN { printf "%.17g", {{ R }} * {{ C }} }'])
    found = dsht.learn(solver, inputs, dsht.Scatter(runs=20))["y"]
    assert (found.mean, found.std) == pytest.approx((1.6e-3, 3.283e-4), rel=1e-4)
    assert found.sobol().first == pytest.approx([0.49485] * 2, rel=1e-4)


@pytest.mark.parametrize("wrong", ["gross =", "absent ="])
def test_a_corrected_rule_reads_kept_folders_again(tmp_path, wrong):
    line = 'echo run >> "$0"; echo gross = {{ a }}; echo net = ' + SUM

    def learn(label):
        solver = dsht.Command(
            ["sh", "-c", line, tmp_path / "made"], outputs={"p": {"after": label}}, keep=True
        )
        return dsht.learn(solver, AB, dsht.Scatter(runs=16), store="s.zarr")["p"]

    if wrong == "absent =":
        with pytest.raises(dsht.ModelError, match="there is no 'absent ='"):
            learn(wrong)
    else:
        assert learn(wrong).mean == pytest.approx(0.5)
    assert learn("net =").mean == pytest.approx(1.5)
    with pytest.raises(dsht.ModelError, match="reads none of the kept runs"):
        learn("nett =")
    assert learn("net =").mean == pytest.approx(1.5)
    assert len(Path("made").read_text().split()) == 16


def test_runs_share_out_a_workers_cores(tmp_path):
    line = 'echo 1 >> "$0"; sleep 0.1; echo -1 >> "$0"; echo ' + SUM
    solver = dsht.Command(["sh", "-c", line, tmp_path / "steps"], cores=4)
    dsht.Campaign(AB, dsht.Scatter(runs=12)).sample(solver, workers=8)
    steps = list(map(int, Path("steps").read_text().split()))
    assert max(sum(steps[:k]) for k in range(len(steps))) == 2


def test_a_changed_template_is_not_mixed_in():
    def sample(text, runs):
        Path("in.txt").write_text(text)
        solver = dsht.Command(["cat", "in.txt"], templates="in.txt")
        return dsht.Campaign(AB, dsht.Scatter(runs=runs), "s.zarr").sample(solver)

    assert sample(SUM, 4).done == 4
    with pytest.raises(dsht.StoreError, match=r"template in\.txt"):
        sample("{{ a - b }}", 8)


@pytest.mark.slow
def test_a_file_that_crashes_now_and_then_is_sampled_in_rounds(tmp_path):
    Path("model.py").write_text("import os\ndef f(x): return os._exit(1) if x[1] < 0.04 else abs(x[0] - 0.4)")
    campaign = dsht.Campaign(AB, dsht.Scatter(runs=50, tolerance=1e-9), "s.zarr")
    status = campaign.sample(from_table({"function": "model.py:f"}, tmp_path))
    assert status.done + status.failed == 50 and 0 < status.failed < 5
    assert all("exited with status 1" in failure.reason for failure in status.failures)


def test_two_stores_that_share_a_folder_of_runs_keep_their_own_values(tmp_path):
    line = "echo gross = {{ a }}; echo net = " + SUM

    def learn(bucket, seed, label):
        solver = dsht.Command(["sh", "-c", line], outputs={"p": {"after": label}}, keep=True)
        store = f"memory://{tmp_path.name}-{bucket}/beam.zarr"
        return dsht.learn(solver, AB, dsht.Scatter(runs=10, seed=seed), store=store)["p"]

    learn("a", 0, "gross =")
    learn("b", 1, "gross =")
    assert learn("a", 0, "net =").sobol().first == pytest.approx([0.2, 0.8])


def test_a_rule_that_reads_nothing_stops_early_and_costs_no_run(tmp_path):
    line = 'echo run >> "$0"; echo gross = {{ a }}; echo net = ' + SUM

    def learn(label):
        outputs = {"p": {"after": "gross ="}, "q": {"after": label}}
        solver = dsht.Command(["sh", "-c", line, tmp_path / "made"], outputs=outputs)
        return dsht.learn(solver, AB, dsht.Scatter(runs=20), store="s.zarr", workers=1)

    with pytest.raises(dsht.ModelError, match="there is no 'nett ='"):
        learn("nett =")
    assert learn("net =").mean == pytest.approx([0.5, 1.5])
    assert len(Path("made").read_text().split()) == 20

"""Made-up GPUs and several nodes: on threads, and under the test Slurm."""

import json
import os
import shutil
import subprocess
from itertools import combinations
from pathlib import Path

import pytest
from commands import run_as_json
from counting import INPUTS

import dsht
from dsht.models.command.mpi import MpiLaunch
from dsht.models.processes.supervisor import ProcessSpec

needs_slurm = pytest.mark.skipif(os.environ.get("DSHT_TEST_SLURM") != "1", reason="submits real jobs")
# It logs when it began and ended, where, and what it saw.
SOLVER = """#!/bin/sh
began=$(date +%s.%N); sleep $3
echo $began $(date +%s.%N) ${SLURMD_NODENAME:-here} $CUDA_VISIBLE_DEVICES >> "$(dirname "$0")/log"
if [ $# = 3 ]; then echo $1; else shift 3; exec "$@"; fi
"""


def solver(folder, seconds):
    (folder / "solver").write_text(SOLVER)
    (folder / "solver").chmod(0o755)
    return [str(folder / "solver"), "{{ a }}", "{{ b }}", str(seconds)]


def overlapping(folder):
    """The pairs of places, each a node and its GPUs, that were in use at one time."""
    rows = [line.split() for line in (folder / "log").read_text().splitlines()]
    pairs = combinations(sorted((float(start), float(end), *place) for start, end, *place in rows), 2)
    return {tuple(sorted([one[2:], other[2:]])) for one, other in pairs if other[0] < one[1]}


def campaign(folder, model, cluster, runs):
    (folder / "c.toml").write_text(
        f"model = {{ {model} }}\ninputs = {{ a = {{ low = 0, high = 1 }}, b = {{ low = 0, high = 1 }} }}\n"
        f'design = {{ kind = "scatter", runs = {runs} }}\nanalysis.quick = true\n'
        f'cluster = {{ kind = "slurm", host = "127.0.0.1", wait = 120, {cluster} }}'
    )
    return run_as_json(folder / "c.toml")


def test_threads_share_out_the_gpus_or_refuse(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-a,3,4,5,6")
    with pytest.raises(dsht.ModelError, match=r"gpus = 6, but .* offers 5"):
        dsht.learn(dsht.Command(solver(tmp_path, 0), gpus=6), INPUTS, dsht.Scatter(6))
    assert not (tmp_path / "log").exists()
    dsht.learn(dsht.Command(solver(tmp_path, 0.3), gpus=2), INPUTS, dsht.Scatter(6), workers=6, quick=True)
    assert overlapping(tmp_path) == {(("here", "4,5"), ("here", "GPU-a,3"))}


def test_a_step_agrees_with_its_jobs_variables(monkeypatch):
    for name, value in {"JOB_ID": "1", "TRES_PER_TASK": "cpu=8", "GPUS_PER_NODE": "a100:4"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with MpiLaunch(ranks=4, cores=8, gpus=1).placed(ProcessSpec()) as spec:
        found = [
            spec.environment[f"SLURM_{name}"] for name in ("TRES_PER_TASK", "CPUS_PER_TASK", "GPUS_PER_NODE")
        ]
    assert found == ["cpu=2", "2", "a100:1"]


@needs_slurm
@pytest.mark.slow
def test_runs_under_srun_get_a_gpu_each_and_do_not_time_out_in_waiting(tmp_path):
    model = f"command = {json.dumps(['srun', *solver(tmp_path, 2)])}, gpus = 1, timeout = 5.5"
    printed = campaign(tmp_path, model, 'cores = 4, directives = ["--gres=gpu:2", "--mem-per-cpu=500M"]', 6)
    assert printed["runs"] == {"total": 6, "done": 6, "failed": 0}
    assert [[gpu for _, gpu in pair] for pair in overlapping(tmp_path)] == [["0", "1"]]


@needs_slurm
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpicc"), reason="needs Open MPI")
def test_an_mpi_program_runs_on_two_nodes(tmp_path, monkeypatch):
    subprocess.run(["mpicc", "-o", tmp_path / "ranks", Path(__file__).with_name("ranks.c")], check=True)
    for name, value in {"btl": "self,tcp", "btl_tcp_if_include": "lo"}.items():
        monkeypatch.setenv(f"OMPI_MCA_{name}", value)
    program = [str(tmp_path / "ranks"), "{{ a }}", "{{ b }}", "{{ run }}", str(tmp_path / "ranks.log"), "0"]
    command = json.dumps(["srun", "--mpi=pmix", "-n", "2", *solver(tmp_path, 0.2), *program])
    printed = campaign(
        tmp_path, f"command = {command}, cores = 2, nodes = 2, gpus = 1, timeout = 60", "workers = 1", 5
    )
    assert printed["outputs"]["y"]["first"] == pytest.approx({"a": 0.2, "b": 0.8})
    assert [len({node for node, _ in pair}) for pair in overlapping(tmp_path)] == [2]

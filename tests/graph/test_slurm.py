"""Campaigns through a real sbatch, on the one-node Slurm of cluster/slurm_up.sh.

eval "$(cluster/slurm_up.sh start)"; DSHT_TEST_SLURM=1 pytest tests/graph/test_slurm.py
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        os.environ.get("DSHT_TEST_SLURM") != "1" or not shutil.which("sbatch"),
        reason="submits real jobs: start cluster/slurm_up.sh and set DSHT_TEST_SLURM=1",
    ),
]

RECIPE = (Path(__file__).parents[2] / "cluster" / "slurm.toml").read_text()
RUN = [sys.executable, "-m", "dsht", "run", "campaign.toml", "--json"]

# Run 9 hangs the first time, so that its job can be cancelled in the middle of it.
SOLVER = """#!/bin/sh
cd "$(dirname "$0")"
if [ $3 = 9 ] && [ ! -e hung ]; then echo $SLURM_JOB_ID $$ > hung.part; mv hung.part hung; exec sleep 600; fi
echo $3 $SLURM_JOB_ID >> made
awk "BEGIN { printf \\"%.17g\\", $1 + 2 * $2 }"
"""
CAMPAIGN = """
store = "sum.zarr"
model.command = ["./solver", "{{ a }}", "{{ b }}", "{{ run }}"]
inputs.a = { distribution = "uniform", low = 0, high = 1 }
inputs.b = { distribution = "uniform", low = 0, high = 1 }
design = { kind = "scatter", runs = 30 }
"""


def study(folder, more=""):
    (folder / "solver").write_text(SOLVER)
    (folder / "solver").chmod(0o755)
    recipe = RECIPE.replace("workers = 2", "workers = 1")  # so that only a new job can finish the campaign
    (folder / "campaign.toml").write_text(f'{CAMPAIGN}{recipe}host = "127.0.0.1"\n{more}')


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def queued(folder):
    return str(folder) in subprocess.check_output(["squeue", "--noheader", "--format=%Z"], text=True)


def test_a_campaign_outlives_a_cancelled_job(tmp_path, monkeypatch):
    for name, value in {"SQUEUE_NAMES": "other", "SCANCEL_NAME": "other", "SBATCH_WAIT": "yes"}.items():
        monkeypatch.setenv(name, value)  # a user's habits, which would hide the jobs or block the driver
    study(tmp_path)
    with subprocess.Popen(RUN, cwd=tmp_path, stdout=subprocess.PIPE) as driver:
        try:
            wait_for(lambda: (tmp_path / "hung").exists() or driver.poll() is not None)
            monkeypatch.undo()
            job, solver = (tmp_path / "hung").read_text().split()
            subprocess.run(["scancel", job], check=True)
            printed, _ = driver.communicate(timeout=150)
        finally:
            driver.terminate()
    assert driver.returncode == 0
    result = json.loads(printed)
    assert [result["runs"][key] for key in ("total", "done", "failed")] == [30, 30, 0]
    assert result["outputs"]["y"]["first"] == pytest.approx({"a": 0.2, "b": 0.8})
    made = [line.split() for line in (tmp_path / "made").read_text().splitlines()]
    assert sorted(int(run) for run, _ in made) == list(range(30))
    assert dict(made)["9"] != job and not psutil.pid_exists(int(solver))
    assert "tls://127.0.0.1:" in (tmp_path / "logs" / "job.sh").read_text()
    wait_for(lambda: not queued(tmp_path))


@pytest.mark.parametrize(
    ("more", "words"),
    [('queue = "absent"', "invalid partition"), ('prologue = ["echo no licence; exit 1"]', "no licence")],
)
def test_jobs_that_bring_no_worker_are_explained(tmp_path, more, words):
    study(tmp_path, more)
    ended = subprocess.run(RUN, cwd=tmp_path, capture_output=True, text=True, timeout=150)
    assert ended.returncode != 0 and "Traceback" not in ended.stderr
    assert words in ended.stderr and str(tmp_path / "logs") in ended.stderr
    wait_for(lambda: not queued(tmp_path))

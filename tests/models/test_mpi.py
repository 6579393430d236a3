"""MPI programs, with Open MPI on this machine; and under Slurm, if tests/graph/test_slurm.py runs too."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from dsht import Command, DshtWarning
from dsht.models import RunFailed
from dsht.models.command import mpi
from dsht.models.processes.supervisor import ProcessSpec

needs_slurm = pytest.mark.skipif(os.environ.get("DSHT_TEST_SLURM") != "1", reason="submits real jobs")
LAUNCHERS = {"mpirun": ["mpirun", "-n", "{{ cores }}"], "srun": ["srun", "--mpi=pmix", "-n", "{{ cores }}"]}


@pytest.fixture
def program(tmp_path, monkeypatch):
    """The program's arguments, but for the seconds that it sleeps."""
    if not (shutil.which("mpicc") and shutil.which("ompi_info")) or psutil.cpu_count(logical=False) < 2:
        pytest.skip("needs Open MPI, with mpicc, and two cores")
    subprocess.run(["mpicc", "-o", tmp_path / "ranks", Path(__file__).with_name("ranks.c")], check=True)
    settings = {"ALLOW_RUN_AS_ROOT": "1", "ALLOW_RUN_AS_ROOT_CONFIRM": "1", "MCA_btl": "self,vader"}
    for name, value in (settings | {"MCA_oob_tcp_if_include": "lo"}).items():
        monkeypatch.setenv(f"OMPI_{name}", value)
    return ["./ranks", "{{ a }}", "{{ b }}", "{{ run }}", str(tmp_path / "log")]


def logged(folder):
    """A row for each rank: its run, the ranks, its process, its threads and the cores that it may use."""
    return np.loadtxt(folder / "log", int)


@pytest.mark.parametrize(
    ("line", "rank_cores"),
    [
        ("mpirun -n {{ cores }} ./solver", 1),
        ("/opt/mpi/bin/mpiexec.hydra ./solver -n 2", 1),
        ("mpirun --mca btl self,vader --oversubscribe -np {{ cores // 4 }} solver", 4),
        ("cd case && srun --mpi=pmix --ntasks=$1 solver", 1),
        ('"${MPIEXEC}" \\\n  -n 4 solver', 2),
        ('subprocess.run(["srun",\n "-n", str(count), "solver"])', 1),
        ("srun -n2 -c 4 solver", 4),
        ("mpirun -genv A 5 -n 2 ./solver", 4),
        ("mpirun -hostfile ./hosts -np 2 ./solver", 4),
        ("mpirun --new-option ./some/path -np 2 ./solver", 4),
        ("srun -o ./log -n 8 ./solver", 1),
        ("mpirun -n 1 solver", None),
        ("srun ./solver -n 4", None),
        ("srun -n 1 -c {{ cores }} solver", None),
        ("solver --no-mpirun -n 4 > mpirun.log", None),
    ],
)
def test_ranks_are_read_from_the_launcher(tmp_path, monkeypatch, line, rank_cores):
    monkeypatch.chdir(tmp_path)
    Path("run.sh").write_text(line)
    assert Command(["sh", "run.sh"], cores=8).rank_cores() == rank_cores
    assert Command(["sh", "run.sh"], cores=8, ranks=1).rank_cores() is None
    assert Command(["sh", "-c", line], cores=8).rank_cores() == rank_cores


def test_only_code_counts_and_the_command_line_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.py").write_text('"""Use:\nmpirun -n 4 s.py\n"""\nprint("or mpirun s.py")  # srun -n 4 s.py')
    Path("deck.in").write_text("! mpirun -n 4 solver")
    Path("run.sh.j2").write_text("mpirun -n {{ cores // 2 }} solver")
    assert Command(["python", "s.py"], templates="deck.in", cores=8).rank_cores() is None
    assert Command(["sh", "run.sh"], templates="run.sh.j2", cores=8).rank_cores() == 2
    assert Command("mpirun -n 2 sh run.sh", templates="run.sh.j2", cores=8).rank_cores() == 4


@pytest.mark.parametrize(("ranks", "threads"), [(None, 8), (1, 8), (4, 2), (8, 1)])
def test_ranks_share_out_the_threads(ready, ranks, threads):
    model = Command(["sh", "-c", "echo $OMP_NUM_THREADS", "{{ inputs }}"], cores=8, ranks=ranks)
    assert ready(model)(np.zeros(2), 0) == {"y": threads}


def test_more_ranks_than_cores(ready):
    with pytest.raises(ValueError, match=r"cores \(2\) must be at least the 4 ranks"):
        Command(["solver"], cores=2, ranks=4)
    with pytest.warns(DshtWarning, match="set cores = 4"):
        ready(Command(["sh", "-c", "mpirun -n 4 solver {{ a }} {{ b }}"]))


@pytest.mark.skipif(sys.platform != "linux", reason="claims cores through Linux's abstract sockets")
def test_concurrent_runs_get_separate_cores(monkeypatch):
    cores = range(first := 10**6 * os.getpid(), first + 5)  # which no other test claims
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(cores))
    for _ in range(2):
        with ExitStack() as stack:
            claimed = [stack.enter_context(mpi.MpiLaunch(2, 2).placed(ProcessSpec())).cores for _ in range(3)]
        assert claimed == [tuple(cores[:2]), tuple(cores[2:4]), ()]
    launch = mpi.MpiLaunch.of(["mpirun", "--map-by", "slot:PE=2", "-n", "2", "solver"], [], 4, None)
    with launch.placed(ProcessSpec()) as own:
        assert own.cores == () and not any("binding" in name for name in own.environment)


@pytest.mark.slow
def test_a_time_out_leaves_no_rank(ready, program, tmp_path):
    model = ready(Command([*LAUNCHERS["mpirun"], *program, "{{ 600 * run }}"], cores=2, timeout=600))
    assert model(np.array([1.0, 2.0]), 0) == {"y": 5}
    model.timeout = 3
    with pytest.raises(RunFailed, match="timed out"):
        model(np.zeros(2), 1)
    log = logged(tmp_path)
    assert log[:, [0, 1, 3]].tolist() == [[0, 2, 1]] * 2 + [[1, 2, 1]] * 2
    assert not any(map(psutil.pid_exists, log[:, 2].tolist()))


@needs_slurm
@pytest.mark.parametrize(("launcher", "cores"), [("mpirun", 4), ("srun", 2)])
def test_a_campaign_under_slurm(program, tmp_path, launcher, cores):
    """Run 0 hangs. In the job of two cores, Slurm starts no other step while one of its ranks is left.

    The node `other` is left out, since `mpirun` would take it for another machine.
    """
    command = json.dumps([*LAUNCHERS[launcher], *program, "{{ 0 if run else 600 }}"])
    (tmp_path / "c.toml").write_text(
        f"""
        model = {{ command = {command}, cores = 2, timeout = 5 }}
        inputs = {{ a = {{ low = 0, high = 1 }}, b = {{ low = 0, high = 1 }} }}
        design = {{ kind = "scatter", runs = 6 }}
        analysis.quick = true
        cluster = {{ kind = "slurm", cores = {cores}, host = "127.0.0.1", directives = ["-x other"] }}
        """
    )
    ended = subprocess.run(
        [sys.executable, "-m", "dsht", "run", "c.toml", "--json"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    result, log = json.loads(ended.stdout), logged(tmp_path)
    assert [(one["run"], "timed out" in one["reason"]) for one in result["failures"]] == [(0, True)]
    assert result["outputs"]["y"]["first"] == pytest.approx({"a": 0.2, "b": 0.8})
    assert sorted(log[:, [0, 1, 3]].tolist()) == [[run, 2, 1] for run in range(6) for _ in range(2)]
    assert not any(map(psutil.pid_exists, log[:, 2].tolist()))

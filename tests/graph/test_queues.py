"""The answers of batch systems, in their documented forms. The commands are stand-ins that log each call."""

import os
import pwd

import pytest

from dsht import ClusterError
from dsht.clusters.queues import BatchQueue, JobRequest
from dsht.clusters.resources import Needs

COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
}


@pytest.fixture
def queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask"))

    def make(kind, submit, listing="", **request):
        for name, body in zip(COMMANDS[kind], (submit, listing, ""), strict=True):
            (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n{body}\n')
            (tmp_path / name).chmod(0o755)
        return BatchQueue(kind, JobRequest(**request), 8, tmp_path, tmp_path)

    return make


def submitted(queue):
    return queue.submit("tls://127.0.0.1:1", "w", [])


@pytest.mark.parametrize(
    ("kind", "submit", "job", "cancel"),
    [
        ("slurm", "echo Submitted batch job 101 on cluster x-2", "101@x-2", "scancel --clusters=x-2 101"),
        ("slurm", "echo '101;far'", "101@far", "scancel --clusters=far 101"),
        ("slurm", "echo Submitted batch job 101; echo Hours left:; echo 77", "101", "scancel 101"),
        ("slurm", "echo Account 77: your job ID is 101", "101", "scancel 101"),
        ("pbs", "echo 77 hours left; echo '101[].head'", "101", "qdel 101"),
        ("sge", "echo 'Your job-array 101.1-1:1 (\"dsht\") has been submitted'", "101", "qdel 101"),
        ("sge", "echo 'Your job 101 (\"dsht\") has been submitted' >&2; exit 1", "101", "qdel 101"),
        ("sge", "echo 101.1-1:1", "101", "qdel 101"),
        ("lsf", "echo 'Job <101> is submitted to default queue <q7>.' >&2", "101", "bkill 101"),
    ],
)
def test_the_job_that_was_submitted_is_the_one_cancelled(queue, tmp_path, kind, submit, job, cancel):
    made = queue(kind, submit)
    assert submitted(made) == job
    made.cancel([job])
    assert (tmp_path / "calls").read_text().splitlines()[-1] == cancel


def test_no_number_is_guessed(queue):
    with pytest.raises(ClusterError, match="gave no number"):
        submitted(queue("slurm", "echo Account 77 has 5 hours left"))


def test_each_cluster_counts_its_own_jobs(queue, tmp_path):
    made = queue(
        "slurm",
        "[ -e once ] && name=b || name=a; touch once; echo Submitted batch job 101 on cluster $name",
        'case "$*" in *=a) echo CLUSTER: a; echo 101 PD;; *=b) echo 101 CG;; *) echo 101 R;; esac',
    )
    jobs = [submitted(made), submitted(made)]
    assert made.alive() == {jobs[0]}
    (tmp_path / "dsht-101.err").write_text("no licence")
    assert made.log_tail(jobs[1]) == "no licence"


def test_a_queue_on_another_pbs_server(queue, tmp_path, monkeypatch):
    monkeypatch.setenv("LOGNAME", "someone-else")
    made = queue("pbs", "echo 101.far.site", "echo 101.far me q dsht -- 1 1 2gb 01:00 Q --", queue="long@far")
    job = submitted(made)
    assert made.alive() == {job}
    made.cancel([job])
    calls = (tmp_path / "calls").read_text().splitlines()[1:]
    assert calls == [f"qstat -u {pwd.getpwuid(os.getuid()).pw_name} @far.site", "qdel 101.far.site"]


def test_the_users_settings_change_no_answer(queue, monkeypatch):
    monkeypatch.setenv("BSUB_QUIET", "1")
    monkeypatch.setenv("LSB_BJOBS_FORMAT", "stat jobid")
    lsf = queue(
        "lsf",
        '[ "$BSUB_QUIET" ] || echo "Job <101> is submitted to queue <q>."',
        "case $LSB_BJOBS_FORMAT in jobid*) echo 100 me EXIT; echo 101 me PEND;; *) echo PEND 101;; esac",
    )
    assert {submitted(lsf)} == lsf.alive() == {"101"}
    # As with `-s rs` in a file sge_qstat, which only the command line overrides.
    sge = queue("sge", "echo 101", 'case "$*" in *"-s p"*) echo " 101 0.5 dsht me qw 1";; esac')
    assert {submitted(sge)} == sge.alive()


@pytest.mark.parametrize(
    ("kind", "rank_cores", "lines"),
    [
        ("slurm", None, ["#SBATCH -n 1", "#SBATCH --cpus-per-task=8"]),
        ("slurm", 1, ["#SBATCH -N 1", "#SBATCH -n 8", "#SBATCH --cpus-per-task=1"]),
        ("slurm", 2, ["#SBATCH -N 1", "#SBATCH -n 4", "#SBATCH --cpus-per-task=2"]),
        ("pbs", 1, ["#PBS -l select=1:ncpus=8:mpiprocs=8:mem=15GB"]),
    ],
)
def test_ranks_are_tasks(queue, tmp_path, kind, rank_cores, lines):
    submitted(queue(kind, "echo 101", needs=Needs(8, rank_cores)))
    assert "\n".join(lines) in (tmp_path / "job.sh").read_text()


@pytest.mark.parametrize(
    ("kind", "request_", "present", "absent"),
    [
        ("slurm", {"needs": Needs(4, gpus=1)}, "--gres=gpu:2\n", "-N"),
        ("slurm", {"needs": Needs(8, 2, nodes=2)}, "-N 2\n#SBATCH -n 4\n#SBATCH --cpus-per-task=2", "-n 1\n"),
        ("slurm", {"directives": ("-N 2", "--ntasks-per-node=4")}, "-N 2", "-n 1"),
        ("slurm", {"directives": ("--mem-per-cpu=500M",)}, "-n 1", "--mem="),
        ("slurm", {"needs": Needs(8, 1), "options": {"job_directives_skip": ["--mem"]}}, "-n 8", "--mem"),
        ("slurm", {"needs": Needs(8, 2), "options": {"job_cpu": 16}}, "-n 8", "-n 1\n"),
        ("pbs", {"needs": Needs(8, 1, 1, 2)}, "select=2:ncpus=4:mpiprocs=4:ngpus=1:mem=", "select=1"),
    ],
)
def test_a_header_asks_for_what_a_run_needs(queue, tmp_path, kind, request_, present, absent):
    submitted(queue(kind, "echo 101", **request_))
    header = "".join(line for line in (tmp_path / "job.sh").read_text().splitlines(True) if line[0] == "#")
    assert present in header and absent not in header


@pytest.mark.parametrize("directive", ["--gres=gpu:1", "--gres=gpu:a100:1", "--gpus-per-node=1", "-G 1"])
def test_too_few_gpus_are_refused(queue, directive):
    with pytest.raises(ValueError, match="gpus = 2, but the directives give a job only 1"):
        queue("slurm", "echo 101", needs=Needs(8, gpus=2), directives=(directive,))

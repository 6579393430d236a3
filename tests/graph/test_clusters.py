"""Clusters from a [cluster] table. Everything listens on loopback, and batch systems are stand-ins."""

import datetime
import ipaddress
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress

import psutil
import pytest
from distributed import Client, LocalCluster, Security

from dsht import ClusterError, DshtWarning
from dsht.clusters import jobs, tls_keys
from dsht.clusters.launch import Cluster
from dsht.clusters.queues import BatchQueue
from dsht.graph import watch
from dsht.graph.watch import WorkerWatch

pytestmark = pytest.mark.slow

# The answer to a submission and a line of the listing, in each system's documented form.
ANSWERS = {
    "slurm": ("sbatch", "squeue", "scancel", "Account 77 has 5 hours left\nSubmitted batch job $n", "$n R"),
    "pbs": ("qsub", "qstat", "qdel", "$n.head01", "$n.head01 me workq dsht 1 1 1 2gb 01:00 R 00:00"),
    "sge": ("qsub", "qstat", "qdel", 'Your job $n (\\"dsht\\") has been submitted', " $n 0.5 dsht me r 1"),
    "lsf": ("bsub", "bjobs", "bkill", "Job <$n> is submitted to queue <q>.", "$n me RUN q head node dsht"),
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Puts a batch system's commands first on the PATH. A job is a process, with a file while it lasts."""
    commands, running = tmp_path / "bin", tmp_path / "running"
    commands.mkdir()
    running.mkdir()
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("RUNNING", str(running))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask"))
    monkeypatch.setattr(jobs, "_POLL_PAUSE", 0.05)
    monkeypatch.setattr(jobs, "_LISTING_PAUSES", (0.05, 0.2))
    monkeypatch.setattr(jobs, "_RESUBMIT_PAUSES", (0,) * 8)

    def install(kind, start='bash -c "$script"', refusal=""):
        submit, listing, cancel, answer, line = ANSWERS[kind]
        bodies = {
            submit: f"""{refusal}
                export script=$(cat "$@")
                set -m  # a process group for each job
                (n=$BASHPID; {start} >dsht-$n.err 2>&1; rm "$RUNNING/$n") >/dev/null 2>&1 & n=$!
                touch "$RUNNING/$n"; echo "{answer}" """,
            listing: f'echo "JOBID STATE"; for n in $(ls "$RUNNING"); do echo "{line}"; done',
            cancel: 'for n; do rm "$RUNNING/$n" && kill -9 -- -$n; done',
        }
        for name, body in bodies.items():
            (commands / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
            (commands / name).chmod(0o755)
        return running

    yield install
    for job in running.iterdir():
        with suppress(ProcessLookupError):
            os.killpg(int(job.name), signal.SIGKILL)


def batch(folder, kind="slurm", **keys):
    return Cluster.from_table({"kind": kind, "host": "127.0.0.1", **keys}, folder)


def watch_until(client, condition=lambda: False):
    watcher, deadline = WorkerWatch(client), time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        watcher.check()
        time.sleep(0.05)


def assert_on_loopback(processes):
    found = [c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"]
    assert found and all(ipaddress.ip_address(address).is_loopback for address in found)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({"kind": "slrum"}, "did you mean 'slurm'"),
        ({"kind": "processes", "worker": 2}, "did you mean 'workers'"),
        ({"queue": "long"}, "goes with slurm or pbs or sge or lsf, not with threads"),
        ({"kind": "slurm", "address": "tcp://127.0.0.1:1"}, "goes with address"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 10**6}, "past the limit"),
        ({"workers": "2"}, "whole number"),
        ({"address": "127.0.0.1"}, "address must be like"),
        ({"address": "tls://127.0.0.1:1", "tls": {"ca": "ca.pem", "cert": "me.pem"}}, "does not exist"),
        ({"kind": "pbs", "memory": 4}, "with its unit"),
        ({"kind": "pbs", "queue": "a\nrm x"}, "one line"),
        ({"kind": "pbs", "tls": "no"}, "true or false"),
        ({"dashboard": 8787}, "dashboard must be true or false"),
        ({"kind": "pbs", "host": "127.0.0.1", "interface": "lo"}, "choose one"),
    ],
)
def test_mistakes_in_the_table(tmp_path, table, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        Cluster.from_table(table, tmp_path)


def test_a_worker_has_the_cores_that_a_run_needs(tmp_path):
    assert Cluster.from_table({"kind": "slurm"}, tmp_path, cores=4).cores == 4
    with pytest.raises(ValueError, match=r"cores \(2\) must be at least the 4"):
        Cluster.from_table({"kind": "slurm", "cores": 2}, tmp_path, cores=4)


def test_threads_need_no_client(tmp_path):
    cluster = Cluster.from_table({"workers": 3}, tmp_path)
    with cluster.open() as client:
        assert (client, cluster.workers) == (None, 3)


def test_processes_stay_on_loopback_may_have_children_and_end(tmp_path):
    with Cluster.from_table({"kind": "processes", "workers": 1, "cores": 3}, tmp_path).open() as client:
        assert list(client.nthreads().values()) == [3]
        assert not client.submit(lambda: __import__("multiprocessing").current_process().daemon).result()
        worker = psutil.Process(client.submit(os.getpid).result())
        assert_on_loopback([worker, psutil.Process()])
    assert not worker.is_running()


def test_a_running_scheduler_with_tls_is_used_and_left_running(tmp_path, monkeypatch, capsys):
    security = Security.temporary()
    for name, text in [("cert.pem", security.tls_client_cert), ("key.pem", security.tls_client_key)]:
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(watch, "_FIRST_NOTICE", 0.1)
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", security=security
    ) as theirs:
        table = {"address": theirs.scheduler_address, "wait": 1.5}
        with pytest.raises(ValueError, match="needs tls"), Cluster.from_table(table, tmp_path).open():
            pass
        table["tls"] = {"ca": "cert.pem", "cert": "cert.pem", "key": "key.pem"}
        with Cluster.from_table(table, tmp_path).open() as client:
            with pytest.raises(ClusterError, match=r"no worker arrived in 1\.5 s"):
                watch_until(client)
            assert "No worker has arrived" in capsys.readouterr().err
        with Client(theirs, set_as_default=False) as other:
            assert other.nthreads() == {}
    with pytest.raises(ClusterError, match="scheduler is lost"):
        WorkerWatch(other).check()


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch):
    monkeypatch.setattr("dsht.clusters.launch._CONNECT_TIMEOUT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        cluster = Cluster.from_table({"address": f"127.0.0.1:{deaf.getsockname()[1]}"}, tmp_path)
        with pytest.raises(ClusterError, match="no Dask scheduler can be reached"), cluster.open():
            pass


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH -A uq", "#SBATCH -t 02:30:00", "#SBATCH --cpus-per-task=4"]),
        ("pbs", ["#PBS -q long", "#PBS -A uq", "#PBS -l walltime=02:30:00", "#PBS -x"]),
        ("sge", ["#$ -q long", "#$ -P uq", "#$ -l h_rt=02:30:00", "#$ -x"]),
        ("lsf", ["#BSUB -q long", '#BSUB -P "uq"', "#BSUB -W 02:30", "#BSUB -n 4"]),
    ],
)
def test_each_system_submits_lists_and_cancels(tmp_path, site, kind, lines):
    running, on_interrupt = site(kind, start="sleep 60"), signal.getsignal(signal.SIGINT)
    keys = {"queue": "long", "account": "uq", "walltime": datetime.time(2, 30), "directives": ["-x"]}
    cluster = batch(tmp_path, kind, prologue=["module load solver"], **keys)
    queue = BatchQueue(kind, cluster.request, 4, tmp_path, cluster.logs)
    number = queue.submit("tls://127.0.0.1:1", "w", [])
    assert queue.alive() == {number} == {job.name for job in running.iterdir()}
    assert {*lines, "module load solver"} <= set((cluster.logs / "job.sh").read_text().splitlines())
    queue.cancel([number])
    assert queue.alive() == set()
    assert signal.getsignal(signal.SIGINT) is on_interrupt


def test_jobs_use_tls_are_replaced_and_are_cancelled_at_the_end(tmp_path, site, capsys):
    running, folder = site("pbs"), tmp_path / "it's my $tudy"
    with batch(folder, "pbs", cores=2, prologue="export SITE=here").open() as client:
        watch_until(client, client.nthreads)
        ((address, threads),) = client.nthreads().items()
        assert address.startswith("tls://127.0.0.1:") and threads == 2
        assert client.submit(lambda: (os.getcwd(), os.environ["SITE"])).result() == (str(folder), "here")
        (first,) = running.iterdir()
        assert_on_loopback([psutil.Process(), *psutil.Process(int(first.name)).children(recursive=True)])
        assert {key.stat().st_mode & 0o077 for key in folder.rglob("*.pem")} == {0}
        os.killpg(int(first.name), signal.SIGKILL)
        first.unlink()
        watch_until(client, lambda: list(running.iterdir()))
    assert f"Job {first.name} has ended" in capsys.readouterr().err
    assert not list(running.iterdir()) and not list(folder.rglob("*.pem"))


def test_a_refused_job_is_an_error_at_once(tmp_path, site):
    site("slurm", refusal="echo 'invalid partition specified' >&2; exit 1")
    with (
        pytest.raises(ClusterError, match=r"sbatch refused .*job\.sh: invalid partition"),
        batch(tmp_path).open(),
    ):
        pass


def test_jobs_that_die_at_their_start_end_the_wait(tmp_path, site):
    site("slurm", start='sleep 0.2; bash -c "$script"')
    with (
        batch(tmp_path, workers=2, python="/absent/python").open() as client,
        pytest.raises(ClusterError) as error,
    ):
        watch_until(client)
    assert "/absent/python: No such file" in str(error.value) and str(tmp_path / "logs") in str(error.value)


def test_a_missing_batch_system_or_a_bad_option(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match="bsub was not found"), batch(tmp_path, "lsf").open():
        pass
    with pytest.raises(ValueError, match="colour"), batch(tmp_path, options={"colour": 1}).open():
        pass


def test_ctrl_c_on_processes_is_quiet_and_leaves_no_solver(tmp_path):
    (tmp_path / "campaign.toml").write_text(
        """
        store = "s.zarr"
        model.command = ["sh", "-c", "echo $$ > ../part; mv ../part ../../solver; exec sleep 99", "{{ a }}"]
        inputs.a = { distribution = "uniform", low = 0, high = 1 }
        design = { kind = "scatter", runs = 10 }
        cluster = { kind = "processes", workers = 1 }
        """
    )
    # Tests that run in the background inherit an ignored SIGINT.
    start = "import signal as s, dsht.cli; s.signal(s.SIGINT, s.default_int_handler); exit(dsht.cli.main())"
    command = [sys.executable, "-c", start, "run", "campaign.toml", "--quiet"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True) as driver:
        try:
            while not (tmp_path / "solver").exists() and driver.poll() is None:
                time.sleep(0.05)
            os.killpg(driver.pid, signal.SIGINT)
            _, words = driver.communicate(timeout=60)
        finally:
            driver.kill()
    assert driver.returncode == 130 and b"Traceback" not in words
    assert not psutil.pid_exists(int((tmp_path / "solver").read_text()))


@pytest.mark.parametrize("kind", ["threads", "slurm"])
def test_the_dashboard_is_on_loopback_and_its_address_is_printed(tmp_path, site, capsys, kind):
    pytest.importorskip("bokeh")
    site("slurm", start="sleep 60")
    table = {"kind": kind, "dashboard": True} | (
        {"workers": 3} if kind == "threads" else {"host": "127.0.0.1"}
    )
    with Cluster.from_table(table, tmp_path).open() as client:
        (address,) = re.findall(r"http://127\.0\.0\.1:\S+", capsys.readouterr().err)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            assert b"Bokeh.embed" in page.read()
        assert_on_loopback([psutil.Process()])
        assert list(client.nthreads().values()) == [3] * (kind == "threads")


def test_a_campaign_goes_on_without_its_dashboard(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.warns(DshtWarning, match="needs bokeh"), Cluster(dashboard=True).open() as client:
        assert client is None
    with LocalCluster(
        n_workers=0, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0"
    ) as theirs:
        cluster = Cluster.from_table({"address": theirs.scheduler_address, "dashboard": True}, tmp_path)
        with pytest.warns(DshtWarning, match="starts no dashboard"), cluster.open() as client:
            assert client.status == "running"


def test_only_the_keys_of_dead_drivers_are_removed(tmp_path, monkeypatch):
    texts = dict.fromkeys(["ca_file", "cert", "key"], "secret")
    hold = (
        "import pathlib; from dsht.clusters.tls_keys import shared_keys\n"
        f"with shared_keys({texts}, pathlib.Path({str(tmp_path)!r})) as words:\n"
        "    print(words[1], flush=True); input()"
    )
    others = {
        ".keys-far-1-live": 600,
        ".keys-far-2-dead": 7200,
        ".keys-old_live": 86400,
        ".keys-old_dead": 1e7,
    }
    with subprocess.Popen(
        [sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as driver:
        theirs = driver.stdout.readline().decode().strip()
        os.utime(os.path.dirname(theirs), (0, 0))  # on this machine, its process decides
        for name, age in others.items():
            (tmp_path / name).mkdir()
            os.utime(tmp_path / name, (time.time() - age,) * 2)
        with tls_keys.shared_keys(texts, tmp_path):
            assert os.path.exists(theirs)
        driver.kill()
    assert os.path.exists(theirs)
    monkeypatch.setattr(tls_keys, "_RENEWAL", 0.01)
    with tls_keys.shared_keys(texts, tmp_path) as words:
        os.remove(words[-1])  # as another machine's driver would, if this one had been suspended for hours
        while not os.path.exists(words[-1]):
            time.sleep(0.01)
    assert sorted(os.listdir(tmp_path)) == [".keys-far-1-live", ".keys-old_live"]

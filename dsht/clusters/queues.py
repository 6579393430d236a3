"""Batch systems: dask-jobqueue writes a worker's job script, and the site's own commands do the rest."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from dsht.clusters.resources import Needs, resources
from dsht.errors import ClusterError, optional
from dsht.models.reasons import shorten

_COMMAND_TIMEOUT = 120  # seconds for a command of the batch system; by judgement
_WRAPPER_ANSWER = r"(?i)\bjob(?: ?id)?(?: is)?\W{1,3}(\d+)"  # of a site's own submit script


@dataclass(frozen=True)
class BatchSystem:
    """What differs between batch systems."""

    job: str  # dask-jobqueue's class
    account: str  # that class's name for the account
    submitted: str  # matches the answer to a submission; its groups are the job's number, and any cluster
    listing: str  # lists a user's jobs, each on a line that starts with its number
    over: str  # matches the line of a job that will not run any more
    ignored: str = ""  # matches the environment variables that would change those answers, or the job
    environment: Mapping[str, str] = field(default_factory=dict)  # for the listing


SYSTEMS = {
    "slurm": BatchSystem(
        "SLURMJob",
        "account",
        r"Submitted batch job (\d+)(?: on cluster ([\w.-]+))?",
        "squeue --all --noheader --format '%i %t' --user",
        r" (CG|CD|CA|F|TO|NF|OOM)$",
        # SLURM_* are those of a job that the driver runs in, which `srun` would apply to the new job.
        r"SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|ARRAY_INX|OUTPUT|ERROR|JOB_NAME)"
        r"|SLURM_(MEM_PER_|CPU_BIND|CPUS_PER_|TRES_|GPUS|NTASKS_PER_).*|SRUN_CPUS_PER_TASK",
    ),
    "pbs": BatchSystem(
        "PBSJob", "account", r"^(\d+)(?:\[\])?\.([a-zA-Z][\w.-]*)$", "qstat -u", r" [CEF] +\S+$"
    ),
    "sge": BatchSystem(
        "SGEJob",
        "project",
        r"Your job(?:-array)? (\d+)\S* \(.*\) has been submitted",
        "qstat -s prs -u",  # the states, or a file sge_qstat may leave out the waiting jobs
        r" Eh?qw ",
    ),
    "lsf": BatchSystem(
        "LSFJob",
        "project",
        r"Job <(\d+)> is submitted",
        "bjobs -a -u",
        r" (DONE|EXIT)\b",
        r"BSUB_(QUIET|CHK_RESREQ)",
        {"LSB_BJOBS_FORMAT": "jobid user stat"},  # which comes before the site's format in lsf.conf
    ),
}


@dataclass(frozen=True)
class JobRequest:
    """What each job asks of the batch system, and what it does before its worker starts."""

    memory: str | None = None  # 2 GB a core
    walltime: str | None = None  # the queue's own default
    queue: str | None = None
    account: str | None = None
    directives: tuple[str, ...] = ()
    prologue: tuple[str, ...] = ()
    python: str = sys.executable
    options: Mapping[str, Any] = field(default_factory=dict)  # for dask-jobqueue
    needs: Needs = field(default_factory=Needs)


class BatchQueue:
    """Submits, lists and cancels jobs of one worker each. They start in `folder`, and write to `logs`.

    A job is named by its number: "101", or "101@other" on another Slurm cluster or PBS server, since each of
    those counts its own jobs.
    """

    def __init__(self, kind: str, request: JobRequest, cores: int, folder: Path, logs: Path) -> None:
        self.kind, self.logs = kind, logs
        self._system, self._request, self._cores, self._folder = SYSTEMS[kind], request, cores, folder
        self._class, self._clusters = _job_class(kind), set[str]()
        self._job("tcp://127.0.0.1:1", "trial", [])  # only to check the options
        if not shutil.which(self._class.submit_command):
            raise ClusterError(
                f"{self._class.submit_command} was not found: run the campaign on a machine from which "
                f"{kind} jobs can be submitted, or choose another kind in [cluster]"
            )
        try:
            logs.mkdir(parents=True, exist_ok=True)
            (logs / "job.sh").touch()
        except OSError as error:
            raise ClusterError(f"the job logs cannot be written to {logs}: {error.strerror}") from None

    def submit(self, scheduler: str, name: str, arguments: Sequence[str]) -> str:
        """A new job, whose worker is called `name`. Raises ClusterError if it is refused."""
        job = self._job(scheduler, name, arguments)
        text, script = job.job_script(), self.logs / "job.sh"
        own = self.logs / f".{name}.sh"  # several campaigns may share the folder
        try:
            own.write_text(text)
            if getattr(job, "use_stdin", False):
                answer = self._call([job.submit_command], text)
            else:
                answer = self._call([job.submit_command, str(own)])
            own.replace(script)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ClusterError(f"{job.submit_command} failed: {error}") from None
        number, cluster = _submitted(self._system, answer)
        if not number:
            words = shorten(answer.stderr + answer.stdout) or f"exit status {answer.returncode}"
            what = "refused" if answer.returncode else "gave no number for"
            raise ClusterError(f"{job.submit_command} {what} the job {script}: {words}")
        if self.kind == "pbs" and not re.search(r"(?m)^#PBS .*-q *\S*@", text):
            cluster = ""  # the default server, whose own name need not be one that this machine can reach
        self._clusters.add(cluster)
        return _job_name(number, cluster)

    def alive(self) -> set[str] | None:
        """The user's jobs that wait or run, or None if the batch system does not say."""
        system, jobs = self._system, set()
        for cluster in sorted(self._clusters) or [""]:
            where = []
            if cluster:
                where = [f"--clusters={cluster}" if self.kind == "slurm" else f"@{cluster}"]
            try:
                user = psutil.Process().username()  # $USER may be another's, after `su`
                answer = self._call([*shlex.split(system.listing), user, *where], **system.environment)
            except (OSError, subprocess.TimeoutExpired):
                return None
            if answer.returncode and not re.search(r"(?m)^No .*job found", answer.stderr + answer.stdout):
                return None
            lines = (line.strip() for line in answer.stdout.splitlines())
            numbers = (re.match(r"\d+", line) for line in lines if not re.search(system.over, line))
            jobs |= {_job_name(number[0], cluster) for number in numbers if number}
        return jobs

    def cancel(self, jobs: Sequence[str]) -> None:
        by_cluster: dict[str, list[str]] = {}
        for job in jobs:
            number, _, cluster = job.partition("@")
            by_cluster.setdefault(cluster, []).append(number)
        for cluster, words in by_cluster.items():
            if cluster and self.kind == "slurm":
                words = [f"--clusters={cluster}", *words]
            elif cluster:
                words = [f"{number}.{cluster}" for number in words]
            with suppress(OSError, subprocess.TimeoutExpired):
                self._call([self._class.cancel_command, *words])

    def log_tail(self, number: str) -> str:
        """The end of a job's log, or ""."""
        number = number.partition("@")[0]
        own = re.compile(rf"(?<!\d){number}(\.err|\.out|\..*(ER|OU))$|\.[eo]{number}$")
        with suppress(OSError):
            for path in sorted(path for path in self.logs.iterdir() if own.search(path.name)):
                with path.open("rb") as file:
                    file.seek(max(file.seek(0, os.SEEK_END) - 4000, 0))
                    if lines := file.read().decode(errors="replace").strip().splitlines():
                        return shorten("\n".join(lines[-3:]))
        return ""

    def _job(self, scheduler: str, name: str, arguments: Sequence[str]) -> Any:
        import dask

        request = self._request
        settings = {
            "cores": self._cores,
            "processes": 1,
            "walltime": request.walltime,
            "queue": request.queue,
            self._system.account: request.account,
            "job_name": "dsht",
            "log_directory": ".",  # jobs are submitted from there, as a directive cannot hold every path
            "job_script_prologue": [
                f"cd {shlex.quote(str(self._folder))}",
                "export DASK_DISTRIBUTED__WORKER__DAEMON=False",
                *request.prologue,
            ],
            "python": f"{shlex.quote(request.python)} -P",  # the user's files must not hide Python's own
            # The batch system limits memory. A worker that Dask pauses near the limit would wait for ever.
            "worker_extra_args": [
                *map(shlex.quote, arguments),
                "--memory-limit 0",
                *request.options.get("worker_extra_args", []),
            ],
        }
        if clash := sorted({"processes", "security", "protocol"} & set(request.options)):
            raise ValueError(f"[cluster]: options cannot set {clash[0]}; a job is one worker, set up by dsht")
        options = {key: value for key, value in request.options.items() if key != "worker_extra_args"}
        memory = options.get("memory", request.memory)
        asked = resources(self.kind, request.needs, self._cores, memory, request.directives, options)
        try:
            # Its default of half an hour would end every job before a long run is done.
            with dask.config.set({f"jobqueue.{self.kind}.walltime": None}):
                return self._class(scheduler, name=name, **settings | options | asked)
        except (TypeError, ValueError) as error:
            raise ValueError(f"[cluster]: dask-jobqueue refuses the options: {error}") from None

    def _call(self, command: list[str], text: str = "", **variables: str) -> subprocess.CompletedProcess[str]:
        kept = {
            name: value for name, value in os.environ.items() if not re.fullmatch(self._system.ignored, name)
        }
        return subprocess.run(
            command,
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            cwd=self.logs if self.logs.is_dir() else None,
            env=kept | variables,
            timeout=_COMMAND_TIMEOUT,
            start_new_session=True,  # Ctrl-C halfway would leave a job whose number nobody knows
        )


def _job_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    module = optional(f"dask_jobqueue.{kind}", "cluster")
    if signal.getsignal(signal.SIGINT) is not handler:  # the import turns Ctrl-C into a silent exit with 0
        signal.signal(signal.SIGINT, handler)
    return getattr(module, SYSTEMS[kind].job)


def _job_name(number: str, cluster: str) -> str:
    return f"{number}@{cluster}" if cluster else number


def _submitted(system: BatchSystem, answer: subprocess.CompletedProcess[str]) -> tuple[str, str]:
    """The number of the new job and its cluster; "" for what the answer does not say.

    Sites print notes of their own, with numbers in them. A wrong number would have another job cancelled.
    """
    searches = [(system.submitted, f"{answer.stderr}\n{answer.stdout}")]  # a warning may set the exit status
    if not answer.returncode:  # `--parsable` or `-terse`; and then a site's wrapper, with words of its own
        searches += [(r"^(\d+)(?:;([\w.-]+)|[.\[]\S+)? *$", answer.stdout), (_WRAPPER_ANSWER, answer.stdout)]
    for pattern, text in searches:
        if found := list(re.finditer(pattern, text, re.MULTILINE)):
            number, cluster, *_ = *found[-1].groups(""), ""
            return number, cluster
    return "", ""

"""Batch systems: dask-jobqueue writes a worker's job script, and the site's own commands do the rest."""

import getpass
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

from dsht.errors import ClusterError, optional
from dsht.models.reasons import shorten

_PATIENCE = 120  # seconds for a command of the batch system


@dataclass(frozen=True)
class System:
    """What differs between batch systems."""

    job: str  # dask-jobqueue's class
    account: str  # its word for the account
    listing: str  # lists a user's jobs, each on a line that starts with its number
    over: str  # matches the line of a job that will not run any more


SYSTEMS = {
    "slurm": System(
        "SLURMJob", "account", "squeue --all --noheader --format '%i %t' --user", r" (CG|CD|CA|F|TO|NF|OOM)$"
    ),
    "pbs": System("PBSJob", "account", "qstat -u", r" [CEF] +\S+$"),
    "sge": System("SGEJob", "project", "qstat -u", r" Eh?qw "),
    "lsf": System("LSFJob", "project", "bjobs -a -u", r"^\d+ +\S+ +(DONE|EXIT) "),
}


@dataclass(frozen=True)
class Request:
    """What each job asks of the batch system, and what it does before its worker starts."""

    memory: str | None = None  # 2 GB a core
    walltime: str | None = None  # the queue's own default
    queue: str | None = None
    account: str | None = None
    directives: tuple[str, ...] = ()
    prologue: tuple[str, ...] = ()
    python: str = sys.executable
    options: Mapping[str, Any] = field(default_factory=dict)  # for dask-jobqueue


class Queue:
    """Submits, lists and cancels jobs of one worker each. They start in `folder`, and write to `logs`."""

    def __init__(self, kind: str, request: Request, cores: int, folder: Path, logs: Path) -> None:
        self.kind, self.logs = kind, logs
        self._system, self._request, self._cores, self._folder = SYSTEMS[kind], request, cores, folder
        self._class = _job_class(kind)
        self._job("tcp://127.0.0.1:1", "trial", [])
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
        """The number of a new job, whose worker is called `name`. Raises ClusterError if it is refused."""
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
        if answer.returncode or not (number := _job_number(answer.stdout)):
            words = shorten(answer.stderr + answer.stdout) or f"exit status {answer.returncode}"
            raise ClusterError(f"{job.submit_command} refused the job {script}: {words}")
        return number

    def alive(self) -> set[str] | None:
        """The user's jobs that wait or run, or None if the batch system does not say."""
        try:
            answer = self._call([*shlex.split(self._system.listing), getpass.getuser()])
        except (OSError, KeyError, subprocess.TimeoutExpired):
            return None
        if answer.returncode and not re.match(r"No .*job found", answer.stderr):
            return None
        lines = (line.strip() for line in answer.stdout.splitlines())
        numbers = (re.match(r"\d+", line) for line in lines if not re.search(self._system.over, line))
        return {number[0] for number in numbers if number}

    def cancel(self, numbers: Sequence[str]) -> None:
        if numbers:
            with suppress(OSError, subprocess.TimeoutExpired):
                self._call([self._class.cancel_command, *numbers])

    def last_words(self, number: str) -> str:
        """The end of a job's log, or ""."""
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
            "memory": request.memory or f"{2 * self._cores} GB",
            "walltime": request.walltime,
            "queue": request.queue,
            self._system.account: request.account,
            "job_name": "dsht",
            "log_directory": ".",  # jobs are submitted from there, as a directive cannot hold every path
            "job_extra_directives": list(request.directives) or None,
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
        try:
            # Its default of half an hour would end every job before a long run is done.
            with dask.config.set({f"jobqueue.{self.kind}.walltime": None}):
                options = {key: value for key, value in request.options.items() if key != "worker_extra_args"}
                return self._class(scheduler, name=name, **settings | options)
        except (TypeError, ValueError) as error:
            raise ValueError(f"[cluster]: dask-jobqueue refuses the options: {error}") from None

    def _call(self, command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command,
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            cwd=self.logs if self.logs.is_dir() else None,
            timeout=_PATIENCE,
            start_new_session=True,  # Ctrl-C halfway would leave a job whose number nobody knows
        )


def _job_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    module = optional(f"dask_jobqueue.{kind}", "cluster")
    if signal.getsignal(signal.SIGINT) is not handler:  # the import turns Ctrl-C into a silent exit with 0
        signal.signal(signal.SIGINT, handler)
    return getattr(module, SYSTEMS[kind].job)


def _job_number(answer: str) -> str | None:
    """Sites print notes of their own, with numbers in them, before the batch system's answer."""
    known = re.findall(
        r"(?m)(?:^Submitted batch job |^Your job |^Job <|^(?=\d+(?:[.;]\S+)?\s*$))(\d+)", answer
    )
    return next(iter(known[-1:] or re.findall(r"\d+", answer)), None)

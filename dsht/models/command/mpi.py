"""MPI programs: how many ranks a command starts, and what keeps concurrent runs apart.

Left alone, each rank would start a thread for every core of the run; every `mpirun` would bind its ranks to
the machine's first cores; and the first `srun` would take the whole job, while the others wait.
"""

import os
import re
import socket
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dsht.models.command.templates import Template
from dsht.models.processes.pool import thread_limits
from dsht.models.processes.supervisor import ProcessSpec

_SEARCHED_BYTES = 200_000  # at the start of a script; set by judgement
_LAUNCHER = re.compile(
    r"(?<![\w-])(?P<name>mpirun|mpiexec|orterun|prterun|srun|aprun|ibrun)(?:\.(?:openmpi|mpich|hydra))?}?"
    r"(?= |$)(?P<options>(?: +(?:--?g?mca +\S+ +\S+|-\S+(?: +[^-./\s]\S*)?))*)",
    re.IGNORECASE | re.MULTILINE,
)
_COUNT = re.compile(r" (?:--?np?|--ntasks(?:-per-node)?)(?:[ =]+|(?=[\d$]))(\S+)")
_COMMENT_OR_MESSAGE = re.compile(
    r"""(?m)(?:^|[ \t])#.*|^[ \t]*("{3}|'{3})(?s:.*?)\1|\b(?:echo +|print\()(["']).*?\2"""
)
_PLACEMENT = re.compile(r"bind|map-by|cpu-set|cpu-list|cpus-per|rankfile|ppr")
_PLACEMENT_VARIABLE = re.compile(r"(OMPI|PRTE)_MCA_.*(binding|mapping)_policy|I_MPI_PIN")
# Open MPI 4, Open MPI 5 and Intel MPI. MPICH does not bind by default.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
}


@dataclass(frozen=True)
class MpiLaunch:
    """How a run shares out its `cores`."""

    ranks: int
    cores: int
    user_binds_ranks: bool = False

    @classmethod
    def of(
        cls, command: Iterable[str], scripts: Iterable[Path], cores: int, ranks: int | None
    ) -> "MpiLaunch | None":
        """From the launchers in the command line, or else in the scripts. None if there is no sign of MPI."""
        calls = _launchers(" ".join(command), cores)
        calls = calls or [call for script in scripts for call in _launchers(_code(script), cores)]
        if not calls and ranks is None:
            return None
        ranks = ranks or max(_rank_count(call, cores) for call in calls)
        return cls(ranks, cores, any(_PLACEMENT.search(call["options"]) for call in calls))

    @property
    def is_shared_out(self) -> bool:
        """Whether to divide the cores among the ranks. More ranks than cores suggest several nodes."""
        return 1 < self.ranks <= self.cores

    @property
    def threads(self) -> int:
        """The number of threads for each rank."""
        return self.cores // self.ranks

    @contextmanager
    def placed(self, spec: ProcessSpec) -> Iterator[ProcessSpec]:
        """One run's process with its environment, and with cores of its own if there are such."""
        with ExitStack() as stack:
            # Concurrent runs of Open MPI 4 remove each other's temporary folder.
            scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="dsht-mpi-", ignore_cleanup_errors=True)
            )
            user_binds = self.user_binds_ranks or any(map(_PLACEMENT_VARIABLE.match, os.environ))
            defaults = {"OMPI_MCA_orte_tmpdir_base": scratch} | ({} if user_binds else _UNBOUND)
            variables = {name: value for name, value in defaults.items() if name not in os.environ}
            if self.is_shared_out:
                variables |= thread_limits(self.threads) | self._slurm_step()
            cores = _reserve_cores(self.cores, stack) if self.is_shared_out and not user_binds else ()
            yield replace(spec, environment=spec.environment | variables, cores=cores, scratch=scratch)

    def _slurm_step(self) -> dict[str, str]:
        """Inside a job: a step takes only its ranks' cores, and shares the job's memory."""
        if "SLURM_JOB_ID" not in os.environ:
            return {}
        step = {"SLURM_EXACT": "1", "SLURM_NTASKS": str(self.ranks), "SLURM_NPROCS": str(self.ranks)}
        step |= dict.fromkeys(("SRUN_CPUS_PER_TASK", "SLURM_CPUS_PER_TASK"), str(self.threads))
        if "SLURM_MEM_PER_NODE" in os.environ:
            step["SLURM_MEM_PER_NODE"] = "0"
        if os.environ.get("SLURM_JOB_NUM_NODES") == "1":
            step["SLURM_TASKS_PER_NODE"] = str(self.ranks)  # the slots that `mpirun` sees
        return step


def _code(script: Path) -> str:
    """The start of a text file, without its comments, docstrings and messages."""
    with suppress(OSError), script.open("rb") as file:
        if b"\0" not in (data := file.read(_SEARCHED_BYTES)):
            return _COMMENT_OR_MESSAGE.sub("", data.decode(errors="replace"))
    return ""


def _launchers(text: str, cores: int) -> list[re.Match[str]]:
    """The calls of MPI launchers, with `{{ cores }}` filled in and quotes and commas removed."""

    def filled(tag: re.Match[str]) -> str:
        with suppress(Exception):  # it needs an input, or is no tag
            return Template("a tag", tag[0].encode()).render({"cores": cores}).decode()
        return "$"

    text = re.sub(r"\{\{[^{}\n]*cores[^{}\n]*\}\}", filled, text)
    return list(_LAUNCHER.finditer(re.sub(r"""\\\n|(?<=["')]),\s*|,\s+|["'\t]""", " ", text)))


def _rank_count(call: re.Match[str], cores: int) -> int:
    """Without a number, `srun` starts the job's one task, and the others a rank for each core."""
    if not (given := _COUNT.search(call["options"])):
        return 1 if call["name"].lower() == "srun" else cores
    return (int(given[1]) if given[1].isdecimal() else 0) or cores


def _reserve_cores(count: int, stack: ExitStack) -> tuple[int, ...]:
    """Cores that no other run on this machine has, until `stack` closes. Empty, if too few are free.

    A reservation is a name in Linux's abstract namespace for sockets. All workers see it, and it ends with
    its process. Nothing listens there.
    """
    if sys.platform != "linux":
        return ()
    cores: list[int] = []
    with ExitStack() as claims:
        for core in sorted(os.sched_getaffinity(0)):
            with suppress(OSError):
                claims.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0dsht-core-{core}")
                cores.append(core)
            if len(cores) == count:
                stack.push(claims.pop_all())
                return tuple(cores)
    return ()

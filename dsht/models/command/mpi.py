"""MPI programs: how many ranks a command starts, and what keeps concurrent runs apart.

Left alone, each rank would start a thread for every core of the run; every `mpirun` would bind its ranks to
the machine's first cores; and the first `srun` would take the whole job, while the others wait.
"""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dsht.models.command.devices import reserve_cores
from dsht.models.command.templates import Template
from dsht.models.processes.pool import thread_limits
from dsht.models.processes.supervisor import ProcessSpec

_SEARCHED_BYTES = 200_000  # at the start of a script; set by judgement
_WITH_PATH = r"[feoiD]|\w+file|wd(?:ir)?|chdir|output(?:-filename)?|error|input|path|prefix|app|rf|tune"
_LAUNCHER = re.compile(
    r"(?<![\w-])(?P<name>mpirun|mpiexec|orterun|prterun|srun|aprun|ibrun)(?:\.(?:openmpi|mpich|hydra))?}?"
    r"(?= |$)(?P<options>(?: +(?:--?(?:\w*mca|g?env) +\S+ +[^-\s]\S*"  # options with two values,
    r"|-\S+ +[./]\S*(?=(?: +-\S+(?: +[^-\s]\S*)?)* +-np )"  # with a path, if a count of ranks follows,
    rf"|--?(?-i:{_WITH_PATH}) +\S+|-\S+(?: +[^-./\s]\S*)?))*)",  # with a path by their name, and the others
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
    gpus: int = 0
    nodes: int = 1

    @classmethod
    def of(
        cls,
        command: Iterable[str],
        scripts: Iterable[Path],
        cores: int,
        ranks: int | None,
        gpus: int = 0,
        nodes: int = 1,
    ) -> "MpiLaunch | None":
        """From the launchers in the command line, or else in the scripts. None if there is no sign of MPI."""
        calls = _launchers(" ".join(command), cores)
        calls = calls or [call for script in scripts for call in _launchers(_code(script), cores)]
        if not calls and ranks is None and nodes == 1:
            return None
        ranks = ranks or max([nodes, *(_rank_count(call, cores) for call in calls)])
        return cls(ranks, cores, any(_PLACEMENT.search(call["options"]) for call in calls), gpus, nodes)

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
                variables |= thread_limits(self.threads)
            if self.is_shared_out or (self.gpus and self.ranks == 1):
                variables |= self._slurm_step()
            is_bound = self.is_shared_out and self.nodes == 1 and not user_binds
            cores = reserve_cores(self.cores, stack) if is_bound else ()
            yield replace(spec, environment=spec.environment | variables, cores=cores, scratch=scratch)

    def _slurm_step(self) -> dict[str, str]:
        """Inside a job: a step takes only its ranks' cores and its GPUs, and shares the job's memory."""
        if "SLURM_JOB_ID" not in os.environ:
            return {}
        step = {"SLURM_EXACT": "1", "SLURM_NTASKS": str(self.ranks), "SLURM_NPROCS": str(self.ranks)}
        step |= dict.fromkeys(("SRUN_CPUS_PER_TASK", "SLURM_CPUS_PER_TASK"), str(self.threads))
        if tres := os.environ.get("SLURM_TRES_PER_TASK"):  # from Slurm 23.11, `srun` dies if they differ
            step["SLURM_TRES_PER_TASK"] = re.sub(r"\b(cpu[:=])\d+", rf"\g<1>{self.threads}", tres)
        if self.gpus:
            counts = {"SLURM_GPUS": self.gpus * self.nodes, "SLURM_GPUS_PER_NODE": self.gpus}
            own = {
                name: re.sub(r"\d+$", str(n), os.environ[name])
                for name, n in counts.items()
                if name in os.environ
            }
            step |= own or {"SLURM_GRES": f"gpu:{self.gpus}"}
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

"""What a job asks for: nodes, tasks, cores, GPUs and memory. The user's own directives come first."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Needs(NamedTuple):
    """Of one run."""

    cores: int = 1
    rank_cores: int | None = None  # of each rank, if it is an MPI program
    gpus: int = 0  # on each of its nodes
    nodes: int = 1


def resources(
    kind: str,
    needs: Needs,
    cores: int,
    memory: str | None,
    directives: Sequence[str],
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """dask-jobqueue's arguments for a job of so many `cores`. Left alone, it asks for one task with all."""
    import dask
    from dask.utils import parse_bytes

    def setting(name: str) -> Any:
        return options.get(name) or dask.config.get(f"jobqueue.{kind}.{name.replace('_', '-')}", None)

    theirs = [*(options.get("job_extra_directives") or directives or setting("job_extra_directives") or ())]
    skipped, text = [*(setting("job_directives_skip") or ())], " " + " ".join(theirs)
    gpus, on_node = needs.gpus * (cores // needs.cores), -(-cores // needs.nodes)
    found: dict[str, Any] = {"memory": memory or f"{2 * on_node} GB"}
    given = re.search(
        r"(?:gres[= ]\S*?gpu|gpus-per-node|ngpus|(?P<all>--gpus| -G))"
        r"[=: ](?:[a-zA-Z][\w.-]*:)?(?P<count>\d+)\b",
        text,
    )
    if given and (count := int(given["count"]) // (needs.nodes if given["all"] else 1)) < needs.gpus:
        raise ValueError(
            f"[cluster]: a run needs gpus = {needs.gpus}, but the directives give a job only {count}"
        )
    if kind == "slurm":
        own = _slurm(needs, setting("job_cpu") or cores, gpus, text)
        skipped += ["#SBATCH -n 1", "#SBATCH --cpus-per-task"]
        skipped += ["#SBATCH --mem="] if memory is None and re.search(r" --mem\b", text) else []
        return found | {"job_extra_directives": [*own, *theirs], "job_directives_skip": skipped}
    if kind == "pbs" and "select=" in text:
        skipped.append("#PBS -l select=")
    elif kind == "pbs" and not setting("resource_spec"):
        from dask_jobqueue.pbs import pbs_format_bytes_ceil

        ranks = needs.rank_cores and max(on_node // needs.rank_cores, 1)
        sizes = {"ncpus": on_node, "mpiprocs": ranks, "ngpus": gpus}
        sizes = {key: size for key, size in sizes.items() if size}
        sizes["mem"] = pbs_format_bytes_ceil(parse_bytes(found["memory"]))
        found["resource_spec"] = ":".join(
            [f"select={needs.nodes}", *map("{0[0]}={0[1]}".format, sizes.items())]
        )
        theirs = ["-l place=scatter"] * (needs.nodes > 1 and "place=" not in text) + theirs
    elif (needs.gpus or needs.nodes > 1) and not theirs and not setting("resource_spec"):
        raise ValueError(
            f"[cluster]: each {kind} site has its own words for gpus and nodes; add them to directives"
        )
    return found | {"job_extra_directives": theirs, "job_directives_skip": skipped}


def _slurm(needs: Needs, cores: int, gpus: int, theirs: str) -> list[str]:
    def has(options: str) -> bool:
        return bool(re.search(rf" (?:{options})(?:[= \d]|$)", theirs))

    threads, lines = needs.rank_cores or cores // needs.nodes, []
    has_nodes, has_tasks = has("-N|--nodes"), has("-n|--ntasks(?:-per-node)?")
    if not has_nodes and (needs.nodes > 1 or (needs.rank_cores and not has_tasks)):
        lines.append(f"-N {needs.nodes}")
    # Beside the user's own count of nodes, one task would get one node.
    if not has_tasks and (needs.rank_cores or not has_nodes):
        lines.append(f"-n {cores // threads}")
    if not has("-c|--cpus-per-task|--cpus-per-gpu"):
        lines.append(f"--cpus-per-task={threads}")
    return lines + [f"--gres=gpu:{gpus}"] * bool(gpus and not re.search(r"gres[= ]\S*gpu|--gpus| -G", theirs))

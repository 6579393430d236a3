"""Cores and GPUs that one run has to itself, whichever process of this machine makes it."""

import glob
import os
import socket
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from dsht.models.base import Unavailable

_HELD = set[str]()  # by this process, where the system has no abstract sockets
_LOCK = threading.Lock()


def visible_gpus() -> list[str]:
    """As CUDA would name them. Slurm sets the variable to a job's own."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return [str(k) for k, _ in enumerate(glob.glob("/dev/nvidia[0-9]*"))]
    return [name for name in map(str.strip, listed.split(",")) if name not in ("", "-1", "NoDevFiles")]


def wait_for_share(gpus: int, nodes: int, stack: ExitStack, pause: Callable[[float], None]) -> dict[str, str]:
    """The environment that gives a run its GPUs. It waits for them, before its time starts to count."""
    if (given := int(os.environ.get("SLURM_JOB_NUM_NODES", nodes))) < nodes:
        raise Unavailable(f"a run needs nodes = {nodes}, but this job has {given}")
    if not gpus:
        return {}
    if (count := len(visible_gpus())) < gpus:
        raise Unavailable(
            f"a run needs gpus = {gpus}, but {socket.gethostname()} offers {count}; ask the batch "
            "system for more, or list them in CUDA_VISIBLE_DEVICES"
        )
    while not (own := _reserve_gpus(gpus, stack)):
        pause(0.05)
    return {"CUDA_VISIBLE_DEVICES": ",".join(own)}


def _reserve_gpus(count: int, stack: ExitStack) -> list[str]:
    # A job may number its own from 0.
    return _reserve(f"gpu-{os.environ.get('SLURM_JOB_ID', '')}", visible_gpus(), count, stack)


def reserve_cores(count: int, stack: ExitStack) -> tuple[int, ...]:
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    return tuple(map(int, _reserve("core", list(map(str, cores)), count, stack)))


def _reserve(kind: str, names: Sequence[str], count: int, stack: ExitStack) -> list[str]:
    """So many that no other run has, until `stack` closes. Empty, if too few are free.

    A reservation is a name in Linux's abstract namespace for sockets. All workers see it, and it ends with
    its process. Nothing listens there.
    """
    taken = []
    with _LOCK, ExitStack() as claims:
        for name in (name for name in names if f"{kind}-{name}" not in _HELD):
            with suppress(OSError):
                if sys.platform == "linux":
                    claims.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0dsht-{kind}-{name}")
                _HELD.add(f"{kind}-{name}")
                claims.callback(_HELD.discard, f"{kind}-{name}")
                taken.append(name)
            if len(taken) == count:
                stack.push(claims.pop_all())
                return taken
    return []

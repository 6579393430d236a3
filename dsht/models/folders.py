"""The folders in which a solver runs.

Each attempt has a new one, `run-000017-k3x9q2ab`. Once the solver has finished, it is either removed or
renamed `run-000017`. So that name always means the run's latest attempt, and a complete one.
"""

import errno
import os
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from dsht.models.base import Unavailable
from dsht.models.guard import STDERR, STDOUT
from dsht.models.reasons import shorten

_FULL = (errno.ENOSPC, errno.EDQUOT)
_PROBE = 2**16  # bytes


def kept(root: Path, run: int) -> Path:
    return root / f"run-{run:06d}"


def begin(root: Path, run: int) -> Path:
    """An empty folder for an attempt."""
    final = kept(root, run)
    with suppress(FileNotFoundError):
        final.rename(f"{final}-earlier-{secrets.token_hex(4)}")
    folder = Path(f"{final}-{secrets.token_hex(4)}")
    folder.mkdir(parents=True)
    return folder


def keep(folder: Path, run: int) -> Path:
    """Where the finished attempt now is. Of two attempts at once, the first gets the name."""
    try:
        return folder.rename(kept(folder.parent, run))
    except OSError:
        return folder


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def last_words(folder: Path) -> str:
    """The end of what the solver wrote to standard error, or else to standard output."""
    for name in (STDERR, STDOUT):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2000, 0))
            if lines := file.read().decode(errors="replace").strip().splitlines():
                return shorten("\n".join(lines[-4:]))
    return ""


def require_room(folder: Path, *, failed: bool) -> None:
    """Raise `Unavailable` on a full disk, where a solver fails, or cuts its numbers short without a word."""
    full = failed and any(os.strerror(code) in last_words(folder) for code in _FULL)
    try:
        disk = shutil.disk_usage(folder)
        full = full or (disk.total > 0 and disk.free == 0 and os.geteuid() != 0)
        if not full and (failed or disk.free < 16 * _PROBE):  # a quota shows only on writing
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(os.urandom(_PROBE))
                probe.flush()
                os.fsync(probe.fileno())
    except OSError as error:
        full = full or error.errno in _FULL
    if full:
        raise Unavailable(f"the disk is full: the solver could not write in {folder.parent}")

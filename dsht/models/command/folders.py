"""The folders in which a solver runs.

Each attempt has a new one, `run-000017-k3x9q2ab`. Once the solver has finished, it is either removed, or
labelled with its store and point and renamed `run-000017`. So that name always means the run's latest
attempt, and a complete one. Several stores may share the parent folder: when another store needs the name,
a kept folder moves to `run-000017.<its store's id>`, where its own store still finds it.
"""

import errno
import json
import os
import re
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsht.models.base import Setting, Unavailable
from dsht.models.processes.supervisor import STDERR, STDOUT
from dsht.models.reasons import shorten

LABEL = "dsht-run.json"
_SUSPENDED = "dsht-awaits-post"
_UNLABELLED = "unlabelled"  # in place of a store's id, for a folder that dsht 0.1.0 kept
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_PROBE_BYTES = 2**16  # written to test for a full disk; set by judgement


def begin(setting: Setting, run: int) -> Path:
    """An empty folder for an attempt. It supersedes this store's earlier attempts."""
    for own in _kept_names(setting, run, setting.store):
        if _owner(own) == setting.store:
            with suppress(FileNotFoundError):
                own.rename(f"{_name(setting, run)}-earlier-{secrets.token_hex(4)}")
    for older in unlabelled(setting, run):  # marked and not moved, since its own store may need it
        with suppress(OSError):
            (older / _superseded(setting)).touch()
    _move_aside(setting, run)
    folder = Path(f"{_name(setting, run)}-{secrets.token_hex(4)}")
    folder.mkdir(parents=True)
    return folder


def keep(folder: Path, setting: Setting, run: int, point: dict[str, float]) -> Path:
    """Label a finished attempt, and say where it now is. Of two attempts at once, the first gets the name."""
    (folder / LABEL).write_text(json.dumps({"store": setting.store, "run": run, "point": point}) + "\n")
    for name in _kept_names(setting, run, setting.store):
        with suppress(OSError):
            return folder.rename(name)
        if _owner(name) == setting.store:
            break
    return folder


def suspend(folder: Path, setting: Setting, run: int, point: dict[str, float], solver: str) -> bool:
    """Keep an attempt that was stopped after its solver had finished, with that solver's fingerprint."""
    with suppress(OSError):
        (folder / _SUSPENDED).write_text(solver)
        keep(folder, setting, run, point)
        return True
    return False


def resume(setting: Setting, run: int, point: dict[str, float], solver: str) -> Path | None:
    """The folder that `suspend` kept for this run and solver, renamed as a new attempt."""
    with suppress(OSError):
        if (kept := find(setting, run, point)) and (kept / _SUSPENDED).read_text() == solver:
            folder = kept.rename(f"{_name(setting, run)}-{secrets.token_hex(4)}")
            (folder / _SUSPENDED).unlink()
            return folder
    return None


def find(setting: Setting, run: int, point: dict[str, float]) -> Path | None:
    """The kept folder that is labelled with this store, run and point."""
    wanted = {"store": setting.store, "run": run, "point": point}
    return next((name for name in _kept_names(setting, run, setting.store) if _label(name) == wanted), None)


def unlabelled(setting: Setting, run: int) -> list[Path]:
    """Folders that dsht 0.1.0 kept for this run number, in any store, unless this store has run it since."""
    names = _kept_names(setting, run, _UNLABELLED)
    return [
        name for name in names if _owner(name) == _UNLABELLED and not (name / _superseded(setting)).exists()
    ]


def lies_beside_store(setting: Setting) -> bool:
    """Whether the run folders are in `beam.runs`, and this store is `beam.zarr` or `beam` next to it."""
    for suffix in (".zarr", ""):
        with suppress(OSError):
            if (
                f'"{setting.store}"'.encode()
                in (setting.folder.with_suffix(suffix) / "zarr.json").read_bytes()
            ):
                return True
    return False


def _name(setting: Setting, run: int) -> Path:
    return setting.folder / f"run-{run:06d}"


def _kept_names(setting: Setting, run: int, store: str) -> tuple[Path, Path]:
    name = _name(setting, run)
    return name, name.with_suffix(f".{_as_file_name(store)}")


def _superseded(setting: Setting) -> str:
    return f"dsht-superseded-in-{_as_file_name(setting.store)}"


def _as_file_name(store: str) -> str:
    return re.sub(r"\W", "_", store)[-64:] or "_"


def _label(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(label := json.loads((folder / LABEL).read_bytes()), dict):
            return label
    return {}


def _owner(folder: Path) -> str | None:
    """The id of a kept folder's store. None if there is no such folder."""
    if not folder.is_dir():
        return None
    return str(_label(folder).get("store", "damaged")) if (folder / LABEL).exists() else _UNLABELLED


def _move_aside(setting: Setting, run: int) -> None:
    """Move another store's folder away from the plain name."""
    if (owner := _owner(_name(setting, run))) is not None:
        with suppress(OSError):
            os.rename(*_kept_names(setting, run, owner))


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def log_tail(folder: Path, logs: tuple[str, str] = (STDOUT, STDERR)) -> str:
    """The end of what the solver wrote to standard error, or else to standard output."""
    for name in reversed(logs):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2000, 0))
            if lines := file.read().decode(errors="replace").strip().splitlines():
                return shorten("\n".join(lines[-4:]))
    return ""


def require_disk_space(folder: Path, *, failed: bool) -> None:
    """Raise `Unavailable` on a full disk, which makes a solver fail or silently truncate its output."""
    full = failed and any(os.strerror(code) in log_tail(folder) for code in _DISK_FULL)
    try:
        disk = shutil.disk_usage(folder)
        full = full or (disk.total > 0 and disk.free == 0 and os.geteuid() != 0)
        if not full and (failed or disk.free < 16 * _PROBE_BYTES):  # a quota shows only on writing
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(os.urandom(_PROBE_BYTES))
                probe.flush()
                os.fsync(probe.fileno())
    except OSError as error:
        full = full or error.errno in _DISK_FULL
    if full:
        raise Unavailable(f"the disk is full: the solver could not write in {folder.parent}")

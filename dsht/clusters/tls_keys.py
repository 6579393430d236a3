"""The workers' TLS keys, in a folder that lasts as long as its driver. Several may share the logs folder."""

import hashlib
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dsht.store.lease import this_machine

# In seconds, by judgement. Keys are of no use without their scheduler, so there is no hurry.
_RENEWAL = 60.0  # between a driver's touches of its folder
_EXPIRY = 3600.0  # without one, after which a driver on another machine counts as dead
_EXPIRY_0_1 = 30 * 86400.0  # for a folder of dsht 0.1.0, which names no driver and is never touched
_PREFIX = ".keys-"


@contextmanager
def shared_keys(texts: Mapping[str, str], logs: Path) -> Iterator[list[str]]:
    """Write the keys, for this user alone to read. Gives a worker's arguments that name them."""
    with tempfile.TemporaryDirectory(prefix=f"{_PREFIX}{_machine()}-{os.getpid()}-", dir=logs) as name:
        folder, ended = Path(name), threading.Event()
        files = {part: folder / f"{part}.pem" for part in ("ca_file", "cert", "key")}

        def write() -> None:
            folder.mkdir(0o700, exist_ok=True)  # gone, if this driver was suspended for long
            for part, path in files.items():
                if not path.exists():
                    path.touch(0o600)
                    path.write_text(texts[part])
            os.utime(folder)

        def renew() -> None:
            while not ended.wait(_RENEWAL):
                with suppress(OSError):
                    write()

        write()
        now = folder.stat().st_mtime  # by the clock of the file server, as the other folders' times are
        for other in logs.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if _is_left_behind(other, now):
                    shutil.rmtree(other)
        renewer = threading.Thread(target=renew, name="dsht keys", daemon=True)
        renewer.start()
        try:
            yield [
                word
                for part, path in files.items()
                for word in (f"--tls-{part.replace('_', '-')}", str(path))
            ]
        finally:
            ended.set()
            renewer.join()


def _is_left_behind(folder: Path, now: float) -> bool:
    age = now - folder.stat().st_mtime
    if not (owner := re.match(rf"{_PREFIX}(\w+)-(\d+)-", folder.name)):
        return age > _EXPIRY_0_1
    if owner[1] != _machine():
        return age > _EXPIRY
    try:
        return bool(psutil.Process(int(owner[2])).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _machine() -> str:
    """This machine's id, short enough for a folder's name."""
    return hashlib.sha256(this_machine().encode()).hexdigest()[:12]

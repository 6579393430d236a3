"""Saving and restoring a run's folder, so that `post` can run again as if the solver had just finished.

The solver's files are listed and copied before it runs. Afterwards, only the copies of those that it changed
are kept. Each step can be interrupted and made again.
"""

import filecmp
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from dsht.models.command import folders
from dsht.models.processes.supervisor import STDOUT

LOGS = ("post.log", "post-errors.log")
_ORIGINALS, _LIST, _EARLIER = "dsht-before-post", "dsht-before-post.json", "dsht-earlier-post"


def begin(folder: Path) -> None:
    folders.remove(folder / _ORIGINALS)
    names = list(_contents(folder))
    for name in names:
        if (folder / name).is_symlink() or (folder / name).is_file():
            _copy(folder / name, folder / _ORIGINALS / name)
    (folder / f"{_LIST}.new").write_text(json.dumps(names))
    (folder / f"{_LIST}.new").replace(folder / _LIST)


def finish(folder: Path) -> None:
    """Add what was printed to the run's standard output, and drop the copies that are not needed."""
    if (folder / LOGS[0]).is_file() and (printed := (folder / LOGS[0]).read_bytes()):
        with (folder / STDOUT).open("ab") as log:
            log.write(b"\n" + printed)
    for name in list(_contents(folder / _ORIGINALS)):
        copy, now = folder / _ORIGINALS / name, folder / name
        if (
            copy.is_file()
            and now.is_file()
            and not now.is_symlink()
            and filecmp.cmp(copy, now, shallow=False)
        ):
            copy.unlink()


def undo(folder: Path) -> None:
    """Restore the solver's files. All others are set aside, since the user may have put some there."""
    if not (folder / _LIST).exists():
        return
    own = set(json.loads((folder / _LIST).read_text()))
    for name in list(_contents(folder)):
        if name not in own and os.path.lexists(folder / name):
            aside = folder / _EARLIER / name
            aside.parent.mkdir(parents=True, exist_ok=True)
            folders.remove(aside)
            if os.path.lexists(aside):
                aside.unlink()
            (folder / name).replace(aside)
    for name in _contents(folder / _ORIGINALS):
        if (copy := folder / _ORIGINALS / name).is_symlink() or copy.is_file():
            _copy(copy, folder / name)
    (folder / _LIST).unlink()
    folders.remove(folder / _ORIGINALS)


def _contents(folder: Path) -> Iterator[str]:
    """All paths in a folder, parents first, without dsht's own."""
    for parent, inner, files in os.walk(folder):
        inner[:] = [name for name in inner if not name.startswith("dsht-")]
        for name in (*inner, *files):
            if not name.startswith("dsht-"):
                yield os.path.relpath(os.path.join(parent, name), folder)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    shutil.copy2(source, target, follow_symlinks=False)

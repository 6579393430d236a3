"""Why a run failed, in words for the user."""

import errno
import signal
import traceback
from collections.abc import Sequence
from pathlib import Path

from dsht.models.base import RunFailed, Unavailable
from dsht.models.serialization import is_installed

_MAX_REASON_LENGTH = 600  # characters; set by judgement


def as_failure(error: BaseException) -> RunFailed | Unavailable:
    """What an exception in a Python model means for its run."""
    if isinstance(error, RunFailed | Unavailable):
        return error
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return Unavailable(f"the disk is full: {describe(error)}")
    return RunFailed(describe(error))


def describe(error: BaseException) -> str:
    """The error and where it was raised."""
    if isinstance(error, SystemExit):
        text = f"the model called exit({error.code!r})"
    else:
        try:
            text = shorten(f"{type(error).__name__}: {error}".removesuffix(": "))
        except Exception:
            text = type(error).__name__
    places = [
        (frame.f_code.co_filename, line, frame.f_code.co_name)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(("dsht.models.", "importlib."))
        and not frame.f_code.co_filename.startswith("<frozen")
    ]
    return text + location(places)


def location(frames: Sequence[tuple[str, int | str, str]]) -> str:
    """The innermost of the user's own frames, or else of all. Each is a file, a line and a function."""
    if not frames:
        return ""
    own = [frame for frame in frames if not is_installed(frame[0]) and frame[0] != "<string>"]
    file, line, function = (own or frames)[-1]
    return f" ({Path(file).name}, line {line}, in {function})"


def describe_exit(status: int) -> str:
    """How a process ended, given its exit status or minus the signal that ended it."""
    if status >= 0:
        return f"exited with status {status}"
    names = {int(number): number.name for number in signal.Signals}
    name = names.get(-status, f"signal {-status}")
    meaning = "out of memory?" if name == "SIGKILL" else str(signal.strsignal(-status)).lower()
    return f"was ended by {name} ({meaning})"


def shorten(text: str) -> str:
    """One printable line, with the middle left out if it is long."""
    if len(text) > _MAX_REASON_LENGTH:
        text = f"{text[: _MAX_REASON_LENGTH // 2]} … {text[-_MAX_REASON_LENGTH // 2 :]}"
    line = " | ".join(filter(None, (part.strip() for part in text.splitlines())))
    return "".join(character if character.isprintable() else " " for character in line)

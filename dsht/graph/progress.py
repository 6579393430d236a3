"""Progress bars on standard error."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any


def progress_bar(shown: bool, total: int, unit: str, **settings: Any) -> Any:
    """A context that gives a tqdm bar. If it is not `shown`, only `n` and `update` are there."""
    if not shown:  # even a disabled tqdm takes a lock between processes, and starts a thread
        return nullcontext(SimpleNamespace(n=0, update=lambda count=1: None))
    from tqdm import tqdm

    pause = 0.1 if sys.stderr.isatty() else 30  # seconds; a log file gets few lines
    return tqdm(total=total, unit=unit, mininterval=pause, smoothing=0.05, **settings)

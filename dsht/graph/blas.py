"""One BLAS thread for each task. Tasks already fill the cores, and answers are then the same everywhere."""

import sys
import threading
from functools import cache
from typing import Any


def load_blas() -> None:
    """SciPy has a BLAS of its own, which must be loaded before its threads can be limited."""
    import scipy.linalg  # noqa: F401


class _BlasLimit:
    """A context that many threads may be in at once. The last to leave restores the earlier limits."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limits: dict[bool, Any] = {}  # by whether SciPy was loaded

    def __enter__(self) -> None:
        with self._lock:
            if (has_scipy := "scipy.linalg" in sys.modules) not in self._limits:
                self._limits[has_scipy] = _thread_pools(has_scipy).limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            while self._limits and not self._users:
                self._limits.popitem()[1].restore_original_limits()


single_threaded_blas = _BlasLimit()


@cache
def _thread_pools(has_scipy: bool) -> Any:
    """The loaded libraries, looked up again once SciPy is there. Sampling may never import it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

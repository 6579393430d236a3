"""All that leans on the private members of Dask and Tornado. Each has a test that fails if it is renamed."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any


def retry_failed_tls_calls() -> None:
    """Try a TLS read or write again, once, before its connection counts as lost.

    With Python 3.14 and OpenSSL 3.6, a failed write leaves its error in the thread's queue, and later
    calls on other sockets report it. So the queue is cleared first. A broken socket fails twice.
    """
    from tornado.iostream import SSLIOStream

    for name in ("read_from_fd", "write_to_fd"):
        if not hasattr(method := getattr(SSLIOStream, name), "__wrapped__"):
            setattr(SSLIOStream, name, _twice(method))


def _twice(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @wraps(method)
    def call(stream: Any, buffer: Any) -> Any:
        try:
            return method(stream, buffer)
        except OSError:
            _clear_tls_errors()
            try:
                return method(stream, buffer)
            finally:
                _clear_tls_errors()
        finally:
            del buffer  # or a traceback would keep a view of it, and Tornado could not resize it

    return call


def _clear_tls_errors() -> None:
    """Python has no call for that, but does it on refusing a list of ciphers."""
    with suppress(ssl.SSLError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")


def dask_setup(server: Any) -> None:
    """Dask calls this in each worker and nanny that preloads this module."""
    retry_failed_tls_calls()


async def gathered(client: Any, futures: list[Any]) -> list[Any]:
    try:
        return await client.gather(futures, asynchronous=True)
    finally:
        # A client's gathers share one request. If that is cancelled before it begins, so are all later ones,
        # the user's own included.
        if (request := vars(client).get("_gather_future")) and request.cancelled():
            vars(client).update(_gather_future=None, _gather_keys=None)


def slow_profiler(worker: Any, seconds: float) -> None:
    """Dask's profiler walks the stack of every busy thread, 100 times a second, on the worker's event loop.

    With 250 threads that took 40% of a worker's processor time, and delayed its next tasks.
    """
    import dask
    from dask.utils import parse_timedelta

    if profiler := worker.periodic_callbacks.get("profile"):
        usual = parse_timedelta(dask.config.get("distributed.worker.profile.interval"), default="ms")
        profiler.callback_time = 1e3 * max(usual, seconds)


def job_settings(cluster: Any) -> dict[str, Any] | None:
    """Those of a cluster from dask-jobqueue; None for any other."""
    return getattr(cluster, "_job_kwargs", None)

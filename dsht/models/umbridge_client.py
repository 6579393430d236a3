"""Requests to a UM-Bridge server, and whether the point or the server is at fault when one fails.

This uses `http.client`, because urllib3's time-outs hold for each read and not for the whole request, and
neither a request nor the pause before a retry can be aborted there from another thread.
"""

import json
import socket
import threading
import time
from contextlib import nullcontext, suppress
from typing import Any
from urllib.parse import urlsplit

from dsht.models.base import RunFailed, Unavailable
from dsht.models.readers.json_values import loads_json
from dsht.models.reasons import shorten

# These waits are set by judgement.
_CONNECT_TIMEOUT = 10.0  # seconds to reach a server
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60.0  # seconds before a retry; it doubles each time
_BUSY = (429, 503, 504)  # what a load balancer answers when it has no model to ask
_BAD_GATEWAY = 502  # what a proxy answers when the server behind it breaks off


class _Undelivered(Exception):
    """The request did not reach the model."""


class _ConnectionLost(Exception):
    """The request was taken, and the connection ended without an answer."""


class UMBridgeClient:
    """HTTP requests that have a deadline, are retried, and can be aborted from another thread.

    `model` holds the model's name and config.
    """

    def __init__(self, url: str, model: dict[str, Any], timeout: float | None, retries: int) -> None:
        self._url, self._model, self._timeout, self._retries = url, model, timeout, retries
        self._stopped, self._last_try = threading.Event(), threading.Lock()
        self._sockets: set[socket.socket] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._url, self._model, self._timeout, self._retries)

    def ask(self, path: str, request: Any, retries: int, timeout: float | None) -> dict[str, Any]:
        """The answer to a request for information, such as the input sizes."""
        return self._retried(path, request, retries, timeout, (_Undelivered, _ConnectionLost))

    def compute(self, path: str, request: Any) -> dict[str, Any]:
        """The answer for a point. Raises RunFailed only if the server is still there afterwards.

        A tunnel or proxy takes connections for a server that is gone, and then closes them, hangs or answers
        with an error. That looks just like a point at which the model fails.
        """
        for breaks in range(self._retries + 1):
            self._pause(breaks)
            # A crash of the server breaks off all concurrent requests, so last tries are made one by one.
            with self._last_try if 0 < breaks == self._retries else nullcontext():
                try:
                    return self._retried(path, request, self._retries, self._timeout, (_Undelivered,))
                except RunFailed:
                    self._require_server()
                    raise
                except _ConnectionLost as error:
                    self._require_server()
                    problem = str(error)
        raise RunFailed(f"the server broke off this request in {self._retries + 1} tries ({problem})")

    def stop(self) -> None:
        self._stopped.set()
        for sock in self._sockets.copy():
            _abort(sock)

    def _require_server(self) -> None:
        """Raises Unavailable unless the model answers. A load balancer would answer `Info` by itself."""
        transient = _Undelivered, _ConnectionLost, RunFailed
        self._retried("InputSizes", self._model, max(self._retries, 2), self._timeout, transient)

    def _retried(
        self,
        path: str,
        request: Any,
        retries: int,
        timeout: float | None,
        transient: tuple[type[Exception], ...],
    ) -> dict[str, Any]:
        """Tries again after the `transient` errors, and raises Unavailable if they last."""
        for attempt in range(retries + 1):
            self._pause(attempt)
            try:
                return self._once(path, request, timeout)
            except transient as error:
                problem = str(error)
        self._pause(0)
        raise Unavailable(f"the server at {self._url} does not answer ({problem}; {retries + 1} tries)")

    def _pause(self, attempt: int) -> None:
        if self._stopped.wait(min(_FIRST_PAUSE * 2 ** (attempt - 1), _LONGEST_PAUSE) if attempt else 0):
            raise Unavailable("the campaign was stopped")

    def _once(self, path: str, request: Any, timeout: float | None) -> dict[str, Any]:
        from http.client import HTTPException

        try:
            connection = self._connect()
        except OSError as error:
            raise _Undelivered(error) from None
        try:
            status, text = self._exchange(connection, path, request, timeout)
        except (OSError, HTTPException) as error:
            raise _ConnectionLost(str(error) or type(error).__name__) from None
        if status in (*_BUSY, _BAD_GATEWAY):
            raise (_Undelivered if status in _BUSY else _ConnectionLost)(f"status {status}")
        return _parse_reply(status, text)

    def _connect(self) -> Any:
        from http.client import HTTPConnection, HTTPSConnection

        parts = urlsplit(self._url)
        connection = (HTTPSConnection if parts.scheme == "https" else HTTPConnection)(
            parts.netloc, timeout=_CONNECT_TIMEOUT
        )
        connection.connect()
        connection.sock.settimeout(None)
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # notice a machine that is gone
        if hasattr(socket, "TCP_KEEPIDLE"):
            connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
        return connection

    def _exchange(self, connection: Any, path: str, request: Any, timeout: float | None) -> tuple[int, str]:
        sock, started = connection.sock, time.monotonic()
        self._sockets.add(sock)
        # A socket's own time-out starts anew with each byte, so a timer ends the whole exchange instead.
        alarm = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), _abort, [sock])
        try:
            if timeout is not None:
                alarm.start()
            if self._stopped.is_set():
                raise ConnectionAbortedError
            method, body = ("GET", None) if request is None else ("POST", json.dumps(request).encode())
            headers = {"Content-Type": "application/json"}
            connection.request(method, f"{urlsplit(self._url).path}/{path}", body, headers)
            with connection.getresponse() as response:
                return response.status, response.read().decode(errors="replace")
        except Exception:
            if timeout is not None and time.monotonic() - started >= timeout:
                raise RunFailed(f"the request to the server timed out after {timeout:g} s") from None
            raise
        finally:
            alarm.cancel()
            self._sockets.discard(sock)
            connection.close()


def _abort(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def _parse_reply(status: int, text: str) -> dict[str, Any]:
    try:
        reply = loads_json(text)
    except (ValueError, RecursionError):
        reply = None
    if isinstance(reply, dict) and isinstance(error := reply.get("error"), dict):
        kind = Unavailable if error.get("type") in ("ModelNotFound", "UnsupportedFeature") else RunFailed
        raise kind(shorten(f"the server says {error.get('type')}: {error.get('message')}"))
    if status == 200 and isinstance(reply, dict):
        return reply
    hint = "; the model's own error is in the server's log" if status == 500 else ""
    kind = RunFailed if status in (200, 400, 422, 500) else Unavailable
    raise kind(f"the server answered with status {status}: {shorten(text[:200])}{hint}")

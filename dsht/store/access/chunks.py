"""Opening Zarr arrays. Only this file imports Zarr, so sampling tasks are spared the import."""

import asyncio
from collections.abc import Callable
from typing import Any

import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from dsht.store.access.outage import is_outage

_RETRIES = 3  # of one request for a chunk; by judgement


def local_array(path: Any, name: str, metadata: dict[str, Any]) -> Any:
    return zarr.Array.from_dict(StorePath(LocalStore(path), name), metadata)


def remote_array(url: str, options: Any, timeout: float | None, name: str, metadata: dict[str, Any]) -> Any:
    """A request for a chunk may take `timeout` seconds. After an error the array must be opened anew."""
    store = _CancellingStore(FsspecStore.from_url(url, dict(options)), timeout)
    return zarr.Array.from_dict(StorePath(store, name), metadata)


class _CancellingStore(WrapperStore[Any]):
    """A Zarr store that cancels its other requests when one fails.

    Zarr would leave them to their retries, and a late one could put an old chunk over a newer one.
    """

    def __init__(self, store: Any, timeout: float | None = None) -> None:
        super().__init__(store)
        self._timeout, self._requests = timeout, list[asyncio.Future[Any]]()
        self._error: Exception | None = None

    async def get(self, *arguments: Any, **keywords: Any) -> Any:
        return await self._request(super().get, *arguments, **keywords)

    async def set(self, *arguments: Any) -> None:
        await self._request(super().set, *arguments)

    async def delete(self, key: str) -> None:
        await self._request(super().delete, key)

    async def _request(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if self._error is None:
            self._requests.append(
                request := asyncio.ensure_future(self._with_retries(method, *arguments, **keywords))
            )
            try:
                return await asyncio.wait_for(request, self._timeout)
            except asyncio.CancelledError:
                if self._error is None:
                    raise
            except Exception as error:
                self._error = error
                for other in self._requests:
                    other.cancel()
            finally:
                self._requests.remove(request)
        raise self._error

    async def _with_retries(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Without retries, a write of many chunks would never get through a link that drops a few."""
        for _ in range(_RETRIES if self._timeout else 0):
            try:
                return await method(*arguments, **keywords)
            except Exception as error:
                if not is_outage(error, is_remote=True):
                    raise
        return await method(*arguments, **keywords)

"""Where a store's bytes are: in a folder, behind an fsspec URL, or in memory."""

import copy
import errno
import logging
import math
import os
import secrets
import socket
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import unquote_to_bytes

import numpy as np

from dsht.errors import StoreError, optional
from dsht.store.access.outage import RetryLoop, UnreachableStoreError, is_outage, is_worth_logging, unwritable

T = TypeVar("T")

# All four are by judgement. A request that can be retried or skipped gets _TIMEOUT, and more for its size.
_TIMEOUT = 10.0  # seconds, unless DSHT_STORE_TIMEOUT is set
_SLOWEST_LINK = 1e4  # bytes a second
_REOPENINGS = 5  # of a file with a stale NFS handle
_AT_ONCE = 8  # concurrent requests; botocore keeps 10 connections


class Storage(ABC):
    """Zarr arrays, and the few plain files that dsht keeps beside them."""

    address: str
    is_persistent = True  # it outlives this process, and others can reach it
    timeout = _TIMEOUT  # of a request; the pauses between retries are proportional to it
    retry_loop: RetryLoop | None = None  # while a driver holds the store
    upload_pause = 0.05  # seconds between writes of one file: quicker runs share an upload; by judgement
    _fails_fast = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"retry_loop": None}

    @property
    def identity(self) -> str:
        """The address in canonical form, for comparing stores."""
        return self.address

    def is_other_than(self, identity: str) -> bool:
        """Whether this machine can tell for certain that `identity` is another store's."""
        return False

    def fail_fast(self) -> Self:
        """The same storage, for small files: a request has a time limit, and does not wait out an outage."""
        other = copy.copy(self)
        vars(other)["_fails_fast"] = True
        return other

    @contextmanager
    def waiting_out_outages(self, confirm: Callable[[], None]) -> Iterator[None]:
        """For the driver that holds the store. `confirm` raises if it no longer does."""
        self.retry_loop = retry_loop = RetryLoop(self.address, confirm, self.timeout / 5)
        logging.getLogger("asyncio").addFilter(is_worth_logging)
        try:
            yield
        finally:
            self.retry_loop = None
            retry_loop.give_up()

    def with_retries(self, action: Callable[[], T]) -> T:
        """Repeats the action through an outage, if a driver holds the store."""
        return self.retry_loop(action) if self.retry_loop else action()

    def request(self, action: Callable[..., T], *arguments: Any) -> T:
        """Every access goes through here, so that an outage is never taken for damage or a missing file."""
        return self.with_retries(partial(self._attempt, partial(action, *arguments)))

    def _attempt(self, action: Callable[[], T], reopenings: int = _REOPENINGS) -> T:
        try:
            return action()
        except Exception as error:
            # On NFS, ESTALE means that another machine replaced the file while it was open. A soft mount
            # gives EIO when its server is slow.
            if reopenings and isinstance(error, OSError) and error.errno in (errno.ESTALE, errno.EIO):
                return self._attempt(action, reopenings - 1)
            if is_outage(error, isinstance(self, Remote)):
                why = " ".join(str(error).split()).rstrip(".") or "it does not answer"
                raise UnreachableStoreError(f"{self.address} cannot be reached: {why}") from error
            raise

    @abstractmethod
    def array(self, name: str, metadata: dict[str, Any]) -> Any:
        """The array that `metadata` describes, to read and write by slices. Opening it writes nothing."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What is in a folder now; nothing, if there is no such folder."""

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""

    def read_range(self, name: str, start: int, stop: int) -> bytes | None:
        """Some bytes of a file."""
        contents = self.read(name)
        return contents and contents[start:stop]

    @abstractmethod
    def write(self, name: str, contents: bytes) -> None:
        """Replace a file atomically."""

    def remove(self, names: list[str]) -> None:
        """Missing files are ignored."""
        self._for_each("_remove", names)

    @abstractmethod
    def _remove(self, name: str) -> None: ...

    def _for_each(self, method: str, names: list[str]) -> None:
        """Call a method for each file. Many go in parallel, since each waits for a disk or a server."""
        if len(names) > 2 * _AT_ONCE and self.is_persistent:
            left, action = set(names), getattr(self.fail_fast(), method)

            def perform(name: str) -> None:
                action(name)
                left.discard(name)

            with ThreadPool(_AT_ONCE) as pool:
                self.with_retries(lambda: pool.map(perform, list(left), -(-len(left) // _AT_ONCE) or 1))
        else:
            for name in names:
                getattr(self, method)(name)

    def is_writable(self) -> bool:
        return True

    def sync(self, *names: str) -> None:  # noqa: B027
        """Make files last through a loss of power."""

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turns an OSError into an UnwritableStoreError."""
        try:
            yield
        except OSError as error:
            raise unwritable(self.address, error) from error


class Folder(Storage):
    """A store on a local or mounted file system."""

    def __init__(self, path: str) -> None:
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        self.address = str(self.path)

    @property
    def identity(self) -> str:
        return os.path.realpath(self.path)

    def is_other_than(self, identity: str) -> bool:
        with suppress(OSError, ValueError):
            return not self.path.samefile(identity)
        return False

    def array(self, name: str, metadata: dict[str, Any]) -> Any:
        from dsht.store.access.chunks import local_array

        return local_array(self.path, name, metadata)

    def names(self, folder: str = "") -> list[str]:
        try:
            return sorted(self.request(os.listdir, self.path / folder))
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise StoreError(f"{self.address} is a file or inside one, but a store is a folder") from None

    def read(self, name: str) -> bytes | None:
        try:
            return self.request((self.path / name).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_range(self, name: str, start: int, stop: int) -> bytes | None:
        def part() -> bytes:
            with open(f"{self.address}/{name}", "rb", buffering=0) as file:
                file.seek(start)
                return file.read(stop - start)

        with suppress(FileNotFoundError):
            return self.request(part)
        return None

    def write(self, name: str, contents: bytes) -> None:
        self.request(_replace, self.path / name, contents)

    def append(self, name: str, contents: bytes, sync: bool) -> None:
        """Object stores cannot append. With `sync`, the bytes last through a loss of power."""
        self.request(_append, f"{self.address}/{name}", contents, sync)

    def _remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.request(os.unlink, f"{self.address}/{name}")

    def is_writable(self) -> bool:
        return not self.path.exists() or os.access(self.path, os.W_OK)

    def sync(self, *names: str) -> None:
        self._for_each("_sync", list(names))

    def _sync(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.request(_append, f"{self.address}/{name}", b"", True, 0)


def _replace(file: Path, contents: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        draft.write_bytes(contents)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _append(path: str, contents: bytes, sync: bool, create: int = os.O_CREAT) -> None:
    file = os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0) | create, 0o666)
    try:
        rest = memoryview(contents)
        while rest:
            rest = rest[os.write(file, rest) :]
        if sync:
            os.fsync(file)
    finally:
        os.close(file)


class Remote(Storage):
    """A store at an fsspec URL."""

    def __init__(self, url: str) -> None:
        self.address = url.rstrip("/")
        if "::" in url or "://" not in self.address:
            raise ValueError(
                f"a store's URL needs one protocol and a path, as in s3://bucket/name.zarr, not {url}"
            )
        if (protocol := url.partition("://")[0].lower()) in ("sftp", "ssh"):
            raise ValueError(
                f"a store cannot be at {protocol}://, where a file is not replaced at once; use a folder, "
                "which may be mounted, or an object store such as s3://"
            )
        if protocol in ("gs", "gcs"):
            self.upload_pause = 1.0  # Google's limit for one object
        self.timeout, self._is_s3 = _timeout(), url.startswith(("s3://", "s3a://"))
        # With concurrency, s3fs asks for each file's size before it reads it. Ours are small.
        self._options = {"use_listings_cache": False} | ({"max_concurrency": 1} if self._is_s3 else {})
        self._file_system()

    def _file_system(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        if self._is_s3:
            s3fs = optional("s3fs", "s3")
            if not s3fs.S3FileSystem.async_impl:  # 0.4.2, which pip may choose beside boto3
                raise ImportError(f"s3fs {s3fs.__version__} is too old: run `pip install 's3fs>=2024.12'`")
        try:
            return url_to_fs(self.address, **self._options)
        except TypeError as error:
            raise ValueError(
                f"a store cannot be at {self.address.partition('://')[0]}:// ({error})"
            ) from None

    def _time_limit(self, size: int | None) -> float | None:
        """Seconds for a request of up to `size` bytes. None leaves it to the file system's own retries."""
        is_limited = size is not None and (self._fails_fast or self.retry_loop)
        return self.timeout + (size or 0) / _SLOWEST_LINK if is_limited else None

    def _call(self, method: str, name: str, size: int | None, *arguments: Any, **keywords: Any) -> Any:
        system, root = self._file_system()
        if system.async_impl:  # fsspec then cancels the request, and its retries
            keywords["timeout"] = self._time_limit(size)
        path = f"{root}/{name}".rstrip("/")
        return self.request(partial(getattr(system, method), path, *arguments, **keywords))

    def _call_if_exists(self, method: str, name: str, size: int | None, **keywords: Any) -> Any:
        try:
            return self._call(method, name, size, **keywords)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StoreError(f"{self.address} cannot be reached: {error}") from error

    def array(self, name: str, metadata: dict[str, Any]) -> Any:
        from dsht.store.access.chunks import remote_array

        size = 16 * math.prod(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        return remote_array(self.address, self._options, self._time_limit(size), name, metadata)

    def names(self, folder: str = "") -> list[str]:
        paths = self._call_if_exists("ls", folder, None, detail=False) or ()
        return sorted(filter(None, (path.rpartition("/")[2] for path in paths)))

    def read(self, name: str) -> bytes | None:
        return self._call_if_exists("cat_file", name, 0 if self._fails_fast else None)

    def read_range(self, name: str, start: int, stop: int) -> bytes | None:
        return self._call_if_exists("cat_file", name, stop - start, start=start, end=stop)

    def write(self, name: str, contents: bytes) -> None:
        if not self._file_system()[0].async_impl:  # object stores have no folders, and would make a bucket
            self._call("makedirs", name.rpartition("/")[0], 0, exist_ok=True)
        self._call("pipe_file", name, len(contents), contents)

    def _remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._call("rm_file", name, 0)


def _timeout() -> float:
    text = os.environ.get("DSHT_STORE_TIMEOUT") or str(_TIMEOUT)
    with suppress(ValueError):
        if 0 < float(text) < 1e6:
            return float(text)
    raise ValueError(
        f"DSHT_STORE_TIMEOUT ({text!r}) must be a number of seconds, above 0 and below a million"
    )


class Memory(Storage):
    """NumPy arrays, for a campaign without a store. Other processes get a copy."""

    address = "the store in memory"
    is_persistent = False

    def __init__(self) -> None:
        self._contents: dict[str, Any] = {}

    def array(self, name: str, metadata: dict[str, Any]) -> Any:
        old = self._contents.get(f"{name}/c")
        if old is None or len(old) < metadata["shape"][0]:
            dtype = "T" if metadata["data_type"] == "string" else metadata["data_type"]
            new = np.full(metadata["shape"], {"T": "", "int64": 0}.get(dtype, np.nan), dtype)
            if old is not None:
                new[: len(old)] = old
            self._contents[f"{name}/c"] = new
        return self._contents[f"{name}/c"]

    def names(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/" if folder else ""
        inside = (key.removeprefix(prefix) for key in list(self._contents) if key.startswith(prefix))
        return sorted({key.partition("/")[0] for key in inside})

    def read(self, name: str) -> bytes | None:
        return self._contents.get(name)

    def write(self, name: str, contents: bytes) -> None:
        self._contents[name] = contents

    def _remove(self, name: str) -> None:
        self._contents.pop(name, None)


def locate(store: Any) -> Storage:
    """The storage that a user means by a path, a URL or None."""
    if store is None:
        return Memory()
    if "zarr" in sys.modules and isinstance(store, sys.modules["zarr"].storage.LocalStore):
        store = store.root
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"a store is a path or a URL, not {repr(store)[:80]}")
    if (address := os.fsdecode(store)).lower().startswith("file:/"):
        address = _path_of(address)
    if not address:
        raise ValueError("the store's path is empty")
    return Remote(address) if "://" in address else Folder(address)


def _path_of(url: str) -> str:
    """The path of a file URL, by RFC 8089. A store of dsht 0.1.0, which only cut "file://", comes first."""
    literal, path = url.removeprefix("file://"), url[len("file:") :]
    if os.path.isfile(os.path.join(os.path.expanduser(literal), "zarr.json")):
        return literal
    if path.startswith("//"):
        host, slash, rest = path[2:].partition("/")
        if not slash or host in (".", "..", "~"):  # no URL, but a relative path, as fsspec reads it
            return path[2:]
        if host.lower() not in ("", "localhost", socket.gethostname().lower()):
            raise ValueError(
                f"{url} names a folder on the host {host!r}, which is not this one; "
                "write file:///absolute/path, with three slashes, or a plain path"
            )
        path = slash + rest
    return os.fsdecode(unquote_to_bytes(path))

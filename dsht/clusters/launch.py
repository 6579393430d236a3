"""Where a campaign runs, from its [cluster] table: threads, processes, a scheduler, or batch jobs."""

from __future__ import annotations

import datetime
import logging
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from dsht.clusters.jobs import Jobs
from dsht.clusters.queues import SYSTEMS, BatchQueue, JobRequest
from dsht.clusters.resources import Needs
from dsht.clusters.tls_keys import shared_keys
from dsht.errors import ClusterError, finite_number, optional, suggestion, tell, warn, whole_number
from dsht.graph import internals
from dsht.graph.watch import CLUSTER_INFO, ClusterInfo

MOST_WORKERS = 10_000

_REQUEST = ("memory", "walltime", "queue", "account", "directives", "prologue", "python", "options")
_KEYS = {
    "threads": ("workers",),
    "processes": ("workers", "cores"),
    "address": ("address", "tls", "wait"),
    **dict.fromkeys(SYSTEMS, ("workers", "cores", *_REQUEST, "interface", "host", "logs", "tls", "wait")),
}
_ANY_KIND = ("kind", "dashboard")
_LOOPBACK = "127.0.0.1:0"  # for the dashboard, and Dask's status pages, which have no authentication
_TLS_FILES = '{ ca = "ca.pem", cert = "cert.pem", key = "key.pem" }'
# Ctrl-C reaches every process of the terminal. The driver alone answers it, and ends its workers in order.
_IGNORE_SIGINT = "import signal; signal.signal(signal.SIGINT, lambda *_: None)"
_CONNECT_TIMEOUT = 15  # seconds to reach a running scheduler; by judgement


@dataclass(frozen=True)
class Cluster:
    """A checked [cluster] table. Nothing is started before `open`."""

    kind: str = "threads"
    workers: int | None = None  # threads, processes or jobs; None leaves the choice to the machine
    cores: int = 1  # of each process or job
    address: str = ""
    tls: bool | Mapping[str, str] = True  # for an address, the files `ca`, `cert` and `key`
    wait: float | None = None  # seconds without any worker, before giving up
    interface: str | None = None
    host: str | None = None
    folder: Path = Path()
    logs: Path = Path("logs")
    request: JobRequest = field(default_factory=JobRequest)
    dashboard: bool = False

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any] | None, folder: Path, cores: int = 1, needs: Needs | None = None
    ) -> Self:
        """Paths in the table start at `folder`. A run takes `cores`, and may have other `needs`."""
        if not isinstance(table, Mapping | None):
            raise TypeError(f"[cluster] must be a table, not {table!r}")
        table = dict(table or {})
        kind = _kind(table)
        folder = Path(os.path.abspath(folder))
        try:
            given = {key: _checked(key, value, kind, folder) for key, value in table.items() if key != "kind"}
            if "interface" in given and "host" in given:
                raise ValueError("interface and host both say where to listen; choose one")
            if given.setdefault("cores", cores) < cores:
                raise ValueError(f"cores ({given['cores']}) must be at least the {cores} that a run needs")
            if needs and needs.nodes > 1 and kind in SYSTEMS and given["cores"] > cores:
                raise ValueError("a job makes one run at a time if that has several nodes; leave out cores")
        except (TypeError, ValueError) as error:
            raise type(error)(f"[cluster]: {error}") from None
        asked = {key: given.pop(key) for key in _REQUEST if key in given}
        given.setdefault("logs", folder / "logs")
        return cls(kind, folder=folder, request=JobRequest(**asked, needs=needs or Needs(cores)), **given)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """A `distributed` client, or None for threads. All that was started is ended on the way out."""
        dashboard = self.dashboard and self._can_show_dashboard()
        if self.kind == "threads" and not dashboard:
            yield None
            return
        starts = {"address": self._scheduler} | dict.fromkeys(SYSTEMS, self._jobs)
        with ExitStack() as stack:
            stack.enter_context(_quiet_dask())
            internals.retry_failed_tls_calls()
            client = starts.get(self.kind, self._processes)(stack, dashboard)
            if dashboard:
                port = client.cluster.scheduler.http_server.port
                tell(f"The dashboard is at http://127.0.0.1:{port}/status")
            yield client

    def _can_show_dashboard(self) -> bool:
        """Warns if not. The campaign then goes on without one."""
        if self.kind == "address":
            warn(f"dsht starts no dashboard for the scheduler at {self.address}; use the one that it serves")
        elif not find_spec("bokeh"):
            warn("the dashboard needs bokeh: run `pip install '.[dashboard]'` in dsht's folder")
        else:
            return True
        return False

    def _processes(self, stack: ExitStack, dashboard: bool) -> Any:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster

        stack.enter_context(dask.config.set({"distributed.worker.daemon": False}))  # models may have children
        count, threads = self.workers or max(CPU_COUNT // self.cores, 1), self.cores
        if self.kind == "threads":  # a dashboard needs a scheduler, so the threads move into one worker
            count, threads = 1, self.workers or CPU_COUNT
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=threads,
            memory_limit=0,  # a worker that Dask pauses near its limit would wait for ever
            preload=[_IGNORE_SIGINT],
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=_LOOPBACK,
            scheduler_kwargs={"dashboard": dashboard},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        return stack.enter_context(Client(cluster, set_as_default=False))

    def _scheduler(self, stack: ExitStack, dashboard: bool) -> Any:
        from distributed import Client, Security

        files = self.tls if isinstance(self.tls, Mapping) else {}
        names = {"ca": "tls_ca_file", "cert": "tls_client_cert", "key": "tls_client_key"}
        security = Security(**{names[name]: path for name, path in files.items()})
        own = security.get_tls_config_for_role("client")  # Dask's own settings count too
        if self.address.startswith("tls://") and not (own["ca_file"] and own["cert"]):
            raise ValueError(f"[cluster]: {self.address} needs tls = {_TLS_FILES}")
        try:
            client = Client(self.address, security=security, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"no Dask scheduler can be reached at {self.address}: {error.__cause__ or error}"
            ) from None
        CLUSTER_INFO[client] = ClusterInfo(wait=self.wait)
        return stack.enter_context(client)

    def _jobs(self, stack: ExitStack, dashboard: bool) -> Any:
        from distributed import Client, Scheduler, Security, SpecCluster

        queue = BatchQueue(self.kind, self.request, self.cores, self.folder, self.logs)
        arguments = ["--no-dashboard", "--dashboard-address", _LOOPBACK]
        place = {"interface": self.interface} if self.interface else {"host": _resolved(self.host)}
        if self.interface:
            arguments += ["--interface", self.interface]
        elif place["host"].startswith("127."):  # or workers would listen on all interfaces
            arguments += ["--host", place["host"]]
        security = None
        if self.tls:
            optional("cryptography", "cluster")
            security = Security.temporary()
            arguments += ["--preload", internals.__name__, "--preload-nanny", internals.__name__]
            arguments += stack.enter_context(
                shared_keys(security.get_tls_config_for_role("worker"), self.logs)
            )
        options = {
            **place,
            "protocol": "tls" if self.tls else "tcp",
            "port": 0,
            "security": security,
            "dashboard": dashboard,
            "dashboard_address": _LOOPBACK,
        }
        try:
            cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
        except RuntimeError as error:
            raise ClusterError(f"the scheduler cannot listen on this machine: {error.__cause__}") from None
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, security=security, set_as_default=False))
        jobs = Jobs(queue, self.workers or 1, cluster.scheduler, arguments)
        stack.callback(jobs.close)
        jobs.start()
        CLUSTER_INFO[client] = ClusterInfo(self.logs, self.wait, jobs.check)
        return client


def _kind(table: Mapping[str, Any]) -> str:
    """The table's kind. Raises ValueError if it has a key that this kind does not take."""
    kind = table.get("kind", "address" if "address" in table else "threads")
    if not isinstance(kind, str) or kind.lower() not in _KEYS:
        raise ValueError(f"[cluster] has the unknown kind {kind!r}; {suggestion(kind, _KEYS)}")
    kind = kind.lower()
    if kind == "address" and "address" not in table:
        raise ValueError('[cluster] needs the scheduler\'s address, as in address = "tls://head:8786"')
    for key in table:
        if key not in (*_ANY_KIND, *_KEYS[kind]):
            if owners := [other for other, keys in _KEYS.items() if key in keys]:
                raise ValueError(f"[cluster]: {key} goes with {' or '.join(owners)}, not with {kind}")
            hint = suggestion(key, [*_ANY_KIND, *_KEYS[kind]])
            raise ValueError(f"[cluster] has the unknown key {key!r}; {hint}")
    return kind


def _checked(key: str, value: Any, kind: str, folder: Path) -> Any:
    match key:
        case "workers" | "cores":
            return whole_number(key, value, 1, MOST_WORKERS)
        case "wait":
            return finite_number(key, value, positive=True)
        case "logs":
            return folder / os.path.expanduser(_line(key, value))
        case "directives" | "prologue":
            return tuple(_line(key, line) for line in (value if isinstance(value, list) else [value]))
        case "address":
            return _address(_line(key, value))
        case "memory":
            return _memory(value)
        case "walltime" if isinstance(value, datetime.time):  # written without quotes
            return value.isoformat("minutes" if kind == "lsf" else "seconds")
        case "tls" if kind == "address":
            return _tls_files(value, folder)
        case "tls" | "dashboard" if not isinstance(value, bool):
            raise TypeError(f"{key} must be true or false, not {value!r}")
        case "options" if not isinstance(value, Mapping):
            raise TypeError(f"options must be a table of dask-jobqueue's arguments, not {value!r}")
        case "tls" | "dashboard" | "options":
            return value
    return _line(key, value)


def _line(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{key} must be text in quotes, not {value!r}")
    if len(value.strip().splitlines()) != 1 or "\0" in value:
        raise ValueError(f"{key} must be one line of text, not {value!r}")
    return value.strip()


def _address(text: str) -> str:
    protocol, _, place = text.rpartition("://")
    host, _, port = place.rstrip("/").rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16 and protocol in ("", "tcp", "tls")):
        raise ValueError(f'address must be like "tls://head:8786" or "tcp://127.0.0.1:8786", not {text!r}')
    return f"{protocol or 'tcp'}://{host}:{port}"


def _memory(value: Any) -> str:
    from dask.utils import parse_bytes

    try:
        if isinstance(value, str) and parse_bytes(value) >= 10**8:
            return value
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'memory must be a size of at least 100 MB with its unit, like "4 GB", not {value!r}')


def _tls_files(value: Any, folder: Path) -> dict[str, str]:
    if not isinstance(value, Mapping) or not {"ca", "cert"} <= set(value) <= {"ca", "cert", "key"}:
        raise ValueError(f"tls must be like {_TLS_FILES}, not {value!r}")
    files = {name: str(folder / os.path.expanduser(_line(name, path))) for name, path in value.items()}
    for name, path in files.items():
        if not os.path.isfile(path):
            raise ValueError(f"tls: the {name} file {path} does not exist")
    return files


def _resolved(host: str | None) -> str:
    """The one address to listen on. Left to itself, Dask would listen on all."""
    name = host or socket.gethostname()
    try:
        return socket.gethostbyname(name)
    except (OSError, UnicodeError):
        raise ClusterError(f"the name {name!r} has no address; set interface or host in [cluster]") from None


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a page for each lost worker, which here is routine and is told in one line."""
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    sources: list[Any] = [*logging.getLogger("distributed").handlers, logging.getLogger("asyncio")]
    levels = {source: source.level for source in sources}
    for source in levels:
        source.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for source, level in levels.items():
            source.setLevel(level)

"""A campaign on several hosts, over TLS and without a shared folder, while links are cut.

Each host is a network namespace, and the switch is a bridge in one more. The machine's own network is not
touched, and no host has a route out.
"""

import datetime
import ipaddress
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import dsht

pytestmark = pytest.mark.slow

WORKERS = ("steady", "brief", "lost")
HOSTS = {name: f"192.0.2.{k}" for k, name in enumerate(["s3", "scheduler", "driver", *WORKERS], 1)}
RUNS, THREADS = 64, 2
SCHEDULER = f"tls://{HOSTS['scheduler']}:8786"
# It tells the test of each call, and gives its own process id, by which a stored value names its call.
SOLVER = """#!/bin/sh
test -e "$PROBE/slow" && sleep 0.7
echo "{{ run }} $$ $PLACE" >> "$PROBE/calls"
echo "{{ a }} {{ b }} $$"
"""
CAMPAIGN = f"""
store = "s3://campaigns/hosts.zarr"
model = {{ command = ["./solver.sh"], templates = ["solver.sh"] }}
inputs.a = {{ distribution = "uniform", low = 0, high = 1 }}
inputs.b = {{ distribution = "uniform", low = 0, high = 1 }}
design = {{ kind = "scatter", runs = {RUNS} }}
analysis.quick = true
cluster.address = "{SCHEDULER}"
cluster.tls = {{ ca = "../cert.pem", cert = "../cert.pem", key = "../key.pem" }}
"""
SERVER = """
import sys, boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from threading import Thread
from werkzeug.serving import make_server

application = DomainDispatcherApplication(create_backend_app)
server = make_server(sys.argv[1], 443, application, threaded=True, ssl_context=tuple(sys.argv[2:]))
server.socket.do_handshake_on_connect = False  # or a host that is cut off in a handshake stops the server
Thread(target=server.serve_forever).start()
boto3.client("s3").create_bucket(Bucket="campaigns")
print("the bucket is made", flush=True)
"""
READER = """
import json, fsspec, zarr

store = "s3://campaigns/hosts.zarr"
arrays = {name: zarr.open_array(f"{store}/{name}", mode="r")[:].tolist() for name in ("points", "values")}
print(json.dumps(arrays | {"journal": fsspec.filesystem("s3").ls(f"{store}/journal")}))
"""


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


def write_keys(folder):
    """One self-signed certificate for all hosts."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=dsht test"), datetime.timedelta(1)
    addresses = [x509.IPAddress(ipaddress.ip_address(address)) for address in HOSTS.values()]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(addresses), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


class Network:
    def __init__(self, folder):
        self.folder, self.prefix = folder, f"dsht-{secrets.token_hex(4)}-"
        self.namespaces, self.processes = [], []
        self.environment = {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": str(Path(dsht.__file__).parents[1]),
            "HOME": str(folder / "home"),
            "TMPDIR": str(folder / "home"),
            "PROBE": str(folder),
            "AWS_ENDPOINT_URL": f"https://{HOSTS['s3']}",
            "AWS_CA_BUNDLE": str(folder / "cert.pem"),
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "DSHT_STORE_TIMEOUT": "3",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",  # the least that Dask takes
            "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False",  # whose messages would start that anew
        }

    def build(self):
        for name in ("switch", *HOSTS):
            ip("netns", "add", self.prefix + name)
            self.namespaces.append(self.prefix + name)
        self.ip("switch", "link add hub up type bridge")
        for host, address in HOSTS.items():
            self.ip(
                "switch", f"link add to-{host} up master hub type veth peer eth0 netns {self.prefix}{host}"
            )
            self.ip(host, f"address add {address}/24 dev eth0")
            self.ip(host, "link set eth0 up")
            self.ip(host, "link set lo up")

    def ip(self, host, line):
        ip("-n", self.prefix + host, *line.split())

    def cut(self, host):
        """Packets vanish, and nobody is told."""
        self.ip("switch", f"link set to-{host} nomaster")

    def restore(self, host):
        self.ip("switch", f"link set to-{host} master hub")

    def start(self, host, *arguments):
        """Python on a host. Every host but the driver's has an empty folder in place of `home`."""
        hide = "" if host == "driver" else 'mount -t tmpfs none "$HOME" && '
        shell = ["unshare", "--mount", "sh", "-c", f'{hide}cd "$HOME" && exec "$@"', "sh"]
        with (self.folder / f"{host}.log").open("w") as log:
            process = subprocess.Popen(
                ["ip", "netns", "exec", self.prefix + host, *shell, sys.executable, *map(str, arguments)],
                env=self.environment | {"PLACE": host},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def log(self, host):
        return (self.folder / f"{host}.log").read_text()

    def remove(self):
        for process in self.processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        for name in self.namespaces:
            with suppress(subprocess.CalledProcessError):
                ip("netns", "delete", name)


@pytest.fixture
def network(tmp_path):
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("needs root and iproute2")
    network = Network(tmp_path)
    try:
        try:
            network.build()
        except subprocess.CalledProcessError as error:
            if network.namespaces:
                raise
            pytest.skip(f"network namespaces are not allowed here: {error.stderr.decode()}")
        yield network
    finally:
        network.remove()


def test_no_run_is_lost_when_links_are_cut(network, tmp_path):
    cert, key, home = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "home"
    write_keys(tmp_path)
    home.mkdir()
    (home / "solver.sh").write_text(SOLVER)
    (home / "campaign.toml").write_text(CAMPAIGN)
    (tmp_path / "calls").touch()
    (tmp_path / "slow").touch()

    def calls(*hosts):
        lines = map(str.split, (tmp_path / "calls").read_text().splitlines())
        return [(int(run), int(pid), host) for run, pid, host in lines if not hosts or host in hosts]

    def until(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline and driver.poll() is None, network.log("driver")
            time.sleep(0.05)

    def more_calls(count, *hosts):
        count += len(calls(*hosts))
        until(lambda: len(calls(*hosts)) >= count)

    def spooled():
        return list(home.glob(".local/state/dsht/*/runs-*"))

    driver = network.start("s3", "-c", SERVER, HOSTS["s3"], cert, key)
    common = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key, "--no-dashboard"]
    common += ["--protocol", "tls", "--dashboard-address", "127.0.0.1:0", "--host"]
    network.start("scheduler", "-m", "distributed.cli.dask_scheduler", *common, HOSTS["scheduler"])
    for host in WORKERS:
        worker = ["-m", "distributed.cli.dask_worker", SCHEDULER, "--no-nanny", "--nthreads", THREADS]
        network.start(host, *worker, *common, HOSTS[host])
    until(lambda: "the bucket is made" in network.log("s3"))
    driver = network.start("driver", "-m", "dsht", "run", "campaign.toml", "--quiet")
    until(lambda: all(calls(host) for host in WORKERS))

    network.cut("lost")
    network.cut("brief")
    more_calls(3 * THREADS, "steady")
    network.restore("brief")
    more_calls(2 * THREADS, "brief")

    network.cut("s3")
    more_calls(3 * THREADS, "steady", "brief")
    until(lambda: "Waiting for it" in network.log("driver") and spooled())
    network.restore("s3")
    (tmp_path / "slow").unlink()
    until(lambda: "is back" in network.log("driver"))

    until(lambda: "Remove worker" in network.log("scheduler"))
    network.restore("lost")
    assert driver.wait(120) == 0, network.log("driver")
    assert "Traceback" not in network.log("driver")

    assert network.start("driver", "-W", "ignore", "-c", READER).wait(120) == 0, network.log("driver")
    stored = json.loads(network.log("driver"))
    values = np.array(stored["values"])
    assert values[:, :2] == pytest.approx(np.array(stored["points"]), rel=1e-14)
    assert set(enumerate(values[:, 2].astype(int).tolist())) <= {(run, pid) for run, pid, _ in calls()}
    assert len(values) == RUNS
    assert not [name for name in stored["journal"] if "driver-" in name] and not spooled()
    # Only what the lost worker made while it was cut off, and could tell nobody, was made again.
    repeated = {run for run, count in Counter(run for run, _, _ in calls()).items() if count > 1}
    assert repeated <= {run for run, _, _ in calls("lost")[-4 * THREADS :]}

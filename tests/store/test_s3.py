"""A campaign on S3, served by moto on loopback, through the real command."""

import json
import os
import subprocess
import sys
import urllib.request

import pytest
from moto.server import ThreadedMotoServer

pytestmark = pytest.mark.slow

MODEL = """
import os, signal, pathlib, psutil

def f(x):
    log, driver = pathlib.Path(__file__).with_name("calls"), pathlib.Path(__file__).with_name("driver")
    if driver.exists() and log.exists() and len(log.read_text()) == 17:
        os.kill(int(driver.read_text()), signal.SIGKILL)
        os._exit(1)
    with log.open("a") as file:
        file.write(".")
    return x[0] + 2 * x[1]
"""
CAMPAIGN = """
store = "s3://campaigns/{name}.zarr"
model = {{ function = "model.py:f" }}
inputs = {{ x = {{ distribution = "uniform", low = 0, high = 1, count = 2 }} }}
design = {{ kind = "scatter", runs = 30 }}
cluster = {{ kind = "{name}", workers = 1 }}
"""


@pytest.fixture(scope="module")
def environment():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{url}/campaigns", method="PUT")).close()
    own = {key: value for key, value in os.environ.items() if not key.startswith(("AWS_", "FSSPEC_"))}
    yield own | {
        "AWS_ENDPOINT_URL": url,
        "FSSPEC_S3_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    server.stop()


@pytest.mark.parametrize("name", ["threads", "processes"])
def test_a_campaign_on_s3(tmp_path, environment, name):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "c.toml").write_text(CAMPAIGN.format(name=name))
    options = {"cwd": tmp_path, "env": environment, "text": True}

    def dsht(*arguments):
        return json.loads(
            subprocess.check_output([sys.executable, "-m", "dsht", *arguments, "--json"], **options)
        )

    if name == "threads":
        with subprocess.Popen([sys.executable, "-m", "dsht", "run", "c.toml"], **options) as driver:
            (tmp_path / "driver").write_text(str(driver.pid))
        (tmp_path / "driver").unlink()
        assert dsht("status", f"s3://campaigns/{name}.zarr")["runs"]["done"] == 17
    assert dsht("run", "c.toml")["outputs"]["y"]["first"] == pytest.approx({"x1": 0.2, "x2": 0.8})
    assert dsht("run", "c.toml")["runs"] == {"total": 30, "done": 30, "failed": 0}
    assert len((tmp_path / "calls").read_text()) == 30

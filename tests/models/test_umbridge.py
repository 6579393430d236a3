"""Against the server of the umbridge package, held to loopback."""

import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import stats

from dsht import ModelError, Scatter, UMBridge, learn
from dsht.models import RunFailed, Unavailable
from dsht.statistics.series import parts_of

pytest.importorskip("umbridge")

SERVER = """
import functools, sys, time, umbridge
from aiohttp import web

class Forward(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [1, 2] if config.get("both") else [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        (a,), (b,) = parameters
        if a == -1: raise RuntimeError("diverged")
        if a == -2: return [[float("nan")]]
        if a == -3: time.sleep(b)
        if a == -4: return [[1, 2, 3]]
        return [[a + 2 * b], [a, b]][: len(self.get_output_sizes(config))]

class Adjoint(Forward):
    def get_output_sizes(self, config): return [1, 2]
    def __call__(self, parameters, config):
        (a,), (b,) = parameters
        return [[a * b], [a, b * b]]
    def jacobian(self, out, wrt, parameters):
        (a,), (b,) = parameters
        return [[[b], [a]], [[1, 0], [0, 2 * b]]][out][wrt]
    def supports_gradient(self): return self.name == "adjoint"
    def supports_apply_jacobian(self): return self.name == "tangent"
    def gradient(self, out, wrt, parameters, sens, config):
        return [sum(s * d for s, d in zip(sens, self.jacobian(out, wrt, parameters)))]
    def apply_jacobian(self, out, wrt, parameters, vec, config):
        return [vec[0] * d for d in self.jacobian(out, wrt, parameters)]

models = [Forward("forward"), Adjoint("adjoint"), Adjoint("tangent")]
web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=functools.partial(print, flush=True))
umbridge.serve_models(models, int(sys.argv[1]), max_workers=4)
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def serving(port):
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stdout=subprocess.PIPE) as server:
        try:
            assert b"127.0.0.1" in server.stdout.readline()
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def url():
    with serving(free_port()) as address:
        yield address


def test_vectors_and_config(ready, url):
    x = np.array([np.pi, 1e-300])
    assert ready(UMBridge(url))(x, 0) == np.pi
    assert ready(UMBridge(url + "/", config={"both": True}))(x, 0) == {"y1": np.pi, "y2": [np.pi, 1e-300]}


def test_a_discrete_input_of_fractions_is_not_rounded(url):
    gauges = stats.rv_discrete(values=([0.8, 1.2, 1.6, 2.5], [0.25] * 4))
    found = learn(UMBridge(url), {"a": gauges, "b": stats.uniform()}, Scatter(24))
    assert (found.mean, found.variance) == pytest.approx((2.525, 0.396875 + 1 / 3))


def test_failed_runs(ready, url):
    model = ready(UMBridge(url, timeout=1))
    assert np.isnan(model(np.array([-2.0, 0]), 0))
    for a, reason in [(-1, "status 500"), (-3, "timed out after 1 s"), (-4, "InvalidOutput")]:
        with pytest.raises(RunFailed, match=reason):
            model(np.array([a, 5.0]), 0)


def test_mistakes_show_before_any_run(ready, url):
    with pytest.raises(ModelError, match="did you mean 'forward'"):
        ready(UMBridge(url, "foward"))
    with pytest.raises(ValueError, match=r"takes 2 inputs .* but 3 are declared"):
        ready(UMBridge(url), "abc")


def test_a_stop_breaks_off_a_request(ready, url):
    model = ready(UMBridge(url))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(model, np.array([-3.0, 60]), 0)
        time.sleep(0.2)
        model.stop()
        assert isinstance(run.exception(30), Unavailable)


def test_a_restart_is_waited_for_and_a_lost_server_fails_no_run(ready):
    port, x = free_port(), np.array([1.0, 2.0])
    with serving(port) as url:
        patient, hasty = ready(UMBridge(url, retries=7)), ready(UMBridge(url, retries=0))
    with pytest.raises(Unavailable, match="does not answer"):
        hasty(x, 0)
    with pytest.raises(ModelError, match="does not answer"):
        ready(hasty)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(patient, x, 0)
        with serving(port):
            assert run.result() == 5


@pytest.mark.parametrize("name", ["adjoint", "tangent"])
def test_gradients_come_by_rows_or_by_columns(url, name):
    result = learn(UMBridge(url, name), [stats.uniform()] * 2, Scatter(6), gradients=True, quick=True)
    record = parts_of(result).record
    a, b = record.runs.points.T
    assert np.allclose(record.gradients, np.transpose([[b, 1 + 0 * a, 0 * a], [a, 0 * a, 2 * b]], (2, 0, 1)))
    assert np.allclose(result.mean, [1 / 4, 1 / 2, 1 / 3])


def test_a_server_without_gradients_is_refused(url):
    with pytest.raises(ModelError, match="neither Gradient nor ApplyJacobian"):
        learn(UMBridge(url), [stats.uniform()] * 2, Scatter(6), gradients=True)

"""UM-Bridge servers that die, crash or queue, as they look through a tunnel or a proxy on loopback."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from scipy import stats

from dsht import Campaign, ModelError, Scatter, UMBridge
from dsht.models import RunFailed, umbridge, umbridge_client

INPUTS = {"a": stats.uniform(), "b": stats.uniform()}
ANSWERS = {
    "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
    "/ModelInfo": {"support": {"Evaluate": True}},
    "/InputSizes": {"inputSizes": [2]},
}


class Handler(BaseHTTPRequestHandler):
    """`server.fault(path, point)` gives None for a sound answer, a status, "close" or "hang"."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        (point,) = request.get("input", [None])
        fault = self.server.fault(self.path, point)
        if fault == "hang":
            self.server.over.wait()
        elif fault != "close":
            with suppress(OSError):
                self.send_response(fault or 200)
                self.end_headers()
                answer = ANSWERS.get(self.path) or {"output": [[point[0] + 2 * point[1]]]}
                self.wfile.write(b"an error page" if fault else json.dumps(answer).encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(umbridge_client, "_FIRST_PAUSE", 0.005)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.over = f"http://127.0.0.1:{server.server_port}", threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.over.set()
        server.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["close", "hang", 500, 502, 503])
def test_a_server_that_dies_behind_a_proxy_fails_no_run(server, tmp_path, fault):
    made = []

    def dying(path, point):
        if len(made) == 7 and path != "/Info":
            return fault
        made.extend([point] if point else [])

    server.fault, campaign = dying, Campaign(INPUTS, Scatter(20), tmp_path / "s.zarr")
    with pytest.raises(ModelError, match="does not answer"):
        campaign.sample(UMBridge(server.url, timeout=0.5 if fault == "hang" else None, retries=2), workers=1)
    assert (campaign.status().done, campaign.status().failed) == (7, 0)
    server.fault = lambda *_: None
    assert campaign.run(UMBridge(server.url), quick=True).mean == pytest.approx(1.5)


@pytest.mark.parametrize("fault", ["close", 500, 502])
@pytest.mark.parametrize("retries", [0, 3])
def test_a_point_that_crashes_a_server_which_restarts_is_one_failed_run(server, fault, retries):
    down = []

    def crashing(path, point):
        if down:
            return down.pop()
        if point and point[0] > 0.95:  # one of 20 points of a Latin hypercube
            down.extend([fault] * 2)
            return fault

    server.fault = crashing
    status = Campaign(INPUTS, Scatter(20)).sample(UMBridge(server.url, retries=retries), workers=1)
    assert (status.done, [failure.point[0] > 0.95 for failure in status.failures]) == (19, [True])


def test_a_crash_fails_none_of_the_runs_that_it_breaks_off(server, ready):
    together = threading.Barrier(2)

    def crashing(path, point):
        if point:
            try:
                together.wait(1)
            except threading.BrokenBarrierError:  # it came alone
                return "close" if point[0] else None
            return "close"

    server.fault = crashing
    model = ready(UMBridge(server.url, retries=2))
    with ThreadPoolExecutor(2) as pool:
        sound, fatal = (pool.submit(model, np.array([a, 1.0]), 0) for a in (0, 1))
    assert sound.result() == 2 and isinstance(fatal.exception(), RunFailed)


@pytest.mark.slow
@pytest.mark.parametrize("slow", ["/ModelInfo", "/InputSizes"])
def test_timeout_holds_for_questions_that_wait_in_a_queue(server, ready, monkeypatch, slow):
    monkeypatch.setattr(umbridge, "_INFO_TIMEOUT", 0.3)
    server.fault = lambda path, _: (path == slow and server.over.wait(0.4)) or None
    for timeout in (None, 60):
        assert ready(UMBridge(server.url, timeout=timeout))(np.array([1.0, 2.0]), 0) == 5
    with pytest.raises(ModelError, match=r"timed out after 0\.1 s"):
        ready(UMBridge(server.url, timeout=0.1))

"""What only a real process shows: imports, signals, pipes and encodings."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from scipy import stats

import dsht as package

DSHT = [sys.executable, "-m", "dsht"]
COMMANDS = ["plan", "run", "status", "fit", "predict", "export", "report", "ask", "tell"]


def test_help_imports_no_numerical_package():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *DSHT[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "dsht.cli" in imported
    assert not imported & {"numpy", "scipy", "dask", "zarr"}
    assert all(command in done.stdout for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(dsht, command):
    assert f"\n  dsht {command} " in dsht(f"{command} --help").out.partition("examples:")[2]


def test_version_and_slips(dsht):
    assert dsht("--version").out == f"dsht {package.__version__}\n"
    assert "did you mean 'status'" in dsht("statsu x").mistake
    assert "did you mean '--retry-failed'" in dsht("run x.toml --retry").mistake
    assert "required: FILE" in dsht("run").mistake
    assert "commands:" in dsht("").mistake


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_solver_and_the_same_command_carries_on(tmp_path, dsht, number):
    (tmp_path / "solver.sh").write_text(
        f'cd "{tmp_path}"\n'
        "if [ -e made ] && [ $(wc -l < made) = 5 ] && [ ! -e pid ]; then echo $$ > pid; exec sleep 600; fi\n"
        "echo $1 >> made; echo $1\n"
    )
    (tmp_path / "c.toml").write_text(
        'model = { command = ["sh", "solver.sh", "{{ x }}"], files = ["solver.sh"] }\n'
        'inputs.x = { low = 0, high = 1 }\ndesign = { kind = "scatter", runs = 12 }\ncluster.workers = 1\n'
    )
    pid = tmp_path / "pid"
    with subprocess.Popen(
        [*DSHT, "run", "c.toml"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as driver:
        while not (pid.exists() and pid.read_text()):
            assert driver.poll() is None, driver.stderr.read()
            time.sleep(0.05)
        solver = psutil.Process(int(pid.read_text()))
        driver.send_signal(number)
        said = driver.communicate(timeout=60)[1]
    assert driver.returncode == 128 + number
    assert "the same command carries on" in said
    assert "Traceback" not in said
    assert not solver.is_running() or solver.status() == psutil.STATUS_ZOMBIE
    assert dsht("status c.zarr --json").json["runs"] == {"total": 12, "done": 5, "failed": 0}
    assert dsht("run c.toml --json").json["outputs"]["y"]["mean"] == pytest.approx(0.5)
    assert len((tmp_path / "made").read_text().split()) == 12


@pytest.mark.slow
def test_an_ascii_terminal_and_a_chatty_model_spoil_nothing(tmp_path):
    (tmp_path / "m.py").write_text(
        "import os\ndef f(x):\n    os.write(1, b'hello')\n    return {'σ': x[0]}\n", "utf-8"
    )
    (tmp_path / "c.toml").write_text(
        'model.function = "m.py:f"\ninputs."温度" = { low = 0, high = 1 }\n'
        'design = { kind = "scatter", runs = 12 }\n',
        "utf-8",
    )

    def output(line):
        environment = os.environ | {"PYTHONIOENCODING": "ascii"}
        return subprocess.check_output([*DSHT, *line.split()], cwd=tmp_path, env=environment).decode()

    assert json.loads(output("run c.toml --json"))["outputs"]["σ"]["first"] == {"温度": pytest.approx(1)}
    assert "\\u03c3" in output("run c.toml")
    assert "σ,温度," in output("export c.zarr --what indices")


def test_a_reader_that_leaves_early_is_no_error(tmp_path):
    x = np.linspace(0, 1, 20_000)
    package.fit(x[::1000], x[::1000], {"x": stats.uniform()}).save(tmp_path / "r.zarr")
    np.savetxt(tmp_path / "x.csv", x, header="x", comments="")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*DSHT, "predict", "r.zarr", "x.csv"], cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline() == b"x,y,outside\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141

"""Nothing that a run started outlives it."""

import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from dsht import Command
from dsht.models import RunFailed, Unavailable, as_model

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets orphans be adopted")

# A child, an orphan in a session of its own, and the solver itself; all deaf to SIGTERM.
FAMILY = """#!/bin/sh
trap '' TERM
sleep 100 & echo $! >> "$1.part"
(setsid sleep 100 & echo $! >> "$1.part")
echo $$ >> "$1.part"; mv "$1.part" "$1"
sleep ${2:-100}
echo 1
"""
OWNER = """
import pathlib, signal, subprocess, sys, numpy
from dsht.models import Command, Setting, as_model
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests run in the background inherit SIG_IGN
command = ["./family", sys.argv[2]]
function = as_model(lambda x: subprocess.run(command), timeout=99)
model = Command(command) if sys.argv[1] == "command" else function
model.prepare(Setting((), (), pathlib.Path("runs").absolute()))(numpy.zeros(0), 0)
"""


@pytest.fixture
def roll(ready, tmp_path):
    Path("family").write_text(FAMILY)
    Path("family").chmod(0o755)
    return tmp_path / "roll"


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def living(roll):
    numbers = list(map(int, roll.read_text().split()))
    assert len(numbers) == 3
    return list(filter(psutil.pid_exists, numbers))


@pytest.mark.slow
def test_a_time_out_ends_the_whole_family(ready, roll):
    with pytest.raises(RunFailed, match="timed out after 1 s"):
        ready(Command(["./family", roll], timeout=1), ())(np.zeros(0), 0)
    assert not living(roll)


def test_a_finished_run_leaves_nothing_in_the_background(ready, roll):
    assert ready(Command(["./family", roll, "0"]), ())(np.zeros(0), 0) == {"y": 1}
    assert not living(roll)


def test_a_stopped_run_has_not_failed(ready, roll):
    model = ready(Command(["./family", roll]), ())
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(model, np.zeros(0), 0)
        wait_for(roll.exists)
        model.stop()
        assert isinstance(run.exception(), Unavailable)
    assert not living(roll)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["command", "function"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_family_goes_with_its_owner(roll, kind, number):
    with subprocess.Popen([sys.executable, "-c", OWNER, kind, roll], start_new_session=True) as owner:
        try:
            wait_for(roll.exists)
            assert len(living(roll)) == 3
            os.killpg(owner.pid, number)
            wait_for(lambda: not living(roll))
        finally:
            owner.kill()


@pytest.mark.slow
def test_a_run_ended_together_with_its_supervisor_is_made_again(ready, tmp_path):
    """That is how a batch system ends a job, and it says nothing about the point."""
    line = 'if [ -e "$0" ]; then echo 7; else touch "$0"; kill $PPID $$; fi'
    assert ready(Command(["sh", "-c", line, tmp_path / "mark"]), ())(np.zeros(0), 0) == {"y": 7}


@pytest.mark.parametrize("kind", ["command", "function"])
def test_a_driver_may_have_over_1024_files_open(ready, kind):
    """`select` cannot watch descriptors from 1,024 on."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 1500:
        pytest.skip("this system allows too few open files")
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 1500), hard))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1100):
            stack.enter_context(open(os.devnull))
        model = (
            Command(["echo", "{{ a }}"]) if kind == "command" else as_model(lambda x: {"y": x[0]}, timeout=60)
        )
        assert ready(model, "a")(np.array([7.0]), 0) == {"y": 7}

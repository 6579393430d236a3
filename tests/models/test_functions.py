"""Python functions, here and in child processes."""

import os
import pickle
import re
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from dsht import ModelError
from dsht.models import RunFailed, as_model, from_table
from dsht.models.serialization import pack

X = np.array([1.5, 4.0])

FRAGILE = """
import ctypes, os, sys, time

def f(x):
    if x[0] == 1: raise ZeroDivisionError("singular")
    if x[0] == 2: sys.exit(3)
    if x[0] == 3: os._exit(4)
    if x[0] == 4: ctypes.string_at(0)
    if x[0] == 5: time.sleep(60)
    if x[0] == 6: return lambda: 0
    print("chatter")
    return x[1]
"""


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_text(text)


def named(function, **options):
    return from_table({"function": function, **options}, Path.cwd())


def test_a_function_may_change_its_point(ready):
    def double(x):
        x *= 2
        return x.sum()

    assert ready(as_model(double))(X, 0) == 11
    assert X.tolist() == [1.5, 4]


def test_an_exit_in_this_process_is_a_failed_run(ready):
    with pytest.raises(RunFailed, match=r"called exit\(2\)"):
        ready(as_model(lambda x: sys.exit(2)))(X, 0)


@pytest.mark.slow
def test_every_bad_end_is_a_failed_run_and_the_next_run_works(ready, capfd):
    write({"fragile.py": FRAGILE})
    model = ready(named("fragile.py:f", timeout=2))
    reasons = [
        "ZeroDivisionError: singular (fragile.py, line 5, in f)",
        "called exit(3)",
        "exited with status 4",
        "(fragile.py, line 8, in f)",
        "timed out after 2 s",
        "returned function, not numbers",
    ]
    for case, reason in enumerate(reasons, 1):
        with pytest.raises(RunFailed, match=re.escape(reason)):
            model(np.array([case, 0]), 0)
        assert model(np.array([0, case]), 0) == case
    printed = capfd.readouterr()
    assert not printed.out and "chatter" in printed.err


def test_a_file_and_its_neighbours_travel_to_a_worker_that_cannot_see_them(ready):
    write(
        {
            "study/beam.py": "import loads\ndef f(x):\n from steel.table import E\n return E * loads.g(x)",
            "study/loads.py": "def g(x): return x[0] + x[1]",
            "study/steel/__init__.py": "",
            "study/steel/table.py": "from . import base\nE = 2 * base.E",
            "study/steel/base.py": "E = 5",
        }
    )
    pickled = pickle.dumps(ready(named("study/beam.py:f")))
    shutil.rmtree("study")
    assert pickle.loads(pickled)(X, 0) == 55


def test_a_callable_from_the_users_modules_travels_too(ready, monkeypatch):
    write({"own/own_a.py": "import own_b\ndef f(x): return own_b.K * x", "own/own_b.py": "K = 3"})
    monkeypatch.syspath_prepend("own")
    pickled = pack(__import__("own_a").f)
    del sys.modules["own_a"], sys.modules["own_b"]
    shutil.rmtree("own")
    code = (
        "import sys; from dsht.models.serialization import unpack; print(unpack(sys.stdin.buffer.read())(2))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], input=pickled) == b"6\n"


def test_a_function_reads_its_data_and_uses_multiprocessing(ready):
    source = """
import multiprocessing
K = float(open("k.txt").read())
def square(v): return K * v * v
def f(x):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(square, x))
"""
    write({"pooled.py": source, "k.txt": "2"})
    assert ready(named("pooled:f"))(X, 0) == 36.5


def test_calls_at_once_get_their_own_answers_and_processes_are_reused(ready):
    model = ready(as_model(lambda x: (x[0], os.getpid()), timeout=30))
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda k: model(np.array([k, 0.0]), k), range(200)))
    assert [value for value, _ in answers] == list(range(200))
    processes = {process for _, process in answers}
    assert len(processes) <= 3 and os.getpid() not in processes


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("def solve(x): return 1", "there is no 'solv'; did you mean 'solve'"),
        ("import absent_package", "No module named 'absent_package'"),
        ("def solv(x:", "SyntaxError"),
    ],
)
def test_a_file_that_cannot_be_loaded_shows_before_any_run(ready, source, reason):
    write({"model.py": source})
    with pytest.raises(ModelError, match=reason):
        ready(named("model.py:solv"))


def test_what_cannot_be_a_model():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="must be a function"):
        as_model("model.py")
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        as_model(lambda x: lock, timeout=1)


def test_a_files_fingerprint_follows_meaning_and_not_layout(ready):
    def parts(main, neighbour):
        write({"main.py": main, "near.py": neighbour})
        return named("main.py:f").fingerprint()

    first = parts("import near\ndef f(x): return near.K", "K = 1")
    restyled = 'import near  # K\n\ndef f(x):\n    "Doc."\n    return near.K\nif __name__ == "__main__": f(0)'
    assert parts(restyled, "K = (1)") == first
    assert {name for name, part in parts(restyled, "K = 2").items() if first[name] != part} == {
        "file near.py"
    }


def test_a_callables_fingerprint_follows_its_data_and_not_its_logs():
    def make(scale):
        calls = []

        def model(x):
            calls.append(x)
            return scale * x[0]

        return as_model(model)

    used = make(2)
    used(X, 0)
    assert used.fingerprint() == make(2).fingerprint() != make(3).fingerprint()


@pytest.mark.slow
def test_the_axes_of_pandas_and_xarray_results_survive_a_child_process(ready):
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")

    def model(x):
        field = xarray.DataArray(np.outer(x, x), coords={"r": [0.1, 0.2], "z": [3, 4]})
        field.to_netcdf("field.nc", engine="scipy")  # which the next run overwrites
        curve = pandas.Series(x, index=pandas.Index([0.5, 2.5], name="t"))
        return {"curve": curve, "field": xarray.open_dataarray("field.nc", engine="scipy")}

    child = ready(as_model(model, timeout=60))
    first, _ = child(X, 0), child(2 * X, 1)
    assert first["curve"].index.name == "t" and first["curve"].to_dict() == {0.5: 1.5, 2.5: 4}
    assert first["field"].sel(r=0.2, z=3) == 6

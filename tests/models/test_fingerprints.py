"""Fingerprints made by dsht 0.1.0. If one changes, users' stores take an unchanged model for a new one."""

import runpy
from pathlib import Path

import pytest

from dsht import Command, UMBridge
from dsht.models import as_model, from_table

STUDY = {
    "in.txt": "a = {{ a }}\nb = {{ '%.8e' % b }}\n",
    "mesh/nodes": "1 2 3\n",
    "driver.sh": "#!/bin/sh\necho 1\n",
    "loads.py": "WEIGHTS = [1.5, 2]\n",
    "beam.py": "import loads\ndef f(x, scale=2.0):\n    return scale * loads.WEIGHTS[0] * x[0]\n",
    "plain.py": "K = {'k': (3, 4.5)}\ndef g(v): return v**2\ndef f(x, c=2): return K['k'][0] * g(x[0]) + c\n",
}


def write_study():
    Path("mesh").mkdir()
    for name, text in STUDY.items():
        Path(name).write_text(text)
    Path("driver.sh").chmod(0o755)


def callable_model(**options):
    return as_model(runpy.run_path(str(Path("plain.py").absolute()))["f"], **options)


RULES = {"p": {"file": "out", "after": "p =", "pick": "last"}, "q": {"file": "o.json", "key": "q"}}
RELEASED = {
    "solver": (
        lambda: Command("./driver.sh in.txt", templates="in.txt", files="mesh", outputs=RULES),
        {
            "template in.txt": "b65771b9b21c2c42",
            "file mesh": "4eb5a42e5ffaca5e",
            "program driver.sh": "716269d16f6dab02",
            "command": "51211fff88696141",
            "outputs": "d451f55b6716a06d",
        },
    ),
    "script": (
        lambda: Command(["env", "beam.py", "{{ a }}", "{{ b }}"]),
        {
            "file beam.py": "0224dcba0ed66f34",
            "file loads.py": "835ea6ed1c015425",
            "command": "f2a551bd974d5054",
            "outputs": "b1aaa5b452153039",
        },
    ),
    "dakota": (
        lambda: Command("./driver.sh", dakota=True, outputs=["f", "g"]),
        {
            "program driver.sh": "716269d16f6dab02",
            "command": "c9cda67349f3b18a",
            "outputs": "cd7ce6d8df3a4cb0",
        },
    ),
    "file": (
        lambda: from_table({"function": "beam.py:f"}, Path.cwd()),
        {
            "function": "252f10c83610ebca",
            "file beam.py": "0224dcba0ed66f34",
            "file loads.py": "835ea6ed1c015425",
        },
    ),
    "callable": (callable_model, {"function": "96ae490d7beeb5b8"}),
    "child": (lambda: callable_model(timeout=60), {"function": "96ae490d7beeb5b8"}),
}


@pytest.mark.parametrize("kind", RELEASED)
def test_a_released_fingerprint(ready, kind):
    write_study()
    make, fingerprint = RELEASED[kind]
    found = ready(make()).fingerprint()
    assert {part: value for part, value in found.items() if not part.startswith("data ")} == fingerprint


def test_a_servers_released_fingerprint():
    assert UMBridge("http://127.0.0.1:4242", config={"level": 2}).fingerprint() == {
        "model name": "9dc08e4033827c93",
        "config": "aac4ed57a2beac2e",
    }

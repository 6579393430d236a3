"""workflows/executable, against the closed form for a pin fin."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import run_as_json

WORKFLOW = Path(__file__).parents[2] / "workflows" / "executable"


@pytest.mark.slow
def test_the_executable_workflow(tmp_path, monkeypatch):
    for name in ("campaign.toml", "fin.py", "fin.in"):
        shutil.copy(WORKFLOW / name, tmp_path)
    with (tmp_path / "campaign.toml").open("a") as file:
        file.write("[analysis]\nquick = true\n")  # the Gaussian processes would take most of this test's time
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    result = run_as_json(tmp_path / "campaign.toml")

    random, count, spread = np.random.default_rng(0), 10**6, np.log(1 + 0.2**2)
    conductivity, diameter = random.uniform(150, 230, count), random.uniform(4.5e-3, 5.5e-3, count)
    film = random.lognormal(np.log(60) - spread / 2, np.sqrt(spread), count)
    air = random.normal(25, 5, count)
    decay = np.sqrt(4 * film / (conductivity * diameter))
    heat = conductivity * np.pi * diameter**2 / 4 * decay * (100 - air) * np.tanh(decay * 0.08)
    tip = air + (100 - air) / np.cosh(decay * 0.08)
    assert result["runs"]["done"] == 60
    for name, values in {"heat": heat, "tip": tip}.items():
        assert result["outputs"][name]["mean"] == pytest.approx(values.mean(), rel=1e-3)
        assert result["outputs"][name]["std"] == pytest.approx(values.std(), rel=1e-2)

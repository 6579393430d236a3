"""workflows/calculix and workflows/ngspice, on the real solvers and against theory."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run_as_json

pytestmark = pytest.mark.slow

WORKFLOWS = Path(__file__).parents[2] / "workflows"
COUNT = 200_000


def run(name, folder):
    for file in (WORKFLOWS / name).iterdir():
        if file.is_file():
            shutil.copy(file, folder)
    if "[analysis]" not in (text := (folder / "campaign.toml").read_text()):
        (folder / "campaign.toml").write_text(f"{text}[analysis]\nquick = true\n")  # to save time
    return run_as_json(folder / "campaign.toml")["outputs"]


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_calculix_beam_follows_beam_theory(tmp_path):
    outputs, random = run("calculix", tmp_path), np.random.default_rng(0)
    modulus = random.choice([210e9, 114e9, 70e9], COUNT, p=[0.5, 0.25, 0.25])
    width, height = 0.02, random.uniform(0.028, 0.032, COUNT)
    scores = random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], COUNT).T
    vertical, lateral = 100 + 15 * scores[0], 40 + 8 * scores[1]
    corner = 6 * vertical / (width * height**2) + 6 * lateral / (height * width**2)
    theory = {
        "deflection": 4 * vertical / (modulus * width * height**3),
        "sway": 4 * lateral / (modulus * height * width**3),
        "stress": 0.906 * corner,  # at the outermost of 5 x 5 Gauss points in the section
    }
    for name, values in theory.items():
        assert outputs[name]["mean"] == pytest.approx(values.mean(), rel=0.02)
        assert outputs[name]["std"] == pytest.approx(values.std(), rel=0.02)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_ngspice_step_response_follows_the_closed_form(tmp_path):
    outputs, times = run("ngspice", tmp_path), np.linspace(0, 2e-3, 41)
    nominal = np.array([60, 10e-3, 1e-6])[:, None, None]
    resistance, inductance, capacitance = nominal * np.random.default_rng(0).uniform(0.9, 1.1, (3, COUNT, 1))
    decay = resistance / (2 * inductance)
    frequency = np.sqrt(1 / (inductance * capacitance) - decay**2)
    phase = frequency * times
    response = 1 - np.exp(-decay * times) * (np.cos(phase) + decay / frequency * np.sin(phase))
    peak = 1 + np.exp(-np.pi * decay / frequency)
    assert outputs["response"]["axis"] == {"name": "time", "values": pytest.approx(times)}
    assert outputs["response"]["mean"] == pytest.approx(response.mean(axis=0), abs=1e-3)
    assert outputs["response"]["std"] == pytest.approx(response.std(axis=0), abs=3e-4)
    assert outputs["peak"]["mean"] == pytest.approx(peak.mean(), rel=1e-3)
    assert outputs["peak"]["std"] == pytest.approx(peak.std(), rel=1e-2)

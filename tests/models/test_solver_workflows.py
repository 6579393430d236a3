"""The workflows on real solvers, against theory or Monte Carlo."""

import runpy
import shutil
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
from commands import run_as_json
from scipy import special, stats

import dsht
from dsht.cli import main

pytestmark = pytest.mark.slow

WORKFLOWS = Path(__file__).parents[2] / "workflows"
COUNT = 200_000


def run(name, folder, campaign="campaign.toml"):
    for file in (WORKFLOWS / name).iterdir():
        if file.is_file():
            shutil.copy(file, folder)
    text = (folder / campaign).read_text().replace("runs = 400", "runs = 120")  # to save time
    if "quick" not in text:
        text += f"{'' if '[analysis]' in text else '[analysis]'}\nquick = true\n"
    (folder / campaign).write_text(text)
    return run_as_json(folder / campaign)["outputs"]


@pytest.mark.filterwarnings("ignore::dsht.DshtWarning")
def test_the_groundwater_maps_agree_with_monte_carlo_and_its_wells_tell_the_field(tmp_path):
    outputs, random = run("groundwater", tmp_path), np.random.default_rng(0)
    assert (
        main(["export", str(tmp_path / "campaign.toml"), "--what", "fields", "-o", str(tmp_path / "m.vtu")])
        == 0
    )
    maps, flow = (
        meshio.read(tmp_path / "m.vtu").point_data,
        runpy.run_path(str(tmp_path / "solver.py"))["flow"],
    )
    k = dsht.RandomField(tmp_path / "aquifer.vtu", on="cells", length=400, log=True, mean=3, std=0.7)
    points = stats.qmc.MultivariateNormalQMC(np.zeros(k.modes + 2), rng=random).random(512)
    runs = [flow(k.values(z[2:]), 9 + 2 * special.ndtr(z[0]), 2e-4 * special.ndtr(z[1])) for z in points]
    heads, flux = (
        np.array([one["head"].point_data["head"] for one in runs]),
        np.array([one["flux"] for one in runs]),
    )
    assert maps["head_mean"] == pytest.approx(heads.mean(axis=0), abs=0.04)
    assert maps["head_std"] == pytest.approx(heads.std(axis=0), rel=0.05)
    assert (outputs["flux"]["mean"], outputs["flux"]["std"]) == pytest.approx(
        (flux.mean(), flux.std()), rel=0.03
    )
    result, wells = dsht.load(tmp_path / "aquifer.zarr"), pd.read_csv(tmp_path / "wells.csv")
    posterior, true = (
        result.calibrate(wells, 0.05),
        k.values(np.random.default_rng(5).standard_normal(k.modes)),
    )
    low, high = np.quantile(posterior["k"], [0.025, 0.975], axis=0)
    assert np.mean((low < true) & (true < high)) > 0.85
    nodes, draws = (
        [int(name[5:-1]) for name in wells],
        (posterior[name][:40] for name in ("k", "drop", "recharge")),
    )
    solved = np.array([flow(*draw)["head"].point_data["head"][nodes] for draw in zip(*draws, strict=True)])
    assert np.std(solved - wells.to_numpy()) < np.std(heads[:, nodes] - wells.to_numpy()) / 4
    low, high = result.under(posterior)["flux"].quantile([0.025, 0.975])
    assert low < 190 < high


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_beams_stress_field_and_its_peak_follow_beam_theory(tmp_path):
    run("calculix", tmp_path, "field.toml")
    stress, random = dsht.load(tmp_path / "field.zarr")["stress"], np.random.default_rng(0)
    height, vertical, lateral = (
        random.uniform(0.028, 0.032, COUNT),
        *random.normal([100, 0], [15, 20], (COUNT, 2)).T,
    )
    bending = 6 * vertical / (0.02 * height**2)
    peak, found = bending + 6 * np.abs(lateral) / (height * 0.02**2), stress.reduce("absmax")
    assert (found.mean, found.std) == pytest.approx(
        (peak.mean(), peak.std()), rel=0.01
    ) and found.error < 1e-3
    x, _, z = (mesh := stress.to_mesh()).points.T
    theory = -bending.mean() * (1 - x) * z / z.max()
    assert mesh.point_data["stress_mean"] == pytest.approx(theory, abs=0.01 * bending.mean())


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

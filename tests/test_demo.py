"""The diffusion workflows against plain Monte Carlo on the same solver, with its coarse mesh for speed."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run_as_json

pytestmark = pytest.mark.slow

WORKFLOW = Path(__file__).parents[1] / "workflows" / "diffusion"
SAMPLES = 500
COUNTING = """
def temperature(y):
    with open(__file__ + ".calls", "a") as log:
        log.write(".")
    return coarse_temperature(y)
"""


def test_both_designs_agree_with_monte_carlo_and_solve_nothing_twice(tmp_path):
    solver = runpy.run_path(str(WORKFLOW / "solver.py"))["coarse_temperature"]
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, SAMPLES, 20))
    base, *redrawn = (
        np.array([solver(y)["temperature"] for y in np.where(np.arange(20) == j, b, a)]) for j in (None, 0, 2)
    )
    # Jansen's estimator of a total index: half the mean square change when that input is drawn again.
    changes = {name: (base - other) ** 2 / 2 for name, other in zip(["y1", "y3"], redrawn, strict=True)}

    folder = shutil.copytree(WORKFLOW, tmp_path / "copy", ignore=shutil.ignore_patterns("*.zarr"))
    with (folder / "solver.py").open("a") as file:
        file.write(COUNTING)
    with (folder / "auto.toml").open("a") as file:
        file.write("\n[analysis]\nquick = true\n")
    solves = 0
    for design in ("grid", "auto"):
        first, again = (run_as_json(folder / f"{design}.toml") for _ in range(2))
        solves += first["runs"]["total"]
        assert again == first
        assert len((folder / "solver.py.calls").read_text()) == solves

        found = first["outputs"]["temperature"]
        assert found["error"] < 0.03
        assert_within_four_sigma(found["mean"], base)
        assert_within_four_sigma(found["std"] ** 2, (base - base.mean()) ** 2)
        for name, change in changes.items():
            assert_within_four_sigma(found["total"][name] * found["std"] ** 2, change)


def test_the_transform_finds_its_five_terms():
    names = runpy.run_path(str(WORKFLOW.parent / "sparse" / "transform.py"))
    assert len(names["learned"]) == 5 and max(names["misses"]) < 1e-9


def assert_within_four_sigma(figure, samples):
    assert figure == pytest.approx(samples.mean(), abs=4 * samples.std() / np.sqrt(len(samples)))

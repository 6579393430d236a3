"""Every experiment of the paper's evaluation, for the three grids and dense CoSaMP, as figures.

Usage: python paper.py [fourier] [chebyshev] [noise]

A point has the paper's 100 trials, and all points together take over an hour. Each is kept in `paper.jsonl`,
in the current folder, so the same command carries on. Remove that file to measure afresh.

Times are CPU seconds. They and the errors are over the trials that found the exact support. Memory is the
peak of what Python and NumPy allocate in one more trial, since tracing it slows a trial down.
"""

import json
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dense_cosamp import bytes_for, dense_cosamp, rows_for
from planted import Planted, with_absolute_noise

import dsht

TRIALS = 100
RECORD = Path("paper.jsonl")
DENSE_LIMIT = 3e9  # bytes
SWEEPS = {  # M, D, s
    "fourier": [
        ([10, 20, 40, 80], 4, 5),
        (10, [2, 4, 6, 8], 5),
        (20, 4, range(1, 11)),
        (20, range(5, 76, 5), 5),
        (40, 5, [5, 10, 20, 40, 80, 160]),
    ],
    "chebyshev": [
        ([10, 20, 40, 80], 4, 5),
        (20, [2, 4, 6], 5),
        (10, 6, range(1, 11)),
        (20, range(2, 13, 2), 5),
        (40, 5, range(2, 21, 2)),
    ],
}
NOISY = {"fourier": [4, 6, 8, 10], "chebyshev": [6, 8]}
DASHES = {4: "-.", 6: "-", 8: "--", 10: ":"}  # by D
DECIBELS = range(0, 81, 10)
COLOURS = {"adaptive": "#009e73", "pursuit": "#0072b2", "energy": "#d55e00", "dense CoSaMP": "#555555"}


def attempt(method, function, seed, decibels):
    """Indices, coefficients and the number of runs."""
    if method == "dense CoSaMP":
        return *dense_cosamp(function, seed), rows_for(function)
    sizes = {"sparsity": len(function.indices), "oversampling": 1 if decibels is None else 3}
    if method != "adaptive":
        design = dsht.Grid(**sizes, pairing=method, seed=seed)
    else:  # it spends all that it may on noise, so there it gets as many runs as pursuit
        most = 10**6 if decibels is None else dsht.Campaign(function.inputs, dsht.Grid(**sizes)).plan().runs
        design = dsht.Grid(runs=most, seed=seed)
    model = function
    if decibels is not None:
        model = with_absolute_noise(
            function, np.linalg.norm(function.coefficients) * 10 ** (-decibels / 20), seed
        )
    campaign = dsht.Campaign(function.inputs, design)
    found = campaign.run(model, vectorized=True, workers=1)
    return found.indices, found.coefficients, campaign.status().total


def measured(method, case, decibels=None):
    key = [method, *case, decibels]
    for other, figures in map(json.loads, RECORD.read_text().splitlines() if RECORD.exists() else []):
        if other == key:
            return figures
    line = json.dumps([key, figures := measure(method, case, decibels)])
    with RECORD.open("a") as record:
        record.write(line + "\n")
    print(line, flush=True)
    return figures


def measure(method, case, decibels):
    if method == "dense CoSaMP" and bytes_for(Planted.random(*case, 0)) > DENSE_LIMIT:
        return {}
    trials = []
    for seed in range(TRIALS):
        function, start = Planted.random(*case, seed), time.process_time()
        indices, coefficients, runs = attempt(method, function, seed, decibels)
        trials.append((runs, time.process_time() - start, function.miss(indices, coefficients)))
    runs, times, errors = np.transpose(trials)
    exact = np.isfinite(errors)
    figures = {"runs": np.median(runs), "exact support, %": 100 * exact.mean()}
    if exact.any():
        figures |= {"seconds": np.median(times[exact]), "coefficient error": errors[exact].mean()}
    if decibels is None:
        tracemalloc.start()
        attempt(method, function, 0, None)
        figures["memory, MB"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return figures


def draw(column, names, x, points, **style):
    for axes, name in zip(column, names, strict=True):
        axes.plot(x, [figures.get(name, np.nan) for figures in points], marker="o", markersize=4, **style)
        axes.set(**{"ylim": (-5, 105)} if "%" in name else {"yscale": "log"})
        axes.grid(alpha=0.3, visible=True)


def save(figure, grid, names, file):
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(name)
    figure.savefig(file, dpi=80)


def sweeps(kind, folder):
    names = ["seconds", "runs", "memory, MB", "exact support, %"]
    figure, grid = plt.subplots(4, 5, figsize=(14, 9), sharex="col", sharey="row", layout="constrained")
    for column, sweep in zip(grid.T, SWEEPS[kind], strict=True):
        varied = next(k for k, values in enumerate(sweep) if not isinstance(values, int))
        cases = [(kind, *sweep[:varied], value, *sweep[varied + 1 :]) for value in sweep[varied]]
        for method, colour in COLOURS.items():
            points = [measured(method, case) for case in cases]
            draw(column, names, sweep[varied], points, color=colour, label=method)
        column[0].set_title(", ".join(f"{'MDs'[k]} = {sweep[k]}" for k in range(3) if k != varied))
        column[-1].set_xlabel("MDs"[varied])
        column[-1].locator_params("x", integer=True)
    grid[-1, 0].legend(title=kind.title())
    save(figure, grid, names, folder / f"paper-{kind}.png")


def noise(folder):
    names = ["seconds", "runs", "coefficient error", "exact support, %"]
    figure, grid = plt.subplots(4, 2, figsize=(9, 9), sharex="col", sharey="row", layout="constrained")
    for column, (kind, counts) in zip(grid.T, NOISY.items(), strict=True):
        for method in ("adaptive", "pursuit", "energy"):
            for inputs in counts:
                points = [measured(method, (kind, 10, inputs, 5), level) for level in DECIBELS]
                style = {"color": COLOURS[method], "ls": DASHES[inputs], "label": f"{method}, D = {inputs}"}
                draw(column, names, DECIBELS, points, **style)
        column[0].set_title(f"{kind.title()}, M = 10, s = 5, oversampling = 3")
        column[-1].set_xlabel("signal to noise, dB")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, grid, names, folder / "paper-noise.png")


def main(*names):
    warnings.simplefilter("ignore", dsht.DshtWarning)
    folder = Path(__file__).parents[2] / "docs" / "images"
    for name in names or [*SWEEPS, "noise"]:
        if name == "noise":
            noise(folder)
        else:
            sweeps(name, folder)


if __name__ == "__main__":
    main(*sys.argv[1:])

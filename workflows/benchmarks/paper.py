"""Every experiment of the paper's evaluation, for both pairings and dense CoSaMP, as figures.

Usage: python paper.py [TRIALS [FOLDER]]. The paper has 100 trials a point.

Times and errors are over the trials that found the exact support. Memory is the peak of what Python and
NumPy allocate in one more trial, since tracing it slows a trial down.
"""

import sys
import tracemalloc
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dense_cosamp import bytes_for, dense_cosamp, rows_for
from measuring import timed
from planted import Planted, with_noise

import dsht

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
DECIBELS = range(0, 81, 10)
COLOURS = {"pursuit": "#0072b2", "energy": "#d55e00", "dense CoSaMP": "#555555"}


def attempt(method, function, seed, decibels):
    """Indices, coefficients and the number of runs."""
    if method == "dense CoSaMP":
        return *dense_cosamp(function, seed), rows_for(function)
    design = dsht.Grid(
        len(function.indices), pairing=method, oversampling=1 if decibels is None else 3, seed=seed
    )
    if decibels is None:
        found = dsht.learn(function, function.inputs, design, vectorized=True)
    else:
        found, _ = with_noise(function, design, decibels, seed)
    return found.indices, found.coefficients, dsht.Campaign(function.inputs, design).plan().runs


def measure(method, case, trials, decibels=None):
    functions = [Planted.random(*case, seed) for seed in range(trials)]
    if method == "dense CoSaMP" and bytes_for(functions[0]) > DENSE_LIMIT:
        return {}
    times, errors = [], []
    for seed, function in enumerate(functions):
        (indices, coefficients, runs), seconds = timed(attempt, method, function, seed, decibels)
        if np.isfinite(miss := function.miss(indices, coefficients)):
            times.append(seconds)
            errors.append(miss)
    figures = {"runs": runs, "exact support, %": 100 * len(times) / trials}
    if times:
        figures |= {"seconds": np.median(times), "coefficient error": np.mean(errors)}
    if decibels is None:
        tracemalloc.start()
        attempt(method, functions[0], 0, None)
        figures["memory, MB"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    print(method, *case, decibels, {name: float(f"{x:.3g}") for name, x in figures.items()}, flush=True)
    return figures


def draw(column, names, x, measured, **style):
    for axes, name in zip(column, names, strict=True):
        axes.plot(x, [figures.get(name, np.nan) for figures in measured], marker="o", markersize=3, **style)
        axes.set(**{"ylim": (-5, 105)} if "%" in name else {"yscale": "log"})
        axes.grid(alpha=0.3, visible=True)


def save(figure, grid, names, file):
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(name)
    figure.savefig(file, dpi=80)


def sweeps(kind, trials, folder):
    names = ["seconds", "runs", "memory, MB", "exact support, %"]
    figure, grid = plt.subplots(4, 5, figsize=(14, 9), sharex="col", sharey="row", layout="constrained")
    for column, sweep in zip(grid.T, SWEEPS[kind], strict=True):
        varied = next(k for k, values in enumerate(sweep) if not isinstance(values, int))
        cases = [(kind, *sweep[:varied], value, *sweep[varied + 1 :]) for value in sweep[varied]]
        for method, colour in COLOURS.items():
            measured = [measure(method, case, trials) for case in cases]
            draw(column, names, sweep[varied], measured, color=colour, label=method)
        column[0].set_title(", ".join(f"{'MDs'[k]} = {sweep[k]}" for k in range(3) if k != varied))
        column[-1].set_xlabel("MDs"[varied])
        column[-1].locator_params("x", integer=True)
    grid[-1, 0].legend(title=kind.title())
    save(figure, grid, names, folder / f"paper-{kind}.png")


def noise(trials, folder):
    names = ["seconds", "runs", "coefficient error", "exact support, %"]
    figure, grid = plt.subplots(4, 2, figsize=(9, 9), sharex="col", sharey="row", layout="constrained")
    for column, (kind, counts) in zip(grid.T, NOISY.items(), strict=True):
        for method in ("pursuit", "energy"):
            for inputs, dashes in zip(counts, ["-", "--", "-.", ":"], strict=False):
                measured = [measure(method, (kind, 10, inputs, 5), trials, level) for level in DECIBELS]
                style = {"color": COLOURS[method], "linestyle": dashes, "label": f"{method}, D = {inputs}"}
                draw(column, names, DECIBELS, measured, **style)
        column[0].set_title(f"{kind.title()}, M = 10, s = 5, oversampling = 3")
        column[-1].set_xlabel("signal to noise, dB")
        column[-1].legend(ncols=2, fontsize="small")
    save(figure, grid, names, folder / "paper-noise.png")


def main(trials="5", folder=Path(__file__).parents[2] / "docs" / "images"):
    warnings.simplefilter("ignore", dsht.DshtWarning)
    for kind in SWEEPS:
        sweeps(kind, int(trials), Path(folder))
    noise(int(trials), Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""How much each hand-set number matters: the same problems with that number halved, and doubled.

    python workflows/benchmarks/tuning.py [scatter] [thresholds] [growth] [budget]

A ratio is the geometric mean of the true errors, over that with the number as it is. Nothing is timed.
"""

import sys
import warnings
from contextlib import contextmanager

import numpy as np
import scatter_problems
from measuring import heading, row
from planted import Planted, with_noise
from scipy import stats

import dsht
from dsht.grid import sweeps
from dsht.grid.estimate import audit, regression
from dsht.grid.identify import entries, greedy, noisy_pairing
from dsht.grid.layout import budget
from dsht.regression.search import models as search
from dsht.regression.search import neighbours as candidates
from dsht.regression.search import prior, selection, sparse_bayes

FACTORS = (0.5, 1, 2)
SEED = 7  # the numbers were set on seeds 0 and 1
PROBLEMS = {
    "Borehole": 70,
    "Piston": 70,
    "Friedman10D": 70,
    "GenzGaussian:4": 70,
    "hinge": 70,
    "lognormal": 70,
    "Ishigami~0.1": 70,
    "WingWeight~0.02": 70,
}
SEARCH = {
    search: ["EARLY", "WEAK_PRIOR", "STRONG_PRIOR", "INSTABILITY_WEIGHT", "LEAST_WEIGHT"],
    selection: ["ROOM", "GROWTH", "PROGRESS"],
    sparse_bayes: ["MIXTURE_DECAY", "MIXTURE_COUNT", "SPARE", "DAMPING"],
    candidates: ["EVIDENCE"],
}
THRESHOLDS = {
    greedy: ["SWEEPS", "NOISE_GAIN"],
    regression: ["WORTH_KEEPING", "_REFUTED", "_SEEN", "_DECISIVE"],
    audit: ["_CONTRADICTION"],
}
GROWTH = {
    entries: ["CLEAR"],
    noisy_pairing: ["LEAST_POINTS", "MOST_POINTS", "NOISE_POINTS"],
    sweeps: ["GOAL", "GAIN"],
}
BUDGET = [  # the number, and a problem whose size it sets: pairing, kind, M, D, s, trials
    ("FOURIER_LEAST", "pursuit", "fourier", 20, 10, 20, 10),
    ("FOURIER_LOG_FACTOR", "pursuit", "fourier", 40, 4, 400, 3),
    ("POLYNOMIAL_LEAST", "pursuit", "chebyshev", 20, 10, 20, 10),
    ("POLYNOMIAL_LOG_FACTOR", "pursuit", "chebyshev", 40, 4, 400, 3),
    ("ANCHORS_PER_FACTOR", "energy", "chebyshev", 10, 8, 5, 10),
    ("MOST_FACTORS", "energy", "chebyshev", 10, 16, 3, 3),
]


@contextmanager
def scaled(numbers, name, factor):
    usual = numbers[name]
    numbers[name] = type(usual)(usual * factor)
    yield
    numbers[name] = usual


def ratios(title, names, errors):
    heading(title, "value", "halved", "doubled")
    usual = np.log(errors()).mean()
    for numbers, name in names:
        cells = []
        for factor in (0.5, 2):
            with scaled(numbers, name, factor):
                cells.append(f"{np.exp(np.log(errors()).mean() - usual):.2f}")
        row(name, f"{numbers[name]:g}", *cells)


def of_modules(table):
    return [(vars(module), name) for module, names in table.items() for name in names]


def scatter():
    problems = [scatter_problems.make(label, runs, SEED) for label, runs in PROBLEMS.items()]

    def errors():
        return [p.error(dsht.fit(p.points, p.values, p.inputs, workers=1)(p.test_points)) for p in problems]

    ratios("scattered runs", [(prior.SCALES, name) for name in prior.SCALES] + of_modules(SEARCH), errors)


def noisy_error(kind, seed):
    function = Planted.random(kind, 10, 6, 5, seed)
    found = with_noise(function, dsht.Grid(8, seed=seed), 30, seed)[0]
    points = np.random.default_rng(seed).random((500, 6))
    return np.linalg.norm(found(points) - function(points))


def smooth_error(seed):
    def model(x):
        return np.tanh(x @ [0.6, 0.4, 0.2, 0.1])

    found = dsht.learn(model, [stats.norm()] * 4, dsht.Grid(20, seed=seed), vectorized=True, workers=1)
    points = np.random.default_rng(seed).standard_normal((5000, 4))
    return np.linalg.norm(found(points) - model(points))


def thresholds():
    def errors():
        noisy = [noisy_error(kind, seed) for kind in ("fourier", "chebyshev") for seed in range(5)]
        return noisy + [smooth_error(seed) for seed in range(5)]

    ratios("the grid's thresholds", of_modules(THRESHOLDS), errors)


def grown_error(seed, noise):
    rng, slopes = np.random.default_rng(seed), np.random.default_rng(seed).uniform(0, 0.7, 5)

    def model(x):
        return np.sin(1 + x @ slopes) + noise * rng.standard_normal(len(x))

    design = dsht.Grid(runs=1200, seed=seed)
    found = dsht.learn(model, [stats.uniform(-1, 2)] * 5, design, vectorized=True, workers=1)
    points = rng.uniform(-1, 1, (5000, 5))
    return np.linalg.norm(found(points) - np.sin(1 + points @ slopes))


def growth():
    def errors():
        return [grown_error(seed, noise) for seed in range(3) for noise in (0, 0.03)]

    ratios("the grid that grows", of_modules(GROWTH), errors)


def run_budget():
    heading("number", "value", "problem", "halved: runs, exact", "as it is", "doubled")
    for name, pairing, kind, size, inputs, sparsity, trials in BUDGET:
        cells = []
        for factor in FACTORS:
            exact = 0
            for seed in range(trials):
                function = Planted.random(kind, size, inputs, sparsity, seed)
                design = dsht.Grid(sparsity, pairing=pairing, seed=seed)
                with scaled(vars(budget), name, factor):
                    found = dsht.learn(function, function.inputs, design, vectorized=True, workers=1)
                    runs = dsht.Campaign(function.inputs, design).plan().runs
                exact += function.miss(found.indices, found.coefficients) < 1e-6
            cells.append(f"{runs:,}, {exact}/{trials}")
        row(name, f"{vars(budget)[name]:g}", f"{kind.title()} M={size}, D={inputs}, s={sparsity}", *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    parts = {"scatter": scatter, "thresholds": thresholds, "growth": growth, "budget": run_budget}
    for part in sys.argv[1:] or parts:
        parts[part]()

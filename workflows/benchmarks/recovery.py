"""How often the grid finds the paper's random functions, and from how many runs.

Usage: python recovery.py [clean] [noisy] [decaying]
"""

import sys
import warnings

import numpy as np
from measuring import heading, named, row, timed
from planted import Planted, with_absolute_noise

import dsht

CASES = [
    ("fourier", 20, 75, 5),
    ("fourier", 40, 5, 80),
    ("chebyshev", 20, 12, 5),
    ("chebyshev", 40, 5, 20),
    (["fourier", "chebyshev", "legendre"], 20, 30, 10),
    ("chebyshev", 20, 50, 5),
]
HUGE = [("fourier", 10**6, 5, 10), ("chebyshev", 10**5, 5, 10)]
NOISY = [  # the noise's standard deviation is a share of the function's norm
    (("fourier", 10, 10, 5), 0, [{"sparsity": 5, "oversampling": 4}, {"runs": 5000}]),
    (("chebyshev", 10, 6, 5), 20, [{"sparsity": 5}, {"runs": 1000}]),
    (("legendre", 20, 10, 5), 40, [{"sparsity": 5}, {"runs": 1500}]),
    (("legendre", 20, 20, 5), 60, [{"sparsity": 5}, {"runs": 3000}]),
    (("legendre", 20, 20, 5), 40, [{"sparsity": 5}, {"runs": 3000}]),
    (("fourier", 20, 10, 5), 40, [{"sparsity": 100}]),
]

warnings.simplefilter("ignore", dsht.DshtWarning)


def trials(case, settings, count):
    """For each trial: the runs, the worst coefficient's error, and the seconds."""
    outcomes = []
    for seed in range(count):
        function = Planted.random(*case, seed)
        campaign = dsht.Campaign(function.inputs, dsht.Grid(**settings, seed=seed))
        found, seconds = timed(campaign.run, function, vectorized=True)
        outcomes.append((campaign.status().total, function.miss(found.indices, found.coefficients), seconds))
    return np.transpose(outcomes)


def clean(count):
    heading("case", "grid", "runs", "exact support", "worst coefficient", "seconds")
    for name, cases in [("adaptive", CASES + HUGE), ("pursuit", CASES + HUGE), ("energy", CASES[:4])]:
        for case in cases:
            settings = {"runs": 10**5} if name == "adaptive" else {"sparsity": case[-1], "pairing": name}
            runs, errors, seconds = trials(case, settings, count)
            exact = errors[np.isfinite(errors)]
            cells = f"{len(exact)}/{count}", f"{exact.max(initial=0):.0e}", f"{np.median(seconds):.2f}"
            row(named(*case), name, round(np.median(runs)), *cells)


def noisy(count):
    heading("case", "signal to noise", "grid", "runs", "exact support")
    for case, decibels, choices in NOISY:
        for settings in choices:
            exact = 0
            for seed in range(count):
                function, design = Planted.random(*case, seed), dsht.Grid(**settings, seed=seed)
                model = with_absolute_noise(function, case[-1] ** 0.5 * 10 ** (-decibels / 20), seed)
                campaign = dsht.Campaign(function.inputs, design)
                found = campaign.run(model, vectorized=True, workers=1)
                exact += np.isfinite(function.miss(found.indices, found.coefficients))
            name = f"`{dsht.Grid(**settings)}`"
            row(named(*case), f"{decibels} dB", name, campaign.status().total, f"{exact}/{count}")


def decaying(count):
    heading(
        "terms, as k⁻²; Legendre M=20, D=20", "error of `Grid(10)` over the best 10 terms': median", "worst"
    )
    for terms in (20, 40, 100):
        ratios, sizes = [], np.arange(1.0, terms + 1) ** -2
        for seed in range(count):
            function = Planted.random("legendre", 20, 20, terms, seed)
            function.coefficients = np.sign(function.coefficients.real) * np.random.default_rng(
                seed
            ).permutation(sizes)
            found = dsht.learn(function, function.inputs, dsht.Grid(10, seed=seed), vectorized=True)
            ratios.append(function.error(found) * np.linalg.norm(sizes) / np.linalg.norm(sizes[10:]))
        row(terms, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


if __name__ == "__main__":
    parts = {"clean": (clean, 100), "noisy": (noisy, 20), "decaying": (decaying, 10)}
    for part, count in map(parts.get, sys.argv[1:] or parts):
        part(count)

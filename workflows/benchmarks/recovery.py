"""How often the grid finds the paper's random functions, and from how many runs.

Usage: python recovery.py [TRIALS]
"""

import sys
import warnings

import numpy as np
from measuring import apart, heading, named, row, timed
from planted import Planted, with_noise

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
NOISY = [("fourier", 10, 0), ("fourier", 10, 10), ("chebyshev", 6, 20)]

warnings.simplefilter("ignore", dsht.DshtWarning)


def trials(case, pairing, count):
    misses, times = [], []
    for seed in range(count):
        function, design = Planted.random(*case, seed), dsht.Grid(case[-1], pairing=pairing, seed=seed)
        found, seconds = timed(dsht.learn, function, function.inputs, design, vectorized=True)
        misses.append(function.miss(found.indices, found.coefficients))
        times.append(seconds)
    return dsht.Campaign(function.inputs, design).plan().runs, np.array(misses), np.median(times)


def main(count):
    heading("case", "pairing", "runs", "exact support", "worst coefficient", "seconds", "peak MB")
    for pairing, cases in [("pursuit", CASES + HUGE), ("energy", CASES[:4])]:
        for case in cases:
            (runs, misses, seconds), peak = apart(trials, case, pairing, count)
            exact = misses[np.isfinite(misses)]
            worst = f"{exact.max(initial=0):.0e}"
            row(named(*case), pairing, runs, f"{len(exact)}/{count}", worst, f"{seconds:.2f}", round(peak))

    heading("case, oversampling=4", "signal to noise", "runs", "exact support")
    for kind, inputs, decibels in NOISY:
        exact = 0
        for seed in range(count):
            function = Planted.random(kind, 10, inputs, 5, seed)
            found, runs = with_noise(function, dsht.Grid(5, oversampling=4, seed=seed), decibels, seed)
            exact += np.isfinite(function.miss(found.indices, found.coefficients))
        row(named(kind, 10, inputs, 5), f"{decibels} dB", runs, f"{exact}/{count}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)

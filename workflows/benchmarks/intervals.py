"""How many new runs the intervals of a default `dsht.fit` cover.

    python workflows/benchmarks/intervals.py                  the functions that are reported
    python workflows/benchmarks/intervals.py --development    those on which `OWN_WEIGHT` was set

Each function is fitted once, to random runs, and checked at 5,000 others. Nothing is timed.
"""

import argparse
import warnings

import numpy as np
from measuring import heading, row
from scatter_problems import STANDARD, WIDER, make

import dsht

LEVELS = (0.5, 0.8, 0.9, 0.95)
DEVELOPMENT = {
    "smooth": "Franke1 OTLCircuit DetteExp Dette8D GenzCornerPeak:5 lognormal RSSpeedReducerShaft",
    "rough": "hinge step SobolG:8 distance",
    "noisy": "Ishigami~0.1 LinkletterDecCoeffs~0.5",
}
REPORTED = {
    "smooth": "SolarCell GenzGaussian:4 RSCircularPipeCrack Flood UndampedOscillator",
    "rough": "McLainS5 largest GenzDiscontinuous:3 GenzContinuous:4",
    "noisy": "Friedman10D~0.2 WingWeight~0.02 Borehole~0.05",
}


def coverage(label, seed):
    problem = make(label, (STANDARD | WIDER)[label], seed)
    result, y = dsht.fit(problem.points, problem.values, problem.inputs), problem.test_values
    ends = (result.interval(problem.test_points, level) for level in LEVELS)
    return [np.mean((low <= y) & (y <= high)) for low, high in ends]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true")
    kinds, seed = (DEVELOPMENT, 1) if parser.parse_args().development else (REPORTED, 0)
    warnings.simplefilter("ignore", dsht.DshtWarning)
    found = {kind: [coverage(label, seed) for label in labels.split()] for kind, labels in kinds.items()}
    found["all"] = [shares for each in found.values() for shares in each]
    heading("kind", "functions", *(f"at {level}" for level in LEVELS), "least at 0.9")
    for kind, shares in found.items():
        figures = [*np.mean(shares, axis=0), np.min(shares, axis=0)[LEVELS.index(0.9)]]
        row(kind, len(shares), *(f"{share:.1%}" for share in figures))


if __name__ == "__main__":
    main()

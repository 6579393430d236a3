"""`Reliability` from 150 runs, beside OpenTURNS's FORM and subset sampling.

    python reliability.py                  the limit states that are reported
    python reliability.py --development    those on which the design was tuned
    python reliability.py --few            the two that AK-MCS is known by, from as few runs as it takes

Figures are over the true probability. Nothing is timed.
"""

import sys
import warnings

import numpy as np
from limit_states import DEVELOPMENT, REPORTED, probability
from measuring import heading, row
from scipy import special

import dsht


def learned(inputs, margin, runs=150, seed=0):
    """The result, and its number of runs."""
    counts = []

    def model(points):
        counts.append(len(points))
        return margin(*points.T)

    design = dsht.Reliability(runs, below=0, seed=seed)
    return dsht.learn(model, inputs, design, vectorized=True, quick=True, workers=1), sum(counts)


def openturns(inputs, margin):
    """The probability and the runs of FORM, and of subset sampling with 1,000 runs a level."""
    import openturns as ot

    def in_scores(scores):
        counts.append(len(scores))
        u = special.ndtr(np.clip(np.array(scores), -8, 8))
        return margin(*(one.ppf(column) for one, column in zip(inputs, u.T, strict=True)))[:, None]

    ot.RandomGenerator.SetSeed(0)
    ot.Log.Show(ot.Log.NONE)
    function = ot.PythonFunction(len(inputs), 1, func_sample=in_scores)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(inputs))))
    event, solver = ot.ThresholdEvent(output, ot.Less(), 0), ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * len(inputs))
    form, subsets = ot.FORM(solver, event), ot.SubsetSampling(event)
    subsets.setMaximumOuterSampling(10)
    subsets.setBlockSize(100)
    for method, figure in ((form, "getEventProbability"), (subsets, "getProbabilityEstimate")):
        counts = []
        try:
            method.run()
            yield getattr(method.getResult(), figure)(), sum(counts)
        except (RuntimeError, TypeError):
            yield np.nan, sum(counts)


def table(problems):
    heading(
        "limit state", "inputs", "truth", "dsht", "interval", "runs", "modes", "FORM (runs)", "subsets (runs)"
    )
    for name, (inputs, margin) in problems.items():
        (truth, error), (result, runs) = probability(inputs, margin), learned(inputs, margin)
        ends = " to ".join(f"{end / truth:.2f}" for end in result.probability_interval)
        peers = (f"{found / truth:.2f} ({count:,})" for found, count in openturns(inputs, margin))
        own = f"{result.probability / truth:.2f}", ends, runs, len(result.reliability.modes)
        row(name, len(inputs), f"{truth:.3g} ± {error:.1%}", *own, *peers)


def few():
    heading("limit state", "runs", "over the truth, by seed")
    for name, runs in (("four-branch", 126), ("oscillator", 43)):
        truth = probability(*DEVELOPMENT[name])[0]
        found = (learned(*DEVELOPMENT[name], runs, seed)[0].probability / truth for seed in range(5))
        row(name, runs, ", ".join(f"{one:.3f}" for one in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    few() if "--few" in sys.argv else table(DEVELOPMENT if "--development" in sys.argv else REPORTED)

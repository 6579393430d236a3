"""How often confidence intervals hold the model's own figures, and how wide they are.

    python confidence.py                  the functions that are reported
    python confidence.py --development    those on which the widenings were set

Every second seed fits random points, and the others a `Scatter`'s. Fits are quick. Nothing is timed.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from measuring import heading, row
from scatter_problems import model_of
from scipy import special, stats

import dsht

# With their runs. ~0.1 adds noise of a tenth of the standard deviation.
DEVELOPMENT = {
    "smooth": "Ishigami/60 Borehole/50 Friedman6D/60 Franke1/50 OTLCircuit/40 GenzOscillatory:3/40",
    "rough": "hinge/100 GenzContinuous:2/60 step/100 SobolG:8/120",
    "noisy": "Borehole~0.05/100 Ishigami~0.3/100 Friedman10D~0.2/100",
    "heavy-tailed": "lognormal/80 CantileverBeam2D/40 DampedOscillator/150 waves/80",
}
REPORTED = {
    "smooth": "WingWeight/60 Piston/80 Franke4/40 LimNonPoly/30 Dette8D/80 resonance/100 GenzGaussian:4/60",
    "rough": "largest/100 GenzDiscontinuous:3/120 BratleyA:4/80 distance/80 McLainS5/60 SobolG:3/80",
    "noisy": "WingWeight~0.1/100 Piston~0.5/150 LinkletterDecCoeffs~0.5/80 Franke4~0.2/60",
    "heavy-tailed": "GenzCornerPeak:3/60 RSDampedOscillator/150 SobolLevitan:8/120 Flood/80 pipe_friction/50",
}
TAILS = np.array([0.5, 0.1, 0.01])
SEEDS = 4


def problem(label):
    """The inputs, the function with its noise, and the true figures, by pick-freeze on 2¹⁸ Sobol' points."""
    normal, function = model_of(label.replace("_", " "))
    u = stats.qmc.Sobol(2 * len(normal), rng=np.random.default_rng(0)).random(2**18) + 2.0**-31
    a, b = (np.where(normal, special.ndtri(part), 2 * part - 1) for part in np.split(u, 2, axis=1))
    y, other, rng = function(a), function(b), np.random.default_rng(1)
    noise = float(label.partition("~")[2] or 0) * y.std()
    mixed = np.array([function(np.where(np.arange(len(normal)) == j, b, a)) for j in range(len(normal))])
    noisy = y + noise * rng.standard_normal(len(y))
    truth = {
        "mean": y.mean(),
        "std": noisy.std(),
        "first": np.mean((other - y.mean()) * (mixed - y), axis=1) / y.var(),
        "total": np.mean((mixed - y) ** 2, axis=1) / 2 / y.var(),
        "thresholds": (thresholds := np.quantile(noisy, 1 - TAILS)),
        "probability": np.mean(noisy > thresholds[:, None], axis=1),
    }
    return normal, lambda x: function(x) + noise * rng.standard_normal(len(x)), truth


def fitted(normal, function, runs, seed):
    inputs = [stats.norm() if is_normal else stats.uniform(-1, 2) for is_normal in normal]
    if seed % 2:
        return dsht.learn(
            function, inputs, dsht.Scatter(runs, seed=seed), vectorized=True, quick=True, workers=1
        )
    u = np.random.default_rng(seed).random((runs, len(normal)))
    x = np.where(normal, special.ndtri(u), 2 * u - 1)
    return dsht.fit(x, function(x), inputs, quick=True, workers=1)


def judged(result, runs, truth):
    """For each kind of figure, whether each interval holds the truth, to its accuracy; and widths."""
    sobol, bounds, slack = result.sobol(level=0.95), result.sobol(), 1e-4 * truth["std"]
    ends = {
        "mean": (result.mean_interval, slack),
        "std": (result.std_interval, slack),
        "first": (sobol.first_interval, 5e-4),
        "total": (sobol.total_interval, 5e-4),
        "probability": (result.exceedance_interval(truth["thresholds"], samples=100_000), 1e-4),
    }
    found = {
        name: (low - slack <= truth[name]) & (truth[name] <= high + slack)
        for name, ((low, high), slack) in ends.items()
    }
    usual = 2 * 1.96 * result.error * truth["std"] / np.sqrt(runs)
    narrowing = np.ptp(sobol.total_interval, axis=0).sum() / np.ptp(bounds.total_interval, axis=0).sum()
    return found, (np.ptp(result.mean_interval) / usual, narrowing, result.error)


def table(trials):
    """From each kind of function's results of `judged`."""
    heading(
        "functions", "fits", "mean", "std", "first", "total", "probability", "mean's width", "index's width"
    )
    trials["all"] = [one for some in trials.values() for one in some]
    for kind, some in trials.items():
        shares = (np.mean(np.hstack([found[name] for found, _ in some])) for name in some[0][0])
        widths = np.nanmedian([figures[:2] for _, figures in some], axis=0)
        row(kind, len(some), *(f"{share:.0%}" for share in shares), *(f"{width:.2f}" for width in widths))


def fits(problems):
    for kind, labels in problems.items():
        for label, runs in (word.split("/") for word in labels.split()):
            normal, function, truth = problem(label)
            for seed in range(SEEDS):
                yield kind, label, (fitted(normal, function, int(runs), seed), int(runs), truth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    trials = defaultdict(list)
    for kind, _, trial in fits(DEVELOPMENT if "--development" in sys.argv else REPORTED):
        trials[kind].append(judged(*trial))
    table(trials)

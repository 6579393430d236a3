"""`calibrate` against closed forms, against emcee on the true model, and over trials drawn from the prior."""

import sys
import warnings

import numpy as np
from measuring import apart, heading, row, timed
from scipy import stats

import dsht

T = np.linspace(0.1, 1, 12)
CUBE = [stats.uniform(-1, 2)] * 3


def decay(x):
    a, b, c = np.moveaxis(x[..., None], -2, 0)
    return (2 + a / 2) * np.exp(-(1.5 + b) * T) * np.cos((5 + c) * T)


def kinked(x):
    a, b, c = np.moveaxis(x[..., None], -2, 0)
    return np.abs(a + b * T - 0.2) + np.maximum(c, 2 * T - 1) + a * T**2


def stepped(x):
    a, b, c = np.moveaxis(x[..., None], -2, 0)
    return a * T + np.sin(3 * T + b) + c * T**3 + 0.3 * (a + c > T - 0.5)


def learned(model, inputs, runs):
    return dsht.learn(model, inputs, dsht.Scatter(runs), vectorized=True, quick=True, workers=1)


def many(bend):
    """20 normal inputs and 100 measurements. Without a `bend`, the posterior is known."""
    warnings.simplefilter("ignore", dsht.DshtWarning)
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((20, 100)) * 0.85 ** np.arange(20)[:, None] / 2

    def model(x):
        return x @ matrix + bend * np.sin(x @ matrix / 2) ** 2

    result = learned(model, [stats.norm()] * 20, 400)
    observed = model(truth := rng.standard_normal(20)) + 0.05 * rng.standard_normal(100)
    posterior, seconds = timed(result.calibrate, observed, 0.05)
    covariance = np.linalg.inv(np.eye(20) + matrix @ matrix.T / 0.05**2)
    mean, std = covariance @ matrix @ observed / 0.05**2, np.sqrt(covariance.diagonal())
    low, high = posterior.interval()
    figures = np.abs((posterior.mean - mean) / std).max(), np.abs(posterior.std / std - 1).max()
    held = f"{np.sum((low < truth) & (truth < high))} of 20"
    return len(result.indices), *("" if bend else f"{one:.3f}" for one in figures), held, round(seconds)


def size():
    heading("model", "terms", "means off, in stds", "stds off", "true inputs held", "seconds", "MB")
    for name, bend in (("linear", 0), ("bent", 0.5)):
        figures, peak = apart(many, bend)
        row(name, *figures, round(peak))


def coverage(trials=40):
    heading("model", "`error`", "noise", "95% intervals that hold the truth")
    for model, runs, noise, is_given in (
        (decay, 100, 0.02, True),
        (decay, 100, 0.02, False),
        (decay, 20, 1e-5, True),
        (kinked, 60, 1e-4, True),
        (stepped, 100, 1e-4, True),
    ):
        result, rng, held = learned(model, CUBE, runs), np.random.default_rng(1), []
        for truth in rng.uniform(-1, 1, (trials, 3)):
            observed = model(truth) + noise * rng.standard_normal(len(T))
            low, high = result.calibrate(observed, noise if is_given else None).interval()
            held += [*((low < truth) & (truth < high))]
        words = f"{noise:g}" + ("" if is_given else ", inferred")
        row(f"{model.__name__}, {runs} runs", f"{np.median(result.error):.2g}", words, f"{np.mean(held):.0%}")


def against_emcee():
    import emcee

    rng = np.random.default_rng(0)
    observed = decay(np.array([0.4, -0.3, 0.6])) + 0.1 * rng.standard_normal(len(T))

    def density(x):
        return np.where((np.abs(x) < 1).all(axis=1), -np.sum((decay(x) - observed) ** 2, 1) / 0.02, -np.inf)

    sampler = emcee.EnsembleSampler(32, 3, density, vectorize=True)
    sampler.run_mcmc(rng.uniform(-0.5, 0.5, (32, 3)), 10_000)
    chain, ours = (
        sampler.get_chain(discard=1000, flat=True),
        learned(decay, CUBE, 100).calibrate(observed, 0.1),
    )
    heading("against emcee", "means off, in stds", "stds off")
    figures = (ours.mean - chain.mean(axis=0)) / chain.std(axis=0), ours.std / chain.std(axis=0) - 1
    row("decay", *(f"{np.abs(one).max():.3f}" for one in figures))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    for name in sys.argv[1:] or ("size", "against_emcee", "coverage"):
        globals()[name]()

"""The problems of `accuracy.py`. They use the public interface alone, so that any commit can solve them.

Each takes a seed, and returns the true error, the number of runs, and the `error` that dsht reported.
"""

from functools import partial

import numpy as np
import scatter_problems
from planted import Planted, with_absolute_noise
from scipy import stats

import dsht

TEST_RUNS = 4000
UNIFORM, NORMAL = stats.uniform(-1, 2), stats.norm()
TIMES = np.linspace(0, 1, 60)


def rod(x, decay=1.5, places=(0.3,)):
    """u at `places`, where -(a·u')' = 1, u = 0 at both ends, and log a = Σ x_j·sin(jπt)/j^decay."""
    t, j = (np.arange(200) + 0.5) / 200, np.arange(1, x.shape[1] + 1)
    resistance = np.exp(-(x / j**decay) @ np.sin(np.pi * np.outer(j, t)))
    centre = (resistance @ t / resistance.sum(axis=1))[:, None]
    u = np.cumsum((centre - t) * resistance, axis=1) / 200
    return u[:, np.rint(200 * np.array(places)).astype(int) - 1].squeeze()


def ridge(x):
    return np.sin(x @ np.cos(np.arange(x.shape[1])) * 2 / np.sqrt(x.shape[1]))


def powers(x):
    return np.prod((1 + 0.5 * x) ** np.linspace(-1.5, 1, x.shape[1]), axis=1)


def saturation(x):
    return np.tanh(x @ (0.6 / np.arange(1, x.shape[1] + 1)))


def oscillator(x):
    frequency, damping = 2 + 0.4 * x[:, :1], 2 + x[:, 1:2]
    return (1 + 0.2 * x[:, 2:3]) * np.exp(-damping * TIMES) * np.cos(2 * np.pi * frequency * TIMES)


def front(x):
    return (1 + 0.3 * x[:, 2:3]) * np.tanh((TIMES - 0.5 - 0.15 * x[:, :1]) * (12 + 4 * x[:, 1:2]))


def decay(x):
    return np.exp(-(4 + 3 * x[:, :1]) * 3 * TIMES) * (2 + x[:, 1:2] + 0.3 * x[:, 2:3] ** 2)


def ridge_field(x):
    return np.outer(ridge(x), np.sin(np.pi * TIMES)) + np.outer(x[:, 0] * x[:, 1], TIMES) / 3


def heavy_tail(x):
    return np.exp(0.7 * x[:, 0] + 0.4 * x[:, 1] * np.tanh(x[:, 2]) + 0.3 * np.sin(x[:, 3]))


def by_label(x):
    return np.choose(x[:, 0].astype(int), [1, 1.5, -0.5]) * np.exp(x[:, 1] * x[:, 2]) + np.sin(2 * x[:, 3])


def outcome(found, points, truth, runs):
    """Errors of a field are pooled over its entries, each weighted by its variance."""
    variances = np.atleast_1d(truth.var(axis=0))
    true = np.mean(np.abs(found(points) - truth) ** 2) / variances.mean()
    reported = np.average(np.atleast_1d(found.error) ** 2, weights=variances)
    return float(np.sqrt(true)), runs, float(np.sqrt(reported))


def points_of(inputs, seed):
    """Those of a design that no problem runs."""
    return dsht.Campaign(inputs, dsht.Scatter(TEST_RUNS, seed=10**6 + seed)).ask()[1]


def table(label, runs, seed):
    problem = scatter_problems.make(label, runs, seed)
    found = dsht.fit(problem.points, problem.values, problem.inputs, workers=1)
    return outcome(found, problem.test_points, problem.test_values, runs)


def campaign(model, inputs, design, seed, noise=0, **options):
    points, started = points_of(inputs, seed), dsht.Campaign(inputs, design(seed=seed))
    noisy = with_absolute_noise(model, noise * model(points).std(), seed) if noise else model
    found = started.run(noisy, vectorized=True, workers=1, **options)
    return outcome(found, points, noisy(points), started.status().total)


def scatter(model, inputs, runs, **options):
    return partial(campaign, model, inputs, partial(dsht.Scatter, runs), **options)


def grid(model, inputs, noise=0, **settings):
    return partial(campaign, model, inputs, partial(dsht.Grid, **settings), noise=noise)


def with_gradients(model, inputs, runs, seed):
    x, test = np.split(np.random.default_rng(seed).uniform(-1, 1, (runs + TEST_RUNS, inputs)), [runs])
    gradients = np.column_stack([model(x + 1e-30j * step).imag * 1e30 for step in np.eye(inputs)])
    found = dsht.fit(x, model(x), [UNIFORM] * inputs, gradients=gradients, workers=1)
    return outcome(found, test, model(test), runs)


def with_coarse(fine, cheap, inputs, runs, seed):
    design = dsht.Scatter(200, seed=100 + seed)
    coarse = dsht.learn(cheap, inputs, design, vectorized=True, workers=1, quick=True)
    return scatter(fine, inputs, runs, coarse=coarse)(seed)


def planted(case, seed, decibels=None, falling=0, **settings):
    """The error is that of the coefficients, since random points seldom meet a product's large values."""
    function = Planted.random(*case, seed)
    function.coefficients = function.coefficients / np.arange(1, case[-1] + 1) ** falling
    noise = np.linalg.norm(function.coefficients) * 10 ** (-decibels / 20) if decibels else 0
    started = dsht.Campaign(function.inputs, dsht.Grid(**settings, seed=seed))
    found = started.run(with_absolute_noise(function, noise, seed), vectorized=True, workers=1)
    true = np.hypot(function.error(found), noise / np.linalg.norm(function.coefficients))
    return float(true), started.status().total, float(found.error)


def monomials(seed):
    """Four lone products of three inputs in twelve, with a little noise."""
    factors = np.random.default_rng(seed).permutation(12).reshape(4, 3)
    return scatter(lambda x: x[:, factors].prod(axis=2).sum(axis=1), [UNIFORM] * 12, 70, noise=0.01)(seed)


def tables(runs_by_label):
    return {label: partial(table, label, runs) for label, runs in runs_by_label.items()}


CORRELATED = dsht.Correlated(dict.fromkeys("abcd", NORMAL), {("a", "b"): 0.7, ("c", "d"): -0.5})
PROBLEMS = {
    "smooth": {
        **tables({"Borehole": 80, "WingWeight": 100, "Piston": 100, "GenzGaussian:4": 80, "Franke1": 60}),
        **tables({"CantileverBeam2D": 50, "lognormal": 80, "saturation": 80}),
        "rod": scatter(rod, [UNIFORM] * 12, 120),
        "ridge": scatter(ridge, [UNIFORM] * 10, 80),
        "powers": scatter(powers, [UNIFORM] * 8, 80),
    },
    "rough": tables(
        {"hinge": 100, "largest": 100, "step": 100, "distance": 80, "GenzContinuous:4": 100, "SobolG:8": 120}
    ),
    "noisy": tables({"Borehole~0.05": 80, "Friedman10D~0.2": 100, "Ishigami~0.1": 100, "waves~0.1": 80}),
    "fields": {
        "rod's profile": scatter(partial(rod, places=TIMES[1:-1]), [UNIFORM] * 6, 70),
        "oscillator": scatter(oscillator, [UNIFORM] * 3, 70),
        "front": scatter(front, [UNIFORM] * 3, 70),
        "decay": scatter(decay, [UNIFORM] * 3, 70),
        "ridge field": scatter(ridge_field, [UNIFORM] * 8, 70),
    },
    "options": {
        "log": scatter(heavy_tail, [NORMAL] * 4, 70, log=True),
        "correlated": scatter(saturation, CORRELATED, 70),
        "labels": scatter(by_label, [dsht.Choice(["a", "b", "c"]), *[UNIFORM] * 3], 80),
        "gradients": partial(with_gradients, powers, 6, 20),
        "gradients of a ridge": partial(with_gradients, ridge, 16, 24),
        "coarse": partial(with_coarse, rod, partial(rod, decay=1.7), [UNIFORM] * 10, 30),
        "coarse, and a ridge": partial(
            with_coarse, lambda x: powers(x) + 0.3 * ridge(x), powers, [UNIFORM] * 6, 50
        ),
    },
    "planted": {
        "monomials, scattered": monomials,
        "Fourier, adaptive": partial(planted, ("fourier", 40, 5, 80), runs=10**4),
        "Chebyshev, adaptive": partial(planted, ("chebyshev", 20, 12, 5), runs=10**4),
        "Legendre, published": partial(planted, ("legendre", 10, 4, 5), sparsity=5, pairing="energy"),
        "Fourier at 10 dB": partial(planted, ("fourier", 10, 10, 5), decibels=10, sparsity=8),
        "Fourier at 10 dB, adaptive": partial(planted, ("fourier", 10, 10, 5), decibels=10, runs=2000),
        "Legendre at 40 dB": partial(planted, ("legendre", 20, 20, 5), decibels=40, sparsity=5),
        "Legendre at 40 dB, adaptive": partial(planted, ("legendre", 20, 20, 5), decibels=40, runs=3000),
        "Legendre, decaying": partial(planted, ("legendre", 20, 20, 40), falling=2, sparsity=10),
    },
    "grid": {
        "rod, fixed grid": grid(rod, [UNIFORM] * 6, sparsity=30),
        "rod, adaptive grid": grid(rod, [UNIFORM] * 8, runs=1500),
        "rod of 24 inputs, adaptive grid": grid(rod, [dsht.Legendre(6)] * 24, runs=2200),
        "rod of 24 inputs, fixed grid": grid(rod, [dsht.Legendre(6)] * 24, sparsity=20),
        "rod, published grid": grid(rod, [dsht.Legendre(6)] * 3, sparsity=12, pairing="energy"),
        "noisy ridge, adaptive grid": grid(ridge, [UNIFORM] * 5, noise=0.03, runs=1200),
        "normal inputs, fixed grid": grid(saturation, [NORMAL] * 4, sparsity=20),
        "normal inputs, adaptive grid": grid(saturation, [NORMAL] * 4, runs=1000),
        "field, adaptive grid": grid(partial(rod, places=TIMES[1:-1]), [UNIFORM] * 4, runs=800),
    },
}

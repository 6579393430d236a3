"""`dsht.fit`, with Gaussian processes and without, beside scikit-learn's and a tuned polynomial.

    python workflows/benchmarks/processes.py           solvers, ridge functions and products
    python workflows/benchmarks/processes.py --normal  kinked or noisy outputs of one to three normal inputs

Errors are RMS over standard deviation, on other runs. Times are CPU seconds on one thread.
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
from measuring import cpu_timed, heading, row
from numpy.polynomial.hermite_e import hermevander
from scipy import stats
from scipy.integrate import solve_ivp
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

import dsht

sys.path.append(str(Path(__file__).parents[1] / "diffusion"))
TEST_RUNS = 1000


def plate(y):
    """The diffusion problem, with a conductivity that varies three times as much."""
    from solver import temperature

    return temperature(3 * y)["temperature"]


def chain(x):
    """Robertson's stiff reactions, with two more that drain the product: what is left of it at t = 400."""
    k = np.array([0.04, 3e7, 1e4, 2e-3, 5e-3, 1e-3]) * 3.0**x

    def rates(t, c):
        flows = k * [c[0], c[1] ** 2, c[1] * c[2], c[2], c[2] * c[3], c[3]]
        gained = flows[3] + flows[4] - flows[5]
        return [flows[2] - flows[0], flows[0] - flows[1] - flows[2], flows[1] - flows[3] - flows[4], gained]

    return solve_ivp(rates, (0, 400), [1, 0, 0, 0], "LSODA", rtol=1e-8, atol=1e-12).y[2, -1]


def oblique(inputs, count):
    return np.linalg.qr(np.random.default_rng(inputs).standard_normal((inputs, count)))[0] * np.sqrt(3)


PROBLEMS = {  # inputs, uniform on [-1, 1]; runs; the model
    "finite elements": (20, 100, plate),
    "stiff kinetics": (6, 100, chain),
    "one ridge": (12, 100, lambda x: np.sin(x @ oblique(12, 1))[0]),
    "two ridges": (20, 200, lambda x: np.log1p(np.exp(x @ oblique(20, 2) * [1.5, 1])).prod()),
    "product of powers": (10, 100, lambda x: np.prod((1 + 0.5 * x) ** np.linspace(-1.5, 1, 10))),
    "product of peaks": (5, 150, lambda x: np.prod(1 / (1 + (x - 0.2) ** 2))),
}
NORMAL = {  # of points (runs, inputs), and the noise in standard deviations
    "kink": (lambda x: np.abs(x.sum(axis=1) - 0.4), 0),
    "hinge": (lambda x: np.maximum(x[:, 0], 0.3) + 0.5 * x[:, -1], 0),
    "clipped": (lambda x: np.clip(x.mean(axis=1), -0.5, 0.8), 0),
    "largest": (lambda x: np.maximum(x.max(axis=1), -0.5), 0),
    "noisy wave": (lambda x: np.sin(x.sum(axis=1)), 0.1),
    "noisy bowl": (lambda x: np.sqrt(1 + (x**2).sum(axis=1)), 0.2),
}


def error_of(predicted, values):
    return np.sqrt(np.mean((predicted - values) ** 2)) / values.std()


def gaussian_process(x, y):
    """A length for each input, a nugget, and the better of two kernels, all by marginal likelihood."""
    lengths = np.full(x.shape[1], 2.0), (1e-2, 1e3)
    fits = [
        GaussianProcessRegressor(ConstantKernel() * kernel + WhiteKernel(1e-4, (1e-10, 1)), normalize_y=True)
        for kernel in (Matern(*lengths, nu=2.5), RBF(*lengths))
    ]
    return max((fit.fit(x, y) for fit in fits), key=lambda fit: fit.log_marginal_likelihood_value_).predict


def tuned_polynomial(x, y, test_x, test_y):
    """The least error of least squares on Hermite polynomials, over total degrees: tuned on the test set."""

    def matrix(points, degree):
        tables = [hermevander(column, degree) for column in points.T]
        terms = (n for n in itertools.product(range(degree + 1), repeat=len(tables)) if sum(n) <= degree)
        return np.column_stack(
            [np.prod([t[:, k] for t, k in zip(tables, n, strict=True)], axis=0) for n in terms]
        )

    fits = ((degree, np.linalg.lstsq(matrix(x, degree), y)[0]) for degree in range(1, 9))
    return min(error_of(matrix(test_x, degree) @ found, test_y) for degree, found in fits)


def solvers(seeds):
    heading(
        "model", "inputs", "runs", "Gaussian process", "`quick`", "dsht", "its `error`", "lead", "seconds"
    )
    leads, ratios = [], []
    for name, (inputs, runs, model) in PROBLEMS.items():
        x = np.random.default_rng(0).uniform(-1, 1, (TEST_RUNS + seeds * runs, inputs))
        y, test, figures = np.array([model(point) for point in x]), slice(TEST_RUNS), []
        for rows in np.split(np.arange(TEST_RUNS, len(x)), seeds):
            given = x[rows], y[rows], [stats.uniform(-1, 2)] * inputs
            found, seconds = cpu_timed(dsht.fit, *given, workers=1)
            fits = gaussian_process(*given[:2]), dsht.fit(*given, workers=1, quick=True), found
            peer, quick, own = (error_of(fit(x[test]), y[test]) for fit in fits)
            figures.append((peer, quick, own, found.error, peer / own, seconds))
            leads.append(peer / own)
            ratios.append(found.error / own)
        row(name, inputs, runs, *(f"{figure:.2g}" for figure in np.median(figures, axis=0)))
    print(f"\nlead: geometric mean {stats.gmean(leads):.2f}, least {min(leads):.2f}; {honest(ratios)}")


def normal_inputs(seeds):
    heading("model", "dsht's error over the tuned polynomial's: median", "worst", "worst of `quick`")
    ratios = []
    for name, (model, noise) in NORMAL.items():
        losses = []
        for inputs, runs, seed in itertools.product((1, 2, 3), (30, 70, 150), range(seeds)):
            rng = np.random.default_rng([inputs, runs, seed])
            x = rng.standard_normal((runs + 20 * TEST_RUNS, inputs))
            y = model(x) + noise * model(x).std() * rng.standard_normal(len(x))
            fits = [
                dsht.fit(x[:runs], y[:runs], [stats.norm()] * inputs, workers=1, quick=q)
                for q in (False, True)
            ]
            errors = np.array([error_of(fit(x[runs:]), y[runs:]) for fit in fits])
            losses.append(errors / tuned_polynomial(x[:runs], y[:runs], x[runs:], y[runs:]))
            ratios.append(fits[0].error / errors[0])
        row(name, *(f"{figure:.2f}" for figure in (np.median(losses, axis=0)[0], *np.max(losses, axis=0))))
    print(f"\n{honest(ratios)}")


def honest(ratios):
    inside = sum(0.5 <= ratio <= 3 for ratio in ratios)
    return f"`error` is between half and three times the true error in {inside} of {len(ratios)} fits"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--normal", action="store_true")
    parser.add_argument("--seeds", type=int, default=2, help="sets of runs; a row shows their medians")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        (normal_inputs if arguments.normal else solvers)(arguments.seeds)


if __name__ == "__main__":
    main()

"""`expand=False` against the default, and against a Gaussian process and networks from scikit-learn."""

import warnings

import numpy as np
from measuring import heading, row
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.neural_network import MLPRegressor

import dsht

PROBLEMS = {  # with their inputs and runs
    "oblique jump": (
        4,
        200,
        lambda a, b, c, d: np.exp(a / 2) * np.cos(b) + c * d + (a - b + c / 2 + d > 0.3),
    ),
    "largest of three planes": (
        6,
        150,
        lambda a, b, c, d, e, f: np.max([a + b - c, d - e, f / 2 - a], axis=0),
    ),
    "saturation": (12, 200, lambda *x: np.clip(sum(one / k**0.5 for k, one in enumerate(x, 1)), -0.5, 0.7)),
    "cone": (3, 100, lambda a, b, c: np.sqrt((a - b) ** 2 + (b + c - 0.2) ** 2)),
    "smooth": (5, 100, lambda a, b, c, d, e: np.sin(a + b * c) / (2 + d * e)),
}


def peers(x, y, others):
    """Each at its best setting, chosen with the truth."""
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel(
        1e-3
    )
    yield [GaussianProcessRegressor(kernel).fit(x, y).predict(others)]
    settings = [{"activation": name, "alpha": alpha} for name in ("tanh", "relu") for alpha in (0.01, 0.2)]
    five = (
        [MLPRegressor(hidden_layer_sizes=(16, 16), solver="lbfgs", random_state=k, **one) for k in range(5)]
        for one in settings
    )
    yield [np.mean([net.fit(x, y).predict(others) for net in nets], axis=0) for nets in five]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    heading(
        "function",
        "inputs",
        "runs",
        "default",
        "`expand=False`",
        "its `error`",
        "Gaussian process",
        "networks",
    )
    for name, (inputs, runs, function) in PROBLEMS.items():
        x = np.random.default_rng(0).uniform(-1, 1, (runs + 5000, inputs))
        y, cube = stats.zscore(function(*x.T)), [stats.uniform(-1, 2)] * inputs
        ours = [dsht.fit(x[:runs], y[:runs], cube, expand=expand, workers=1) for expand in (True, False)]
        found = [*([one(x[runs:])] for one in ours), *peers(3**0.5 * x[:runs], y[:runs], 3**0.5 * x[runs:])]
        errors = [min(np.sqrt(np.mean((one - y[runs:]) ** 2)) for one in some) for some in found]
        row(name, inputs, runs, *(f"{one:.2g}" for one in (*errors[:2], ours[1].error, *errors[2:])))

"""The mean of a few small neural networks, which can follow a kink or a jump that runs across the axes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches

UNITS = 16  # in each of the two hidden layers
ITERATIONS = 200  # of L-BFGS. With 600, they fit the runs more closely and predict worse.


class Training(NamedTuple):
    is_rectified: bool  # ReLU, or else tanh
    penalty: float  # on the squared weights, beside the sum of the squared residuals
    members: int


@dataclass(frozen=True, eq=False)
class Networks:
    """For coordinates and values of mean 0 and variance 1."""

    is_rectified: bool
    parameters: Array  # (members, weights and biases)

    @classmethod
    def fit(cls, x: Array, y: Array, training: Training) -> "Networks":
        return cls(
            training.is_rectified, np.array([_trained(x, y, training, k) for k in range(training.members)])
        )

    def __call__(self, x: Array) -> Array:
        y = np.zeros(len(x))
        for rows in batches(len(x), 64 * UNITS):  # small enough for the processor's cache
            for member in self.parameters:
                y[rows] += _forward(x[rows], _layers(member, x.shape[1]), self.is_rectified)[-1][:, 0]
        return y / len(self.parameters)

    @property
    def work(self) -> int:
        """As many terms would take about as long to evaluate."""
        return 2 * UNITS * len(self.parameters)

    def describe(self) -> dict[str, Array]:
        return {"rectified": np.array([self.is_rectified], np.int64), "parameters": self.parameters}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> "Networks":
        return cls(bool(arrays["rectified"][0]), arrays["parameters"])


def _shapes(inputs: int) -> list[tuple[int, int]]:
    return [(before + 1, after) for before, after in pairwise((inputs, UNITS, UNITS, 1))]


def _layers(parameters: Array, inputs: int) -> list[Array]:
    """Views of each layer's weights, with the biases as their last row."""
    layers, start = [], 0
    for rows, columns in _shapes(inputs):
        layers.append(parameters[start : (start := start + rows * columns)].reshape(rows, columns))
    return layers


def _forward(x: Array, layers: list[Array], is_rectified: bool) -> list[Array]:
    """The inputs, each hidden layer's activations, and the output."""
    values = [x]
    for layer in layers:
        sums = values[-1] @ layer[:-1] + layer[-1]
        values.append(sums if layer is layers[-1] else np.maximum(sums, 0) if is_rectified else np.tanh(sums))
    return values


def _trained(x: Array, y: Array, training: Training, seed: int) -> Array:
    from scipy.optimize import minimize

    rng, inputs = np.random.default_rng(seed), x.shape[1]
    start = np.concatenate([rng.normal(0, shape[0] ** -0.5, shape).ravel() for shape in _shapes(inputs)])
    penalties = np.full(len(start), training.penalty)
    for layer in _layers(penalties, inputs):
        layer[-1] = 0

    def objective(parameters: Array) -> tuple[float, Array]:
        layers, gradient = _layers(parameters, inputs), penalties * parameters
        *values, output = _forward(x, layers, training.is_rectified)
        change = output - y[:, None]
        loss = (np.vdot(change, change) + gradient @ parameters) / 2
        for layer, own, before in reversed(list(zip(layers, _layers(gradient, inputs), values, strict=True))):
            own[:-1] += before.T @ change
            own[-1] += change.sum(axis=0)
            if before is not x:
                change = (change @ layer[:-1].T) * (before > 0 if training.is_rectified else 1 - before**2)
        return loss, gradient

    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS}).x

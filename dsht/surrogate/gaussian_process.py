"""Gaussian-process regression with a length for each input and for a few oblique directions.

A first fit has lengths for the inputs alone (Rasmussen and Williams, 2006, section 5.1). The leading
eigenvectors of Σ ∇f·∇fᵀ of its mean are the active subspace (Constantine, Dow and Wang, 2014). A second fit
has those directions as further coordinates, and may turn them a little. A positive output may also be warped
by a Box-Cox power (Snelson, Rasmussen and Ghahramani, 2004). Everything is set by marginal likelihood.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches, inverse_cholesky, root_mean_square, row_squares
from dsht.inputs.one_hot import OneHot

# Chosen among a few values each, on 14 solvers' outputs and test functions. Nearby values gave errors
# within a factor of 1.3, and a Gaussian kernel three times the error.
DIRECTIONS = 3
LENGTH_SPREAD = 1.0  # the prior standard deviation of the inputs' log lengths around their mean
TURN = 2.5  # a direction's prior standard deviation, in radians, times the root of the number of runs
ITERATIONS = (25, 40)  # of L-BFGS, in the two fits
REACH = 0.1  # of the warped values' range: how far beyond it the warp is trusted
TUNING_RUNS = 400  # that set the lengths, since each iteration costs their number cubed
MOST_RUNS = 2000


def matern(squares: Array) -> tuple[Array, Array]:
    """Of smoothness 5/2."""
    r = np.sqrt(5 * squares)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    return slope + 5 / 3 * squares * decay, 5 / 3 * slope


def inverse_multiquadric(squares: Array) -> tuple[Array, Array]:
    """Analytic, like the Gaussian kernel, but its heavy tail makes the likelihood far easier to maximise."""
    inverse = 1 / (1 + squares)
    values = np.sqrt(inverse)
    return values, values * inverse


# Stores hold their positions here, so new ones go last. Each gives, from r², k and -2·dk/dr².
KERNELS = {"matern": matern, "inverse multiquadric": inverse_multiquadric}


class Warp(NamedTuple):
    """t = ((y / unit)^power - 1) / power; or t = y / unit, if `power` is None."""

    unit: float
    power: float | None

    def __call__(self, y: Array) -> Array:
        if self.power is None:
            return y / self.unit
        return np.expm1((self.power or 1e-12) * np.log(y / self.unit)) / (self.power or 1e-12)

    def inverse(self, t: Array, seen: tuple[float, float]) -> Array:
        """Exact a little beyond the range of t that was `seen`; further out, along its tangent."""
        if self.power is None:
            return t * self.unit
        power, ends = self.power or 1e-12, np.array(seen)
        steps = REACH * np.ptp(ends) * np.array([-1, 1])
        steps /= 1 + 2 * np.maximum(-power * steps / (1 + power * ends), 0)  # at most halfway to a pole
        inside = np.clip(t, *(ends + steps))
        y = np.exp(np.log1p(power * inside) / power)
        return self.unit * np.maximum(y + (t - inside) * y ** (1 - power), 0)


class Hyperparameters(NamedTuple):
    scales: Array  # (inputs,): inverse lengths
    directions: Array  # (inputs, directions), each as long as its inverse length
    noise: float  # variances, relative to the kernel's
    linear: float
    warp: Warp

    def features(self, x: Array) -> Array:
        return np.hstack([x * self.scales, x @ self.directions])

    def covariance(self, kernel: str, x: Array, other: Array) -> tuple[Array, Array]:
        """With a constant and a linear trend, and without the noise; and the kernel's derivative."""
        a, b = self.features(x), self.features(other)
        squares = a @ (-2 * b.T)
        squares += row_squares(a)[:, None]
        squares += row_squares(b)
        values, derivatives = KERNELS[kernel](np.maximum(squares, 0, out=squares))
        values += 1 + (self.linear / x.shape[1] * x) @ other.T
        return values, derivatives


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The posterior mean, for coordinates of mean 0 and variance 1."""

    kernel: str
    settings: Hyperparameters
    x: Array
    weights: Array
    mean: float
    seen: tuple[float, float]  # the range of the warped values
    left_out: Array  # each run, predicted without it but with settings that have seen it

    @classmethod
    def fit(
        cls, x: Array, y: Array, kernel: str, *, warped: bool, gradients: Array | None = None
    ) -> "GaussianProcess":
        """The runs are in random order. If `warped`, their values have one sign.

        Any `gradients` `(some runs, inputs)` offer other directions, which count if they are more likely.
        """
        few, inputs = slice(TUNING_RUNS), x.shape[1]
        unit = np.sign(y[0]) * np.exp(np.log(np.abs(y)).mean()) if warped else y.std() or 1.0
        scales, none = np.full(inputs, 0.3 / np.sqrt(inputs)), np.zeros((inputs, 0))
        start = Hyperparameters(scales, none, np.exp(-8), np.exp(-4), Warp(unit, 0.5 if warped else None))
        settings = _tuned(x[few], y[few], kernel, start, ITERATIONS[0])[1]
        if inputs > 1:
            first = cls.conditioned(x[few], y[few], kernel, settings)
            sources = [None, gradients] if gradients is not None and gradients.any() else [None]
            starts = (
                settings._replace(scales=settings.scales / 2, directions=first.active_directions(g))
                for g in sources
            )
            fits = [_tuned(x[few], y[few], kernel, start, ITERATIONS[1]) for start in starts]
            settings = min(fits, key=lambda fit: fit[0])[1]
        return cls.conditioned(x[:MOST_RUNS], y[:MOST_RUNS], kernel, settings)

    @classmethod
    def conditioned(cls, x: Array, y: Array, kernel: str, settings: Hyperparameters) -> "GaussianProcess":
        t, covariance = settings.warp(y), settings.covariance(kernel, x, x)[0]
        root = inverse_root(covariance, settings.noise)
        weights, seen = root.T @ (root @ (t - t.mean())), (t.min(), t.max())
        left_out = settings.warp.inverse(t - weights / row_squares(root.T), seen)
        return cls(kernel, settings, x, weights, t.mean(), seen, left_out)

    def __call__(self, x: Array) -> Array:
        t = np.empty(len(x))
        for rows in batches(len(x), 16 * len(self.x)):  # small enough for the processor's cache
            t[rows] = self.settings.covariance(self.kernel, x[rows], self.x)[0] @ self.weights
        return self.settings.warp.inverse(t + self.mean, self.seen)

    @property
    def work(self) -> int:
        """As many terms would take about as long to evaluate."""
        return 2 * len(self.x)

    def describe(self) -> dict[str, Array]:
        scales, directions, noise, linear, (unit, power) = self.settings
        kernel, power = list(KERNELS).index(self.kernel), np.nan if power is None else power
        numbers = np.array([kernel, noise, linear, unit, power, self.mean, *self.seen])
        features = np.column_stack([scales, directions])
        return {"numbers": numbers, "features": features, "x": self.x, "weights": self.weights}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> "GaussianProcess":
        kernel, noise, linear, unit, power, mean, low, high = arrays["numbers"]
        features = arrays["features"]
        warp = Warp(unit, None if np.isnan(power) else power)
        settings = Hyperparameters(features[:, 0], features[:, 1:], noise, linear, warp)
        name = list(KERNELS)[int(kernel)]
        return cls(name, settings, arrays["x"], arrays["weights"], mean, (low, high), np.zeros(0))

    def active_directions(self, gradients: Array | None = None) -> Array:
        """`(inputs, directions)`. The first is as long as the present inverse length along it."""
        scales, x = self.settings.scales, self.x
        if gradients is None:
            pull = self.settings.covariance(self.kernel, x, x)[1] * self.weights
            gradients = (pull @ x - pull.sum(axis=1)[:, None] * x) * scales**2
            gradients += self.settings.linear / x.shape[1] * (self.weights @ x)
        _, sizes, vectors = np.linalg.svd(gradients, full_matrices=False)
        shares = np.sqrt(sizes[:DIRECTIONS] / (sizes[0] or 1) + 1e-8)
        return vectors[:DIRECTIONS].T * shares * np.linalg.norm(scales * vectors[0])


def inverse_root(covariance: Array, noise: float) -> Array:
    diagonal = covariance.diagonal().copy()
    jitter = 2e-15 * diagonal.sum()  # keeps the matrix positive definite despite rounding
    np.fill_diagonal(covariance, diagonal + noise + jitter)
    return inverse_cholesky(covariance)


def _tuned(
    x: Array, y: Array, kernel: str, start: Hyperparameters, iterations: int
) -> tuple[float, Hyperparameters]:
    """Minus the log posterior at its mode, and the mode. The kernel's variance is profiled out."""
    from scipy.optimize import minimize

    (runs, inputs), count = x.shape, start.directions.shape[1]
    lengths = np.linalg.norm(start.directions, axis=0)
    step = TURN / np.sqrt(x.size)
    products = x @ x.T / inputs
    logs, is_warped = inputs + count, start.warp.power is not None

    def unpacked(p: Array) -> Hyperparameters:
        """From log scales, log noise and trend, the power, and the directions' turns."""
        turned = start.directions / lengths + step * p[logs + 3 :].reshape(inputs, count)
        warp = start.warp._replace(power=p[logs + 2]) if is_warped else start.warp
        sizes = np.exp(p[: logs + 2])
        return Hyperparameters(sizes[:inputs], turned * sizes[inputs:logs], sizes[-2], sizes[-1], warp)

    def objective(p: Array) -> tuple[float, Array]:
        settings = unpacked(p)
        covariance, derivatives = settings.covariance(kernel, x, x)
        root, t, z = inverse_root(covariance, settings.noise), settings.warp(y), settings.features(x)
        inverse, t = root.T @ root, t - t.mean()
        weights = inverse @ t
        misfit = (t @ weights + 1e-300) / runs
        by_covariance = (inverse - np.outer(weights, weights / misfit)) / 2
        derivatives *= by_covariance
        by_features = 2 * (derivatives @ z - derivatives.sum(axis=1)[:, None] * z)
        by_power = 0.0
        if is_warped:  # in units of the geometric mean, the warp's Jacobian is 1 for every power
            higher, lower = (settings.warp._replace(power=p[logs + 2] + h)(y) for h in (1e-5, -1e-5))
            by_power = weights @ (higher - lower - (higher - lower).mean()) / 2e-5 / misfit
        apart, turns = (p[:inputs] - p[:inputs].mean()) / LENGTH_SPREAD, p[logs + 3 :]
        gradient = [
            (by_features * z).sum(axis=0) + np.pad(apart / LENGTH_SPREAD, (0, count)),
            [settings.noise * np.trace(by_covariance), settings.linear * np.vdot(by_covariance, products)],
            [by_power],
            (step * (x.T @ by_features[:, inputs:]) * np.exp(p[inputs:logs])).ravel() + turns,
        ]
        value = (
            runs / 2 * np.log(misfit) - np.log(root.diagonal()).sum() + (apart @ apart + turns @ turns) / 2
        )
        return value, np.concatenate(gradient)

    first = np.log([*start.scales, *lengths, start.noise, start.linear])
    first = np.concatenate([first, [start.warp.power or 0], np.zeros(inputs * count)])
    bounds = [(-10, 2)] * logs + [(-25, 3), (-15, 5), (-1, 2)] + [(None, None)] * (inputs * count)
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5}
    found = minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.fun, unpacked(found.x)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The inputs that vary, or their logarithms where those are less skewed, with mean 0 and variance 1.

    A choice has a coordinate of -1 or 1 for each label, so that all labels lie equally far apart.
    """

    one_hot: OneHot
    is_log: Array
    mean: Array
    std: Array

    @classmethod
    def of(cls, bases: Product) -> "Coordinates":
        from scipy.stats import skew

        one_hot = OneHot.of(bases)
        one_hot = one_hot.only(np.array([basis.size > 1 for basis in bases])[one_hot.inputs])
        columns, is_label = one_hot.inputs, one_hot.is_label
        x = np.column_stack([bases[j].quantile((np.arange(512) + 0.5) / 512) for j in columns.tolist()])
        x[:, is_label] = np.arange(512)[:, None]  # which is not positive, and so gets no logarithm
        is_positive = np.array([bases[j].support[0] >= 0 for j in columns.tolist()]) & (x.min(axis=0) > 0)
        x, logs = x / np.abs(x).max(axis=0), np.log(np.where(is_positive, x, 1 + np.arange(512)[:, None]))
        is_log = is_positive & (np.abs(skew(logs)) < skew(x - x.mean(axis=0)) - 0.1)
        plain = cls(one_hot, is_log, np.zeros(len(columns)), np.ones(len(columns)))
        typical = plain(bases.marginal_quantile(np.tile((np.arange(512) + 0.5)[:, None] / 512, len(bases))))
        std = root_mean_square(typical - typical.mean(axis=0))
        mean, std = np.where(is_label, 0.5, [typical.mean(axis=0), np.where(std > 0, std, 1)])
        return replace(plain, mean=mean, std=std)

    @property
    def columns(self) -> Array:
        """The input of each coordinate."""
        return self.one_hot.inputs

    def describe(self) -> dict[str, Array]:
        return {"table": np.array([*self.one_hot, self.is_log, self.mean, self.std])}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> "Coordinates":
        inputs, marked, is_log, mean, std = arrays["table"]
        return cls(OneHot(inputs.astype(int), marked), is_log > 0, mean, std)

    def __call__(self, points: Array) -> Array:
        x = self.one_hot(points)
        x[:, self.is_log] = np.log(np.maximum(x[:, self.is_log], 1e-300))
        return (x - self.mean) / self.std

"""The paper's random functions, evaluated without dsht, and the check that one was recovered."""

from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

import dsht

SYSTEMS = {
    "fourier": lambda size: dsht.Fourier(size, first=0),
    "chebyshev": dsht.Chebyshev,
    "legendre": dsht.Legendre,
    "cosine": dsht.Cosine,
}


def factor(kind, x, n):
    """T_n(x), shape (points, terms)."""
    if kind == "fourier":
        return np.exp(2j * np.pi * np.outer(x, n))
    if kind == "legendre":
        return np.sqrt(2 * n + 1) * eval_legendre(n, x[:, None])
    angle = np.arccos(x) if kind == "chebyshev" else np.pi * x
    return np.where(n == 0, 1, np.sqrt(2)) * np.cos(np.outer(angle, n))


@dataclass
class Planted:
    """Σ c_n·T_n(x), a vectorized model."""

    kinds: list
    size: int
    indices: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def random(cls, kinds, size, inputs, sparsity, seed):
        """Index vectors uniform in [M]^D, coefficients on the unit circle. `kinds` repeat over the inputs."""
        rng, kinds = np.random.default_rng(seed), [kinds] if isinstance(kinds, str) else kinds
        indices = np.zeros((0, inputs), int)
        while len(indices) < sparsity:
            more = rng.integers(size, size=(sparsity - len(indices), inputs))
            indices = np.unique(np.vstack([indices, more]), axis=0)
        kinds = [kinds[j % len(kinds)] for j in range(inputs)]
        return cls(kinds, size, indices, np.exp(2j * np.pi * rng.random(sparsity)))

    @property
    def inputs(self):
        systems = {kind: SYSTEMS[kind](self.size) for kind in set(self.kinds)}
        return [systems[kind] for kind in self.kinds]

    def __call__(self, x):
        if set(self.kinds) == {"fourier"}:
            return np.exp(2j * np.pi * (x @ self.indices.T.astype(float))) @ self.coefficients
        terms = 1
        for j, kind in enumerate(self.kinds):
            terms = terms * factor(kind, x[:, j], self.indices[:, j])
        return terms @ self.coefficients

    def miss(self, indices, coefficients):
        """The largest error of a coefficient; infinite unless the support is exact."""
        found = dict(zip(map(tuple, indices.tolist()), coefficients, strict=True))
        wanted = dict(zip(map(tuple, self.indices.tolist()), self.coefficients, strict=True))
        if found.keys() != wanted.keys():
            return np.inf
        return max(np.abs(found[index] - wanted[index]).max() for index in wanted)

    def error(self, found):
        """Of an expansion, as a share of the function's norm, by Parseval's identity."""
        residuals = dict(zip(map(tuple, self.indices.tolist()), self.coefficients, strict=True))
        for index, coefficient in zip(map(tuple, found.indices.tolist()), found.coefficients, strict=True):
            residuals[index] = residuals.get(index, 0) - coefficient
        return np.linalg.norm(list(residuals.values())) / np.linalg.norm(self.coefficients)


def with_absolute_noise(function, deviation, seed):
    """A model whose every run has Gaussian noise of this standard deviation."""
    rng = np.random.default_rng([seed, 1])

    def model(x):
        clean = function(x)
        parts = [1, 1j] if np.iscomplexobj(clean) else [1]
        return clean + deviation * rng.standard_normal((len(x), len(parts))) @ parts / np.sqrt(len(parts))

    return model


def with_noise(function, design, decibels, seed):
    """The expansion from samples y + σ·‖y‖·g/‖g‖ for Gaussian g, and the number of runs."""
    campaign = dsht.Campaign(function.inputs, design)
    runs, points = campaign.ask()
    clean = function(points)
    noise = np.random.default_rng(seed).standard_normal((len(runs), 2)) @ [1, 1j]
    campaign.tell(
        runs, clean + 10 ** (-decibels / 20) * np.linalg.norm(clean) * noise / np.linalg.norm(noise)
    )
    return campaign.recover(), len(runs)

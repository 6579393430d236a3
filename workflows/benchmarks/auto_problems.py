"""Models for whole campaigns: smooth, rough and noisy ones, and some with lone terms."""

import zlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special, stats

import dsht

TEST_RUNS = 20_000


@dataclass(frozen=True)
class Model:
    """Every input is uniform on [-1, 1] or standard normal."""

    function: object
    normal: tuple[bool, ...]
    noise: float = 0.0  # its standard deviation
    size: int | None = None  # of Legendre bases; without it, the inputs are declared as distributions

    @property
    def inputs(self):
        uniform, normal = dsht.Legendre(self.size) if self.size else stats.uniform(-1, 2), stats.norm()
        return [normal if is_normal else uniform for is_normal in self.normal]

    def __call__(self, x):
        if not self.noise:
            return self.function(x)
        uniform = (np.array([zlib.crc32(point.tobytes()) for point in x]) + 0.5) / 2**32
        return self.function(x) + self.noise * special.ndtri(uniform)

    def at(self, u):
        return np.where(self.normal, special.ndtri(u), 2 * u - 1)

    def test_set(self):
        points = self.at(np.random.default_rng(99).random((TEST_RUNS, len(self.normal))))
        return points, self.function(points)

    def error(self, predict):
        """Against the model without its noise."""
        points, values = self.test_set()
        return np.sqrt(np.mean((predict(points) - values) ** 2)) / values.std()

    def noisy(self, share):
        return replace(self, noise=share * self.test_set()[1].std())

    def with_lone_terms(self, shares=(0.1, 0.1, 0.1), degrees=(4, 11), size=12, seed=0):
        """Legendre products in three or four inputs, each this share of the standard deviation."""
        rng, std, terms = np.random.default_rng(seed), self.test_set()[1].std(), []
        for share in shares:
            inputs = rng.choice(len(self.normal), rng.integers(3, 5), replace=False)
            terms.append((share * std, inputs, rng.integers(degrees[0], degrees[1] + 1, len(inputs))))
        return replace(self, function=partial(_plus_terms, self.function, terms), size=size)


def _plus_terms(function, terms, x):
    return function(x) + sum(
        size * (np.sqrt(2 * degrees + 1) * special.eval_legendre(degrees, x[:, inputs])).prod(axis=1)
        for size, inputs, degrees in terms
    )


def rod(inputs, decay, normal=False):
    """u(0.3), where -(a·u')' = 1, u(0) = u(1) = 0 and log a = Σ y_j·sin(jπx) / j^decay."""
    return Model(partial(_deflection, decay, 0.5 if normal else 1), (normal,) * inputs)


def _deflection(decay, scale, y):
    x, j = (np.arange(200) + 0.5) / 200, np.arange(1, y.shape[1] + 1)[:, None]
    compliance = np.exp(-scale * y @ (np.sin(np.pi * j * x) / j**decay))
    flux = (compliance @ x / compliance.sum(axis=1))[:, None] - x
    return (flux * compliance)[:, :60].sum(axis=1) / 200


def published(label):
    """A function of `scatter_problems.py`."""
    from scatter_problems import model_of

    normal, function = model_of(label)
    return Model(function, tuple(normal)).noisy(float(label.partition("~")[2] or 0))


def development():
    """What `Auto`'s policy was set on, by group and name, each with its runs."""
    smooth = {
        "Franke5": 200,
        "Ishigami": 300,
        "Borehole": 600,
        "GenzGaussian:4": 600,
        "GenzProductPeak:4": 1500,
    }
    rough = {"SobolG:8": 1500, "hinge": 1000, "step": 1500, "distance": 600, "Friedman10D~0.2": 1000}
    short = rod(12, 1.5)
    return {
        "smooth": _published(smooth) | {"rod(12, 1.5)": (short, 1000), "rod(30, 1)": (rod(30, 1), 1500)},
        "rough or noisy": _published(rough) | {"noisy rod": (short.noisy(0.03), 1500)},
        "lone terms": {
            "rod(12, 1.5)": (short.with_lone_terms(), 3000),
            "few runs": (short.with_lone_terms(seed=1), 1000),
            "default bases": (short.with_lone_terms(size=None, seed=2), 3000),
            "small terms": (short.with_lone_terms([0.01] * 3, seed=3), 3000),
            "three sizes": (short.with_lone_terms([0.3, 0.03, 0.003], seed=4), 3000),
            "ten terms": (short.with_lone_terms([0.1] * 10, seed=5), 3000),
            "noise": (short.with_lone_terms(seed=6).noisy(0.01), 3000),
            "low degrees": (short.with_lone_terms(degrees=(2, 5), seed=7), 3000),
            "high degrees": (short.with_lone_terms(degrees=(12, 25), size=None, seed=8), 5000),
            "rod(30, 1)": (rod(30, 1).with_lone_terms(seed=9), 5000),
        },
    }


def unseen():
    """Never choose a constant or a mechanism by its results here."""
    smooth = {
        "Franke3": 200,
        "McLainS4": 400,
        "BratleyD:8": 1000,
        "heat exchanger": 600,
        "pipe friction": 1500,
    }
    rough = {"McLainS2": 400, "SobolGStar:6": 1000, "BratleyB:5": 1500, "series system": 1000}
    lone = {"heat exchanger": 2000, "BratleyD:8": 3000, "resonance": 3000, "LinkletterSine": 1500}
    return {
        "smooth": _published(smooth | {"resonance": 800}),
        "rough or noisy": _published(rough | {"BratleyD:8~0.05": 1000, "Cheng2D~0.1": 400}),
        "lone terms": {
            label: (published(label).with_lone_terms(seed=20 + k), runs)
            for k, (label, runs) in enumerate(lone.items())
        },
    }


def _published(runs):
    return {label: (published(label), count) for label, count in runs.items()}

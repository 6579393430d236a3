"""One result of each kind that a page has to cope with."""

from functools import cache

import numpy as np
import xarray
from scipy import stats
from surrogate.planted import ISHIGAMI_INPUTS, ishigami, planted, projected, with_runs

from dsht import Fourier, Legendre
from dsht.surrogate import Failure, Output, Outputs

MARKUP = [
    "<script>document.title='ran'</script>",
    r"$\frac{a$ & <b>",
    '_"></svg><img src=x>',
    "{{ 7 * 7 }} 温度\x1b[2J",
]


def _wide(inputs):
    rng = np.random.default_rng(1)
    indices = np.zeros((300, inputs), int)
    for index in indices[1:]:
        index[rng.choice(inputs, rng.integers(1, 4), replace=False)] = rng.integers(1, 4)
    indices = np.unique(indices, axis=0)
    names = [f"conductivity_of_the_layer_number_{j}" for j in range(inputs)]
    sizes = rng.standard_normal(len(indices)) * 0.6 ** indices.sum(axis=1)
    return planted(dict.fromkeys(names, Legendre(4)), indices, sizes, error=0.03)


def _field():
    t = np.linspace(0, 1, 5000)

    def model(x):
        a, b, c = x.T[:, :, None]
        return {"deflection": a * np.sin(np.pi * t) + t * b**2 + a * b * t**2 + 0.1 * np.exp(c * t) * t}

    inputs = {"load": stats.uniform(1, 1), "wind": stats.norm(0, 0.5), "heat": stats.uniform(-1, 2)}
    return projected(model, inputs, 3, runs=100)


def _map():
    row, column = np.meshgrid(np.linspace(0, 1, 20), np.linspace(0, 2, 30), indexing="ij")

    def model(x):
        a, b = x.T[:, :, None, None]
        return {"temperature": 300 + a * row + np.exp(b * column / 2)}

    result = projected(model, {"heat": stats.uniform(0, 3), "flow": stats.uniform(0, 1)}, 3, runs=24)
    points = np.random.default_rng(0).uniform(0, [3, 1], (24, 2))
    return with_runs(result, points, model(points)["temperature"])


def _sweep():
    hertz = np.geomspace(1e5, 10, 41)

    def model(x):
        gain = x[:, :1] / (1 + hertz * x[:, 1:] / 1000)
        return xarray.DataArray(gain, {"f (Hz)": hertz}, ("run", "f (Hz)"), "gain")

    return projected(model, {"A": stats.uniform(9, 2), "RC": stats.uniform(1, 1)}, 4, runs=60)


def _named():
    def model(x):
        return {"power": x[:, 0] * x[:, 1], "tip": x[:, [0, 1]] ** 2, "mass": 0 * x[:, 0] + 3}

    return projected(model, {"gears": stats.randint(1, 7), "R": stats.uniform(3e8, 2e8), "L": 1.5}, 2)


def _many():
    outputs = Outputs(tuple(Output(f"sensor {k}") for k in range(40)))
    table = np.random.default_rng(2).standard_normal((4, 40))
    errors = np.where(np.arange(40) == 33, 0.4, 0.002)
    return planted([Legendre(3)] * 2, [[0, 0], [1, 0], [0, 2], [1, 1]], table, outputs=outputs, error=errors)


def _markup():
    failures = tuple(
        Failure(run, (0.5,) * 4, MARKUP[run % 4] + "\nTraceback" * (run % 3)) for run in range(150)
    )
    return planted(
        dict.fromkeys(MARKUP, Legendre(3)),
        [*np.eye(4), [1, 1, 0, 0], [1, 1, 1, 1]],
        [1, 2, 3, 4, 2, 1],
        outputs=Outputs((Output(MARKUP[1] + MARKUP[0]),)),
        error=0.05,
        total=400,
        done=250,
        failures=failures,
        notes=tuple(MARKUP[:3]),
        made={"model": MARKUP[0]},
    )


def _waves():
    indices = [[0, 0, 0], [3, 0, 0], [0, 40_000, 0], [2, -7, 11]]
    return planted([Fourier(100_000)] * 3, indices, [1j, 2, 1 - 1j, 0.5], real=False, error=1e-13)


def _units():
    ranges = [(0.058, 0.142), (9855, 12045), (3e-12, 5e-12), (-2.6e11, -1.7e11), (101320, 101330), (0, 1)]
    inputs = {f"conductivity {k}": Legendre(2, *ends) for k, ends in enumerate(ranges)}
    return planted(inputs, [np.zeros(6), *np.eye(6), np.ones(6)], [-3e7, *range(1000, 1007)], error=0.2)


MAKERS = {
    "units": _units,
    "scalar": lambda: projected(ishigami, ISHIGAMI_INPUTS, 9),
    "1000 inputs": lambda: _wide(1000),
    "field": _field,
    "map": _map,
    "sweep": _sweep,
    "named": _named,
    "many": _many,
    "markup": _markup,
    "complex": _waves,
    "constant": lambda: planted([Legendre(3)] * 2, [[0, 0]], [192.53]),
    "zero": lambda: planted([Legendre(3)] * 2, [], []),
    "tiny": lambda: planted([Legendre(3)] * 2, [[0, 0], [1, 0], [0, 2]], [1e-200, 1e-206, 2e-206]),
}


@cache
def example(name):
    return MAKERS[name]()

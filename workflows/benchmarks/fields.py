"""Long fields: accuracy on fine meshes, memory and disk against the plan, and the modes of random fields.

    python fields.py [accuracy] [memory] [modes] [cluster]

`cluster` needs 10 GB of disk and several minutes, so it runs only when it is named.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray
from measuring import apart, heading, local_client, peak_memory, row, timed
from scipy import stats

import dsht
from dsht.cli import main

INPUTS = dict.fromkeys("abcdef", stats.uniform(-1, 2))

# Each takes the inputs, and places from 0 to 1. The first four were used to set the constants.
FIELDS = {
    "rank 3": lambda a, b, c, d, e, f, s: (
        np.exp(a * b + e / 2) * np.sin(np.pi * s) + np.sin(2 * c + d) * s**2 + np.cos(5 * s) / (2.5 + a + f)
    ),
    "pulse": lambda a, b, c, d, e, f, s: (
        np.exp(-(((s - 0.5 - 0.15 * a) / (0.12 + 0.03 * b)) ** 2)) * (1 + 0.3 * c)
        + np.exp(d * s + e * f / 3) / 5
    ),
    "front": lambda a, b, c, d, e, f, s: (
        np.tanh((s - 0.7 - 0.1 * a) / 0.02) + b * s + np.exp(c * (1 - s) / 2)
    ),
    "hot spot": lambda a, b, c, d, e, f, s: (
        np.exp(a * s + b / 3) + (abs(s - 0.3123) < 6e-4) * np.sin(2 * c + d)
    ),
    "boundary layer": lambda a, b, c, d, e, f, s: (
        (2 + b) * np.expm1(-s * 30 * np.exp(a)) + c * s * (1 - s) / (3 + d)
    ),
    "resonance": lambda a, b, c, d, e, f, s: (3 + c) / np.hypot(1 + a / 10 - 4 * s**2, s * (0.6 + b / 5)),
    "kink": lambda a, b, c, d, e, f, s: np.maximum(s + a / 4 + b * c / 10 - 0.5, 0) * (2 + d) + e * s / 10,
}


def model_of(name, size):
    places = np.linspace(0, 1, size)
    return lambda x: FIELDS[name](*x, places)


def true_error(result, model, count=200):
    """Pooled over the field."""
    points = np.random.default_rng(1).uniform(-1, 1, (count, 6))
    return np.sqrt(sum(np.sum((result(x) - model(x)) ** 2) for x in points) / count / result.variance.sum())


def accuracy():
    heading("300 runs", "true error, 2,000 entries", "200,000", "`error`", "times the seconds")
    for name in FIELDS:
        models = [model_of(name, size) for size in (2000, 200_000)]
        (few, short), (many, long) = (
            timed(dsht.learn, m, INPUTS, dsht.Scatter(300), quick=True) for m in models
        )
        errors = map(true_error, (few, many), models)
        stated = np.sqrt(many.variance @ many.error**2 / many.variance.sum())
        row(name, *(f"{error:.2g}" for error in (*errors, stated)), f"{long / short:.1f}")


def peak():
    heading("300 runs", "true error of the peak, fitted directly", "as the peak of the fitted field")
    for name in ("rank 3", "pulse", "resonance"):
        model, x = model_of(name, 2000), np.random.default_rng(0).uniform(-1, 1, (1300, 6))
        values = np.array([model(point) for point in x])
        true, direct = values.max(axis=1), dsht.fit(x[:300], values[:300].max(axis=1), INPUTS, quick=True)
        both = direct, dsht.fit(x[:300], values[:300], INPUTS, quick=True).reduce("max")
        row(name, *(f"{np.sqrt(np.mean((one(x) - true)[300:] ** 2)) / true.std():.2g}" for one in both))


def campaign(name, runs, size, store):
    warnings.simplefilter("ignore", dsht.DshtWarning)
    own = dsht.Campaign(INPUTS, dsht.Scatter(runs), store)
    repr(own.run(model_of(name, size), workers=2))
    return own.plan()


def predict(store):
    dsht.load(store)(np.zeros((3, 6)))


def size_of(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*"))


def memory():
    heading("field", "runs", "entries", "campaign, MB", "planned", "predicting", "store over runs", "planned")
    sizes = [(400, 4000), (400, 50_000), (100, 1_000_000), (3000, 50_000), (400, 500_000)]
    for name, runs, size in [*(("pulse", *one) for one in sizes), ("rank 3", 400, 500_000)]:
        with tempfile.TemporaryDirectory() as folder:
            plan, peak = apart(campaign, name, runs, size, f"{folder}/s.zarr")
            figures = peak, plan.memory / 1e6, apart(predict, f"{folder}/s.zarr")[1]
            shares = (f"{disk / (8 * runs * size):.2f}" for disk in (size_of(folder), plan.disk))
            row(name, runs, size, *map(round, figures), *shares)


def field_modes(shape, settings):
    points = np.stack(np.meshgrid(*(np.linspace(0, 1, count) for count in shape)), -1).reshape(-1, len(shape))
    field = dsht.RandomField(points, **settings)
    return timed(lambda: field.modes), field.share


def modes():
    """Beside the share that the same number keeps on a mesh that is small enough for a dense matrix."""
    heading("nodes", "covariance", "modes", "share", "on a coarse mesh", "seconds", "MB")
    for shape, coarse, settings in (
        ((316, 316), (45, 45), {"length": 0.1, "modes": 200}),
        ((316, 316), (45, 45), {"length": 0.3, "modes": 200, "covariance": "exponential"}),
        ((46, 46, 47), (12, 12, 12), {"length": 0.4, "modes": 200, "smoothness": 2}),
    ):
        ((count, seconds), share), peak = apart(field_modes, shape, settings)
        shares = (f"{one:.3f}" for one in (share, field_modes(coarse, settings)[1]))
        name = settings.get("covariance", f"Matérn {settings.get('smoothness', 1.5)}")
        row(" x ".join(map(str, shape)), name, count, *shares, round(seconds), round(peak))


def plume(a, b, c, d, e, f):
    x = np.linspace(0, 1, 1000)
    across, along = np.exp(-(((x - 0.5 - a / 10) / (0.2 + b / 20)) ** 2)), np.exp(-x * (2 + c))
    values = np.outer(across, along) * (2 + d) + np.add.outer(e * x, f * x**2) / 10
    return xarray.DataArray(values, {"y": x, "x": x})


def study(folder):
    warnings.simplefilter("ignore", dsht.DshtWarning)
    with local_client(2, 1, memory_limit="2GB") as client:
        before = client.run(os.getpid)
        result, seconds = timed(
            dsht.learn, plume, INPUTS, dsht.Scatter(1000), store=f"{folder}/s.zarr", client=client
        )
        peaks = client.run(peak_memory)
        assert client.run(os.getpid) == before, "a worker was restarted"
    return np.median(result.error), seconds, max(peaks.values())


def cluster():
    heading("1,000 runs of 10⁶ values", "seconds", "MB", "")
    with tempfile.TemporaryDirectory() as folder:
        (error, seconds, workers), peak = apart(study, folder)
        row("campaign", round(seconds), round(peak), f"{workers:.0f} MB a worker; median error {error:.1e}")
        for words in (
            ["report", "-o", f"{folder}/r.html"],
            ["export", "--what", "fields", "-o", f"{folder}/maps.vtu"],
            ["show", "--reduce", "max", "--json"],
        ):
            (status, seconds), peak = apart(timed, main, [*words, f"{folder}/s.zarr"])
            row(words[0], round(seconds), round(peak), "failed" if status else "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    for part in sys.argv[1:] or ["accuracy", "peak", "memory", "modes"]:
        {"accuracy": accuracy, "peak": peak, "memory": memory, "modes": modes, "cluster": cluster}[part]()

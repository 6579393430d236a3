"""Large campaigns, on a rod whose stiffness has 30 random modes.

    python workflows/benchmarks/large.py [errors] [workers] [kernels] [forecast]

The four parts take about 15, 15, 1 and 8 minutes. Set OPENBLAS_NUM_THREADS=1.
"""

import resource
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from auto_problems import rod
from measuring import apart, heading, local_client, row, timed
from scipy.stats import qmc

import dsht
from dsht.design.steps import in_order
from dsht.regression.large.blocks import Blocks, Columns, Source, block_count
from dsht.regression.search.dictionary import Dictionary
from dsht.surrogate import Terms

MODEL = rod(30, 1)
RUNS = (100, 300, 1000, 3000, 10_000, 40_000, 100_000)
LARS_RUNS, PEER_RUNS = 300, 3000  # the most for OpenTURNS's LARS, and for its plain least squares
FORECAST_RUNS, FORECAST_WORKERS = 10**6, 100
warnings.simplefilter("ignore", dsht.DshtWarning)


def sobol_moments(runs, seed):
    engine, sums = qmc.Sobol(len(MODEL.normal), rng=seed), np.zeros(2)
    with warnings.catch_warnings(action="ignore"):
        for start in range(0, runs, 4096):
            values = MODEL(MODEL.at(engine.random(min(4096, runs - start))))
            sums += values.sum(), values @ values
    return np.array([sums[0] / runs, np.sqrt(sums[1] / runs - (sums[0] / runs) ** 2)])


def campaign(runs):
    found, seconds = timed(dsht.learn, MODEL, MODEL.inputs, dsht.Auto(runs), vectorized=True, workers=2)
    return MODEL.error(found), found.error, len(found.indices), seconds, np.array([found.mean, found.std])


def openturns(runs):
    from scatter_openturns import sweep
    from scatter_problems import Problem

    points = MODEL.at(np.random.default_rng(0).random((runs, len(MODEL.normal))))
    problem = Problem(
        np.array(MODEL.normal), points, MODEL(points), *(one[:4000] for one in MODEL.test_set())
    )
    return sweep(problem, is_sparse=runs <= LARS_RUNS)[0]


def errors():
    """Quasi-Monte Carlo gives no surrogate, so it is compared on the worse of the mean and the std."""
    truth = sobol_moments(2**24, 0)
    heading("runs", "error", "`error`", "OpenTURNS", "moments", "by QMC", "terms", "seconds", "peak MB")
    for runs in RUNS:
        (error, said, terms, seconds, moments), peak = apart(campaign, runs)
        sampled = np.median([np.abs(sobol_moments(runs, seed) - truth).max() for seed in range(1, 10)])
        peer = f"{apart(openturns, runs)[0]:.1e}" if runs <= PEER_RUNS else ""
        cells = (f"{one / truth[1]:.1e}" for one in (np.abs(moments - truth).max(), sampled))
        row(runs, f"{error:.1e}", f"{said:.1e}", peer, *cells, terms, round(seconds), round(peak))


def stored(runs, path):
    made = dsht.Campaign(MODEL.inputs, dsht.Scatter(runs), path)
    numbers, points = made.ask()
    made.tell(numbers, np.concatenate([MODEL(some) for some in np.array_split(points, 100)]))


def fit_on(count, path):
    with local_client(count, 1) as client:
        found, seconds = timed(dsht.Campaign.open(path).recover, client=client)
        peaks = client.run(resource.getrusage, resource.RUSAGE_SELF).values()
    return MODEL.error(found), seconds, max(one.ru_maxrss for one in peaks) / 1e3


def workers():
    heading("runs", "worker processes", "error", "seconds", "speed-up", "driver's peak MB", "a worker's")
    for runs in RUNS[-2:]:
        with tempfile.TemporaryDirectory() as folder:
            stored(runs, path := Path(folder, "runs.zarr"))
            fits = {k: apart(fit_on, k, shutil.copytree(path, f"{path}{k}")) for k in (1, 2)}
        for count, ((error, seconds, worker), driver) in fits.items():
            speed_up = f"{fits[1][0][1] / seconds:.2f}"
            row(runs, count, f"{error:.1e}", round(seconds), speed_up, round(driver), round(worker))


def kernels():
    """A product with A costs two operations for each run and term, if someone else has built A."""
    found = dsht.learn(MODEL, MODEL.inputs, dsht.Scatter(20_000), vectorized=True, quick=True)
    bases, rng = found._surrogate.latent.bases, np.random.default_rng(0)
    dictionary = Dictionary(bases, points := bases.draw(rng, 20_000), real=True)
    terms, coefficients = dictionary.sum_of(Terms(found.indices, found.coefficients[:, None]))
    columns, residual = Columns.of(dictionary, terms), rng.standard_normal((len(points), 1))
    parents, factors = terms[:3000], np.arange(1, 301)
    square, matrix = (np.ones(shape, np.float32) for shape in ((2000, 2000), (len(terms), len(points))))
    with in_order(Source(dictionary, points.__getitem__), False) as compute:
        blocks = Blocks(dictionary, np.arange(len(points)), compute)
        cases = {
            "square matrices in single precision": (2 * 2000**3, np.matmul, square, square),
            "a stored matrix times a vector": (2 * matrix.size, np.matmul, matrix, matrix[0]),
            "scoring 3,000 terms times 300 factors": (
                2 * len(parents) * len(factors) * len(points),
                *(blocks.matches, parents, factors, residual[:, 0].astype(np.float32)),
            ),
            "a step of conjugate gradients": (4 * matrix.size, blocks.normal, columns, coefficients),
            "the same, with its tiles' zeros": (
                4 * columns.tiles.area * len(points),
                *(blocks.normal, columns, coefficients),
            ),
        }
        rates = {name: work / min(timed(*call)[1] for _ in range(5)) for name, (work, *call) in cases.items()}
    heading("kernel", "GFLOP/s", "over the matrix rate")
    for name, rate in rates.items():
        row(name, f"{rate / 1e9:.1f}", f"{rate / next(iter(rates.values())):.2f}")


def costs(runs):
    """The seconds of a fit inside and outside its sums over blocks, and how many sums it has."""
    inside = []

    def counted(method):
        def call(*arguments):
            result, seconds = timed(method, *arguments)
            inside.append(seconds)
            return result

        return call

    with tempfile.TemporaryDirectory() as folder:
        stored(runs, path := Path(folder, "runs.zarr"))
        with mock.patch.multiple(Blocks, predict=counted(Blocks.predict), _summed=counted(Blocks._summed)):
            seconds = timed(dsht.Campaign.open(path).recover, workers=1)[1]
    return np.array([sum(inside), seconds - sum(inside), len(inside)])


def forecast():
    """Each cost goes on growing as the power of the runs that it shows between two sizes."""
    sizes = (RUNS[-1] // 4, RUNS[-1])
    small, large = (apart(costs, runs)[0] for runs in sizes)
    ahead = large * (large / small) ** (np.log(FORECAST_RUNS / sizes[1]) / np.log(4))
    with local_client(2, 1) as client:
        task = timed(lambda: client.gather(client.map(abs, range(5000))))[1] / 5000
    heading("runs", "seconds in blocks", "in the rest", "sums over blocks")
    for runs, measured in zip((*sizes, FORECAST_RUNS), (small, large, ahead), strict=True):
        row(runs, *map(round, measured.tolist()))
    parts = ahead * [1 / FORECAST_WORKERS, 1, block_count(FORECAST_RUNS) * task]
    print(f"\nOn {FORECAST_WORKERS} workers, with {1e3 * task:.1f} ms for a task, in minutes: ", end="")
    print("{:.0f} in blocks, {:.0f} in the rest, and {:.0f} in the scheduler".format(*parts / 60))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("errors", "workers", "kernels", "forecast"):
        {one.__name__: one for one in (errors, workers, kernels, forecast)}[name]()

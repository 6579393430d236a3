"""`Scatter` at scale: 100 inputs, and the 10-variable spline of the sparse-FFT literature.

    python workflows/benchmarks/scatter_scale.py [many] [spline]

Each case is a whole `dsht.learn` call in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline

import dsht

TEST_RUNS = 50_000
SPLINE_INPUTS = [dsht.Fourier(65)] * 10


def cardinal(order, x):
    """The cardinal B-spline of this order at order·x, with unit L2 norm on [0, 1]."""
    # The integral of a B-spline's square is the middle value of the one of twice its order.
    square = BSpline.basis_element(np.arange(2 * order + 1))(order) / order
    return BSpline.basis_element(np.arange(order + 1))(order * x) / np.sqrt(square)


def spline(x):
    """`(runs,)` from `(runs, 10)` in [0, 1]."""
    products = {2: [0, 2, 7], 4: [1, 4, 5, 9], 6: [3, 6, 8]}
    return sum(cardinal(order, x[:, inputs]).prod(axis=1) for order, inputs in products.items())


def many(x):
    """All 100 inputs in [0, 1] matter and interact, with falling weights."""
    return 1 / (2 + (2 * x - 1) @ (0.6 / np.arange(1, 101) ** 1.5))


def relative_l2_error(found, model):
    """RMS error over the RMS of the function, mean included, as the sparse-FFT literature measures it."""
    points = np.random.default_rng(1).random((TEST_RUNS, len(found.input_names)))
    return np.linalg.norm(found(points) - model(points)) / np.linalg.norm(model(points))


CASES = {"many": (many, [stats.uniform()] * 100, 1000), "spline": (spline, SPLINE_INPUTS, 10_000)}


def measure(name):
    model, inputs, runs = CASES[name]
    start, cpu = time.perf_counter(), time.process_time()
    found = dsht.learn(model, inputs, dsht.Scatter(runs), vectorized=True)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    error = relative_l2_error(found, model)
    over_std = error * np.hypot(found.mean, found.std) / found.std
    return (
        f"| {name} | {len(inputs)} | {runs:,} | {len(found.indices):,} | {error:.2e} | {over_std:.2e} "
        f"| {found.error:.2e} | {seconds:.0f} | {cpu:.0f} | {peak / 1e6:,.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help="many, spline, or by default both")
    names = parser.parse_args().cases
    if not set(names) <= set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    print("| case | inputs | runs | terms | relative L2 error | error over std | `error` | s | CPU s | MB |")
    print("|---" * 10 + "|")
    for name in names:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
            print(process.submit(measure, name).result(), flush=True)


if __name__ == "__main__":
    main()

"""`dsht.fit` beside OpenTURNS and a Gaussian process on the same random runs: accuracy, `error` and speed.

    python workflows/benchmarks/scatter_accuracy.py                   functions that nothing was tuned on
    python workflows/benchmarks/scatter_accuracy.py standard wider    those that the search was tuned on

Errors are RMS over standard deviation. All get one thread, and times are CPU seconds.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import scatter_openturns
from measuring import cpu_timed, heading, row
from processes import gaussian_process
from scatter_problems import STANDARD, UNSEEN, WIDER, make
from threadpoolctl import threadpool_limits

import dsht

SETS = UNSEEN | {"standard": STANDARD, "wider": WIDER}
FIRST_SEED = 100  # tuning uses those from 0
EXACT = 1e-11  # errors below this count as equal
ASSESSED = 1e-5  # `error` is judged where the true error is above this


class Outcome(NamedTuple):
    openturns: float
    process: float
    error: float
    reported: float
    openturns_seconds: float
    seconds: float


def compare(label, runs, seed):
    problem = make(label, runs, seed)
    found, seconds = cpu_timed(dsht.fit, problem.points, problem.values, problem.inputs, workers=1)
    openturns, openturns_seconds = scatter_openturns.sweep(problem)
    process = problem.error(gaussian_process(problem.points, problem.values)(problem.test_points))
    error = problem.error(found(problem.test_points))
    return Outcome(openturns, process, error, found.error, openturns_seconds, seconds)


def summary(name, outcomes):
    """A lead is a peer's error or time over dsht's."""
    table = Outcome(*np.transpose(outcomes))
    leads = np.maximum([table.openturns, table.process], EXACT) / np.maximum(table.error, EXACT)
    ratios = (table.reported / table.error)[table.error > ASSESSED]
    row(
        name,
        len(outcomes),
        *(f"{np.median(lead):.3g} ({lead.min():.2g})" for lead in leads),
        f"{np.median(table.openturns_seconds / table.seconds):.2g}",
        f"{np.sum((ratios >= 0.5) & (ratios <= 3))} of {len(ratios)}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sets", nargs="*", help=f"any of: {', '.join(SETS)}")
    parser.add_argument("--seeds", type=int, default=3, help="sets of runs; a row shows their medians")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    compare("Ishigami", 20, 0)  # so that imports are not timed

    heading(
        "function", "runs", "OpenTURNS", "Gaussian process", "dsht", "its `error`", "OpenTURNS, s", "dsht, s"
    )
    outcomes = {name: [] for name in arguments.sets or UNSEEN}
    for name, so_far in outcomes.items():
        for label, runs in SETS[name].items():
            latest = [compare(label, runs, FIRST_SEED + k) for k in range(arguments.seeds)]
            row(label, runs, *(f"{figure:.2g}" for figure in np.median(latest, axis=0)))
            so_far += latest
    heading(
        "set", "fits", "lead over OpenTURNS: median (least)", "over the process", "in speed", "`error` true"
    )
    for name, found in outcomes.items():
        summary(name, found)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

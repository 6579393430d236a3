"""`Auto` against the better of `Scatter` and `Grid`, in whole campaigns.

    python workflows/benchmarks/auto.py [sparse] [unseen] [development]

A ratio of errors is the geometric mean over some seeds, since that of one seed can be off by half.
"""

import sys
import warnings

import numpy as np
from auto_problems import development, unseen
from measuring import heading, named, row
from planted import Planted

import dsht

SEEDS = 3
SPARSE = [
    ("fourier", 20, 75, 5),
    ("fourier", 40, 5, 80),
    ("chebyshev", 20, 12, 5),
    ("chebyshev", 40, 5, 20),
    ("legendre", 20, 20, 10),
    ("fourier", 10**6, 5, 10),
    ("fourier", 20, 300, 5),
]


def solved(model, inputs, design):
    campaign = dsht.Campaign(inputs, design)
    return campaign.run(model, vectorized=True, quick=True, workers=1), campaign.status().total


def sparse():
    heading("case", "`Grid`'s runs", "`Auto`'s over those", "at most", "exact")
    for case in SPARSE:
        trials = []
        for seed in range(SEEDS):
            model = Planted.random(*case, seed=seed)
            grid = solved(model, model.inputs, dsht.Grid(runs=10**5, seed=seed))[1]
            found, runs = solved(model, model.inputs, dsht.Auto(10**5, seed=seed))
            trials.append((grid, runs / grid, model.miss(found.indices, found.coefficients) < 1e-7))
        grid, ratios, exact = np.array(trials).T
        cells = f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", f"{exact.sum():.0f} of {SEEDS}"
        row(named(*case), int(np.median(grid)), *cells)


def compare(groups):
    for group, models in groups.items():
        heading(group, "runs", "`Auto`", "over `Scatter`", "over `Grid`", "`error` over the truth")
        for name, (model, runs) in models.items():
            errors = []
            for seed in range(SEEDS):
                designs = dsht.Auto(runs, seed=seed), dsht.Scatter(runs, seed=seed)
                found = [
                    solved(model, model.inputs, one)[0] for one in (*designs, dsht.Grid(runs=runs, seed=seed))
                ]
                errors.append([*(model.error(one) + 1e-12 for one in found), found[0].error + 1e-12])
            auto, scatter, grid, said = np.exp(np.log(errors).mean(axis=0))
            with_noise = np.hypot(auto, model.noise / model.test_set()[1].std())
            row(name, runs, *(f"{x:.3g}" for x in (auto, auto / scatter, auto / grid, said / with_noise)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsht.DshtWarning)
    for part in sys.argv[1:] or ("sparse", "unseen", "development"):
        sparse() if part == "sparse" else compare({"unseen": unseen, "development": development}[part]())

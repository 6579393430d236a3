"""Large problems on the grid, each beside one a tenth of its size. Times leave out the model's own."""

import numpy as np
from measuring import apart, heading, named, row, timed
from planted import Planted

import dsht

CASES = [
    *[("fourier", 20, inputs, 5) for inputs in (100, 1000)],
    *[("fourier", 40, 10, sparsity) for sparsity in (100, 1000, 10_000)],
    *[("fourier", size, 5, 10) for size in (10**5, 10**6)],
    *[("chebyshev", 40, 10, sparsity) for sparsity in (30, 300)],
]
MOST_FIXED = 1000  # terms; beyond, the model alone takes many minutes for a fixed grid's runs


def one(case, is_adaptive):
    small = Planted.random("fourier", 4, 2, 2, 0)
    dsht.learn(small, small.inputs, dsht.Grid(2), vectorized=True)  # so that imports are not timed
    function, spent = Planted.random(*case, 0), []

    def model(x):
        parts = [timed(function, part) for part in np.array_split(x, 1 + len(x) * case[-1] // 10**6)]
        spent.extend(seconds for _, seconds in parts)
        return np.concatenate([values for values, _ in parts])

    campaign = dsht.Campaign(function.inputs, dsht.Grid(runs=10**6) if is_adaptive else dsht.Grid(case[-1]))
    found, seconds = timed(campaign.run, model, vectorized=True, workers=1)
    return campaign.status().total, function.miss(found.indices, found.coefficients), seconds - sum(spent)


def main():
    heading("case", "grid", "runs", "worst coefficient", "seconds", "peak MB")
    for is_adaptive in (True, False):
        for case in (case for case in CASES if is_adaptive or case[-1] <= MOST_FIXED):
            (runs, miss, seconds), peak = apart(one, case, is_adaptive)
            row(
                named(*case),
                "adaptive" if is_adaptive else "fixed",
                runs,
                f"{miss:.0e}",
                f"{seconds:.2f}",
                round(peak),
            )


if __name__ == "__main__":
    main()

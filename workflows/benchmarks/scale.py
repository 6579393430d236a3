"""Large problems on the grid, each beside one a tenth of its size."""

from measuring import apart, heading, named, row, timed
from planted import Planted

import dsht

PAIRS = [
    [("fourier", 20, 100, 5), ("fourier", 20, 1000, 5)],
    [("fourier", 20, 100, 25), ("fourier", 200, 10, 25), ("fourier", 200, 100, 25)],
    [("fourier", 40, 10, 100), ("fourier", 40, 10, 1000)],
    [("fourier", 10**5, 5, 10), ("fourier", 10**6, 5, 10)],
]


def one(case):
    small = Planted.random("fourier", 4, 2, 2, 0)
    dsht.learn(small, small.inputs, dsht.Grid(2), vectorized=True)  # so that imports are not timed
    function, design = Planted.random(*case, 0), dsht.Grid(case[-1])
    found, seconds = timed(dsht.learn, function, function.inputs, design, vectorized=True)
    runs = dsht.Campaign(function.inputs, design).plan().runs
    return runs, function.miss(found.indices, found.coefficients), seconds


def main():
    heading("case", "runs", "worst coefficient", "seconds", "peak MB")
    for cases in PAIRS:
        for case in cases:
            (runs, miss, seconds), peak = apart(one, case)
            row(named(*case), runs, f"{miss:.0e}", f"{seconds:.2f}", round(peak))


if __name__ == "__main__":
    main()

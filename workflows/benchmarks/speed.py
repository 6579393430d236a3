"""A whole `learn` call against dense CoSaMP, where the paper's own code was the slower."""

import numpy as np
from dense_cosamp import dense_cosamp, rows_for
from measuring import heading, named, row, timed
from planted import Planted

import dsht

TRIALS = 10


def main():
    heading("case", "CoSaMP's runs", "exact", "seconds", "dsht's runs", "exact", "seconds", "ratio")
    for case in [("fourier", 20, 4, 10), ("chebyshev", 10, 6, 10)]:
        theirs, ours = [], []
        for seed in range(TRIALS):
            function, design = Planted.random(*case, seed), dsht.Grid(case[-1], seed=seed)
            terms, seconds = timed(dense_cosamp, function, seed)
            if function.miss(*terms) < 1e-10:  # a failed trial runs to its last round, which would flatter us
                theirs.append(seconds)
            found, seconds = timed(dsht.learn, function, function.inputs, design, vectorized=True)
            if function.miss(found.indices, found.coefficients) < 1e-10:
                ours.append(seconds)
        row(
            named(*case),
            *(rows_for(function), f"{len(theirs)}/{TRIALS}", f"{np.median(theirs):.2f}"),
            *(dsht.Campaign(function.inputs, design).plan().runs, f"{len(ours)}/{TRIALS}"),
            *(f"{np.median(ours):.3f}", f"{np.median(theirs) / np.median(ours):.1f}"),
        )


if __name__ == "__main__":
    main()

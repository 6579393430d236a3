"""The paper's transform finds 5 terms among 20⁷⁵: python workflows/sparse/transform.py

It is told neither their frequencies nor how many there are.
"""

import numpy as np

import dsht

SIZE, INPUTS, TERMS = 20, 75, 5
rng = np.random.default_rng(0)
frequencies, coefficients = rng.integers(SIZE, size=(TERMS, INPUTS)), np.exp(2j * np.pi * rng.random(TERMS))


def black_box(x):
    return np.exp(2j * np.pi * x @ frequencies.T) @ coefficients


campaign = dsht.Campaign([dsht.Fourier(SIZE, first=0)] * INPUTS, dsht.Grid(runs=5000))
found = campaign.run(black_box, vectorized=True)

learned = dict(zip(map(tuple, found.indices), found.coefficients, strict=True))
misses = [abs(learned.get(tuple(n), 0) - c) for n, c in zip(frequencies, coefficients, strict=True)]
print(f"\nA black box of {INPUTS} inputs has {TERMS} of {SIZE}^{INPUTS} possible Fourier terms.")
print(f"From {campaign.status().total:,} runs, the transform found {len(learned)} terms.")
print(f"The largest error in a true term's coefficient is {max(misses):.0e}.")

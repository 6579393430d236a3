"""The whole search for terms. It gives several contenders, and leaves the choice to held-out runs."""

from itertools import islice

import numpy as np

from dsht.scatter.decay import Decay
from dsht.scatter.greedy import pursue
from dsht.scatter.sample import Sample, Sum, largest, row_squares
from dsht.scatter.selection import low_degree, refitted
from dsht.scatter.shrinkage import shrink

CONTENDERS = 6
SELECTING_RUNS = 1500  # picking terms one by one is slow, and more runs would hardly change the picks


def search(sample: Sample) -> list[Sum]:
    """The constant, a low degree, two selections and two shrunken sums. An exact fit stands for them all."""
    constant, decay = sample.constant(), Decay(sample.dictionary)
    few = sample.part(slice(SELECTING_RUNS))
    low = refitted(sample, low_degree(few))
    if low.exact:
        return [low.found] * CONTENDERS
    plain = refitted(sample, pursue(few, decay, constant, 16, trust=1.5, far=True))
    if plain.exact:
        return [plain.found] * CONTENDERS

    steps = list(islice(shrink(sample, decay, low), 12))
    (early, _), (late, effective) = steps[5], steps[-1]
    size = round(0.7 * effective) + 8
    leading = np.union1d(0, largest(row_squares(late.coefficients), 2 * size))
    start = Sum(late.terms[leading], late.coefficients[leading])
    guided = refitted(sample, pursue(few, decay, start, size, trust=3, far=False))
    if guided.exact:
        return [guided.found] * CONTENDERS
    return [constant, low.found, plain.found, guided.found, early, late]

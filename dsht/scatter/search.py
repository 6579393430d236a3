"""The whole search for terms. It gives several contenders, and leaves the choice to held-out runs."""

from itertools import islice

import numpy as np

from dsht.scatter.decay import Decay
from dsht.scatter.greedy import best, pursue, select
from dsht.scatter.sample import Sample, Sum, largest, row_squares
from dsht.scatter.selection import low_degree, refitted
from dsht.scatter.shrinkage import shrink

SELECTING_RUNS = 1500  # picking terms one by one is slow, and more runs would hardly change the picks
EARLY, LATE = 6, 12  # steps of shrinkage; the early sum is the smoother one


def search(sample: Sample) -> list[Sum]:
    """The constant, a low degree, selections and shrunken sums. An exact fit comes alone."""
    constant, decay = sample.constant(), Decay(sample.dictionary)
    few = sample.part(slice(SELECTING_RUNS))
    low = refitted(sample, low_degree(few))
    if low.exact or len(sample.dictionary) == 1:
        return [low.found]
    # One selection follows the data wherever they lead, and one keeps to low degrees.
    free = pursue(few, decay, constant, 16, trust=0.3, far=True)
    tame = select(few, decay, sample.dictionary.lowest(2 * len(few)), min(len(few) // 2 + 1, 60), trust=1)
    plain = refitted(sample, best(free.frugal, tame.frugal))
    if plain.exact:
        return [plain.found]

    steps = list(islice(shrink(sample, decay, low), LATE))
    (early, _), (late, effective) = steps[EARLY - 1], steps[LATE - 1]
    # Shrinkage stalls near seven digits and keeps no zeros. Selecting by the law that it learned mends both.
    size = round(0.7 * effective) + 8
    leading = np.union1d(0, largest(row_squares(late.coefficients), 2 * size))
    start = Sum(late.terms[leading], late.coefficients[leading])
    generous, frugal = pursue(few, decay, start, size, trust=3, far=False)
    guided = refitted(sample, generous)
    if guided.exact:
        return [guided.found]
    return [constant, low.found, plain.found, refitted(sample, frugal).found, early, late, guided.found]

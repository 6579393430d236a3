"""The scattered design: space-filling points, of which any first part is a design too."""

import math
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from dsht.basis import Array, Fixed, Product
from dsht.errors import finite_number, whole_number

FEWEST_RUNS = 3
MAX_RUNS = 1_000_000
GROUP = 8  # inputs that share a Sobol sequence
BLOCK = 16  # runs within which each group is shuffled
GROWTH = 1.5  # of the runs, from round to round


@dataclass(frozen=True)
class Scatter:
    """`runs` space-filling points, and a search for the terms that explain their values.

    With `tolerance`, runs are made in rounds until every output's `error` is below it; `runs` is then a
    ceiling. Raising `runs` keeps the earlier points.
    """

    runs: int
    _: KW_ONLY
    tolerance: float | None = None
    seed: int = 0

    sizes: ClassVar[tuple[int, int]] = (41, 21)  # polynomials of a bounded and of an unbounded distribution

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", whole_number("runs", self.runs, FEWEST_RUNS, MAX_RUNS))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))
        if self.tolerance is not None:
            tolerance = finite_number("tolerance", self.tolerance, positive=True)
            if tolerance >= 1:
                raise ValueError(
                    f"tolerance ({tolerance:g}) must be below 1: it is a share of the output's standard "
                    "deviation, so 0.01 asks for one percent"
                )
            object.__setattr__(self, "tolerance", tolerance)

    def points(self, bases: Product, start: int, stop: int) -> Array:
        """Runs `start` … `stop - 1`, shape `(runs, inputs)`."""
        u = np.full((stop - start, len(bases)), 0.5)
        varying = _varying(bases)
        for group, first in enumerate(range(0, len(varying) if len(u) else 0, GROUP)):
            columns = varying[first : first + GROUP]
            u[:, columns] = self._sobol(group, len(columns), start, stop)
        return bases.quantile(u)

    def _sobol(self, group: int, inputs: int, start: int, stop: int) -> Array:
        """One long Sobol sequence would do, but its later columns are strongly correlated over few runs."""
        from scipy.stats import qmc

        first, last = start // BLOCK, math.ceil(stop / BLOCK)
        engine = qmc.Sobol(inputs, bits=30, rng=np.random.default_rng([self.seed, group]))
        if first:
            engine.fast_forward(first * BLOCK)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            u = engine.random((last - first) * BLOCK) + 2.0**-31  # never 0, whose quantile may be infinite
        # Shuffling parts the groups, and hides the sequence's rhythm, in which even runs fill half the space.
        stream = np.random.PCG64([self.seed, group, 1]).advance(first * BLOCK)
        order = np.argsort(stream.random_raw(len(u)).reshape(-1, BLOCK), axis=1)
        u = np.take_along_axis(u.reshape(-1, BLOCK, inputs), order[:, :, None], axis=1).reshape(u.shape)
        return u[start - first * BLOCK : stop - first * BLOCK]

    def rounds(self, bases: Product) -> list[int]:
        """The counts of runs after which `tolerance` is checked. The last is `runs`."""
        counts = []
        count = max(2 * BLOCK, 2 * len(_varying(bases)))
        while self.tolerance is not None and count < self.runs:
            counts.append(count)
            count = round(GROWTH * count)
        return [*counts, self.runs]


def _varying(bases: Product) -> list[int]:
    return [j for j, basis in enumerate(bases) if not isinstance(basis, Fixed)]

"""Which runs a search learns from, and which are held out from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import added_up, distinct_rows
from dsht.design import FEWEST_RUNS

MOST_RUNS = 5000  # that a search holds in memory; `large/` goes on from there with all
MOST_COORDINATES = 2**22  # runs times inputs
ENOUGH_HELD_OUT = 1000


@dataclass(frozen=True, eq=False)
class Folds:
    """Runs at the same point are one *site*. Sites are numbered in random order."""

    site: Array  # (runs,)
    first_run: Array  # (sites,)
    fold: Array  # (sites,)
    count: int  # folds 0 … count - 1 are held out in turn
    searched: int  # the first so many sites

    @classmethod
    def of(
        cls,
        bases: Product,
        points: Array,
        seed: int,
        effective: Array | None = None,
        held_out: int = ENOUGH_HELD_OUT,
    ) -> "Folds":
        """Runs share a fold if they agree in the `effective` inputs, by default in all."""
        rng = np.random.default_rng(seed)
        first_run, site = distinct_rows(points + 0.0)  # -0.0 is 0.0
        if len(first_run) < len(points) and _exhausted(bases, points[first_run]):
            first_run = site = cluster = np.arange(len(points))
        else:
            # Points that differ in their last digits only would give each other away too.
            low, high = np.quantile(points[first_run[: 20 * MOST_RUNS]], [0.05, 0.95], axis=0)
            step = np.where(high > low, 1e-4 * (high - low), 1e-4 * np.ptp(points, axis=0) + 1e-300)
            cells = np.rint((points[first_run] - low) / step + 0.123) + 0.0
            cluster = distinct_rows(cells if effective is None else cells[:, effective])[1]
        clusters = int(cluster.max(initial=-1)) + 1
        if clusters < FEWEST_RUNS:
            raise ValueError(
                f"too few distinct points: the {len(points):,} runs are at {clusters}, "
                f"and a fit needs at least {FEWEST_RUNS}"
            )
        order = rng.permutation(len(first_run))
        searched = min(len(order), MOST_RUNS, max(1000, MOST_COORDINATES // len(bases)))
        folds, count = fold_counts(clusters, len(order), held_out)
        fold = rng.permutation(clusters)[cluster[order]] % folds
        return cls(np.argsort(order)[site], first_run[order], fold, count, searched)

    def averaged(self, values: Array) -> Array:
        """`(sites, columns)` from `(runs, columns)`."""
        return added_up(values, self.site, len(self.first_run)) / np.bincount(self.site)[:, None]

    @cached_property
    def tested(self) -> Array:
        """The sites that are predicted without being seen."""
        return np.flatnonzero(self.fold < self.count)

    @cached_property
    def held_out(self) -> Array:
        """The runs at those sites."""
        return np.flatnonzero(self.fold[self.site] < self.count)

    @cached_property
    def splits(self) -> list[Array]:
        """For each fold that is held out, a mask of the `tested` sites."""
        return [self.fold[self.tested] == k for k in range(self.count)]


def fold_counts(distinct: int, sites: int, held_out: int = ENOUGH_HELD_OUT) -> tuple[int, int]:
    """How many folds there are, and how many of them are held out in turn."""
    folds = min(distinct, 10 if distinct < 64 else 5)
    return folds, min(folds, -(-held_out * folds // sites))


def _exhausted(bases: Product, points: Array) -> bool:
    """Whether discrete inputs have so few combinations that a new run would most likely repeat one."""
    if not all(basis.is_discrete for basis in bases):
        return False
    chances = np.ones(len(points))
    for basis, x in zip(bases, points.T, strict=True):
        if basis.size > 1:
            chances *= basis.cdf(x) - basis.cdf(x - 1e-9 * (np.ptp(x) or np.abs(x).max() or 1))
    return bool(chances.sum() > 0.8)

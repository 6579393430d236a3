"""A sweep: one pass up the tree of inputs, around one anchor, in search of what the known terms leave."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import rms_norm
from dsht.grid.layout.blocks import Block
from dsht.surrogate import Terms

ROUNDING_SLACK = 10  # a residual up to this many times the rounding floor is exact; a part needs only 1


class Sweep(NamedTuple):
    """What its steps share. With a fixed sparsity, they take the runs that there are and ask for none."""

    number: int
    known: Terms
    goal: float = 0.0  # the share of a block's spread that a step may leave unexplained
    level: float = 0.0  # and the misfit that it may leave in any case
    effort: int = 1  # multiplies the points that a step may ask for against noise
    cap: int = 0  # of those points, as the budget allows

    def aim(self, values: Array) -> float:
        """The root mean square misfit that is good enough for these values, `(points, columns)`."""
        return max(self.level, self.goal * spread(values))


class PartialSupport(NamedTuple):
    """The parts of the terms' index vectors that lie in one range of inputs."""

    indices: Array  # (parts, inputs in the range)
    factors: Array  # each part's function at the first anchor
    values: Array  # (parts, mixtures): the sum of all terms with that part at the first anchor, or NaN
    errors: Array  # the standard error of each part's value
    exact: bool = False  # nothing but rounding is left over, and `errors` is a bound on that
    proven: bool = False  # and that holds for all blocks within the range, with the same terms
    noise: float = 0.0  # the root mean square that no terms would explain, as far as it is known
    wanted: tuple[Block, ...] = ()  # the runs that this step, or one below it, asks for before it goes on

    @classmethod
    def nothing(cls, inputs: int, mixtures: int, wanted: tuple[Block, ...] = ()) -> "PartialSupport":
        none = np.zeros(0)
        return cls(np.zeros((0, inputs), int), none, np.zeros((0, mixtures)), none, wanted=wanted)

    def only(self, kept: Array) -> "PartialSupport":
        return self._replace(**{name: getattr(self, name)[kept] for name in _FOR_EACH_PART})

    def plus(self, other: "PartialSupport") -> "PartialSupport":
        both = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in _FOR_EACH_PART}
        return self._replace(**both)  # type: ignore[arg-type]


_FOR_EACH_PART = PartialSupport._fields[:4]


def spread(values: Array) -> float:
    """The root mean square distance of the rows from their mean."""
    return rms_norm(values - values.mean(axis=0)) if len(values) else 0.0


def at_first_anchor(coefficients: Array, anchors: Array) -> Array:
    """From `(parts, anchors · mixtures)`; NaN if the first anchor was lost to failed runs."""
    return coefficients[:, : coefficients.shape[1] // len(anchors)] * (1 if anchors[0] == 0 else np.nan)

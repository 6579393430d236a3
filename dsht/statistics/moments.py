"""Which decomposition serves which columns of a surrogate, and warnings on those that are integrated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.digest import array_digest
from dsht.statistics.decomposition import Decomposition, Grouped, Integrated, Orthonormal
from dsht.statistics.integration.dependent import DependentIntegral
from dsht.statistics.integration.exponential import exponential_integral
from dsht.statistics.integration.sampled import Sampled
from dsht.surrogate import Chaos, Note, Outputs, Surrogate
from dsht.surrogate.notes import ON_RARE_VALUES

# Columns that share their points.
DEPENDENT_COLUMNS, EXPONENTIAL_COLUMNS = 256, 64
MOST_BLOCKS = 4  # of those, in a field with loadings. A longer one is sampled,
SAMPLED_VALUES = 2**20  # so many entries times inputs at a time
UNCERTAIN = 0.03  # by judgement: the relative integration error of a variance from which there is a warning


def decompositions(
    surrogate: Surrogate, outputs: Outputs, owners: Array | None = None
) -> Iterator[Decomposition]:
    """For all columns in turn. An output has the same figures alone as beside others.

    `owners` has the number of each coordinate's input, if some inputs have several.
    """
    chaos = surrogate.latent
    if _is_plain(surrogate):
        yield Orthonormal(chaos, owners)
    elif len(outputs) > 1:
        for name in outputs.names:
            yield from decompositions(surrogate.select(outputs.columns(name)), outputs.only(name), owners)
    else:
        step = DEPENDENT_COLUMNS if _is_dependent(chaos) else EXPONENTIAL_COLUMNS
        if chaos.loadings and outputs.width > MOST_BLOCKS * step:
            step = SAMPLED_VALUES // (len(chaos.bases) if owners is None else owners.max() + 1)
        starts = range(0, outputs.width, step)
        for start in starts:
            own = surrogate.select(slice(start, start + step))
            if _is_plain(own):
                yield Orthonormal(own.latent, owners)
            else:
                found = _remembered(_Block.of(own), len(starts))
                yield found if owners is None else Grouped(found, owners)


def _is_plain(surrogate: Surrogate) -> bool:
    return surrogate.is_expansion and not surrogate.is_log.any() and not _is_dependent(surrogate.latent)


def _is_dependent(chaos: Chaos) -> bool:
    return bool(chaos.bases.copula and np.isin(chaos.bases.copula.columns, chaos.used).any())


@dataclass(frozen=True)
class _Block:
    """A surrogate that compares by its contents."""

    contents: tuple[Any, ...]
    surrogate: Surrogate = field(compare=False)

    @classmethod
    def of(cls, surrogate: Surrogate) -> "_Block":
        arrays = array_digest(*surrogate.describe().values())
        return cls((surrogate.latent.bases, surrogate.latent.is_real, arrays), surrogate)


@lru_cache(maxsize=64)  # a summary, a report and JSON each take a result apart, and ask for the same figures
def _remembered(block: _Block, blocks: int) -> Integrated:
    """`blocks` is how many of them share the work of one output."""
    surrogate, chaos = block.surrogate, block.surrogate.latent
    if not surrogate.is_expansion or surrogate.width > DEPENDENT_COLUMNS:
        return Sampled(surrogate, blocks)
    if _is_dependent(chaos):
        return DependentIntegral(chaos, bool(surrogate.is_log.any()), blocks)
    return exponential_integral(chaos)


def moment_warnings(surrogate: Surrogate, outputs: Outputs) -> Iterator[Note]:
    is_integrated = surrogate.is_log.any() or surrogate.latent.bases.copula or not surrogate.is_expansion
    for name in outputs.names if is_integrated else ():
        own = surrogate.select(outputs.columns(name))
        found = [one for one in decompositions(own, outputs.only(name)) if isinstance(one, Integrated)]
        remedy = "Quantiles and predictions are not affected; bound the inputs"
        if own.is_log.any():
            remedy += ", or analyse log y itself"
        if any(one.is_truncated for one in found):
            ending = (
                " grows so fast in the inputs' far tails that its variance may not be finite. Its mean, std "
                "and Sobol indices leave out the outermost 0.13% on each unbounded side of an input, and may "
                f"be far too small for the model. {remedy}"
            )
            yield Note("the surrogate of ", [name], name, ending)
        elif (error := max((one.variance_error.max() for one in found), default=0)) > UNCERTAIN:
            yield Note(
                f"{ON_RARE_VALUES} large values of the surrogate make the variance uncertain for ",
                [name],
                f"{name} (by about {error:.0%})",
                f", and the Sobol indices with it; with unbounded inputs it may not be finite. {remedy}",
            )

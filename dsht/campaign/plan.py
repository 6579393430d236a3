"""What a campaign will cost, worked out before any point is drawn."""

from dataclasses import dataclass

from dsht.design import Cost, Design
from dsht.inputs import Inputs
from dsht.regression.fields.skeleton import field_disk

MAX_MEMORY = 16 * 10**9  # bytes for one task
MAX_POINTS_BYTES = 8 * 10**9
_OVERHEAD = 20_000  # bytes of metadata
_FACTS = 40  # bytes for each run: its seconds, its model, and seals


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes, for one output until a run has shown how many there are."""

    runs: int
    missing: int
    disk: int
    memory: int  # of the largest task, roughly
    width: int  # the most tasks of the recovery that can run at once
    depth: int  # and its longest chain of tasks

    @classmethod
    def of(cls, inputs: Inputs, cost: Cost, columns: int = 1) -> "Plan":
        disk = _OVERHEAD + cost.points + cost.runs * (_FACTS + columns * inputs.bases.dtype.itemsize)
        disk += field_disk(cost.runs, columns)
        return cls(cost.runs, cost.runs, disk, cost.memory, cost.width, cost.depth)


def checked_cost(inputs: Inputs, design: Design, columns: int = 1) -> Cost:
    """Raises ValueError past a limit."""
    cost = design.cost(inputs.bases, columns)
    for need, limit, what in ((cost.memory, MAX_MEMORY, "memory"), (cost.points, MAX_POINTS_BYTES, "points")):
        if need > limit:
            raise ValueError(
                f"this plan has {cost.runs:,} runs and needs {need / 1e9:,.1f} GB of {what}, past the limit "
                f"of {limit / 1e9:g} GB; lower {cost.setting}"
            )
    return cost

"""What a campaign will cost, worked out before any point is drawn."""

from dataclasses import dataclass

from dsht.basis import Inputs
from dsht.campaign.designs import Design, varying
from dsht.grid import Grid, forecast
from dsht.scatter.folds import MOST_RUNS, fold_counts

MAX_GRID_RUNS = 10_000_000
MAX_MEMORY = 16 * 10**9  # bytes for one task
MAX_POINTS_BYTES = 8 * 10**9
_OVERHEAD = 20_000  # bytes of metadata


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes, for one output until a run has shown how many there are."""

    runs: int
    missing: int
    disk: int
    memory: int  # of the largest task, roughly
    width: int  # the most tasks of the recovery that can run at once
    depth: int  # and its longest chain of tasks


def plan(inputs: Inputs, design: Design, columns: int = 1) -> Plan:
    """Raises ValueError past a limit."""
    if isinstance(design, Grid):
        runs, points, memory, width, depth = forecast(design, varying(inputs)[1], columns)
        if runs > MAX_GRID_RUNS:
            raise ValueError(
                f"this grid needs {runs:,} runs, past the limit of {MAX_GRID_RUNS:,}; "
                "lower sparsity or oversampling, or use a scatter design"
            )
    else:
        runs, width, depth = design.runs, 1 + fold_counts(design.runs, design.runs)[1], 2
        points = 8 * runs * len(inputs)
        terms = min(runs, 3000)
        memory = 2 * points + inputs.bases.dtype.itemsize * (
            2 * min(runs, MOST_RUNS) * terms + 3 * runs * columns
        )
    if memory > MAX_MEMORY or points > MAX_POINTS_BYTES:
        need, limit, what = (
            (memory, MAX_MEMORY, "memory") if memory > MAX_MEMORY else (points, MAX_POINTS_BYTES, "points")
        )
        raise ValueError(
            f"this plan has {runs:,} runs and needs {need / 1e9:,.1f} GB of {what}, past the limit of "
            f"{limit / 1e9:g} GB; lower {'sparsity' if isinstance(design, Grid) else 'runs'}"
        )
    disk = _OVERHEAD + points + runs * columns * inputs.bases.dtype.itemsize
    return Plan(runs, runs, disk, memory, width, depth)

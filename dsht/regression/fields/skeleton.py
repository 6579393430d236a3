"""A long field's skeleton: a few thousand of its entries, which a design fits in place of all.

Most are a random sample, so that the fit sees the field as it would on a coarser mesh. The others are pivots,
by LU factorisation of a sketch (Dong and Martinsson, 2023), so that no small feature is missed.
"""

from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.design import Gradients, Points, Sample, Schedule, Tasks
from dsht.design.checkpoints import Checkpoints, digest
from dsht.design.protocol import WideSample
from dsht.surrogate import Output, Outputs
from dsht.surrogate.scaling import Scaling

# Entries of a skeleton. There are fewer where they would make more than MOST_VALUES with the runs. A field of
# up to twice as many is fitted as it is. See workflows/benchmarks/fields.py.
MOST_ENTRIES, FEWEST_ENTRIES, MOST_VALUES = 2048, 128, 2**24
PIVOT_SHARE = 0.25
PILOT_RUNS = 128  # that choose it. Later rounds then keep it, and read only their new runs.
NARROWEST, WIDEST, STRIPS = 4096, 2**15, 16  # columns that one task reads, in about so many tasks
MOST_TASKS = 64  # that read the skeleton's values


def skeleton_size(runs: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(MOST_VALUES / max(runs, 1))), FEWEST_ENTRIES, MOST_ENTRIES))


def field_memory(runs: int, columns: int) -> int:
    """Bytes that outputs of so many columns add to a campaign's peak, as fitted to the benchmark."""
    fitted = min(columns, 2 * skeleton_size(runs))
    return 48 * runs * fitted + 100_000 * (min(columns, 2 * MOST_ENTRIES) - 1) + 350 * columns


def field_disk(runs: int, columns: int) -> int:
    """Bytes that they add to its stored result: terms, held-out runs and a copy of the runs; or loadings."""
    if columns > 2 * skeleton_size(runs):
        return 8 * columns * 25
    return 8 * (columns - 1) * (3 * min(runs, 1000) + (runs if runs * columns <= MOST_VALUES else 0))


def strips(columns: slice) -> list[slice]:
    step = int(np.clip((columns.stop - columns.start) // STRIPS, NARROWEST, WIDEST))
    return [
        slice(start, min(start + step, columns.stop)) for start in range(columns.start, columns.stop, step)
    ]


class SkeletonSample:
    """The `dsht.design.Sample` of some entries of each long field of a `whole` one, and its other outputs."""

    def __init__(self, whole: WideSample, entries: dict[str, Array], scattered: Array) -> None:
        self.whole, self.runs, self.added, self.scattered = whole, whole.runs, whole.added, scattered
        members, columns = [], []
        for output in whole.outputs:
            own = entries.get(output.name)
            members.append(output if own is None else Output(output.name, (len(own),), entries=own))
            columns.append(
                whole.outputs.columns(output.name).start + (np.arange(output.width) if own is None else own)
            )
        self.outputs, self._columns = Outputs(tuple(members)), np.concatenate(columns)
        if whole.memo.get(key := ("skeleton", whole.outputs.names), ("",))[0] != (
            scope := digest(self._columns)
        ):
            whole.memo[key] = scope, {}
        self.memo: dict[Any, Any] = whole.memo[key][1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": {}}

    @property
    def checkpoints(self) -> Checkpoints | None:
        return self.whole.checkpoints

    def own_batches(self) -> list[tuple[int, Points]]:
        return self.whole.own_batches()

    def points(self, runs: Array) -> Array:
        return self.whole.points(runs)

    def read_ahead(self, schedule: Schedule) -> None:
        """Let tasks read the scattered runs that no earlier round has read, and remember them."""
        known = self.memo.setdefault("values", {})
        if len(new := np.setdiff1d(self.scattered, list(known))):
            tasks = min(MOST_TASKS, len(new), len(new) * self.whole.outputs.width // MOST_VALUES + 1)
            parts = Tasks(schedule).map(_gather, (self.whole, self._columns), np.array_split(new, tasks))
            known.update(zip(new.tolist(), np.concatenate(parts), strict=True))

    def values(self, runs: range | Array) -> Array:
        runs, known = np.asarray(runs), self.memo.get("values", {})
        if len(runs) and all(run in known for run in runs.tolist()):
            return np.array([known[run] for run in runs.tolist()])
        return _gather((self.whole, self._columns), runs)

    def gradients(self) -> Gradients | None:
        found = self.whole.gradients()
        return found and found._replace(values=found.values[..., self._columns])


def with_skeletons(sample: WideSample, scattered: Array, schedule: Schedule) -> Sample:
    """The sample itself, unless it has a long field. `scattered` are its runs that lie all over."""
    size, entries, pilot = skeleton_size(len(scattered)), {}, scattered[:PILOT_RUNS]
    for output in (one for one in sample.outputs if one.width > 2 * size and len(pilot) > 1):
        if (key := ("entries", output.name, size, digest(pilot))) not in sample.memo:
            sample.memo[key] = _chosen(sample, sample.outputs.columns(output.name), pilot, size, schedule)
        entries[output.name] = sample.memo[key]
    if not entries:
        return sample
    skeleton = SkeletonSample(sample, entries, scattered)
    skeleton.read_ahead(schedule)
    return skeleton


def _chosen(sample: WideSample, columns: slice, pilot: Array, size: int, schedule: Schedule) -> Array:
    parts = strips(columns)
    each = max(2, int(PIVOT_SHARE * size / len(parts) / 2))
    is_pivot, varies = np.hstack(Tasks(schedule).map(_pivots, (sample, pilot, each), parts))
    order = np.argsort(np.random.default_rng(0).random(len(varies)) - 2 * is_pivot - varies)
    return np.sort(order[: max(size, int(is_pivot.sum() / PIVOT_SHARE / 2))])


def _pivots(shared: tuple[WideSample, Array, int], columns: slice) -> Array:
    """Two masks: the pivots, of the entries as they are and standardised; and the entries that vary."""
    from scipy.linalg import lu

    sample, pilot, count = shared
    values = sample.strip(pilot, columns)
    scaling, mixture = Scaling.of(values), np.random.default_rng(0).standard_normal((count, len(pilot)))
    values -= scaling.mean
    varying = np.flatnonzero(scaling.spread)
    sketch, found = (mixture @ values)[:, varying], np.zeros((2, values.shape[1]), bool)
    for table in (sketch, sketch / scaling.spread[varying]) if len(varying) else ():
        found[0, varying[lu(table.T, p_indices=True)[0] < count]] = True
    found[1, varying] = True
    return found


def _gather(shared: tuple[WideSample, Array], runs: Array) -> Array:
    sample, columns = shared
    parts = (sample.values(runs[rows])[:, columns] for rows in batches(len(runs), sample.outputs.width))
    return np.concatenate([np.zeros((0, len(columns))), *parts])

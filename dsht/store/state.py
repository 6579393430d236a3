"""Which runs have ended, and which outputs each has a value for. Nothing here reads or writes a store."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.store.gaps import Gaps
from dsht.store.header import UNKNOWN
from dsht.store.journal import Entry
from dsht.surrogate import Axis, Derivative, Output, Outputs

SAME_MESH = "Interpolate all to one mesh; or, if only the nodes move, give the output's rule moving = true"


class RunState:
    """A run has a value for an output if all its entries are finite, or masked. That is never replaced.

    Runs may give one name in several shapes or on several meshes, its *variants*. All are counted, and the
    commonest is the output. So the order in which runs end does not matter.
    """

    def __init__(self, total: int, uneven: Iterable[str]) -> None:
        self.finished = np.zeros(total, bool)
        self.seconds, self.models = np.zeros(total), np.full(total, UNKNOWN)
        self.reasons: dict[int, str] = {}  # why a run lacks some or all of its values
        self.derivatives: dict[str, Derivative] = {}  # the outputs that any run has marked as derivatives
        self.uneven = set(uneven)  # the names whose axes differ from run to run
        self._axes: dict[Output, Axis] = {}
        self._gaps: dict[Output, Gaps] = {}  # of the fields
        self._has = np.zeros((total, 1), bool)  # a column for each variant, and spare ones
        self._variants: dict[Output, int] = {}
        self._layouts: dict[Outputs, tuple[Array, Array]] = {}  # its variants, and the first column of each

    @property
    def variants(self) -> Iterable[Output]:
        return self._variants

    def grow(self, total: int) -> None:
        more = total - len(self.finished)
        self.finished = np.concatenate([self.finished, np.zeros(more, bool)])
        self.seconds = np.concatenate([self.seconds, np.zeros(more)])
        self.models = np.concatenate([self.models, np.full(more, UNKNOWN)])
        self._has = np.concatenate([self._has, np.zeros((more, self._has.shape[1]), bool)])

    def mark(self, runs: Array, outputs: Outputs, values: Array) -> tuple[Array, Array]:
        """Record which values exist. Returns two masks `(runs, outputs)`: before these values, and after."""
        variants, starts = self._layout(outputs)
        self.derivatives.update((one.name, one.derivative) for one in outputs if one.derivative)
        for one in outputs:
            if one.axis and not _is_near(self._axes.setdefault(one, one.axis), one.axis):
                self.uneven.add(one.name)
        has = np.logical_and.reduceat(np.isfinite(values), starts, axis=1)
        for k, one in enumerate(outputs):
            if one.is_field:
                has[:, k] |= self._mark_gaps(runs, one, values[:, outputs.columns(one.name)], has[:, k])
        before = self._has[runs[:, None], variants]
        after = before | has
        self._has[runs[:, None], variants] = after
        self.finished[runs] |= after.any(axis=1)
        for cached in ("columns", "outputs"):
            vars(self).pop(cached, None)
        return before, after

    def _mark_gaps(self, runs: Array, output: Output, values: Array, is_complete: Array) -> Array:
        """Which of the runs lack only masked entries. Earlier ones lose their value if the mask narrows."""
        gaps = self._gaps.setdefault(output, Gaps())
        common, found = gaps.common, gaps.found_in(runs, values, is_complete)
        if gaps.common != common:
            self._has[list(gaps.by_run), self._variants[output]] = [
                b == gaps.common for b in gaps.by_run.values()
            ]
        gaps.by_run |= found
        if not output.derivative:
            self.finished[list(found)] = True
        return (
            np.isin(runs, [run for run, bits in found.items() if bits == gaps.common])
            if found
            else is_complete
        )

    def record(self, entry: Entry) -> Entry | None:
        """Count an entry, and return what is new in it."""
        is_new = ~self._has[entry.runs].any(axis=1)
        if entry.outputs is not None and entry.values is not None:
            before, after = self.mark(entry.runs, entry.outputs, entry.values)
            if not is_new.all():
                is_new |= (after & ~before).any(axis=1)
                known = np.repeat(before, entry.outputs.widths, axis=1)
                entry = replace(entry, values=np.where(known, np.nan, entry.values))
        if not is_new.all():
            entry = entry.only(is_new)
        if not entry.surplus:
            self.finished[entry.runs] = True
            self.seconds[entry.runs], self.models[entry.runs] = entry.seconds, entry.model
            if entry.reason:
                self.reasons.update(dict.fromkeys(entry.runs.tolist(), entry.reason))
            elif self.reasons:
                for run in entry.runs.tolist():
                    self.reasons.pop(run, None)
        return entry if len(entry.runs) else None

    def described(self, outputs: Iterable[Output]) -> Outputs:
        """These outputs, with their masks, and any axes and marks as derivatives that runs gave them."""
        return Outputs(
            tuple(
                replace(
                    one,
                    axis=None if one.name in self.uneven else self._axes.get(one),
                    derivative=self.derivatives.get(one.name),
                    masked=self._gaps[one].mask(one.width) if one in self._gaps else None,
                )
                for one in outputs
            )
        )

    @cached_property
    def outputs(self) -> Outputs | None:
        """The `columns` that are not derivatives."""
        members = tuple(one for one in self.columns or () if not one.derivative)
        return Outputs(members) if members else None

    @cached_property
    def columns(self) -> Outputs | None:
        """The commonest output, and the commonest variant of each output that a run gave along with it.

        So a bare number, which a model of named outputs returns as a sign of failure, is not an output.
        """
        counts = dict(zip(self._variants, self._has.sum(axis=0).tolist(), strict=False))
        ranked = sorted(filter(counts.get, counts), key=counts.__getitem__, reverse=True)
        if not ranked:
            return None
        commonest = {one.name: one for one in reversed(ranked)}
        related = (
            name for layout in self._layouts if ranked[0].name in layout.names for name in layout.names
        )
        return self.described(commonest[name] for name in dict.fromkeys(related) if name in commonest)

    def has(self, outputs: Outputs | None) -> Array:
        """`(runs, outputs)`: whether the run has a value for the output."""
        return self._has[:, [self._variants[output] for output in outputs or ()]]

    @property
    def done(self) -> Array:
        """Whether a run has a value for any output."""
        return np.asarray(self.has(self.outputs).any(axis=1))

    def counts(self, runs: Array) -> Array:
        """How many values each of these runs has, in whatever variants."""
        return self._has[runs].sum(axis=1)

    def faults(self) -> dict[int, str]:
        """For each run that failed, or that failed to give some output, the reason."""
        outputs, faults = self.outputs, dict(self.reasons)
        usual = {output.name: output for output in outputs or ()}
        for output, gaps in self._gaps.items():
            for run in (
                run for run in gaps.by_run if faults.get(run, "").startswith(f"output {output.name}[")
            ):
                if faults[run].endswith("] is NaN"):  # as format 2 recorded of any gap
                    del faults[run]
            for run, k in () if output.derivative else gaps.first_lacking().items():
                faults.setdefault(run, f"output {output.label(k)} is NaN")
        for variant, k in self._variants.items():
            if (wanted := usual.get(variant.name)) != variant and variant.name not in self.derivatives:
                lacks = ~self._has[:, self._variants[wanted]] if wanted else ~self.has(outputs).any(axis=1)
                for run in np.flatnonzero(self._has[:, k] & lacks).tolist():
                    faults.setdefault(run, mismatch(variant, wanted or outputs))
        for output in outputs or ():  # a run lacks an output only if other runs of its model gave it
            has = self._has[:, self._variants[output]]
            if not has[self.finished].all():
                lacks = self.finished & ~has & (self.models >= 0) & np.isin(self.models, self.models[has])
                faults = dict.fromkeys(np.flatnonzero(lacks).tolist(), f"it gave no {output.name}") | faults
        return faults

    def _layout(self, outputs: Outputs) -> tuple[Array, Array]:
        if (known := self._layouts.get(outputs)) is None:
            variants = [self._variants.setdefault(output, len(self._variants)) for output in outputs]
            if len(self._variants) > self._has.shape[1]:
                spare = max(len(self._variants) - self._has.shape[1], self._has.shape[1])
                self._has = np.pad(self._has, [(0, 0), (0, spare)])
            known = self._layouts[outputs] = np.array(variants), np.cumsum([0, *outputs.widths[:-1]])
        return known


def _is_near(one: Axis, other: Axis) -> bool:
    return one == other or np.allclose(one.values, other.values, 1e-6, 1e-6 * np.ptp(one.values))


def mismatch(given: Output | Outputs, usual: Output | Outputs | None) -> str:
    if isinstance(given, Output) and isinstance(usual, Output) and given.mesh_id != usual.mesh_id:
        size = "" if given.shape == usual.shape else f": it gave {given}, and they gave {usual}"
        return f"{given.name} is on another mesh than in the other runs{size}. {SAME_MESH}"
    has_axis = isinstance(given, Output) and given.axis
    advice = (
        "; interpolate curves to one axis, with `at` in an output rule or numpy.interp in a function"
        if has_axis
        else ""
    )
    return f"wrong shape: the model gave {given}, but other runs gave {usual}{advice}"


def conflict(given: Outputs, usual: Outputs) -> str | None:
    """Why values of the `given` outputs cannot join those of the `usual` ones; None if they can."""
    known = {output.name: output for output in usual}
    if known.keys().isdisjoint(given.names):
        return mismatch(given, usual)
    return next((mismatch(one, known[one.name]) for one in given if known.get(one.name, one) != one), None)

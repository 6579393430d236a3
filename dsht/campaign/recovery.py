"""From a table of runs to an expansion. Campaigns and `fit` both go through here."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.campaign.changes import has_runs_of_its_model
from dsht.campaign.gaps import FilledSample, with_gaps_filled
from dsht.design import FEWEST_RUNS, Analysis, Design, Recovery, Sample, Schedule
from dsht.design.coarse import require_same_shapes
from dsht.design.protocol import WideSample
from dsht.errors import ModelError, StoreError, listing, warn
from dsht.inputs import Inputs
from dsht.regression.design import regression
from dsht.regression.diagnostics.points import failure_pattern
from dsht.regression.fields.extension import extended
from dsht.regression.fields.skeleton import SkeletonSample, with_skeletons
from dsht.result import Expansion
from dsht.statistics.accuracy import USABLE, accuracy_warnings
from dsht.statistics.moments import moment_warnings
from dsht.store import RunTable
from dsht.store.reader import shared_columns
from dsht.surrogate import Failure, Fitted, Note, Outputs, Parts, Record, RunData
from dsht.surrogate.derivatives import derivatives_of
from dsht.surrogate.notes import about, worded
from dsht.surrogate.outputs import IN_MASK
from dsht.version import __version__

MOST_KEPT = 2**24  # numbers, up to which a campaign's result carries a copy of its runs
_OVERLAP = 3e-4  # seconds a run; quicker calls are seldom interrupted by another thread


@dataclass(frozen=True)
class Status:
    """Counts of runs. `done` gave a value for some output; `incomplete` are those that lack another."""

    total: int
    done: int
    failed: int
    missing: int
    failures: tuple[Failure, ...] = field(default=(), repr=False)
    incomplete: tuple[Failure, ...] = field(default=(), repr=False)


class SelectedRuns:
    """The runs of a table that make up a campaign, as they are now."""

    def __init__(
        self, table: RunTable, inputs: Inputs, design: Design, analysis: Callable[[], Analysis]
    ) -> None:
        self.table, self.inputs, self.design, self._analysis = table, inputs, design, analysis

    @cached_property
    def analysis(self) -> Analysis:
        return self._analysis()

    @cached_property
    def runs(self) -> Array:
        return self.design.select(self.inputs.bases, self.table)

    @cached_property
    def _finished(self) -> Array:
        return self.runs[self.table.finished[self.runs]]

    @cached_property
    def _done(self) -> Array:
        return self.table.state.done

    @cached_property
    def status(self) -> Status:
        total = max(len(self.runs), self.design.size(self.inputs.bases, self.table))
        faults, done = self.table.failures(self._finished), int(self._done[self.runs].sum())
        failures = tuple(fault for fault in faults if not self._done[fault.run])
        incomplete = tuple(fault for fault in faults if self._done[fault.run])
        return Status(total, done, len(failures), total - done - len(failures), failures, incomplete)

    @property
    def _is_as_stored(self) -> bool:
        header = self.table.header
        return (header.design, header.analysis) == (self.design.describe(), self.analysis.describe())

    @property
    def has_result(self) -> bool:
        """Whether the store holds the result of these runs, for this design and this analysis."""
        return self.table.has_result and self._is_as_stored

    @property
    def is_between_rounds(self) -> bool:
        """No run is missing, but the design has yet to say whether it wants more."""
        cost = self.design.cost(self.inputs.bases, 1)
        has_room = cost.in_rounds and not self.status.missing and self.status.total < cost.runs
        return has_room and not (self.table.has_ended and self._is_as_stored)

    @cached_property
    def samples(self) -> list[WideSample]:
        """Outputs that have values in the same runs are recovered together, and the others apart."""
        outputs, alike = self.table.state.outputs, dict[bytes, list[int]]()
        members, has = tuple(outputs or ()), self.table.state.has(outputs)[self.runs]
        for k, column in enumerate(has.T):
            alike.setdefault(column.tobytes(), []).append(k)
        return [
            self._sample(Outputs(tuple(members[k] for k in same)), self.runs[has[:, same[0]]])
            for same in alike.values()
        ]

    def fitted_samples(self, schedule: Schedule) -> list[Sample]:
        """What the design gets: a skeleton of each long field, and a few gaps filled among many numbers."""
        samples = [
            with_skeletons(one, self.design.scattered(one.runs, one), schedule) for one in self.samples
        ]
        if self.design.fills_gaps and not self.table.state.derivatives:
            plain = [one for one in samples if not isinstance(one, SkeletonSample)]
            filled = with_gaps_filled(plain, self.inputs.bases, self.analysis)
            return samples if filled is plain else [*filled, *(one for one in samples if one not in plain)]
        return samples

    def _sample(self, outputs: Outputs, runs: Array) -> WideSample:
        derivatives = derivatives_of(outputs, self.inputs.names) if self.table.state.derivatives else None
        return self.table.sample(outputs, runs, derivatives)

    def check(self) -> None:
        """Raises ValueError if the analysis does not suit the values that the runs have so far."""
        if not (outputs := self.table.state.outputs):
            return
        # Added runs, and runs that failed in part, may lack an output that the model gives.
        if np.delete(self._done & ~self.table.added, list(self.table.state.faults())).any():
            self.analysis.require_outputs(outputs.names)
            self.design.require_outputs(outputs.names)
        if self.analysis.coarse:
            require_same_shapes(self.analysis.coarse.outputs, outputs)
        for sample in self.samples:
            _require_positive(sample, self.analysis.is_log(sample.outputs))

    def _recovery(
        self, sample: Sample, schedule: Schedule, first: Any, is_early: bool
    ) -> tuple[Outputs, Recovery]:
        design, analysis, outputs = self.design, self.analysis, self.table.state.outputs or sample.outputs
        if analysis.coarse and len(analysis.coarse.outputs) == len(outputs) == 1:  # whatever their names
            analysis = replace(analysis, coarse=analysis.coarse._replace(outputs=outputs))
        if is_early:
            runs = design.scattered(sample.runs, sample)
            found = regression(self.inputs, sample, runs, analysis, schedule, design.seed, is_covering=True)
        else:
            found = design.recover(self.inputs, sample, analysis, schedule, first)
        own, fitted, notes = sample.outputs, found.fitted, list(found.notes)
        if isinstance(sample, SkeletonSample):
            own, (fitted, caps) = sample.whole.outputs, extended(sample, fitted, schedule)
            notes += caps
        notes += accuracy_warnings(fitted, own, found.remedy)
        fitted = sample.without_guesses(fitted) if isinstance(sample, FilledSample) else fitted
        notes += moment_warnings(fitted.surrogate, own)
        for name in own.names:
            error = fitted.errors[own.columns(name)].max()
            for warning in design.shortfall(error):
                start, figure, ending = warning.partition(f"{error:.2g}")
                notes.append(
                    Note(start, [name], figure if len(outputs) == 1 else f"{figure} for {name}", ending)
                )
        return own, found._replace(fitted=fitted, notes=notes)

    def recover(
        self,
        schedule: Schedule,
        *,
        first: Any = None,
        interim: bool = False,
        left_out: str = "failed, and those runs were left out",
    ) -> Parts:
        """`first` is the result of the design's first steps, for the first of the `samples`.

        With `interim`, a design that needs every run, and lacks some, gives way to a scattered fit.
        """
        status = self.status
        is_early = self.design.needs_every_run and status.missing > 0
        if (is_early and not interim) or (status.missing and status.done < FEWEST_RUNS):
            raise StoreError(
                f"{status.missing:,} of {status.total:,} runs are missing from {self.table.storage.address}; "
                "sample first"
            )
        self.check()
        notes, found = list[Note](), list[tuple[Outputs, Recovery]]()
        if status.failed:
            notes.append(Note(_because(f"{status.failed:,} of {status.total:,} {left_out}", status.failures)))
        for sample in self.samples:
            notes += about(sample.outputs.names if len(self.samples) > 1 else (), self._on_gaps(sample))
        for k, fitted in enumerate(self.fitted_samples(schedule)):
            names = fitted.outputs.names if len(self.samples) > 1 else ()
            try:
                outputs, own = self._recovery(fitted, schedule, None if k else first, is_early)
                found.append((outputs, own._replace(notes=about(names, own.notes))))
            except ModelError:
                notes.append(
                    Note(
                        f"{listing(fitted.outputs.names)} has too few values, and is not in the result", names
                    )
                )
        if not found:
            raise ModelError(f"too few runs gave a value: {worded(notes)[0]}")
        return self._joined(found, [*notes, *about((), self._on_runs(is_early))])

    def _joined(self, found: list[tuple[Outputs, Recovery]], notes: list[Note]) -> Parts:
        status, header, recovery = self.status, self.table.header, found[0][1]
        known = {name: len(sample.runs) for sample in self.samples for name in sample.outputs.names}
        counts = {name: min(part.runs, known[name]) for own, part in found for name in own.names}
        outputs = Outputs(tuple(one for one in self.table.state.outputs or () if one.name in counts))
        parts = [(shared_columns(own, outputs)[1], part.fitted) for own, part in found]
        fitted = Fitted.side_by_side(parts, outputs.width)
        notes = [
            *notes,
            *(note for _, part in found for note in part.notes),
            *self._on_threads(fitted, outputs),
        ]
        made = {"model": header.models[header.current].name} if header.current >= 0 else {}
        made |= {"version": __version__, "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")}
        record = Record(
            self.design.describe(),
            status.total,
            status.done,
            status.failures,
            tuple(notes),
            made,
            counts,
            None,
            recovery.method,
            recovery.validation,
            header.fingerprint if has_runs_of_its_model(self.table) else None,
            self.analysis.describe(),
            reliability=next((part.reliability for _, part in found if part.reliability), {}),
        )
        result = Parts(self.inputs, outputs.with_meshes(cache(self.table.mesh)), fitted, record).with_inputs(
            self.inputs
        )
        return self.with_runs(result) if all(part.is_repeatable for _, part in found) else result

    def with_runs(self, parts: Parts) -> Parts:
        """With a copy of the scattered runs, if they are few enough."""
        runs, outputs = self.design.scattered(self._finished, self.samples[0]), parts.outputs
        if len(runs) * (len(self.inputs) + outputs.width) > MOST_KEPT:
            return parts
        data = RunData(runs, self.table.points(runs), self.table.rows(outputs, runs))
        data.values[:, outputs.masked] = IN_MASK
        return parts._replace(
            record=replace(parts.record, runs=data, gradients=self.gradients(outputs, runs))
        )

    def gradients(self, outputs: Outputs, runs: Array) -> Array | None:
        """`(runs, inputs, width)`, if there are any, and few enough for a result to carry."""
        if not self.table.state.derivatives or len(runs) * len(self.inputs) * outputs.width > MOST_KEPT:
            return None
        table = self.table.rows(derivatives_of(outputs, self.inputs.names), runs)
        return table.reshape(len(runs), len(self.inputs), outputs.width)

    def _on_gaps(self, sample: Sample) -> Iterator[str]:
        """On the runs in which these outputs have no value."""
        status, has = self.status, set(sample.runs.tolist()) if self.status.incomplete else set()
        lacking = [fault for fault in status.incomplete if fault.run not in has]
        if len(sample.runs) < status.done:
            names = listing(sample.outputs.names)
            yield _because(
                f"{names} has a value in only {len(sample.runs):,} of {status.done:,} runs", lacking
            )
        if failed := [fault.run for fault in (*status.failures, *lacking)]:
            runs = self.design.scattered(np.union1d(sample.runs, failed), sample)
            if pattern := failure_pattern(self.inputs, self.table.points(runs), np.isin(runs, failed)):
                yield pattern

    def _on_runs(self, is_early: bool) -> Iterator[str]:
        status = self.status
        yield from self.inputs.warnings
        if unused := int(self._done.sum()) - status.done:
            yield (
                f"the store holds {unused:,} more runs than the design's {status.total:,}; "
                "raise runs to use them"
            )
        has_all = np.asarray(self.table.state.has(self.table.state.outputs).all(axis=1))
        if lacking := [fault for fault in status.incomplete if has_all[fault.run]]:
            what = "an output has no value in any run, and is not in the result"
            lack = f"{len(lacking):,} of {status.done:,} runs lack a gradient or an output that no run has"
            yield _because(lack if self.table.state.derivatives else what, lacking)
        if self.table.state.derivatives and not self.design.uses_gradients:
            yield "the store holds gradients, which this design does not use; Auto and Scatter do"
        elif self.table.state.derivatives and self.table.state.columns == self.table.state.outputs:
            yield "every gradient is missing or not finite, so only the values are fitted"
        if status.missing:
            source = "a scattered fit of the random points so far" if is_early else "the others"
            count = f"{status.missing:,} of {status.total:,}"
            yield f"{count} runs are still missing; this result is from {source}"
        if uneven := sorted(self.table.state.uneven):
            yield (
                f"the axis of {listing(uneven)} differs from run to run, so entries are compared by their "
                "position alone. Interpolate them to one axis, with `at` in an output rule or numpy.interp "
                "in a function; or, if that is meant, give no axis"
            )
        try:
            self.analysis.require_outputs((self.table.state.outputs or Outputs()).names)
        except ValueError as error:  # which `check` allows while the model may yet give that output
            yield str(error)
        if self.table.header.mixed:
            yield "the model changed during this campaign, so its runs come from more than one version"

    def _on_threads(self, fitted: Fitted, outputs: Outputs) -> Iterator[Note]:
        state = self.table.state
        threaded = [k for k, model in enumerate(self.table.header.models) if model.threaded]
        seconds = state.seconds[self._finished[np.isin(state.models[self._finished], threaded)]]
        poor = [name for name in outputs.names if fitted.errors[outputs.columns(name)].max() > USABLE]
        if poor and len(seconds) and np.median(seconds) > _OVERLAP:
            yield Note(
                "the function was called from several threads at once. If its calls share a variable or a "
                "file, they may have mixed up their runs: start again with workers=1",
                poor,
            )


def announced(parts: Parts) -> Expansion:
    for note in parts.record.warnings:
        warn(note)
    return Expansion(parts)


def _because(what: str, failures: Sequence[Failure]) -> str:
    reasons = Counter(failure.reason for failure in failures)
    for reason, _ in reasons.most_common(1):
        what += f". {'The' if len(reasons) == 1 else 'One'} reason: {reason}"
    return what


def _require_positive(sample: Sample, is_log: Array) -> None:
    count, first = 0, ""
    for part in batches(len(sample.runs) if is_log.any() else 0, len(is_log)):
        values = sample.values(sample.runs[part])
        wrong = is_log & ((values.real <= 0) | (values.imag != 0))
        count += int(wrong.any(axis=1).sum())
        if wrong.any() and not first:
            row, k = np.argwhere(wrong)[0]
            first = f"{sample.outputs.label(k)} is {values[row, k]:.6g} in run {sample.runs[part][row]}"
    if count:
        raise ValueError(
            f"log needs positive values, but {first} ({count:,} of {len(sample.runs):,} runs have such a "
            "value); name only outputs that are always positive, or set log to false"
        )

"""From a table of runs to an expansion. Campaigns and `fit` both go through here."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.campaign.changes import has_runs_of_its_model
from dsht.design import FEWEST_RUNS, Analysis, Design, Recovery, Sample, Schedule
from dsht.design.coarse import require_same_shapes
from dsht.design.log_sample import LogSample, require_positive
from dsht.errors import ModelError, StoreError, listing, warn
from dsht.inputs import Inputs
from dsht.regression.design import Scatter
from dsht.regression.diagnostics.points import failure_pattern
from dsht.regression.pipeline.conversion import converted
from dsht.result import Expansion
from dsht.statistics.accuracy import USABLE, accuracy_warnings
from dsht.statistics.logarithm import MOST_RUNS, exponentiated, moment_warnings
from dsht.store import RunTable
from dsht.store.reader import shared_columns
from dsht.surrogate.derivatives import derivatives_of
from dsht.surrogate.outputs import Outputs
from dsht.surrogate.record import Failure, Fitted, Parts, Record, RunData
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


class Selection:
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
    def samples(self) -> list[Sample]:
        """Outputs that have values in the same runs are recovered together, and the others apart."""
        outputs, alike = self.table.state.outputs, dict[bytes, list[int]]()
        members, has = tuple(outputs or ()), self.table.state.has(outputs)[self.runs]
        for k, column in enumerate(has.T):
            alike.setdefault(column.tobytes(), []).append(k)
        return [
            self._sample(Outputs(tuple(members[k] for k in same)), self.runs[has[:, same[0]]])
            for same in alike.values()
        ]

    def _sample(self, outputs: Outputs, runs: Array) -> Sample:
        derivatives = derivatives_of(outputs, self.inputs.names) if self.table.state.derivatives else None
        return self.table.sample(outputs, runs, derivatives)

    def check(self) -> None:
        """Raises ValueError if the analysis does not suit the values that the runs have so far."""
        if outputs := self.table.state.outputs:
            self.analysis.require_outputs(outputs.names)
            if self.analysis.coarse:
                require_same_shapes(self.analysis.coarse.outputs, outputs)
            for sample in self.samples:
                require_positive(sample, self.analysis.is_log(sample.outputs))

    def as_fitted(self, sample: Sample) -> Sample:
        """The values that the design expands."""
        is_log = self.analysis.is_log(sample.outputs)
        return LogSample(sample, is_log) if is_log.any() else sample

    def _recovery(self, design: Design, sample: Sample, schedule: Schedule, first: Any) -> Recovery:
        """In the user's units, and with the warnings on its error."""
        bases, outputs, analysis = self.inputs.bases, sample.outputs, self.analysis
        is_log, names = analysis.is_log(outputs), (self.table.state.outputs or outputs).names
        if analysis.coarse:
            analysis = replace(analysis, coarse=converted(analysis.coarse, names, bases, outputs, is_log))
        found = design.recover(self.inputs, self.as_fitted(sample), analysis, schedule, first)
        fitted = found.fitted
        if is_log.any():
            points = sample.points(design.scattered(sample.runs, sample)[:MOST_RUNS])
            fitted = exponentiated(bases, outputs, fitted, is_log, points)
        warnings = found.warnings + accuracy_warnings(fitted, outputs, found.remedy)
        warnings += moment_warnings(bases, outputs, fitted) + design.shortfall(fitted.errors.max())
        return found._replace(fitted=fitted, warnings=warnings)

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
        warnings = [_because(f"{status.failed:,} of {status.total:,} {left_out}", status.failures)]
        warnings, found = warnings[: status.failed], list[tuple[Sample, Recovery]]()
        for k, sample in enumerate(self.samples):
            warnings += self._on_gaps(sample)
            try:
                own = (
                    None if is_early else self._recovery(self.design, sample, schedule, None if k else first)
                )
                tried = [(sample, own)] if own else []
                if own is None or own.is_premature:
                    tried.append(self._scattered(sample, schedule))
                found.append(min(tried, key=lambda one: one[1].fitted.errors.max()))
            except ModelError:
                warnings.append(
                    f"{listing(sample.outputs.names)} has too few values, and is not in the result"
                )
        if not found:
            raise ModelError(f"too few runs gave a value: {warnings[0]}")
        return self._joined(found, warnings, is_early)

    def _scattered(self, sample: Sample, schedule: Schedule) -> tuple[Sample, Recovery]:
        """In place of the design's own recovery: a fit to those of its runs that lie all over."""
        sample = self.table.sample(sample.outputs, self.design.scattered(sample.runs, sample))
        found = self._recovery(Scatter(FEWEST_RUNS, seed=self.design.seed), sample, schedule, None)
        shortfall = self.design.shortfall(found.fitted.errors.max())
        return sample, found._replace(warnings=found.warnings + shortfall, is_repeatable=False)

    def _joined(self, found: list[tuple[Sample, Recovery]], warnings: list[str], is_early: bool) -> Parts:
        status, header, recovery = self.status, self.table.header, found[0][1]
        counts = {name: len(sample.runs) for sample, _ in found for name in sample.outputs.names}
        outputs = Outputs(tuple(one for one in self.table.state.outputs or () if one.name in counts))
        parts = [(shared_columns(sample.outputs, outputs)[1], part.fitted) for sample, part in found]
        fitted = Fitted.joined(parts, outputs.width)
        warnings = [*warnings, *self._on_runs(is_early), *(w for _, part in found for w in part.warnings)]
        warnings += self._on_threads(fitted)
        made = {"model": header.models[header.current].name} if header.current >= 0 else {}
        made |= {"version": __version__, "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")}
        record = Record(
            self.design.describe(),
            status.total,
            status.done,
            status.failures,
            tuple(dict.fromkeys(warnings)),
            made,
            counts,
            self._run_data(outputs) if all(part.is_repeatable for _, part in found) else None,
            recovery.method,
            recovery.validation,
            header.fingerprint if has_runs_of_its_model(self.table) else None,
            self.analysis.describe(),
        )
        if record.runs is not None:
            record = replace(record, gradients=self.gradients(outputs, record.runs.numbers))
        return Parts(self.inputs, outputs, fitted, record, not np.iscomplexobj(fitted.observed))

    def _run_data(self, outputs: Outputs) -> RunData | None:
        runs = self._finished
        if len(runs) * (len(self.inputs) + outputs.width) > MOST_KEPT:
            return None
        return RunData(runs, self.table.points(runs), self.table.rows(outputs, runs))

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
        if unused := int(self._done.sum()) - status.done:
            yield (
                f"the store holds {unused:,} more runs than the design's {status.total:,}; "
                "raise runs to use them"
            )
        has_all = np.asarray(self.table.state.has(self.table.state.outputs).all(axis=1))
        if unseen := [fault for fault in status.incomplete if has_all[fault.run]]:
            what = "an output has no value in any run, and is not in the result"
            lack = f"{len(unseen):,} of {status.done:,} runs lack a gradient or an output that no run has"
            yield _because(lack if self.table.state.derivatives else what, unseen)
        if self.table.state.derivatives and not self.design.uses_gradients:
            yield "the store holds gradients, which this design does not use; a Scatter does"
        elif self.table.state.derivatives and self.table.state.columns == self.table.state.outputs:
            yield "every gradient is missing or not finite, so only the values are fitted"
        if status.missing:
            source = "a scattered fit of the random points so far" if is_early else "the others"
            count = f"{status.missing:,} of {status.total:,}"
            yield f"{count} runs are still missing; this result is from {source}"
        if uneven := sorted(self.table.state.uneven):
            yield (
                f"the axis of {listing(uneven)} differs from run to run, so entries are compared by their "
                "position alone. Interpolate them to one axis, in an output rule with `at`; or, if that is "
                "meant, give no axis"
            )
        if self.table.header.mixed:
            yield "the model changed during this campaign, so its runs come from more than one version"

    def _on_threads(self, fitted: Fitted) -> Iterator[str]:
        state = self.table.state
        threaded = [k for k, model in enumerate(self.table.header.models) if model.threaded]
        seconds = state.seconds[self._finished[np.isin(state.models[self._finished], threaded)]]
        if len(seconds) and np.median(seconds) > _OVERLAP and fitted.errors.max() > USABLE:
            yield (
                "the function was called from several threads at once. If its calls share a variable or a "
                "file, they may have mixed up their runs: start again with workers=1"
            )


def announced(parts: Parts) -> Expansion:
    for note in parts.record.notes:
        warn(note)
    return Expansion(*parts)


def _because(what: str, failures: Sequence[Failure]) -> str:
    reasons = Counter(failure.reason for failure in failures)
    for reason, _ in reasons.most_common(1):
        what += f". {'The' if len(reasons) == 1 else 'One'} reason: {reason}"
    return what

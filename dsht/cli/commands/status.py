"""`dsht status`: a campaign's progress, and its failed runs."""

import re
import time
from argparse import Namespace
from dataclasses import asdict, dataclass
from textwrap import indent
from typing import Any, Self

from dsht.campaign import Status, load, result_so_far, store_of
from dsht.cli.figures import counts, document, show_json, status_of
from dsht.cli.places import BETWEEN_ROUNDS, campaign_at, kind_of, store_at
from dsht.cli.terminal import show
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.statistics.series import parts_of
from dsht.store import RunTable
from dsht.store.rate import read_rate
from dsht.surrogate import Failure
from dsht.wording import text_table

# How much is listed without --all.
MAX_LISTED_FAILURES = 20
MAX_LISTED_REASONS = 10
MAX_LISTED_INPUTS = 12

_UNITS = (("s", 1), ("min", 60), ("h", 3600), ("d", 86400))
# What differs from run to run: its folder, and any number but an exit status or a place in the code.
_VARYING = re.compile(
    r"(run-\d{6}[-.\w]*|(?<![\w.])(?<!status )(?<!line )[-+]?\d+(?:\.\d*)?(?:[eEdD][-+]?\d+)?)"
)


def run(arguments: Namespace) -> None:
    path, result = store_at(arguments.store), None
    progress, in_rounds, is_between_rounds = Progress(), False, False
    if kind_of(path) == "result":
        result = load(path)
        inputs, status = parts_of(result).inputs, status_of(result)
    else:
        store = store_of(campaign_at(arguments.store))
        selection = store.selection()
        inputs, status = store.inputs, selection.status
        progress, in_rounds = Progress.of(selection.table, status), store.cost.in_rounds
        is_between_rounds = selection.is_between_rounds
        if arguments.json and selection.has_result and not status.missing:
            result = result_so_far(store)
    reasons = _by_reason(status)
    if arguments.json:
        more = {"progress": asdict(progress), "reasons": reasons, "between_rounds": is_between_rounds}
        show_json(document(status, inputs, result) | more)
        return
    show(counts(status))
    if is_between_rounds:
        show(BETWEEN_ROUNDS)
    if lines := progress.lines(status.missing, in_rounds):
        show(text_table(lines))
    if reasons:
        show("\nfailures by reason")
        for one in reasons if arguments.all else reasons[:MAX_LISTED_REASONS]:
            show(f"{one['count']:>7,}  " + " | ".join(one["reason"].splitlines()))
        if len(reasons) > MAX_LISTED_REASONS and not arguments.all:
            show(f"and {len(reasons) - MAX_LISTED_REASONS:,} more reasons")
    faults = [(fault, "failed") for fault in status.failures]
    faults += [(fault, "lacks an output") for fault in status.incomplete]
    for fault, what in faults if arguments.all else faults[:MAX_LISTED_FAILURES]:
        show(_described(fault, what, inputs, arguments.all))
    if len(faults) > MAX_LISTED_FAILURES and not arguments.all:
        show(f"\nand {len(faults) - MAX_LISTED_FAILURES:,} more, which --all lists")
    if faults and result is None:
        show("\n`dsht run --retry-failed` tries these runs again.")


def _described(failure: Failure, what: str, inputs: Inputs, in_full: bool) -> str:
    pairs = zip(inputs.names, inputs.labelled(failure.point), strict=True)
    values = (f"{name} = {x!r}".removesuffix(".0") for name, x in pairs)
    point = listing(values, len(inputs) if in_full else MAX_LISTED_INPUTS)
    return f"\nrun {failure.run} {what} at {point}\n{indent(failure.reason.rstrip(), '    ')}"


@dataclass(frozen=True)
class Progress:
    """A campaign's timing. A value is None if it is not known. The fields' names are keys of the JSON."""

    seconds_per_run: float | None = None
    runs_per_second: float | None = None  # of all workers together
    seconds_left: float | None = None  # at that rate
    seconds_since_run: float | None = None  # since the latest one ended

    @classmethod
    def of(cls, table: RunTable, status: Status) -> Self:
        seconds = table.state.seconds[table.state.seconds > 0]
        mean = float(seconds.mean()) if len(seconds) else None
        if (rate := read_rate(table.storage)) is None or not status.missing:
            return cls(mean, seconds_left=None if status.missing else 0.0)
        return cls(mean, rate.per_second, status.missing / rate.per_second, max(time.time() - rate.time, 0.0))

    def lines(self, missing: int, in_rounds: bool) -> list[tuple[str, str]]:
        lines = [("a run takes", _duration(self.seconds_per_run))] if self.seconds_per_run else []
        if self.runs_per_second:
            rate = self.runs_per_second
            how = f"; the latest ended {_duration(self.seconds_since_run or 0)} ago"
        elif self.seconds_per_run:
            rate, how = 1 / self.seconds_per_run, " for each worker"
        else:
            return lines
        unit, size = next((pair for pair in _UNITS if rate * pair[1] >= 1), _UNITS[-1])
        lines.append(("rate", f"{_rounded(rate * size)} runs/{unit}{how}"))
        if missing:
            how = "at that rate" if self.runs_per_second else "on one worker"
            scope = ", in this round" if in_rounds else ""
            lines.append(("time left", f"about {_duration(missing / rate)} {how}{scope}"))
        return lines


def _duration(seconds: float) -> str:
    unit, size = next((pair for pair in reversed(_UNITS) if seconds >= 2 * pair[1]), _UNITS[0])
    return f"{_rounded(seconds / size)} {unit}"


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def _by_reason(status: Status) -> list[dict[str, Any]]:
    """The runs that failed or lack an output, commonest reason first. What varies in a reason becomes "…"."""
    groups: dict[tuple[str, ...], list[tuple[int, list[str]]]] = {}
    for run, _, reason in (*status.failures, *status.incomplete):
        parts = _VARYING.split(re.sub(r"; see (?:(?!; see ).)*run-\d{6}\S*$", "", reason))
        groups.setdefault(tuple(parts[::2]), []).append((int(run), parts))
    found = []
    for group in sorted(groups.values(), key=len, reverse=True):
        runs, splits = zip(*group, strict=True)
        reason = "".join(same[0] if len(set(same)) == 1 else "…" for same in zip(*splits, strict=True))
        found.append({"reason": reason, "count": len(runs), "runs": sorted(runs)})
    return found

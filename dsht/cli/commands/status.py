"""`dsht status`."""

from argparse import Namespace
from dataclasses import asdict
from textwrap import indent

from dsht.campaign import Status, load, result_so_far, store_of
from dsht.cli.figures import document, show_json, status_of
from dsht.cli.places import BETWEEN_ROUNDS, campaign_at, kind_of, store_at
from dsht.cli.progress import Progress, by_reason
from dsht.cli.terminal import show
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.statistics.series import parts_of
from dsht.surrogate.record import Failure
from dsht.wording import text_table

MOST_FAILURES = 20
MOST_REASONS = 10
MOST_INPUTS = 12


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
    reasons = by_reason(status)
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
        for one in reasons if arguments.all else reasons[:MOST_REASONS]:
            show(f"{one['count']:>7,}  " + " | ".join(one["reason"].splitlines()))
        if len(reasons) > MOST_REASONS and not arguments.all:
            show(f"and {len(reasons) - MOST_REASONS:,} more reasons")
    faults = [(fault, "failed") for fault in status.failures]
    faults += [(fault, "lacks an output") for fault in status.incomplete]
    for fault, what in faults if arguments.all else faults[:MOST_FAILURES]:
        show(_described(fault, what, inputs, arguments.all))
    if len(faults) > MOST_FAILURES and not arguments.all:
        show(f"\nand {len(faults) - MOST_FAILURES:,} more, which --all lists")
    if faults and result is None:
        show("\n`dsht run --retry-failed` tries these runs again.")


def counts(status: Status) -> str:
    failed = f"{status.failed:,} of {status.total:,} failed" if status.failed else "0 failed"
    lacking = f" ({len(status.incomplete):,} lack an output)" * bool(status.incomplete)
    return f"{status.done:,} of {status.total:,} runs done{lacking}, {failed}, {status.missing:,} missing"


def _described(failure: Failure, what: str, inputs: Inputs, in_full: bool) -> str:
    pairs = zip(inputs.names, inputs.labelled(failure.point), strict=True)
    values = (f"{name} = {x!r}".removesuffix(".0") for name, x in pairs)
    point = listing(values, len(inputs) if in_full else MOST_INPUTS)
    return f"\nrun {failure.run} {what} at {point}\n{indent(failure.reason.rstrip(), '    ')}"

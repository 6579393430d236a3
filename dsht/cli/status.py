"""`dsht status`."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from textwrap import indent
from typing import Any

from dsht.campaign import load
from dsht.cli.figures import document, run_counts, show_json
from dsht.cli.places import campaign_at, store_at
from dsht.cli.terminal import show
from dsht.errors import StoreError, listing
from dsht.expansion import Failure

MOST_FAILURES = 20
MOST_INPUTS = 12


def run(arguments: Namespace) -> None:
    campaign = campaign_at(arguments.store)
    status, result = campaign.status(), None
    if arguments.json:
        with suppress(StoreError):  # no result yet
            result = None if status.missing else load(store_at(arguments.store))
        runs = run_counts(status.total, status.done, status.failed)
        show_json(document(runs, campaign.input_names, status.failures, result))
        return
    show(counts(status))
    failures = list(status.failures)
    for failure in failures if arguments.all else failures[:MOST_FAILURES]:
        show(_described(failure, campaign.input_names, arguments.all))
    if len(failures) > MOST_FAILURES and not arguments.all:
        show(f"\nand {len(failures) - MOST_FAILURES:,} more, which --all lists")
    if failures:
        show("\n`dsht run --retry-failed` tries the failed runs again.")


def counts(status: Any) -> str:
    failed = f"{status.failed:,} of {status.total:,} failed" if status.failed else "0 failed"
    return f"{status.done:,} of {status.total:,} runs done, {failed}, {status.missing:,} missing"


def _described(failure: Failure, names: Sequence[str], in_full: bool) -> str:
    values = (
        f"{name} = {float(x)!r}".removesuffix(".0") for name, x in zip(names, failure.point, strict=True)
    )
    point = listing(values, len(names) if in_full else MOST_INPUTS)
    return f"\nrun {failure.run} failed at {point}\n{indent(failure.reason.rstrip(), '    ')}"

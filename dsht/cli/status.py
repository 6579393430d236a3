"""`dsht status`."""

from argparse import Namespace
from collections.abc import Sequence
from textwrap import indent

from dsht.campaign import Campaign, designs, load
from dsht.campaign.campaign import Status
from dsht.cli.figures import document, show_json, status_of
from dsht.cli.places import campaign_at, kind_of, store_at
from dsht.cli.terminal import show
from dsht.errors import listing
from dsht.expansion import Failure

MOST_FAILURES = 20
MOST_INPUTS = 12


def run(arguments: Namespace) -> None:
    store, result = store_at(arguments.store), None
    if kind_of(store) == "result":
        result = load(store)
        names, status = result.input_names, status_of(result)
    else:
        campaign = campaign_at(arguments.store)
        names, status = campaign.input_names, campaign.status()
        if arguments.json and has_result(campaign, status):  # or `load` would work it out, and write it
            result = load(store)
    if arguments.json:
        show_json(document(status, names, result))
        return
    show(counts(status))
    failures = list(status.failures)
    for failure in failures if arguments.all else failures[:MOST_FAILURES]:
        show(_described(failure, names, arguments.all))
    if len(failures) > MOST_FAILURES and not arguments.all:
        show(f"\nand {len(failures) - MOST_FAILURES:,} more, which --all lists")
    if failures and result is None:
        show("\n`dsht run --retry-failed` tries the failed runs again.")


def has_result(campaign: Campaign, status: Status) -> bool:
    """Whether the store holds the result of the design as it is now."""
    header = campaign._header()
    is_current = (
        header is not None and header.has_result and header.design == designs.describe(campaign._design)
    )
    return is_current and not status.missing


def counts(status: Status) -> str:
    failed = f"{status.failed:,} of {status.total:,} failed" if status.failed else "0 failed"
    return f"{status.done:,} of {status.total:,} runs done, {failed}, {status.missing:,} missing"


def _described(failure: Failure, names: Sequence[str], in_full: bool) -> str:
    values = (
        f"{name} = {float(x)!r}".removesuffix(".0") for name, x in zip(names, failure.point, strict=True)
    )
    point = listing(values, len(names) if in_full else MOST_INPUTS)
    return f"\nrun {failure.run} failed at {point}\n{indent(failure.reason.rstrip(), '    ')}"

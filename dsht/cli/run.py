"""`dsht run`."""

from argparse import Namespace

from dsht.cli.figures import show_result
from dsht.files.campaign import read_campaign


def run(arguments: Namespace) -> None:
    file = read_campaign(arguments.file)
    plan = file.campaign.plan()  # whatever can be refused is, before a cluster is started
    if file.model is None and plan.missing:
        raise ValueError(
            f"{arguments.file} has no [model], and {plan.missing:,} of {plan.runs:,} runs are missing; "
            "add one, or make the runs elsewhere with `dsht ask` and `dsht tell`"
        )
    with file.cluster.open() as client:
        workers = file.cluster.workers if client is None else None
        if file.model is None:
            result = file.campaign.recover(client=client, workers=workers)
        else:
            result = file.campaign.run(
                file.model,
                client=client,
                workers=workers,
                retry_failed=arguments.retry_failed,
                accept_changed_model=arguments.accept_changed_model,
                progress=not arguments.quiet,
            )
    show_result(result, arguments.json)

"""`dsht run`: make a campaign's missing runs, and print its result."""

from argparse import Namespace

from dsht.campaign import store_of
from dsht.campaign.changes import changed_parts
from dsht.campaign.recovery import SelectedRuns
from dsht.campaign.rounds import prepared
from dsht.cli.figures import show_result
from dsht.cli.places import BETWEEN_ROUNDS
from dsht.clusters.launch import Cluster
from dsht.files.campaign import CampaignFile, read_campaign
from dsht.tables.text import note


def run(arguments: Namespace) -> None:
    file = read_campaign(arguments.file)
    selection = store_of(file.campaign).selection()
    status = selection.status
    if file.model is None and status.missing:
        raise ValueError(
            f"{arguments.file} has no [model], and {status.missing:,} of {status.total:,} runs are missing; "
            "add one, or make the runs elsewhere with `dsht ask` and `dsht tell`"
        )
    # No job is queued just to print a stored result.
    is_over = selection.has_result and not _may_make_runs(file, selection, arguments.retry_failed)
    cluster = Cluster() if is_over else file.cluster
    with cluster.open() as client:
        workers = cluster.workers if client is None else None
        options = {"client": client, "workers": workers, "progress": not arguments.quiet}
        if file.model is None:
            result = file.campaign.recover(**options)
        else:
            retry, accept = arguments.retry_failed, arguments.accept_changed_model
            result = file.campaign.run(file.model, retry_failed=retry, accept_changed_model=accept, **options)
    show_result(result, arguments.json)
    if file.model is None and selection.is_between_rounds:
        note(BETWEEN_ROUNDS)


def _may_make_runs(file: CampaignFile, selection: SelectedRuns, retry_failed: bool) -> bool:
    status, store = selection.status, store_of(file.campaign)
    if file.model is None:
        return False
    will_retry = retry_failed and (status.failures or status.incomplete)
    if status.missing or selection.is_between_rounds or will_retry:
        return True
    if not store.cost.in_rounds:
        return False
    with prepared(store, file.model) as model:  # new output rules give new values, and so perhaps more rounds
        return changed_parts(selection.table.header.fingerprint, model.fingerprint()) == ["outputs"]

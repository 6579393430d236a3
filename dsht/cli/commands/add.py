"""`dsht add`: take the runs of a table, or of another store, into a campaign."""

import os
import shlex
from argparse import Namespace
from pathlib import Path

from dsht.campaign import store_of
from dsht.campaign.adding import Source, add
from dsht.campaign.rounds import prepared
from dsht.cli.figures import counts, document, show_json
from dsht.cli.places import campaign_at, is_campaign_file, store_at, table_at
from dsht.cli.terminal import say, show
from dsht.files.campaign import read_campaign
from dsht.run_tables.gradients import require_gradients
from dsht.run_tables.roles import named_outputs
from dsht.run_tables.runs import read_runs


def run(arguments: Namespace) -> None:
    file = read_campaign(Path(arguments.store)) if is_campaign_file(arguments.store) else None
    store = store_of(file.campaign if file else campaign_at(arguments.store))
    place, before, expected = arguments.source, store.selection(), None
    if "://" in place or os.path.isdir(place) or is_campaign_file(place):
        if arguments.values or arguments.outputs or arguments.ignore or arguments.missing:
            raise ValueError(f"{place} is a store; TABLE2, --outputs, --ignore and --missing go with a table")
        source = Source.of_store(store.inputs, store_at(place))
        if file and file.model and source.model:
            with prepared(store, file.model) as model:
                expected = model.fingerprint()
    else:
        usual = before.table.state.outputs
        wanted = [*store.inputs.names, *(arguments.outputs or (usual.names if usual else ()))]
        tables = [table_at(Path(path), wanted, arguments) for path in (place, arguments.values) if path]
        # Once the campaign has outputs, other columns become outputs only if --outputs names them.
        outputs = arguments.outputs or list(named_outputs(tables[-1], usual.names if usual else ()))
        has_gradients = arguments.gradients or bool(before.table.state.derivatives)
        runs = read_runs(tables, store.inputs, outputs, arguments.ignore, arguments.missing, has_gradients)
        if arguments.gradients:
            require_gradients(runs.gradients, place, runs.values, runs.names)
        source = Source.of_table(store.inputs, runs.points, runs.values, place, runs.gradients)
    earlier = before.status
    status = add(store, source, arguments.accept_changed_model, expected)
    if arguments.json:
        show_json(document(status, store.inputs))
        return
    new = status.done + status.failed - earlier.done - earlier.failed
    show(f"{new:,} of the {len(source.points):,} runs in {place} are new\n{counts(status)}")
    if file:
        say(f"For {'the rest' if status.missing else 'the result'}: dsht run {shlex.quote(arguments.store)}")

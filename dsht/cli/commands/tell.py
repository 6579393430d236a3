"""`dsht tell`: store the values for the points that `dsht ask` listed."""

import shlex
from argparse import Namespace

from dsht.campaign import store_of
from dsht.cli.figures import counts, document, show_json
from dsht.cli.places import campaign_at, table_at
from dsht.cli.terminal import say, show
from dsht.run_tables.gradients import require_gradients
from dsht.run_tables.runs import read_answers
from dsht.tables.names import run_label


def run(arguments: Namespace) -> None:
    campaign = campaign_at(arguments.store)
    names, store = campaign.input_names, store_of(campaign)
    state = store.snapshot().state
    usual, has_gradients = state.outputs, arguments.gradients or bool(state.derivatives)
    outputs = arguments.outputs or (usual.names if usual else ())
    table = table_at(arguments.table, [run_label(names), *names, *outputs], arguments)
    runs, points, values, gradients = read_answers(table, store.inputs, outputs, has_gradients)
    if arguments.gradients:
        require_gradients(gradients, table.source, values, names)
    status = campaign.tell(runs, values, points=points, gradients=gradients)
    if arguments.json:
        show_json(document(status, store.inputs))
        return
    show(counts(status))
    if not status.missing:
        place = shlex.quote(arguments.store)
        if store.selection().is_between_rounds:
            say(f"`dsht ask {place}` lists the next round's points, unless the campaign has ended.")
        say(f"For the result: dsht report {place} -o report.html")

"""`dsht tell`."""

from argparse import Namespace

from dsht.cli.figures import document, run_counts, show_json
from dsht.cli.places import campaign_at
from dsht.cli.status import counts
from dsht.cli.terminal import show
from dsht.files.answers import read_answers
from dsht.files.exports import run_label
from dsht.files.formats import read_table


def run(arguments: Namespace) -> None:
    campaign = campaign_at(arguments.store)
    names = campaign.input_names
    outputs = arguments.outputs or (campaign._outputs.names if campaign._outputs else ())
    options = {key: getattr(arguments, key) for key in ("decimal", "encoding", "sheet")}
    table = read_table(arguments.table, [run_label(names), *names, *outputs], **options)
    runs, points, values = read_answers(table, campaign._inputs, outputs)
    status = campaign.tell(runs, values, points=points)
    if arguments.json:
        show_json(
            document(run_counts(status.total, status.done, status.failed), names, status.failures, None)
        )
    else:
        show(counts(status))

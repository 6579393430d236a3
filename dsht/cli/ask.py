"""`dsht ask`."""

from argparse import Namespace

from dsht.cli.places import campaign_at, check_output, table_format, write_table
from dsht.files.exports import points_sheet
from dsht.files.text import note


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.store)
    if arguments.output is not None and arguments.output.is_file() and not arguments.output.is_symlink():
        raise ValueError(
            f"{arguments.output} exists, and may hold values that are not stored yet; choose another name"
        )
    form, campaign = table_format(arguments), campaign_at(arguments.store)
    runs, points = campaign.ask(arguments.count, retry_failed=arguments.retry_failed)
    write_table(points_sheet(campaign._inputs, runs, points), arguments.output, form)
    if not len(runs):
        note("no runs are missing")

"""`dsht predict`."""

from argparse import Namespace

from dsht.campaign import load
from dsht.cli.places import check_output, store_at, table_at, table_format, write_table
from dsht.files.predictions import predictions_sheet


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.table, arguments.result)
    form = table_format(arguments)
    result = load(store_at(arguments.result))
    table = table_at(arguments.table, result.input_names, arguments)
    write_table(predictions_sheet(result, table), arguments.output, form)

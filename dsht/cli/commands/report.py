"""`dsht report`: a result as one HTML page."""

import sys
from argparse import Namespace

from dsht.cli.places import check_output, result_at
from dsht.cli.terminal import say
from dsht.report.page import render


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.result)
    result = result_at(arguments.result)
    if str(arguments.output) == "-":
        sys.stdout.buffer.write(render(result).encode())  # the page says that it is UTF-8
    else:
        result.report(arguments.output)
        say(f"Wrote {arguments.output}. Open it in a browser.")

"""`dsht report`: a saved result as one HTML page."""

from argparse import Namespace


def run(arguments: Namespace) -> None:
    from dsht.campaign import load

    load(arguments.result).report(arguments.output)
    print(arguments.output)

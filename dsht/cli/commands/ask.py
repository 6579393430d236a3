"""`dsht ask`: list the missing points, to run the model elsewhere."""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from dsht.campaign import CampaignStore, store_of
from dsht.cli.places import campaign_at, check_output, table_format, write_table
from dsht.cli.sheets import points_sheet
from dsht.run_tables.runs import read_answers
from dsht.tables.names import run_label
from dsht.tables.parsing.formats import read_table
from dsht.tables.text import note


def run(arguments: Namespace) -> None:
    path = arguments.output
    check_output(path, arguments.store)
    form, campaign = table_format(arguments), campaign_at(arguments.store)
    store = store_of(campaign)
    if path and path.is_file() and path.stat().st_size and not _may_overwrite(path, store):
        raise ValueError(
            f"{path} may hold values that are not stored yet; hand it to `dsht tell`, or choose another name"
        )
    runs, points = campaign.ask(arguments.count, retry_failed=arguments.retry_failed)
    write_table(points_sheet(store.inputs, runs, points), path, form)
    if not len(runs):
        note("no runs are missing")


def _may_overwrite(path: Path, store: CampaignStore) -> bool:
    """Whether a file is an earlier table of points, with no value that the store lacks."""
    names, state = [run_label(store.inputs.names), *store.inputs.names], store.snapshot().state
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read_table(path, names)
            if list(table.labels) == names:
                return True
            if (outputs := state.columns) is None:
                return False
            runs, _, values, _ = read_answers(table, store.inputs, outputs.names)
    except ValueError:
        return False
    given = [np.isfinite(values[name]).reshape(len(runs), -1).all(axis=1) for name in outputs.names]
    stored = state.has(outputs).T
    return all(
        np.isin(runs[has], np.flatnonzero(known)).all() for has, known in zip(given, stored, strict=True)
    )

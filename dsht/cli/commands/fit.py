"""`dsht fit`: analyse a table of runs that exist already."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsht.campaign import fit
from dsht.cli.figures import show_result
from dsht.cli.places import kind_of, table_at
from dsht.cli.terminal import say
from dsht.errors import listing, warn
from dsht.files.inputs import read_inputs
from dsht.inputs import Correlated
from dsht.inputs.declared import observed_inputs
from dsht.inputs.estimation import ESTIMATED, estimated_inputs
from dsht.report.quantity import Quantity
from dsht.result import Expansion
from dsht.run_tables.gradients import require_gradients
from dsht.run_tables.runs import TableRuns, read_runs
from dsht.statistics.series import parts_of
from dsht.surrogate import Note
from dsht.tables.text import note, noting

# By chance, a column of labels without an effect explains about 1/runs of the residual variance for each
# contrast. To count as an input it must explain 10 times that, or else a quarter. Both are by judgement.
CHANCE_FACTOR, SUFFICIENT_SHARE = 10, 0.25


def run(arguments: Namespace) -> None:
    if arguments.save is not None and kind_of(arguments.save) not in (None, "result"):
        raise ValueError(f"{arguments.save} holds a campaign's runs; save the result somewhere else")
    if "," in str(arguments.inputs) and not arguments.inputs.exists():
        raise ValueError(
            "--inputs takes a file of distributions, not names; without it, all other columns are "
            "inputs, except those in --ignore"
        )
    if arguments.estimate_inputs and arguments.inputs is not None:
        raise ValueError("give --inputs or --estimate-inputs, not both")
    if arguments.coarse is not None and arguments.inputs is None:
        raise ValueError(
            "--coarse needs --inputs, with the distributions that the coarse result was made for"
        )
    paths = [path for path in (arguments.table, arguments.values) if path is not None]
    with noting() as notes:
        inputs, groups = None, None
        if arguments.inputs is not None:
            inputs, groups = read_inputs(arguments.inputs, arguments.decimal, arguments.encoding)
        tables = [table_at(path, [*(inputs or ()), *arguments.outputs], arguments) for path in paths]
        options = arguments.outputs, arguments.ignore, arguments.missing, arguments.gradients
        read = partial(read_runs, tables, inputs, *options)
        runs = read(labelled=_labels_that_matter(read, arguments) if inputs is None else ())
    if arguments.gradients:
        require_gradients(runs.gradients, tables[-1].source, runs.values, runs.names)
    assumed = []
    made = {"table": ", ".join(path.name for path in paths)}
    if arguments.estimate_inputs:
        columns = dict(zip(runs.names, runs.points.T, strict=True))
        columns |= {
            name: np.array([c.label(x) for x in columns[name]], object) for name, c in runs.choices.items()
        }
        (inputs, made[ESTIMATED]), assumed = estimated_inputs(columns), _suspects(runs)
    elif inputs is None:
        inputs, assumed = _observed(runs), _assumptions(runs) + _suspects(runs)
    for message in assumed:
        warn(message)
    if arguments.correlated and isinstance(inputs, Correlated):
        raise ValueError(f"{arguments.inputs} has a [correlation] already; leave out that, or --correlated")
    result = fit(
        columns if arguments.estimate_inputs else runs.points,
        runs.values,
        Correlated(inputs) if arguments.correlated else inputs,
        workers=arguments.workers,
        seed=arguments.seed,
        gradients=runs.gradients,
        progress=not arguments.quiet,
        quick=arguments.quick,
        coarse=arguments.coarse,
        expand=not arguments.no_expand,
        log=True in arguments.log or arguments.log,
    )
    # The report shows these notes on how the table was read.
    made |= {f"note {k}": text for k, text in enumerate(notes, 1)}
    parts = parts_of(result)
    record = replace(
        parts.record, notes=(*map(Note, assumed), *parts.record.notes), made=parts.record.made | made
    )
    result = Expansion(parts._replace(record=record))
    if arguments.save is not None:
        result.save(arguments.save)
    show_result(result, arguments.json, groups, notes)
    if arguments.save is not None and not arguments.json:
        say(f"Saved. For a page to show: dsht report {shlex.quote(arguments.save)} -o report.html")


def _observed(runs: TableRuns) -> dict[str, Any]:
    return dict(zip(runs.names, observed_inputs(runs.points), strict=True)) | dict(runs.choices)


def _labels_that_matter(read: Callable[..., TableRuns], arguments: Namespace) -> list[str]:
    """The columns of labels on which an output depends, by a quick fit with all of them.

    The others, such as the names of hosts or operators, stay out, so that predictions do not ask for them.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            if not (runs := read(labelled=None)).choices:
                return []
            inputs, workers = _observed(runs), arguments.workers
            trial = fit(runs.points, runs.values, inputs, workers=workers, seed=arguments.seed, quick=True)
    except ValueError:  # the fit without labels will report the problem
        return []
    kept, outputs = [], [Quantity(trial[name]) for name in trial.output_names]
    for name, choice in runs.choices.items():
        j = runs.names.index(name)
        share = min(CHANCE_FACTOR * (choice.size - 1) / len(runs.points), SUFFICIENT_SHARE)
        if any(one.sobol.total[j] > max(share * one.held_out_error**2, 1e-12) for one in outputs):
            kept.append(name)
            counts = np.rint(choice.weights * np.isfinite(runs.points[:, j]).sum())
            labels = listing(map("{} ({:,.0f})".format, choice.values, counts), 20)
            note(
                f"{runs.table.source}: column {name!r} is taken as a choice of {labels}, with these counts "
                "as weights; if it is no input, name it with --ignore"
            )
        else:
            note(
                f"{runs.table.source}: the labels in column {name!r} show no effect, so it is left out; "
                "to keep it, declare its choices with --inputs"
            )
    return kept


def _assumptions(runs: TableRuns) -> list[str]:
    """The warnings about inputs that were taken from the table."""
    finite = np.where(np.isfinite(runs.points), runs.points, np.nan)
    ends = zip(runs.names, np.nanmin(finite, axis=0), np.nanmax(finite, axis=0), strict=True)
    ranges = [f"{name} from {low:.5g} to {high:.5g}" for name, low, high in ends if name not in runs.choices]
    if not ranges:
        return []
    return [
        "without --inputs, the ranges are taken from the data, and each input is taken as uniform: "
        f"{listing(ranges, 12)}. Mean, std and Sobol indices hold for that assumption only. "
        "If the columns are not uniform, pass --estimate-inputs"
    ]


def _suspects(runs: TableRuns) -> list[str]:
    if not runs.suspects:
        return []
    return [
        f"taken as inputs, but they look like outputs: {listing(runs.suspects, 40)}. "
        "If they are, name them with --outputs or --ignore, where * stands for any letters"
    ]

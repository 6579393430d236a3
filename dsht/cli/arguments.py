"""The commands, their options and their help. Nothing here imports the numerical stack."""

import math
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any, NoReturn

from dsht.cli.terminal import printable
from dsht.errors import suggestion
from dsht.tables.numbers import DECIMAL_MARKS
from dsht.version import __version__

_OVERVIEW = """\
examples:
  dsht run beam.toml                                 run a model and analyse it
  dsht fit runs.csv --outputs stress --save r.zarr   analyse runs that you have
  dsht report r.zarr -o report.html                  write a page to show

`dsht COMMAND --help` tells more."""
_RESULT = "a saved result, a finished campaign's store, or its campaign file"
_ANY_RESULT = "a saved result, a campaign's store, or its file"
_CAMPAIGN = "a campaign's store, or its campaign file"


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False, **settings)
        # By default, argparse takes the value in `--below -1e-3` for an option.
        self._negative_number_matcher = re.compile(r"(?i)-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\nSee `{self.prog} --help`.\n")


def parse(words: Sequence[str]) -> Namespace:
    """The arguments of one command. Help, the version and mistakes end the process."""
    about = "Sparse surrogates, moments and Sobol indices of a black-box model."
    top = _Parser(prog="dsht", description=about, epilog=_OVERVIEW)
    top.add_argument("--version", action="version", version=f"dsht {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_plan, _run, _status, _show, _fit, _predict, _calibrate, _export, _report, _ask, _tell, _add):
        add(commands)
    if not words:
        top.print_help(sys.stderr)
        top.exit(2)
    if words[0] == "help":
        return parse([*words[1:2], "--help"])
    if words[0] not in commands.choices:
        if words[0].startswith("-"):
            top.parse_args(words[:1])
        top.error(f"there is no command {words[0]!r}; {suggestion(words[0], commands.choices)}")
    parser = commands.choices[words[0]]
    arguments, extra = parser.parse_known_intermixed_args(words[1:], Namespace(command=words[0]))
    if extra and extra[0].startswith("-"):
        options = re.findall(r"(?m)^  (?:-\w.*?, )?(--[\w-]+)", parser.format_help())
        parser.error(f"there is no option {extra[0]}; {suggestion(extra[0].partition('=')[0], options)}")
    if extra:
        parser.error(f"{extra[0]!r} is one argument too many; a name with spaces needs quotes")
    return arguments


def _command(commands: Any, name: str, summary: str, detail: str, *examples: str) -> ArgumentParser:
    description = fill(f"{summary[0].upper()}{summary[1:]}. {detail}", 78)
    epilog = "\n".join(["examples:", *(f"  dsht {name} {example}" for example in examples)])
    return commands.add_parser(name, help=summary, description=description, epilog=epilog)


def _plan(commands: Any) -> None:
    summary = "show the runs, disk and memory that a campaign needs"
    parser = _command(commands, "plan", summary, "Nothing is run or written.", "beam.toml")
    parser.add_argument("file", metavar="FILE", type=Path, help="a campaign file (TOML)")
    _json(parser)


def _run(commands: Any) -> None:
    detail = "Each run is stored as it finishes. The same command again runs only what is missing."
    examples = ("beam.toml", "beam.toml --retry-failed --json > beam.json")
    parser = _command(commands, "run", "run a campaign and print its result", detail, *examples)
    parser.add_argument("file", metavar="FILE", type=Path, help="a campaign file (TOML)")
    parser.add_argument("--retry-failed", action="store_true", help="try the failed runs again")
    parser.add_argument(
        "--accept-changed-model",
        action="store_true",
        help="keep the stored runs although the model's files have changed",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    _json(parser)


def _status(commands: Any) -> None:
    summary = "show a campaign's progress, and its failed runs"
    detail = "Nothing is written, so this is safe while the campaign runs."
    parser = _command(commands, "status", summary, detail, "beam.zarr", "beam.toml --all")
    parser.add_argument("store", metavar="STORE", help=_CAMPAIGN)
    parser.add_argument(
        "--all", action="store_true", help="list every reason, every failed run and every input of it"
    )
    _json(parser)


def _show(commands: Any) -> None:
    summary = "print a result, with quantiles and probabilities"
    detail = "A campaign that is running or was stopped gives the result of its runs so far."
    examples = ("beam.zarr", "beam.toml --quantile 0.05,0.95 --above 250 --below -1e-3 --json")
    parser = _command(commands, "show", summary, detail, *examples)
    parser.add_argument("result", metavar="RESULT", help=_ANY_RESULT)
    parser.add_argument(
        "--inputs",
        metavar="FILE",
        type=Path,
        help="other distributions or fixed values, or a table of joint draws, for the inputs that it names",
    )
    reductions = ("max", "min", "absmax", "mean", "rms")
    parser.add_argument("--reduce", choices=reductions, help="take this of each field's entries")
    numbers: dict[str, Any] = {"action": "extend", "default": []}
    parser.add_argument("--quantile", metavar="P,Q", type=_levels, **numbers, help="levels from 0 to 1")
    parser.add_argument("--above", metavar="X,Y", type=_numbers, **numbers, help="print P(output > X)")
    parser.add_argument("--below", metavar="X,Y", type=_numbers, **numbers, help="print P(output < X)")
    _level(parser)
    _json(parser)


def _fit(commands: Any) -> None:
    detail = "It has one run a row: CSV, TSV, xlsx, NumPy (npy, npz) or a Dakota table."
    examples = (
        "runs.csv --inputs beam.toml --outputs stress,mass --save beam.zarr",
        "runs.xlsx --outputs stress --ignore mass",
        "X.txt Y.txt --inputs parameters.txt",
    )
    parser = _command(commands, "fit", "analyse a table of runs that exist already", detail, *examples)
    parser.add_argument("table", metavar="TABLE", type=Path, help="the runs")
    parser.add_argument("values", metavar="TABLE2", type=Path, nargs="?", help="the outputs, if kept apart")
    parser.add_argument(
        "--inputs",
        metavar="FILE",
        type=Path,
        help="a TOML file with an [inputs] table, or a SALib parameter file "
        "(default: all other columns of numbers, each uniform over its range)",
    )
    meaning = "estimate each column's distribution, and print it as an inputs file"
    parser.add_argument("--estimate-inputs", action="store_true", help=meaning)
    _outputs(parser)
    _left_out(parser)
    parser.add_argument("--save", metavar="PATH", help="keep the result for report, predict and export")
    parser.add_argument("--seed", metavar="N", type=_whole, default=0, help="seed of the cross-validation")
    parser.add_argument(
        "--correlated", action="store_true", help="estimate the inputs' correlations from the runs"
    )
    parser.add_argument("--quick", action="store_true", help="try fewer fits: faster, often less accurate")
    meaning = "keep the most accurate surrogate, even if it is no polynomial"
    parser.add_argument("--no-expand", action="store_true", help=meaning)
    parser.add_argument(
        "--log",
        metavar="NAMES",
        nargs="?",
        const=[True],
        **_NAMES,
        help="fit the logarithm of these outputs (A,B), or of all; statistics are still those of the output",
    )
    parser.add_argument(
        "--coarse", metavar="RESULT", help="the store of a cheaper model's result, to build on"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--workers", metavar="N", type=_count, help="threads (default: one for each core)")
    _json(parser)
    _reading(parser)


def _predict(commands: Any) -> None:
    detail = "A last column, `outside`, names the inputs that are out of their range in each row."
    examples = ("beam.zarr designs.csv", "beam.zarr designs.xlsx -o predicted.xlsx")
    parser = _command(commands, "predict", "add predictions to a table of points", detail, *examples)
    parser.add_argument("result", metavar="RESULT", help=_RESULT)
    parser.add_argument("table", metavar="TABLE", type=Path, help="a column for each input")
    parser.add_argument(
        "--level", metavar="P", type=float, help="add intervals that hold a new run with this probability"
    )
    _writing(parser)
    _reading(parser)


def _calibrate(commands: Any) -> None:
    detail = "It has a column for each measured output or entry, such as u[12], and a row for each repeat."
    examples = ("beam.zarr tests.csv --noise 0.1", "wells.toml heads.csv --noise head=0.05 -o draws.csv")
    parser = _command(
        commands, "calibrate", "infer the inputs from a table of measurements", detail, *examples
    )
    parser.add_argument("result", metavar="RESULT", help=_ANY_RESULT)
    parser.add_argument("table", metavar="TABLE", type=Path, help="a curve may have a column for its axis")
    meaning = "the measurements' standard deviation, or NAME=STD for each output (default: infer it)"
    parser.add_argument("--noise", metavar="STD", **_NAMES, help=meaning)
    parser.add_argument("--ignore", metavar="A,B", **_NAMES, help="columns to leave out")
    parser.add_argument("--seed", metavar="N", type=_whole, default=0, help="seed of the sampler")
    parser.add_argument("--report", metavar="FILE.html", type=Path, help="write a page")
    meaning = "for the points at which to run next, if any are needed (default: next-points.csv)"
    parser.add_argument("--next", metavar="FILE", type=Path, help=meaning)
    _writing(parser, "write the posterior's draws")
    _json(parser)
    _reading(parser)


def _export(commands: Any) -> None:
    summary = "write the coefficients, Sobol indices or runs as a table, fields on their mesh, or Python"
    detail = (
        "Coefficients belong to orthonormal functions. Runs can be exported before a campaign is finished."
    )
    examples = (
        "beam.zarr",
        "beam.zarr --what indices --format json",
        "beam.zarr --what runs -o runs.csv",
        "plate.zarr --what fields -o maps.vtu",
        "beam.zarr --what python -o model.py",
    )
    parser = _command(commands, "export", summary, detail, *examples)
    parser.add_argument("result", metavar="RESULT", help=_RESULT)
    kinds = ("coefficients", "indices", "runs", "fields", "python")
    parser.add_argument("--what", choices=kinds, default=kinds[0], help="default: coefficients")
    _level(parser)
    _writing(parser)


def _report(commands: Any) -> None:
    summary = "write a result as one HTML page"
    parser = _command(commands, "report", summary, "It opens offline.", "beam.zarr -o beam.html")
    parser.add_argument("result", metavar="RESULT", help=_ANY_RESULT)
    parser.add_argument("-o", "--output", metavar="FILE.html", type=Path, required=True, help="the page")


def _ask(commands: Any) -> None:
    summary = "list the missing points, to run the model elsewhere"
    detail = "Add a column for each output to the table, and hand it back with `dsht tell`."
    parser = _command(commands, "ask", summary, detail, "beam.toml -o points.csv", "beam.zarr --count 50")
    parser.add_argument("store", metavar="CAMPAIGN", help=_CAMPAIGN)
    parser.add_argument("-n", "--count", metavar="N", type=_count, help="at most so many points")
    parser.add_argument("--retry-failed", action="store_true", help="list the failed runs too")
    _writing(parser)


def _tell(commands: Any) -> None:
    summary = "store the values for points from `dsht ask`"
    detail = "A row whose outputs are blank stays missing; nan marks a failed run."
    examples = ("beam.toml points.csv", "beam.zarr done.xlsx --outputs stress,mass")
    parser = _command(commands, "tell", summary, detail, *examples)
    parser.add_argument("store", metavar="CAMPAIGN", help=_CAMPAIGN)
    parser.add_argument("table", metavar="TABLE", type=Path, help="the column `run`, and the outputs")
    _outputs(parser)
    _json(parser)
    _reading(parser)


def _add(commands: Any) -> None:
    summary = "take runs that were made elsewhere into a campaign"
    detail = "They count towards its runs, and later points fill the gaps. Adding them again changes nothing."
    examples = ("beam.toml old-runs.csv --outputs stress,mass", "beam.toml pilot.zarr")
    parser = _command(commands, "add", summary, detail, *examples)
    parser.add_argument("store", metavar="CAMPAIGN", help=_CAMPAIGN)
    parser.add_argument("source", metavar="SOURCE", help="a table with one run a row, or another store")
    parser.add_argument("values", metavar="TABLE2", nargs="?", help="the outputs, if kept apart")
    _outputs(parser)
    _left_out(parser)
    meaning = "take a store's runs although its model's files differ"
    parser.add_argument("--accept-changed-model", action="store_true", help=meaning)
    _json(parser)
    _reading(parser)


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def _level(parser: ArgumentParser) -> None:
    meaning = "of confidence intervals, which then replace the Sobol indices' bounds in JSON and tables"
    parser.add_argument("--level", metavar="P", type=float, help=meaning)


def _outputs(parser: ArgumentParser) -> None:
    meaning = "the outputs' columns; u is also the field u[0], u[1], ..., and 'u_*' all that start with u_"
    parser.add_argument("--outputs", metavar="A,B", **_NAMES, help=meaning)
    parser.add_argument("--gradients", action="store_true", help="use columns like dlift/dx1 as derivatives")


def _left_out(parser: ArgumentParser) -> None:
    parser.add_argument("--ignore", metavar="A,B", **_NAMES, help="columns to leave out")
    meaning = "an output's value that marks a failed run"
    parser.add_argument("--missing", metavar="X", type=float, action="append", default=[], help=meaning)


def _reading(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where a table is ambiguous")
    group.add_argument("--decimal", metavar="{point,comma}", type=_mark, help="the mark before decimals")
    group.add_argument("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _writing(parser: ArgumentParser, meaning: str = "default: standard output") -> None:
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help=meaning)
    formats = ("csv", "tsv", "json", "xlsx")
    parser.add_argument("--format", choices=formats, help="default: as the file's name ends, or else csv")


def _whole(word: str, least: int = 0) -> int:
    if not word.isdecimal() or int(word) < least:
        raise ArgumentTypeError(f"{word!r} is not a whole number from {least} up")
    return int(word)


def _numbers(word: str) -> list[str]:
    """Numbers between commas, as they were typed."""
    typed = [part.strip() for part in word.split(",")]
    with suppress(ValueError):
        if not any(math.isnan(float(part)) for part in typed):
            return typed
    raise ArgumentTypeError(f"{word!r} is not a number, or numbers between commas such as -1e-3,2.5")


def _levels(word: str) -> list[str]:
    for typed in _numbers(word):
        if not 0 <= float(typed) <= 1:
            raise ArgumentTypeError(f"{typed} is not between 0 and 1; the 95% quantile is 0.95")
    return _numbers(word)


def _mark(word: str) -> str:
    if word not in DECIMAL_MARKS:
        raise ArgumentTypeError(f"choose point or comma, not {word!r}")
    return DECIMAL_MARKS[word]


def _names(word: str) -> list[str]:
    """Names between commas. A comma in brackets, as in `stress (MPa, peak)`, is part of a name."""
    names = [name.strip() for name in re.split(r",(?![^()\[\]]*[)\]])", word) if name.strip()]
    if not names:
        raise ArgumentTypeError("give at least one name")
    return names


_count = partial(_whole, least=1)
_NAMES: dict[str, Any] = {"type": _names, "action": "extend", "default": []}

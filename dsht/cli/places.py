"""Where a command reads a store from, and where its output goes."""

import io
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from dsht.campaign import Campaign, load, result_so_far, store_of
from dsht.result import Expansion
from dsht.store import locate, read_root
from dsht.tables.parsing.formats import read_table
from dsht.tables.table import Table
from dsht.tables.text import note
from dsht.tables.writing import Sheet, write_delimited, write_json, write_workbook

BETWEEN_ROUNDS = "the campaign is between two rounds, and may want more runs; `dsht run` or `ask` carries on"
_FORMATS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".json": "json", ".xlsx": "xlsx"}
_OTHER_FORMAT = re.compile(r"\.(xls|ods|np[yz]|parquet|h5|nc|mat|zarr|html|toml|py)")


def is_campaign_file(place: str) -> bool:
    return place.lower().endswith(".toml") and "://" not in place and not os.path.isdir(place)


def store_at(place: str) -> str:
    """The store that an argument means: itself, or a campaign file's."""
    if is_campaign_file(place):
        campaign = campaign_at(place)  # which refuses a store that the file no longer describes
        return store_of(campaign).storage.address
    if os.path.isfile(place):
        raise ValueError(
            f"{place} is a file, but a store is needed here: "
            "the folder that `dsht run` or `dsht fit --save` wrote"
        )
    return place


def result_at(place: str) -> Expansion:
    """A saved result, or that of a campaign's runs so far."""
    store = store_at(place)
    if kind_of(store) != "campaign":
        return load(store)
    campaign = store_of(campaign_at(place))
    if campaign.selection().is_between_rounds:
        note(BETWEEN_ROUNDS)
    return result_so_far(campaign)


def kind_of(store: str) -> str | None:
    """Either "campaign" or "result", or None if the store does not exist yet. Other folders are refused."""
    header = read_root(locate(store))
    return None if header is None else header["kind"]


def table_at(
    path: Path, expected: Sequence[str], arguments: Namespace, *, keep_blanks: bool = False
) -> Table:
    options = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet")}
    return read_table(path, expected, keep_blanks=keep_blanks, **options)


def campaign_at(place: str) -> Campaign:
    if is_campaign_file(place):
        from dsht.files.campaign import read_campaign  # late: it imports scipy.stats, which is slow

        return read_campaign(Path(place)).campaign
    return Campaign.open(store_at(place))


def check_output(path: Path | None, *sources: Path | str | None) -> None:
    """Refuse an output file that cannot be written, or that would overwrite a source or part of a store."""
    if path is None or str(path) == "-":
        return
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file to write")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")
    for source in sources:
        if source is not None and path.is_file() and os.path.exists(source) and path.samefile(source):
            raise ValueError(f"{path} is read by this command, and would be overwritten; choose another name")
    if store := next((folder for folder in path.resolve().parents if (folder / "zarr.json").exists()), None):
        raise ValueError(f"{path} lies inside the store {store}; choose a place outside it")


def table_format(arguments: Namespace) -> str:
    """The format that --format or the output's name asks for."""
    suffix = arguments.output.suffix.lower() if arguments.output else ""
    if _OTHER_FORMAT.fullmatch(suffix):
        raise ValueError(f"{arguments.output}: a table's name must end in .csv, .tsv, .json or .xlsx")
    chosen = arguments.format or _FORMATS.get(suffix, "csv")
    if chosen == "xlsx" and str(arguments.output or "-") == "-":
        raise ValueError("a workbook needs a file: add -o NAME.xlsx")
    return chosen


def write_table(sheet: Sheet, path: Path | None, form: str) -> None:
    if path and form == "xlsx":
        with drafted(path) as draft, draft.open("wb") as book:
            write_workbook(sheet, book)
        return
    with text_output(path) as file:
        if form == "json":
            write_json(sheet, file)
        else:
            write_delimited(sheet, file, "\t" if form == "tsv" else ",")


@contextmanager
def text_output(path: Path | None) -> Iterator[IO[str]]:
    """A file or standard output. Text is UTF-8 in both, so that no name is lost."""
    if path is None or str(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        yield sys.stdout
        return
    with drafted(path) as draft, draft.open("w", -1, "utf-8", "backslashreplace", newline="") as text:
        yield text


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A file that takes the place of `path` once it is complete, so that none is left cut short."""
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as a pipe, or /dev/stdout
        yield path
        return
    draft = path.with_name(f".dsht-{os.getpid()}.partial")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        if error.filename in (None, str(draft)) and error.strerror:
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)

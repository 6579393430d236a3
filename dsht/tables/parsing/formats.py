"""Reading a table from a text file, a workbook or a NumPy file. The format is detected from the content."""

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from dsht.basis import Array
from dsht.errors import listing
from dsht.tables.parsing.delimited import read_delimited
from dsht.tables.parsing.workbook import read_workbook
from dsht.tables.table import MAX_BYTES, Table, check_size
from dsht.tables.text import note, read_bytes, reporting_damage


def read_table(
    path: Path,
    expected: Sequence[str] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_blanks: bool = False,
) -> Table:
    """The table in a file. The `expected` column names help to find its sheet, header and code page.

    With `keep_blanks`, a row of text counts as a row of the table if it is blank in all of those columns.
    """
    source, data = str(path), read_bytes(path, MAX_BYTES)
    if data.startswith(b"\x93NUMPY"):
        table = _from_arrays(source, {"": _array(source, io.BytesIO(data))})
    elif data.startswith(b"PK\x03\x04"):
        table = _from_archive(source, data, expected, sheet)
    else:
        table = read_delimited(source, data, expected, encoding, decimal)
    if keep_blanks:
        table = table.with_blanks_in(expected)
    check_size(source, *table.cells.shape)
    for reason, rows in table.skipped.items():
        table.note_skipped(reason, rows)
    for message in table.notes:
        note(message)
    return replace(table, decimal=decimal)


def _from_archive(source: str, data: bytes, expected: Sequence[str], sheet: str | None) -> Table:
    with reporting_damage(source):
        archive = zipfile.ZipFile(io.BytesIO(data))
    entries = archive.namelist()
    if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
        raise ValueError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, past the limit of {MAX_BYTES // 10**6} MB"
        )
    if any(entry.startswith("xl/") and entry.endswith("workbook.xml") for entry in entries):
        return read_workbook(source, data, expected, sheet)
    if not all(entry.endswith(".npy") for entry in entries):
        raise ValueError(
            f"{source} is an archive or a document that dsht does not read; save it as xlsx or CSV"
        )
    arrays = {}
    for entry in entries:
        with reporting_damage(source):
            file = archive.open(entry)
        arrays[entry[:-4]] = _array(f"{source}, array {entry[:-4]!r}", file)
    return _from_arrays(source, arrays)


def _array(source: str, file: IO[bytes]) -> Array:
    """One array, whose size and type are checked before it is read."""
    npy = np.lib.format
    with reporting_damage(source):
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(f"{source} holds pickled objects, which could run code; save an array of numbers")
    check_size(source, math.prod(shape[:1]), math.prod(shape[1:]) * max(1, dtype.itemsize // 16))
    with reporting_damage(source):
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _from_arrays(source: str, arrays: dict[str, Array]) -> Table:
    """Each array or named field is a column of its name, or the columns `name[0]`, … or `name[0,0]`, …"""
    fields = []
    for title, array in arrays.items():
        for name, field in [(name, array[name]) for name in array.dtype.names or ()] or [(title, array)]:
            if field.dtype.kind in "biufc" and field.ndim:
                fields.append((name, field))
            elif name:
                note(f"{source}: skipped {name!r} (text or a single number)")
    if not any(field.size for _, field in fields):
        raise ValueError(f"{source} has no rows of numbers")
    if len({len(field) for _, field in fields}) > 1:
        shapes = listing(f"{name} {field.shape}" for name, field in fields)
        raise ValueError(f"{source}: every array must have one row for each run, but the shapes are {shapes}")
    rows, labels = len(fields[0][1]), []
    check_size(source, rows, sum(field[0].size for _, field in fields))
    for name, field in fields:
        if not name and field.ndim > 2:
            raise ValueError(
                f"{source} has shape {field.shape}; past two axes, name the array with numpy.savez"
            )
        places = (",".join(map(str, place)) for place in np.ndindex(field.shape[1:]))
        labels += [f"{name}[{place}]" if name and field[0].size > 1 else name for place in places]
    cells = np.column_stack([field.reshape(rows, -1) for _, field in fields])
    cells = cells.astype(complex if cells.dtype.kind == "c" else float, copy=False)
    return Table(source, tuple(labels), cells, np.arange(1, rows + 1))

"""Reading a run's outputs from the files that it left."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, Self, TypeVar

from dsht.errors import suggestion
from dsht.models.processes.supervisor import STDOUT
from dsht.models.readers import blocks, csv_values, json_values, patterns
from dsht.models.readers.cells import Cells, position
from dsht.models.readers.curves import curve_along, reduced
from dsht.models.readers.free_text import WORD, all_numbers, find_label, numbers_after, numbers_on_line
from dsht.models.readers.rule_keys import ARRAY_KEYS, checked_keys
from dsht.tables.numbers import is_literal, is_remark
from dsht.tables.text import decode

if TYPE_CHECKING:
    from dsht.tables.table import Table

T = TypeVar("T")

_MAX_FILE_BYTES = 2**30  # bytes


@dataclass
class OutputFile:
    """A file's text, which is parsed once however many rules read it."""

    name: str
    text: str
    tables: dict[int, "Table"] = field(default_factory=dict)  # by where their headers start

    @cached_property
    def json(self) -> Any:
        return json_values.parse(self.text)

    @cached_property
    def block(self) -> blocks.NumberBlock:
        return blocks.single_block(self.text, _is_csv(self.name))


@dataclass(frozen=True)
class Rule:
    """Where one output is. `after`, `key` and `regex` find numbers, and the other keys choose among them."""

    file: str = STDOUT
    after: str | None = None
    key: str | None = None
    column: str | int | None = None
    count: int | None = None  # of numbers after the label
    pick: str | None = None  # "first" or "last", of a label's occurrences or else of a list's values
    row: int | None = None
    reduce: str | None = None
    regex: str | None = None
    axis: str | int | None = None  # the column, or the JSON key, along which a curve runs
    at: float | tuple[float, ...] | None = None  # where on the axis it is interpolated
    array: str | None = None  # its name in an array or mesh file
    step: int | None = None  # in time, from 1, or from -1 at the end
    mesh: str | None = None  # a file in the run's folder, with the mesh that the array lies on
    moving: bool | None = None  # the nodes lie elsewhere in each run

    @classmethod
    def of(cls, name: str, table: Any) -> Self:
        where = f"output {name!r}"
        table = {"file": table} if isinstance(table, str | Path) else table
        if not isinstance(table, Mapping):
            raise TypeError(f'{where} must be like {{file = "out.txt", after = "{name} ="}}, not {table!r}')
        known = [slot.name for slot in fields(cls)]
        for key in table:
            if key not in known:
                raise ValueError(f"{where} has the unknown key {key!r}; {suggestion(key, known)}")
        keys = checked_keys(where, table)
        keys["file"] = path_in_run_folder(table.get("file", STDOUT), f"{where}: file")
        if "mesh" in table:
            keys["mesh"] = path_in_run_folder(table["mesh"], f"{where}: mesh")
        rule = cls(**keys)
        if rule.library is None and (given := [key for key in ARRAY_KEYS if key in table]):
            raise ValueError(
                f"{where}: {given[0]} goes with an array or mesh file, but {rule.file!r} is read as text; "
                "such a file ends in .npy, .npz, .h5, .nc, .vtu, .vtk, .pvd, .xdmf, .exo, .frd or the like"
            )
        return rule

    @property
    def library(self) -> str | None:
        """The one that reads its array or mesh file. None if the file is searched as text."""
        if self.after or self.key or self.regex or self.row or self.axis or isinstance(self.column, str):
            return None
        from dsht.mesh.formats import library_for  # with NumPy, which would slow the start of child processes

        is_ambiguous = self.file.lower().endswith((".e", ".g", ".gen")) and self.array is None
        return None if is_ambiguous else library_for(self.file)

    def read(self, source: str | OutputFile) -> Any:
        """The output, from its file or the text of that. Raises ValueError with the reason."""
        file = OutputFile(self.file, source) if isinstance(source, str) else source
        text = file.text
        if self.after is not None:
            return self._after_label(text, self.after.strip())
        if self.regex is not None:
            return self._in_matches(patterns.search(self.regex, text, [(0, len(text))])[0])
        if self.key is None and isinstance(self.column, str):
            return self._in_named_column(file, self.column.strip())
        if self.key is not None or self.file.lower().endswith(".json"):
            return self._in_json(file.json)
        if not self._is_tabular:
            return self._reduce_or_pick(_as_list(all_numbers(text)))
        return file.block.read(self._in_cells)

    @property
    def _is_tabular(self) -> bool:
        return self.row is not None or self.column is not None

    def _after_label(self, text: str, label: str) -> Any:
        found = find_label(text, label)
        ends = [match.end() for match in found]
        if self.regex is not None:
            spans = list(zip(ends, [*(match.start() for match in found[1:]), len(text)], strict=True))
            results = list(map(self._in_matches, patterns.search(self.regex, text, self._picked(spans))))
        elif self.count or not (self.reduce or self._is_tabular):
            lists = [numbers_after(text, end, self.count, label) for end in self._picked(ends)]
            results = [
                self._reduce_or_pick(values) if self.reduce or not self.count else values for values in lists
            ]
        elif not self._is_tabular and any(
            lists := [numbers_on_line(text, end) for end in self._picked(ends)]
        ):
            if not all(lists) or any(blocks.is_row_next(text, end) for end in self._picked(ends)):
                raise ValueError(f"not all numbers stand on the line of {label!r}; give count or column")
            return self._reduce_or_pick([value for values in lists for value in values])
        else:
            below = self._picked(blocks.blocks_below(text, ends, _is_csv(self.file), not self.pick))
            results = [block.read(self._in_cells) for block in below]
        if len(set(map(repr, results))) > 1:
            raise ValueError(
                f'{label!r} stands {len(results)} times, with different values; say pick = "first" or "last"'
            )
        return results[0]

    def _in_matches(self, matches: Cells) -> Any:
        """Each match is a row, and each group a column."""
        if self._is_tabular or self.reduce:
            return self._in_cells(matches)
        numbers = self._picked(range(1, len(matches.rows) + 1))
        if len({repr(values := matches.row(number)) for number in numbers}) > 1:
            raise ValueError(
                f'the regex matches {len(numbers)} times, with different values; say pick = "first" or '
                '"last", or reduce, or column = 1 for all of them'
            )
        return _scalar_if_single(values)

    def _in_json(self, document: Any) -> Any:
        found = document if self.key is None else json_values.entry(document, self.key)
        if self._is_tabular:
            return self._in_cells(json_values.as_cells(found))
        values = json_values.numbers(found)
        if isinstance(self.axis, str):
            axis = json_values.numbers(json_values.entry(document, self.axis))
            return self._curve(_as_list(values), self.axis, _as_list(axis))
        return self._reduce_or_pick(_as_list(values)) if self.pick or self.reduce else values

    def _in_named_column(self, file: OutputFile, column: str) -> Any:
        try:
            table = csv_values.with_column(file.text, column, file.tables)
        except ValueError:
            with suppress(ValueError):  # messages may interrupt it. Text at its end might be a damaged row.
                if (rows := file.block.rows) and not file.text[rows[-1].end :].strip():
                    return file.block.read(self._in_cells)
            raise
        if self.row is not None:
            return csv_values.column_of(table, column, self.row)[0]
        if self.reduce or self.pick or self.axis is not None:  # as of daily values among hourly rows
            table = csv_values.where_filled(table, column)
        values = csv_values.column_of(table, column)
        if self.axis is None:
            return self._reduce_or_pick(values)
        axis = csv_values.column_of(table, self.axis)
        if isinstance(self.axis, str):
            return self._curve(values, self.axis, axis)
        return self._curve(values, table.labels[position(self.axis, len(table.labels), "column")], axis)

    def _in_cells(self, cells: Cells) -> Any:
        if not self._is_tabular and self.regex is None and cells.are_numbered:
            raise ValueError("the block's first column numbers its rows; say which column to reduce")
        if self.column is None:
            values = cells.everything() if self.row is None else cells.row(self.row)
        elif self.row is not None:
            return cells.cell(self.row, self.column)
        else:
            cells = cells.where_filled(self.column) if self.reduce or self.axis is not None else cells
            values = cells.column(self.column)
        if self.axis is not None:
            return self._curve(values, cells.name(self.axis), cells.column(self.axis))
        return self._reduce_or_pick(values)

    def _curve(self, values: list[float], name: str, axis: list[float]) -> Any:
        curve = curve_along(values, name, axis, self.at)
        places = self.at if isinstance(self.at, tuple) else axis
        return reduced(_as_list(curve), self.reduce, places) if self.reduce else curve

    def _reduce_or_pick(self, values: list[float]) -> Any:
        """A list, reduced or picked from. With a label, `pick` has already chosen among its occurrences."""
        if self.reduce:
            return reduced(values, self.reduce)
        return _scalar_if_single(values if self.after else self._picked(values))

    def _picked(self, items: Sequence[T]) -> list[T]:
        return [items[0 if self.pick == "first" else -1]] if self.pick else list(items)


def _is_csv(file: str) -> bool:
    return file.lower().endswith(".csv")


def _scalar_if_single(values: list[float]) -> Any:
    return values if len(values) > 1 else values[0]


def _as_list(values: Any) -> list[float]:
    return values if isinstance(values, list) else [values]


def path_in_run_folder(path: Any, what: str) -> str:
    """A path that stays within a run's folder."""
    if not isinstance(path, str | Path):
        raise TypeError(f"{what} must be a file's name, not {path!r}")
    clean = PurePosixPath(str(path).replace("\\", "/"))
    if clean.is_absolute() or ".." in clean.parts or not clean.parts:
        raise ValueError(f"{what} ({str(path)!r}) must lie inside the run's folder, or runs would share it")
    return str(clean)


def read_text(path: Path) -> str:
    try:
        if (size := path.stat().st_size) > _MAX_FILE_BYTES:
            raise ValueError(f"its {size:,} bytes are past the limit of {_MAX_FILE_BYTES:,}")
        return decode(path.read_bytes(), "it")[0]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise ValueError("the solver did not write it") from None


def read_whole(file: str, text: str) -> Any:
    """All that a file holds: by name from a JSON object or a CSV file with a header, else its numbers.

    A named output that cannot be read has its ValueError in place of a value, and the others are still read.
    """
    if file.lower().endswith(".json") or text.lstrip().startswith("{"):
        found = json_values.parse(text)
        if not isinstance(found, dict):
            return json_values.numbers(found)
        named = {name: part for name, part in found.items() if not json_values.is_metadata(part)}
        if not named:
            raise ValueError("it holds no numbers at its top level; name each output with a key")
        return {name: _or_error(f"key {name!r}: ", json_values.numbers, part) for name, part in named.items()}
    first_line = text.lstrip().partition("\n")[0]
    if file.lower().endswith((".csv", ".tsv")) and not all(map(is_literal, WORD.findall(first_line))):
        table = csv_values.parse(text, ())
        names = [
            name for k, name in enumerate(table.labels) if name and not all(map(is_remark, table.cells[:, k]))
        ]
        if names:
            return {
                name: _or_error("", lambda one: _scalar_if_single(csv_values.column_of(table, one)), name)
                for name in names
            }
    return all_numbers(text)


def _or_error(place: str, read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except ValueError as error:
        return ValueError(f"{place}{error}")

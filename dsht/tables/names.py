"""Finding a column by name, whatever its letter case, spacing or unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

_INDEX = r"\[\d{1,9}(?:, ?\d{1,9})*\]"
_UNIT = re.compile(rf"(\((?!\d+\))[^()]*\)|(?!{_INDEX})\[[^\[\]]*\])$")
_PART = re.compile(rf"(.+?)((?:{_INDEX}){{0,8}})(?:\.(real|imag))?", re.DOTALL)


def folded(name: str) -> str:
    """A name without differences of letter case, spacing and Unicode form."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name).rstrip()


def split_label(label: str) -> tuple[str, tuple[int, ...], str | None]:
    """`v[3,1].real` or `v[3][1].real` as ("v", (3, 1), "real"): an output, an index, and a complex part."""
    found = _PART.fullmatch(label)
    return (found[1], tuple(map(int, re.findall(r"\d+", found[2]))), found[3]) if found else ("", (), None)


def bare_name(label: str) -> str:
    """A column's name without its index, complex part, unit, letter case and spacing."""
    return folded(_without_unit(split_label(label)[0]))


def run_label(names: Iterable[str]) -> str:
    """The name of the column of run numbers, which must differ from the other columns' `names`."""
    return "run_id" if "run" in map(str.casefold, names) else "run"


class ColumnNames:
    """A table's column names, indexed under four spellings: exact or folded, with or without the unit."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._columns: dict[tuple[int, str], list[int]] = defaultdict(list)
        for column, label in enumerate(labels):
            bare = _without_unit(label)
            for spelling in enumerate((label, bare, folded(label), folded(bare))):
                self._columns[spelling].append(column)

    def find(self, name: str) -> list[int]:
        """The columns that match most closely: none, one, or several that match equally well."""
        spellings = enumerate((name, name, folded(name), folded(name)))
        return next(filter(None, map(self._columns.get, spellings)), [])

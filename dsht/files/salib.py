"""SALib's parameter files: a row `name p1 p2 [group [distribution]]` for each input."""

import csv
import re
from collections import defaultdict
from typing import Any

from dsht.errors import finite_number, suggestion, warn, whole_number
from dsht.files.distributions import distribution, family_called
from dsht.inputs.declared import MAX_INPUTS
from dsht.tables.names import folded
from dsht.tables.numbers import cell_number, decimal_mark, is_number, marks_shown
from dsht.tables.text import errors_at, note

_PARAMETERS = {
    "unif": ("low", "high"),
    "logunif": ("low", "high"),
    "norm": ("mean", "std"),
    "lognorm": ("log_mean", "log_std"),
    "weibull": ("shape", "scale"),
    "triang": ("high", "peak"),
}
_BY_FAMILY = {family_called(word): keys for word, keys in _PARAMETERS.items()}


def salib_inputs(
    source: str, text: str, decimal: str | None = None
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Distributions by name, in the file's order, and the members of each group."""
    lines = [re.sub(r"(^|\s)#.*", "", line).strip() for line in text.split("\n")]
    rows = {row: line for row, line in enumerate(lines, 1) if line.strip(",;\t")}
    if not rows:
        raise ValueError(f"{source} declares no inputs")
    whole_number(f"{source}: the number of inputs", len(rows), most=MAX_INPUTS)
    inputs, groups = {}, defaultdict(list)
    separator = next((mark for mark in ";\t" if mark in "".join(rows.values())), ",")
    shown = marks_shown("\n".join(cell for line in rows.values() for cell in re.split(r'[;\s"]+', line)))

    def value(cell: str) -> float:
        """--decimal may be meant for the table alone, so a decimal mark that this file shows comes first."""
        own = decimal_mark(cell, *shown, separator)
        return cell_number(cell, (own or decimal) if shown[0] or separator == "," else (decimal or own))

    for row, line in rows.items():
        with errors_at(f"{source}, row {row}"):
            name, first, second, group, kind = [*_fields(line), "", ""][:5]
            if name in inputs:
                raise ValueError(f"input {name!r} is declared twice")
            with errors_at(f"input {name!r}"):
                if not kind:
                    _check_group(name, group)
                inputs[name] = _distribution(kind or "unif", value(first), value(second))
        if group not in ("", "NA"):
            groups[group].append(name)
    spellings: dict[str, str] = {}
    for group in groups:
        if (other := spellings.setdefault(folded(group).strip("."), group)) != group:
            note(f"{source}: {other!a} and {group!a} are taken as two groups; for one, spell them alike")
    return inputs, dict(groups)


def _fields(line: str) -> list[str]:
    for separator in ";\t, ":
        spaced = re.sub(r"\s", " ", line) if separator == " " else line
        try:
            cells = next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a cell is too long
            break
        fields = [cell.strip() for cell in cells]
        while fields and not fields[-1]:
            fields.pop()
        if 3 <= len(fields) <= 5 and is_number(fields[1]) and is_number(fields[2]):
            return fields
    raise ValueError(
        f"{line[:60]!r} is not of the form `name number number [group [distribution]]`; "
        "a SALib parameter file has no header, and a campaign file's name ends in .toml"
    )


def _check_group(name: str, group: str) -> None:
    """The last cell of a row of four is a group, but may have been meant as a distribution or a parameter."""
    problem = f"{group!r} stands in the column for groups"
    if group in _PARAMETERS:
        raise ValueError(f"{problem}; write NA before it, or for a group unif after it")
    if family_called(group) in _BY_FAMILY.keys() - {"uniform"}:
        warn(f"input {name!r} is uniform: {problem}, and is taken as one")
    if is_number(group) and not group.isdigit():
        raise ValueError(f"{problem}; the format has two parameters only")


def _distribution(kind: str, first: float, second: float) -> Any:
    if (family := family_called(kind)) not in _BY_FAMILY:
        raise ValueError(f"the format has no distribution {kind!r}; {suggestion(kind, _PARAMETERS)}")
    if family != "triangular":
        return distribution(kind, dict(zip(_BY_FAMILY[family], (first, second), strict=True)))
    high = finite_number("the upper end", first, positive=True)
    if not 0 <= second <= 1:
        raise ValueError(f"triang takes the upper end and the peak as a fraction of it, not {second:g}")
    return distribution(kind, {"low": 0, "mode": second * high, "high": high})

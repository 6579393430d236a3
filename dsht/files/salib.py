"""SALib's parameter files: a row `name p1 p2 [group [distribution]]` for each input."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from dsht.errors import finite_number, suggestion, warn, whole_number
from dsht.files.distributions import distribution, family_called
from dsht.inputs.declared import MAX_INPUTS
from dsht.tables.numbers import cell_number, decimal_mark, is_number, marks_shown

_PARAMETERS = {
    "unif": ("low", "high"),
    "logunif": ("low", "high"),
    "norm": ("mean", "std"),
    "lognorm": ("log_mean", "log_std"),
    "weibull": ("shape", "scale"),
    "triang": ("high", "peak"),
}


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
        """--decimal may be meant for the table alone, so it yields to what this file shows."""
        own = decimal_mark(cell, *shown, separator)
        return cell_number(cell, (own or decimal) if shown[0] or separator == "," else (decimal or own))

    for row, line in rows.items():
        try:
            name, group, law = _entry(_fields(line), value)
            if name in inputs:
                raise ValueError(f"input {name!r} is declared twice")
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{source}, row {row}: {error}") from None
        inputs[name] = law
        if group not in ("", "NA"):
            groups[group].append(name)
    return inputs, dict(groups)


def _fields(line: str) -> list[str]:
    for separator in ";\t, ":
        spaced = re.sub(r"\s", " ", line) if separator == " " else line
        fields = [
            cell.strip() for cell in next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        ]
        while fields and not fields[-1]:
            fields.pop()
        if 3 <= len(fields) <= 5 and is_number(fields[1]) and is_number(fields[2]):
            return fields
    raise ValueError(
        f"{line[:60]!r} is not of the form `name number number [group [distribution]]`; "
        "a SALib parameter file has no header, and a campaign file's name ends in .toml"
    )


def _entry(fields: list[str], value: Callable[[str], float]) -> tuple[str, str, Any]:
    name, first, second, group, kind = [*fields, "", ""][:5]
    try:
        if not kind and group in _PARAMETERS:
            raise ValueError(
                f"{group!r} stands in the column for groups; write NA before it, or for a group unif after it"
            )
        if not kind and family_called(group) in set(map(family_called, _PARAMETERS)) - {"uniform"}:
            warn(f"input {name!r} is uniform: {group!r} stands in the column for groups, and is taken as one")
        if not kind and is_number(group) and not group.isdigit():
            raise ValueError(f"{group!r} stands in the column for groups; the format has two parameters only")
        family = family_called(kind or "unif")
        keys = next((keys for word, keys in _PARAMETERS.items() if family_called(word) == family), None)
        if family is None or keys is None:
            raise ValueError(f"the format has no distribution {kind!r}; {suggestion(kind, _PARAMETERS)}")
        values = [value(first), value(second)]
        if family != "triangular":
            return name, group, distribution(family, dict(zip(keys, values, strict=True)))
        high, peak = finite_number("the upper end", values[0], positive=True), values[1]
        if not 0 <= peak <= 1:
            raise ValueError(f"triang takes the upper end and the peak as a fraction of it, not {peak:g}")
        return name, group, distribution(family, {"low": 0, "mode": peak * high, "high": high})
    except ValueError as error:
        raise ValueError(f"input {name!r}: {error}") from None

"""Checks of an output rule's keys and of their combination, before any run."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from dsht.errors import finite_number, listing, suggestion, whole_number
from dsht.models.base import as_flag
from dsht.models.readers.curves import REDUCTIONS

_MAX_AT_VALUES = 10**6  # set by judgement, to catch a mistyped count
ARRAY_KEYS = ("array", "step", "mesh", "moving")
_EXCLUSIVE = (
    ("after", "key"),
    ("key", "regex"),
    *(("count", key) for key in ("row", "column", "regex", "axis")),
    ("row", "axis"),
    *((one, other) for one in ARRAY_KEYS for other in ("after", "key", "regex", "row", "axis")),
)


def checked_keys(where: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a rule, with a range in `at` expanded to its values."""
    rule = dict(table)
    for key, value in table.items():
        if key == "at":
            rule[key] = _at_values(f"{where}: at", value)
        elif key == "count":
            whole_number(f"{where}: count", value)
        elif key == "moving":
            as_flag(f"{where}: moving", value)
        elif key in ("row", "step") or (key in ("column", "axis") and not isinstance(value, str)):
            rule[key] = whole_number(f"{where}: {key}", value, least=None)
            if not value:
                raise ValueError(f"{where}: {key} counts from 1, or from -1 at the end, so it cannot be 0")
        elif key != "file" and not (isinstance(value, str) and value.strip()):
            raise TypeError(f"{where}: {key} must be text, not {value!r}")
    if rule.get("pick") not in (None, "first", "last"):
        raise ValueError(f'{where}: pick must be "first" or "last", not {rule["pick"]!r}')
    if rule.get("reduce") not in (None, *REDUCTIONS):
        raise ValueError(
            f"{where} has no reduce {rule['reduce']!r}; {suggestion(rule['reduce'], REDUCTIONS)}"
        )
    for one, other in _EXCLUSIVE:
        if one in rule and other in rule:
            raise ValueError(f"{where} has both {one} and {other}; choose one")
    if fault := _conflict(rule) or ("regex" in rule and _regex_fault(rule)):
        raise ValueError(f"{where}: {fault}")
    return rule


def _conflict(rule: Mapping[str, Any]) -> str | None:
    is_cell = "row" in rule and "column" in rule
    if "count" in rule and "after" not in rule:
        return "count goes with after"
    if "at" in rule and "axis" not in rule:
        return "at needs axis, the column to interpolate along"
    if "axis" in rule and "column" not in rule and not ("key" in rule and isinstance(rule["axis"], str)):
        return "axis needs column, for the curve's values"
    if "axis" in rule and rule["axis"] == rule.get("column", rule.get("key")):
        return "axis and the curve's values must be different columns"
    if "reduce" in rule and (is_cell or isinstance(rule.get("at"), float)):
        return "it reads a single number, so there is nothing to reduce"
    if "reduce" in rule and "axis" in rule and "at" not in rule and not rule["reduce"].startswith("arg"):
        return "reduce takes no account of axis; drop axis, or add at to reduce values at even steps"
    has_choice = "after" in rule or "*" in str(rule.get("file"))
    if "pick" in rule and not has_choice and (is_cell or "reduce" in rule or "axis" in rule):
        return "pick has nothing to choose from; with after, it chooses among the label's occurrences"
    return None


def _regex_fault(rule: Mapping[str, Any]) -> str | None:
    try:
        pattern = re.compile(rule["regex"])
    except (re.error, RecursionError, OverflowError) as error:
        return f"regex {rule['regex']!r} is not valid: {error}"
    if not pattern.groups:
        return r"regex needs a group in parentheses around the number, as in 'Cd\s*=\s*(\S+)'"
    for key in ("column", "axis"):
        group = rule.get(key, 1)
        if group not in pattern.groupindex if isinstance(group, str) else abs(group) > pattern.groups:
            groups = listing([*range(1, pattern.groups + 1), *pattern.groupindex])
            return f"{key} ({group!r}) must be one of the regex's groups: {groups}"
    return None


def _at_values(what: str, given: Any) -> float | tuple[float, ...]:
    if isinstance(given, Mapping):
        if set(given) != {"start", "stop", "count"}:
            raise ValueError(f"{what} needs start, stop and count, but has {listing(given) or 'none'}")
        start, stop = (finite_number(f"{what}.{key}", given[key]) for key in ("start", "stop"))
        steps = whole_number(f"{what}.count", given["count"], 2, _MAX_AT_VALUES) - 1
        inner = (((steps - k) * start + k * stop) / steps for k in range(1, steps))
        given = [start, *(float(f"{place:.15g}") for place in inner), stop]  # 0.3, not 0.30000000000000004
    if isinstance(given, str) or not isinstance(given, Iterable):
        return float(finite_number(what, given))
    places = tuple(float(finite_number(f"{what}: each value", place)) for place in given)
    if not places or not (all(a < b for a, b in pairwise(places)) or all(a > b for a, b in pairwise(places))):
        raise ValueError(f"{what} must be numbers that rise or fall throughout, not [{listing(places)}]")
    return places

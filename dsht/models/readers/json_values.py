"""Numbers, lists and tables in a solver's JSON file."""

import json
import re
from typing import Any

from dsht.errors import listing, suggestion
from dsht.models.readers.cells import Cells
from dsht.tables.numbers import is_remark, parse_number
from dsht.tables.text import MAX_DEPTH, levels


def parse(text: str) -> Any:
    try:
        found = loads_json(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({error})") from None
    if len(levels(found)) > MAX_DEPTH:
        raise ValueError(f"it is nested too deeply: lists and objects may have {MAX_DEPTH} levels")
    return found


def loads_json(text: str) -> Any:
    """JSON in which nan and inf may stand bare, as C and Python print them."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        bare = r'"(?:[^"\\]|\\.)*"|(-?\bnan\b)|(\binf(?:inity)?\b)'
        return json.loads(
            re.sub(bare, lambda m: "NaN" if m[1] else "Infinity" if m[2] else m[0], text, flags=re.IGNORECASE)
        )


def entry(found: Any, key: str) -> Any:
    """The value at a key. A dotted key such as `a.b.0` is a path through objects and lists."""
    if isinstance(found, dict) and key in found:
        return found[key]
    for step in key.split("."):
        if isinstance(found, dict) and step in found:
            found = found[step]
        elif (
            isinstance(found, list)
            and re.fullmatch(r"-?[0-9]+", step)
            and -len(found) <= int(step) < len(found)
        ):
            found = found[int(step)]
        else:
            hint = f"; {suggestion(step, found)}" if isinstance(found, dict) and found else ""
            raise ValueError(f"there is no key {key!r} in it{hint or f'; it holds {json.dumps(found)[:80]}'}")
    return found


def numbers(found: Any) -> Any:
    if isinstance(found, list) and found:
        parts = [numbers(part) for part in found]
        return [number for part in parts for number in (part if isinstance(part, list) else [part])]
    if isinstance(found, str | int | float) and not isinstance(found, bool):
        return parse_number(str(found))
    hint = f"; name a key, one of {listing(found)}" if isinstance(found, dict) else ""
    raise ValueError(f"{json.dumps(found)[:40]} is not a number{hint}")


def is_metadata(part: Any) -> bool:
    """Whether a JSON entry is something other than an output, such as `"status": "ok"`."""
    if isinstance(part, list):
        return all(map(is_metadata, part))
    return isinstance(part, bool | dict) or (isinstance(part, str) and (not part or is_remark(part)))


def as_cells(found: Any) -> Cells:
    """A list of numbers, of lists or of objects, each of which is a row; or an object of columns."""
    names: list[str] = []
    if isinstance(found, dict):
        names = [name for name, part in found.items() if isinstance(part, list)]
        if len({len(found[name]) for name in names}) > 1:
            raise ValueError(f"the lists {listing(names)} differ in length, so they are no table")
        found = [list(row) for row in zip(*map(found.get, names), strict=True)] or found
    if not isinstance(found, list) or not found:
        raise ValueError(f"{json.dumps(found)[:60]} has no rows or columns")
    if all(isinstance(row, dict) for row in found):
        names = list(dict.fromkeys(name for row in found for name in row))
        found = [list(map(row.get, names)) for row in found]
    return Cells([list(map(str, row if isinstance(row, list) else [row])) for row in found], [names])

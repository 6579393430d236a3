"""The [inputs] table of a campaign file, as the dict that `learn` and `fit` take."""

import inspect
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dsht.basis import Choice, Empirical, Polynomials
from dsht.basis.description import NAMED
from dsht.errors import finite_number, suggestion, whole_number
from dsht.files.distributions import distribution, family_called, normalised, standard_keys
from dsht.files.salib import salib_inputs
from dsht.files.toml import as_path, parse_toml, read_text
from dsht.inputs import Correlated, RandomField
from dsht.inputs.declared import MAX_INPUTS
from dsht.run_tables.measurements import read_measurements
from dsht.tables.numbers import DECIMAL_MARKS
from dsht.tables.text import errors_at

_EXAMPLE = '{ distribution = "uniform", low = 0, high = 1 }'
_MEASURED = '{ data = "tests.csv", column = "E" }'
_FIELD = '{ field = "matern", mesh = "plate.vtu", length = 0.2 }'
_KINDS = ("distribution", "dist", "type", "basis")


def read_inputs(
    path: Path, decimal: str | None = None, encoding: str | None = None
) -> tuple[Any, dict[str, list[str]]]:
    """The inputs in a TOML file or a SALib parameter file, and the SALib file's groups."""
    text = read_text(path, encoding)
    if path.suffix.lower() != ".toml" and not re.search(r"(?mi)^[ \t]*\[[ \t]*inputs\b|=\s*\{", text):
        return salib_inputs(str(path), text, decimal)
    document = parse_toml(str(path), text)
    table = document.get("inputs")
    with errors_at(str(path)):
        inputs = declared_inputs(table if isinstance(table, dict) else {}, path.parent)
        for key in document.keys() - {"correlation"}:
            if key.casefold().startswith("correl"):
                raise ValueError(f"there is no table {key!r}; did you mean 'correlation'?")
        return with_correlation(inputs, document.get("correlation", {})), {}


def with_correlation(inputs: dict[str, Any], table: Any) -> Any:
    """The inputs with the pairs of a [correlation] table, if it has any."""
    if not isinstance(table, dict) or not all(isinstance(partners, dict) for partners in table.values()):
        raise ValueError(
            "[correlation] has a line for each pair of inputs, such as a.b = 0.6, without quotes"
        )
    pairs = {(one, other): value for one, partners in table.items() for other, value in partners.items()}
    with errors_at("[correlation]"):
        return Correlated(inputs, pairs) if pairs else inputs


def declared_inputs(table: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Bases, distributions and numbers by name, in the file's order. `count` makes y1, y2, … of y.

    The paths of data files start at `folder`.
    """
    if not table:
        raise ValueError(
            f"[inputs] is missing or empty; it has a line for each input, such as x = {_EXAMPLE}"
        )
    entries: list[tuple[str, list[str], dict[str, Any]]] = []
    taken: set[str] = set()
    for name, entry in table.items():  # the names are checked first, since SciPy is slow to make each input
        with errors_at(f"input {name!r}"):
            settings = dict(entry) if isinstance(entry, dict) else {"value": entry}
            settings = standard_keys(entry) if isinstance(entry, dict) and "field" not in entry else settings
            names = [name]
            if (count := settings.pop("count", None)) is not None:
                names = [f"{name}{k + 1}" for k in range(whole_number("count", count, most=MAX_INPUTS))]
            if twice := taken.intersection(names):
                raise ValueError(f"{min(twice)!r} is declared twice, once through count")
        entries.append((name, names, settings))
        taken.update(names)
        whole_number("the number of inputs", len(taken), most=MAX_INPUTS)
    inputs: dict[str, Any] = {}
    for name, names, settings in entries:
        with errors_at(f"input {name!r}"):
            inputs |= dict.fromkeys(names, _declaration(settings, folder))
    return inputs


def _declaration(settings: dict[str, Any], folder: Path) -> Any:
    if "choices" in settings:
        _require_keys(settings, ("choices", "weights"))
        return Choice(settings["choices"], settings.get("weights"))
    if "field" in settings:
        return _random_field(settings, folder)
    if "data" in settings:
        return _measured(settings, folder)
    keys = [key for key in _KINDS if key in settings]
    if len(keys) > 1:
        raise ValueError(f"give {keys[0]} or {keys[1]}, not both")
    kind = settings.pop(keys[0]) if keys else _implied(settings)
    if not isinstance(kind, str):
        raise ValueError(f"{keys[0]} must be a name in quotes, not {kind!r}")
    if normalised(kind) in ("fixed", "constant"):
        return _fixed(settings)
    if keys == ["basis"] or normalised(kind) in NAMED:
        return _basis(kind, settings)
    size = settings.pop("size", None)
    declared = distribution(kind, settings)
    return declared if size is None else Polynomials(declared, size)


def _require_keys(settings: Mapping[str, Any], known: Sequence[str]) -> None:
    for key in settings:
        if key not in known:
            raise ValueError(f"{key!r} does not go with {known[0]}; {suggestion(key, [*known[1:], 'count'])}")


def _random_field(settings: dict[str, Any], folder: Path) -> RandomField:
    keys = [key for key in inspect.signature(RandomField).parameters if key != "covariance"]
    _require_keys(settings, ("field", "mesh", *keys))
    if "length" not in settings or ("mesh" in settings) == ("points" in settings):
        raise ValueError(f"a random field needs a length, and a mesh or points, as in {_FIELD}")
    where = settings.pop("mesh" if "mesh" in settings else "points")
    where = folder / os.path.expanduser(as_path(where)) if isinstance(where, str) else where
    return RandomField(where, covariance=settings.pop("field"), **settings)


def _measured(settings: dict[str, Any], folder: Path) -> Any:
    _require_keys(settings, ("data", "column", "sheet", "decimal", "encoding", "size"))
    size = settings.pop("size", None)
    for key, value in settings.items():
        if not (isinstance(value, str) and value) and not (key == "column" and type(value) is int):
            raise ValueError(f"{key} must be a name in quotes, as in {_MEASURED}, not {value!r:.80}")
    if "decimal" in settings:
        if settings["decimal"] not in DECIMAL_MARKS:
            raise ValueError(f'decimal must be "point" or "comma", not {settings["decimal"]!r}')
        settings["decimal"] = DECIMAL_MARKS[settings["decimal"]]
    path = folder / os.path.expanduser(as_path(settings.pop("data")))
    try:
        values = read_measurements(path, **settings)
        with warnings.catch_warnings(action="ignore"):  # the table's own note has named the gaps
            declared = Empirical(values)
    except (OSError, ValueError) as error:  # the table's messages name flags, which are keys in this file
        message = re.sub(r"--decimal (point|comma)", r'decimal = "\1"', str(error))
        raise ValueError(re.sub(r"--(decimal|sheet|encoding)\b", r"\1 = ...", message)) from None
    return declared if size is None else Polynomials(declared, size)


def _implied(settings: Mapping[str, Any]) -> str:
    if "value" in settings:
        return "fixed"
    if settings.keys() - {"size"} == {"low", "high"}:
        return "uniform"
    for key, value in settings.items():
        if isinstance(value, dict):
            raise ValueError(f"a name with a dot needs quotes around it, or {key!r} is no key of an input")
        if key in ("weights", "column"):
            raise ValueError(f"{key} goes with {'choices' if key == 'weights' else 'data'} = ...")
        if isinstance(value, str | list):
            known = ("distribution", "basis", "choices", "data", "field")
            raise ValueError(f"unknown key {key!r}; {suggestion(key, known)}")
    raise ValueError(f"it needs a distribution or a basis, as in {_EXAMPLE}")


def _fixed(settings: Mapping[str, Any]) -> float:
    if settings.keys() != {"value"}:
        raise ValueError("a fixed input has a value and nothing else, as in length = 1.5")
    value = settings["value"]
    if isinstance(value, bool) or not isinstance(value, int | float):
        is_label = isinstance(value, str | bool | list)
        hint = '; for labels, write { choices = ["steel", "oak"] }' if is_label else ""
        raise ValueError(f"{value!r} is neither a number nor a table such as {_EXAMPLE}{hint}")
    finite_number("a fixed value", value)
    return value


def _basis(name: str, settings: Mapping[str, Any]) -> Any:
    if (word := normalised(name)) not in NAMED:
        hint = f'write distribution = "{name}"' if family_called(name) else suggestion(word, NAMED)
        raise ValueError(f"there is no basis {name!r}; {hint}")
    known = inspect.signature(NAMED[word]).parameters
    for key in settings:
        if key not in known:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, [*known, 'count'])}")
    if "size" not in settings:
        raise ValueError("a basis needs a size: how many of its functions may be used")
    return NAMED[word](**settings)

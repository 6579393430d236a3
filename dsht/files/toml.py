"""TOML as people save it on Windows, or paste it from a web page."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dsht.tables.text import MAX_DEPTH, levels, note, read_bytes, user_text

MAX_TOML_BYTES = 5_000_000

_TOKENS = re.compile(
    r'''(?P<long>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5})'''
    r"""|(?P<basic>"(?:\\[^\n]|[^"\\\n])*")|(?P<literal>'[^'\n]*')|(?P<comment>\#[^\n]*)"""
    r'|(?P<unclosed>"[^\n]*)'
    r"|(?P<space>[\u00a0\u2009\u202f\u3000])",
    re.DOTALL,
)
_ESCAPE = re.compile(r'\\(["\\btnfr]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_UNESCAPED = str.maketrans({"\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r", "\\": "/"})
_HINTS = {
    r"[“”‘’„]": "use plain quotes, not typographic ones",
    r"\u2212": "use a plain minus sign",
    r"=\s*[+-]?\d+,\d": "numbers take a decimal point",
    r"=\s*[+-]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on both sides, as in 0.5 and 2.0",
    r"\d[dD][+-]?\d": "write exponents with e",
    r"=\s*(True|False)\b": "write true and false in lower case",
    r"=\s*(?!true\b|false\b|inf\b|nan\b)[^\W\d]": "text needs quotes around it",
    r'\\"\s*$': "end a path without a backslash",
    r"\{[^}]*$": "keep what is between { and } on one line",
    r"^[^=]*[^\x00-\x7f][^=]*=": "a name with letters beyond A to Z needs quotes around it",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a campaign file or a parameter file. `encoding` counts only if it is not UTF-8."""
    data = read_bytes(path, MAX_TOML_BYTES)
    text, code_page = user_text(data, str(path))
    if code_page and encoding:
        return user_text(data, str(path), encoding)[0]
    if code_page and not re.sub("#.*", "", text).isascii():
        note(f"{path} is not valid UTF-8 and was read as {code_page}; if names look wrong, save it as UTF-8")
    return text


def parse_toml(source: str, text: str) -> dict[str, Any]:
    """The document, or an error that shows the line."""
    text = _TOKENS.sub(_mended, text)
    too_deep = ValueError(
        f"{source} is nested too deeply: keys, tables and lists may have {MAX_DEPTH} levels"
    )
    too_large = ValueError(f"{source} holds a whole number past 1e308, which is too large to compute with")
    bare = _TOKENS.sub("s", text)  # tomllib's time and memory grow with the square of a dotted key's length
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()[:1000]
        bare = re.sub(r'"[^"]*[^"\\]"', '""', line)
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, bare)), "")
        raise ValueError(f"{source} is not valid TOML: {error}{hint}\n    {line[:200]}") from None
    except ValueError:
        raise too_large from None
    values = levels(document)
    if any(isinstance(value, int) and abs(value) > 1e308 for level in values for value in level):
        raise too_large
    if len(values) > MAX_DEPTH:
        raise too_deep
    return document


def _mended(token: re.Match[str]) -> str:
    """Drop a comment, replace an unusual space, and escape the backslashes of a Windows path."""
    if token["comment"]:
        return ""
    if token["space"]:
        return " "
    if token["basic"] and "\\" in _ESCAPE.sub("", token["basic"]):
        return '"' + token["basic"][1:-1].replace("\\", "\\\\").replace('"', '\\"') + '"'  # "data\solver.py"
    return token[0]


def as_path(text: str) -> str:
    """A path with forward slashes. In "runs\\beam.zarr", TOML has read the \\b as a backspace."""
    return text.translate(_UNESCAPED)

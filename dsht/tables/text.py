"""Reading text in any common encoding, and telling the user how a file was understood."""

import codecs
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from dsht.errors import DshtWarning, suggestion

MAX_DEPTH = 32  # of JSON and TOML: far more than any real file, and far less than Python can recurse

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949", "cp950", "mac-roman", "cp850")
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"PK\x03\x04": "a zip archive or an office document",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF": "a PDF file",
    b"{\\rtf": "rich text",
}
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_FENCED = re.compile(r"\A(\s*)```[^\n]*(\n.*)```\s*\Z", re.DOTALL)


class ReadingNote(DshtWarning):
    """How a file was understood, where the user might have meant something else."""


def note(message: str) -> None:
    warnings.warn(message, ReadingNote, stacklevel=2)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the notes that the block issues, and show them as usual. The list is filled when it ends."""
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReadingNote)
            yield notes
    finally:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=3)
        notes += dict.fromkeys(str(warning.message) for warning in caught if warning.category is ReadingNote)


@contextmanager
def reporting_damage(source: str) -> Iterator[None]:
    """Turn whatever a library's parser raises for a damaged file into a ValueError."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{source} is damaged or cut short ({error}); save or copy it again") from None


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Begin the message of a refusal with the place that caused it, such as a file or a key."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from error


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of a file or pipe. More than `limit` bytes are refused."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but a file is needed here")
    if not path.exists():
        beside = [entry.name for entry in path.parent.glob("*")]
        hint = suggestion(path.name, beside)
        raise FileNotFoundError(f"there is no file {path}" + (f"; {hint}" if hint.endswith("?") else ""))
    size = path.stat().st_size
    if size <= limit:
        with path.open("rb") as file:
            data = file.read(size + 1 if path.is_file() else limit + 1)
        size = len(data)
    if size > limit:
        raise ValueError(f"{path} has {size / 1e6:,.0f} MB, past the limit of {limit / 1e6:,.0f} MB")
    return data


def user_text(
    data: bytes, source: str, encoding: str | None = None, expected: Iterable[str] = ()
) -> tuple[str, str | None]:
    """As `decode`, for a file that must hold text and nothing else. A Markdown fence around it is dropped."""
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise ValueError(f"{source} is {kind}, which dsht does not read; save it as plain text")
    text, guess = decode(data, source, encoding, expected)
    if "\0" in text:
        raise ValueError(f"{source} is not a text file, or is damaged: it holds zero bytes")
    text = _FENCED.sub(r"\1\2", text)
    if not text or text.isspace():
        raise ValueError(f"{source} is empty")
    return text, guess


def decode(
    data: bytes, source: str, encoding: str | None = None, expected: Iterable[str] = ()
) -> tuple[str, str | None]:
    """The text, with "\\n" as its line end, and the legacy code page if one had to be guessed.

    Digits and separators are the same in all code pages, so a guess can only change letters. The guess is
    the page in which most of the `expected` words occur. A header is too short for a statistical guess.
    """
    encoding, guess = _marked_encoding(data) or encoding, None
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252, cp1251, gbk or cp932") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{source} is damaged, or is not in {encoding}: {error}") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        guess = _likeliest_page(data[: 2**20], expected)
        text = data.decode(guess, "replace")
        guess = "UTF-8 with some bytes replaced" if guess == "utf-8" else guess
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _COLOURS.sub("", text).rstrip("\x1a"), guess


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = data[:2000:2], data[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 20:
            return encoding
    return None


def _likeliest_page(data: bytes, expected: Iterable[str]) -> str:
    words = [word.casefold() for word in expected if not word.isascii()][:100]

    def found(page: str) -> int:
        text = data.decode(page, "replace").casefold()
        return sum(word in text for word in words)

    # Text in a legacy code page is seldom valid UTF-8, so mostly valid text is UTF-8 with a few stray bytes.
    letters = re.sub(r"[\x00-\x7f]+", "", data.decode("utf-8", "replace"))
    is_nearly_utf8 = 2 * letters.count("\ufffd") <= len(letters)
    return max(("utf-8", *_CODE_PAGES) if is_nearly_utf8 else (*_CODE_PAGES, "utf-8"), key=found)


def levels(document: Any) -> list[list[Any]]:
    """The values in nested lists and dicts, level by level, found without recursion."""
    found = [[document]]
    while nested := [value for value in found[-1] if isinstance(value, dict | list)]:
        found.append(
            [*chain.from_iterable(part.values() if isinstance(part, dict) else part for part in nested)]
        )
    return found[1:]

"""Numbers as programs print them and as people type them."""

import math
import re

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}  # the values of --decimal

# Fortran writes D or Q for E, and drops the letter when the exponent needs three digits: 0.25-104.
_FINITE = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[edq]([-+]?[0-9]+)|([-+][0-9]{3}))?", re.I)
# The forms with # and with brackets come from Microsoft's C library.
_NAN = re.compile(r"[-+]?(?:nan(?:\(\w*\)|[qs])?|1\.#(?:ind|[qs]nan)0*)", re.I)
_INFINITE = re.compile(r"([-+]?)(?:inf(?:inity)?|1\.#inf0*)", re.I)
_MISSING = re.compile(
    r"|n/?a|n\.a\.|null|none|missing|<na>|fail(ed|ure)?|error|crash(ed)?|\.|\?|[-–—]+|\*+"
    r"|[+-]?(nan[qs]?(\(\w*\))?|inf(inity)?|∞|1[.,]#\w+)"  # C, Fortran and Windows runtimes
    r"|#(n/a|nv|[^\s!?]+[!?])|err:\d+",  # spreadsheets' errors, in any language
    re.I,
)
_DAMAGED = re.compile(r"n/?a|none|null|#\S*|[-*?]*|[-+(]?\d[\d.,\s']*(?:[ed][-+]?\d*)?[-)]?", re.I)
_VERSION = re.compile(r"\d+(?:\.\d\d?){2,}")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_DIGIT_GROUPS = re.compile(r"[-+]?(?:[1-9]\d{0,2}|\d+\.\d{3})[ \u00a0\u2009\u202f]\d{3}(?!\d)")
_CONTINUED = re.compile(
    r"""\s*[eEdD](?:\s*[-+−]\s*\d|\s+\d|\d\d+\b(?!\s*[=:]))  # an exponent: 1.5 E+03
    | \s*(?:[x×*·⋅∙/^]|\*\*|\\times|\\cdot)\s*[-+(]?\d  # arithmetic: 1.5 x 10^3, 1 / 3
    | \s*[-+−]\s+[\d.ij] | \s*[-+−]\s*[ij]\s*\*?\s*\d  # a sum: 1.5 + 2i
    | \s+[-+]?[\d.]+(?:[eE][-+]?\d+)?\*?(?:[ij]|im)\b | (?:[ij]|im)\b  # an imaginary part
    | \s+\d+/\d | \s*[²³¹⁰-⁻¼-¾]  # 1 1/2, 10³
    | (?:[kMGuµμnpf]|(?i:meg))(?![\w/]) | \s*(?i:thousand|[mb]illion) | x[0-9a-fA-F]+\b  # 1.5k, 0xFF
    | \s*(?:d|days?|h|hours?|m|min|minutes?|°|ft),?\s*[\d.]+\s*  # mixed units: 2 min 30 s
      (?:(?:h|hours?|min|minutes?|s|sec|seconds?|in)\b|')
    | \s*h\s*\d+\s*m\b
    """,
    re.VERBOSE,
)
_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(letter)): letter for letter in "0123456789+-.,"}  # full-width forms
)


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def parse_number(text: str) -> float:
    """The number that `text` spells in C or Fortran form, nan and inf included. Otherwise a ValueError."""
    word = _ascii(text).strip()
    if (match := _FINITE.fullmatch(word)) and (not match[3] or "." in word):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    if _NAN.fullmatch(word):
        return math.nan
    if match := _INFINITE.fullmatch(word):
        return float(match[1] + "inf")
    hint = " (Fortran prints stars for a value too wide for its format)" if set(word) == {"*"} else ""
    raise ValueError(f"{word[:40]!r} is not a number{hint}")


def is_literal(text: str) -> bool:
    """Whether `parse_number` reads `text`."""
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_remark(text: str) -> bool:
    """Whether text is neither a number nor a damaged number. "converged" and a date are remarks."""
    word = text.strip()
    return bool(_VERSION.fullmatch(word)) or not (is_literal(word) or _DAMAGED.fullmatch(word))


def cell_number(cell: str, decimal: str | None = None) -> float:
    """The value of a cell with either decimal mark, and perhaps thousands marks; NaN if it is missing.

    `decimal` matters only for a cell that can be read both ways, such as 1,234.
    """
    if is_missing(cell):
        return math.nan
    text = _ascii(cell)
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        if decimal is None:
            raise ValueError(
                f"{cell!r} may be {text.replace(',', '.')} or {text.replace(ambiguous[1], '')}; "
                "give the decimal mark with --decimal point or --decimal comma"
            )
        if ambiguous[1] != decimal:
            text = text.replace(ambiguous[1], "")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        return parse_number(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{cell[:60]!r} is not a number") from None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number that is not missing."""
    try:
        return not math.isnan(cell_number(cell, "."))
    except ValueError:
        return False


def marks_shown(lines: str) -> tuple[set[str], set[str]]:
    """The decimal marks and the thousands marks that some cell uses unambiguously. Each line is a cell."""
    lines, decimal, thousands = _ascii(lines), set(), set()
    for mark, other in (".", ","), (",", "."):
        if mark not in lines:
            continue
        own = re.escape(mark)
        if re.search(rf"(?m)^[+-]?(?![1-9]\d{{0,2}}{own}\d{{3}}$)[\d ']*{own}\d+([eEdD].*)?$", lines):
            decimal.add(mark)
        if re.search(rf"(?m)^[+-]?[1-9]\d{{0,2}}({own}\d{{3}})+({own}\d{{3}}|[{other}]\d*)$", lines):
            thousands.add(mark)
            decimal.add(other)
    return decimal, thousands


def decimal_mark(column: str, decimal: set[str], thousands: set[str], separator: str) -> str | None:
    """The decimal mark of a column, or None if a cell such as 1,234 could be read in two ways.

    `column` has a line for each cell. `decimal` and `thousands` are `marks_shown` of the whole table.
    """
    used = {mark for mark in ".," if mark in column}
    if thousands and len(decimal) == 1:
        return min(decimal)
    if len(used) != 1:
        return None if used else "."
    if decimal == used or marks_shown(column)[0] == used:
        return min(used)
    if decimal or used == {","}:
        return "," if not decimal and separator == ";" else None  # semicolons go with decimal commas
    # Every point has three digits after it. It may be a thousands mark if the column has both 3.060 and 586,
    # since no number format prints trailing zeros for one value and no decimals for another.
    mixed = separator != "," and re.search(r"(?m)\.\d\d0$", column) and re.search(r"(?m)^-?[1-9]\d*$", column)
    return None if separator == ";" or mixed else "."


def last_digit(cell: str, value: float) -> float:
    """The value of a 1 in the last printed place of a number: 0.01 for 3.14, and 100 for 1.5e3.

    `value` is what the cell was read as. A zero counts as exact.
    """
    digits = re.match(r"[^edq]*?(?=[edq]|(?<=\d)[-+]|$)", _ascii(cell), re.I)
    whole = float(re.sub(r"\D", "", digits[0])[:300] or 0) if digits else 0
    return abs(value) / whole if whole else 0.0


def refuse_decimal_comma(words: list[str]) -> None:
    """Raise ValueError for words such as 42,5 or 1,234.5, which in free text may be one number or two."""
    doubtful = r"[-+]?[0-9.]*[0-9],[0-9]+(?:[eEdD][-+]?[0-9]+)?|[-+]?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?"
    with_comma = [word for word in (word.strip("[],;") for word in words) if "," in word]
    if with_comma and all(re.fullmatch(doubtful, word) for word in with_comma):
        if len(with_comma) > 1 and any("." in word for word in with_comma):
            return  # rows of two cells
        raise ValueError(
            f"{with_comma[0]!r} may be one number or two; have the solver write decimal points (LC_ALL=C), "
            "and a blank between numbers"
        )


def refuse_fragment(number: str, rest: str) -> None:
    """Raise ValueError if the `rest` of a line may continue the `number` that stands before it."""
    if _CONTINUED.match(rest) or _DIGIT_GROUPS.match(number + rest):
        raise ValueError(
            f"{(number + rest).strip()[:60]!r} is no plain number; have the solver write one like 1234.5"
        )

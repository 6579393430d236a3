"""Labels in a solver's text, and the numbers that follow them."""

import re
from difflib import get_close_matches
from itertools import islice, takewhile
from typing import Any

from dsht.tables.numbers import is_literal, parse_number, refuse_decimal_comma, refuse_fragment

WORD = re.compile(r"[^\s,;\[\]]+")
_LINE = re.compile(r".*")
_UNIT = re.compile(r"(?<=[0-9])(?![EeDdQq]$)(?:[^\W\d_]|[%°])[^\d\s.+*-]*$|[)}\"']+$|(?<=[0-9])\.$")
_INDEX = re.compile(r"[\[(][-\d, ]+[\])]\s*(?:[=:]|[-+]?\.?\d)|\d+\s*=")  # R's `[1] 5.2`; `u(3) = 5.2`
_COMPLEX = re.compile(r"\([^,()]+,[^,()]+\)")  # as Fortran and C++ print one
_SEARCHED_CHARACTERS = 100_000  # at each end of a file, for a similar line; set by judgement


def describe_contents(text: str, wanted: str = "") -> str:
    """For a rule that matches nothing: the line most like what was `wanted`, or else the text's ends."""
    ends = (
        text
        if len(text) < 2 * _SEARCHED_CHARACTERS
        else f"{text[:_SEARCHED_CHARACTERS]}\n{text[-_SEARCHED_CHARACTERS:]}"
    )
    lines = [" ".join(line.split())[:80] for line in ends.splitlines() if line.strip()]
    if not lines:
        return "it is empty"
    words = {word.casefold(): line for line in lines for word in re.findall(r"[^\W\d]\w+", line)}
    longest = max(re.findall(r"[^\W\d]\w+", wanted), key=len, default="").casefold()
    if len(lines) > 4 and (similar := get_close_matches(longest, words, 1)):
        return f"the most similar line is {words[similar[0]]!r}"
    return f"it holds {' | '.join(lines if len(lines) <= 4 else [*lines[:2], '…', *lines[-2:]])!r}"


def find_label(text: str, label: str) -> list[re.Match[str]]:
    """Each occurrence of a label, with any spacing between its words, but not inside a longer word."""
    pattern = r"[ \t]*".join(map(re.escape, re.findall(r"\w+|\S", label)))
    before = r"(?<!\w)" if re.match(r"\w", label) else ""
    behind = r"(?!\w)" if re.match(r"\w", label[-1]) else ""
    matches = list(re.finditer(rf"{before}({pattern}){behind}[ \t]*[=:]?", text))
    # "power =" at the start of a line is meant, rather than the end of "peak power =".
    leading = [m for m in matches if not text[text.rfind("\n", 0, m.start()) + 1 : m.start()].strip()]
    if not matches:
        raise ValueError(f"there is no {label!r} in it; {describe_contents(text, label)}")
    return leading or matches


def without_unit(word: str) -> str:
    return word if is_literal(word) else _UNIT.sub("", word[:1000])


def numbers_on_line(text: str, start: int) -> list[float]:
    """All the numbers that directly follow a label on its own line."""
    words = WORD.findall(text, start, end if (end := text.find("\n", start)) >= 0 else len(text))
    count = len(list(takewhile(lambda word: is_literal(without_unit(word)) or set(word) == {"*"}, words)))
    label = text[text.rfind("\n", 0, start) + 1 : start].strip()
    return numbers_after(text, start, count, label) if count else []


def numbers_after(text: str, start: int, count: int | None, label: str) -> list[float]:
    """The `count` numbers from `start` on, or one. Part of a printed number is an error."""
    values: list[float] = []
    for word in islice(WORD.finditer(text, start), count or 1):
        before = text[start : word.start()]
        # A line below the label's must be all numbers: "17 iterations" is no value for an empty "power =".
        if "\n" in before and is_literal(word[0]):
            line = _LINE.match(text, word.start())
            if line and not all(map(is_literal, WORD.findall(line[0]))):
                raise ValueError(f"a number is missing after {label!r}; the next line is {line[0][:60]!r}")
        start = word.end()
        shown = (
            (before[-20:].rpartition("\n")[2] + text[word.start() : start + 200]).partition("\n")[0].strip()
        )
        if _INDEX.match(shown) or (count is None and _COMPLEX.match(shown)):
            raise ValueError(
                f"after {label!r} stands {shown[:60]!r}, which is no single number; "
                "make an index part of the label, and read a pair with count = 2"
            )
        if re.match(r"[\u00a0\u2009\u202f][0-9]{3}", text[start : start + 4]):
            raise ValueError(f"the digits after {label!r} are in groups; have the solver write plain ones")
        if re.match(r",[0-9]", text[start : start + 2]):
            refuse_decimal_comma(text[word.start() : word.start() + 200].split()[:1])
        bare = word[0].lstrip("({\"'")
        number = without_unit(bare)
        rest = (bare[len(number) :] + text[start : start + 200]).partition("\n")[0]
        # With a count, "1 234.5" is two numbers if the line holds no more than were asked for.
        wanted = (count or 1) - len(values) - 1
        is_listed = number == bare and 0 < len(list(takewhile(is_literal, WORD.findall(rest)))) <= wanted
        try:
            values.append(parse_number(number if is_literal(number) else word[0]))
            if not is_listed:
                refuse_fragment(number, rest)
        except ValueError as error:
            raise ValueError(f"after {label!r}, {error}") from None
    if len(values) < (count or 1):
        raise ValueError(
            f"it ends after {len(values)} of the {count or 1} numbers that should follow {label!r}"
        )
    return values


def all_numbers(given: str) -> Any:
    """All the numbers of a file that holds nothing else but comments."""
    text = re.sub(r"(?m)#(?<!1\.#).*$|^[ \t]*[%!].*$", "", given)
    if re.search(r"(?m)(?:^|[,;])[ \t]*[,;]", text):
        raise ValueError("one of its cells is empty")
    if found := re.search(r"(?m)^ *\[\d+,?\] +[-\d].*|\d{1,3}[\u00a0\u2009\u202f]\d{3}\b.*", text):
        raise ValueError(
            f"{found[0][:60]!r} has an index or grouped digits; have the solver write plain numbers"
        )
    if "," in text:
        refuse_decimal_comma(re.split(r"[\s;]+", text))
    values = [parse_number(word) for word in WORD.findall(text)]
    if not values:
        raise ValueError(f"it holds no numbers; {describe_contents(given)}")
    return values if len(values) > 1 else values[0]

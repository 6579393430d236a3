"""The numbers that a user's regular expression finds.

A pattern can backtrack for years, and Python cannot interrupt it in a thread. So it is matched in a small
process of its own, which the kernel ends once it has used its processor time, even if the driver is gone.

The `regex` package has a time-out, but counts the processor time of all threads towards it. It also reads
some patterns differently: `U_{d}` asks it for a fuzzy match, which can find the wrong number.
"""

import json
import re
import signal
import subprocess
import sys

from dsht.models.readers.cells import Cells
from dsht.models.readers.free_text import describe_contents, without_unit
from dsht.tables.numbers import is_literal, refuse_decimal_comma, refuse_fragment

# Seconds, set by judgement to far more than a pattern needs that takes linear time.
TIME_LIMIT, _SECONDS_PER_CHARACTER = 5.0, 1e-6

_MATCHER = """
import json, re, signal, sys
regex, text, spans, seconds = json.load(sys.stdin)
signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
pattern = re.compile(regex, re.MULTILINE)
print(json.dumps([[match.regs[1:] for match in pattern.finditer(text, *span)] for span in spans]))
"""
_NUMBER_BEFORE = re.compile(r"(?:\d|(?<![.a-zA-Z])\.|(?<![\w-])[-−]|[\d.][eEdD][-+]?)\Z")
_NUMBER_AFTER = re.compile(r"\d|\.\d|\.?[eEdDqQ][-+]?\d|[-+]\d{3}(?![\d.])")


def search(regex: str, text: str, spans: list[tuple[int, int]]) -> list[Cells]:
    """For each span of the text: a row for each match, and a column for each group."""
    seconds = TIME_LIMIT + _SECONDS_PER_CHARACTER * len(text)
    done = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _MATCHER],
        input=json.dumps([regex, text, spans, seconds]).encode(),
        capture_output=True,
        start_new_session=True,  # or Ctrl-C would make a finished run fail
        check=False,
    )
    if done.returncode == -signal.SIGVTALRM:
        raise ValueError(
            f"the regex '{regex}' was stopped after {seconds:.0f} s; avoid nested repeats such as (a+)+, "
            "and a leading .*"
        )
    if done.returncode:
        raise ValueError(f"the regex '{regex}' could not be matched: {done.stderr.decode()[-200:]}")
    pattern = re.compile(regex)
    named = {number: name for name, number in pattern.groupindex.items()}
    header = [named.get(number, f"group {number}") for number in range(1, pattern.groups + 1)]
    tables = []
    for (start, end), matches in zip(spans, json.loads(done.stdout), strict=True):
        if not matches:
            shown = describe_contents(text[start:end], re.sub(r"\\.", " ", regex))
            where = " after the label" if start else ""
            raise ValueError(f"the regex '{regex}' matches nothing{where}; {shown}")
        tables.append(Cells([_captured(text, groups) for groups in matches], [header]))
    return tables


def _captured(text: str, groups: list[list[int]]) -> list[str]:
    """The groups of one match. A group that holds only part of a printed number is an error."""
    words = []
    for start, end in groups:
        start += len(text[start:end]) - len(text[start:end].lstrip())
        word = without_unit(text[start:end].rstrip().rstrip(",;]"))
        words.append(word if is_literal(word) else text[start:end])
        if not is_literal(word):
            continue
        stop = start + len(word)
        before = text[max(start - 30, 0) : start].rpartition("\n")[2]
        rest = text[stop : stop + 200].partition("\n")[0]
        if (word[0] not in "+-" and _NUMBER_BEFORE.search(before)) or _NUMBER_AFTER.match(rest):
            raise ValueError(
                f"the regex takes only {word!r} from {(before + word + rest[:30]).strip()!r}; "
                r"let its group take the whole number, as (\S+) does"
            )
        if not any(stop <= other <= stop + 1 for other, _ in groups):  # unless a group starts right here
            if re.match(r",\d", rest):
                refuse_decimal_comma((word + rest).split()[:1])
            refuse_fragment(word, rest)
    return words

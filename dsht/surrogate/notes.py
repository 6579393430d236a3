"""Warnings that know which outputs they are about, so that one output's result has only its own."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dsht.errors import listing

# Words by which the statistics know a kind of warning. Stores hold them, so they cannot change.
NO_SAMPLE = "`error` holds only where the runs are"
FAILING_REGION = "failure depends on the inputs"
ON_ACCURACY, ON_RARE_VALUES = "the surrogate is", "rare, very"


class Note(NamedTuple):
    """A warning. Notes that differ only in their `subject` are given as one, which lists the subjects."""

    text: str
    outputs: Sequence[str] = ()  # none, if it is about all
    subject: str = ""  # which follows the text
    ending: str = ""  # and this follows the subject


def about(outputs: Sequence[str], notes: Iterable[Note | str]) -> list[Note]:
    """The `notes`, limited to these outputs unless they name their own."""
    found = (Note(note) if isinstance(note, str) else note for note in notes)
    return [note._replace(outputs=note.outputs or outputs) for note in found]


def worded(notes: Iterable[Note]) -> tuple[str, ...]:
    subjects: dict[tuple[str, str], dict[str, None]] = {}
    for note in notes:
        subjects.setdefault((note.text, note.ending), {})[note.subject] = None
    return tuple(text + listing(names) + ending for (text, ending), names in subjects.items())

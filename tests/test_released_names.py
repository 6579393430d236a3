"""Each line of released-names.txt is a name that a release exported, followed by its public members."""

from pathlib import Path

import pytest

import dsht

LINES = [line.split() for line in Path(__file__).with_name("released-names.txt").read_text().splitlines()]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line[0])
def test_what_was_released_is_still_there(line):
    name, *members = line
    assert set(members) <= set(dir(getattr(dsht, name)))

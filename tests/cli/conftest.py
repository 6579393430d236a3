import csv
import io
import json
from dataclasses import dataclass

import pytest

from dsht.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def rows(self):
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def mistake(self):
        assert (self.status, self.out) == (2, "")
        assert "Traceback" not in self.err
        return self.err


@pytest.fixture
def dsht(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, in this process."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main(line.split() if isinstance(line, str) else line)
        except SystemExit as end:
            status = end.code
        return Outcome(status, *capsys.readouterr())

    return call

import warnings

import numpy as np
import pytest

from dsht.run_tables.runs import read_runs
from dsht.tables.parsing.formats import read_table


@pytest.fixture
def read(tmp_path, request):
    """The runs in some files' contents as one array; `read.notes` has what the user was told."""

    def call(*contents, inputs=request.module.INPUTS, outputs=("y",), ignored=(), missing=(), **options):
        paths = [tmp_path / f"table{k}" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tables = [read_table(path, [*(inputs or ()), *outputs], **options) for path in paths]
            runs = read_runs(tables, inputs, outputs, ignored, missing)
        call.values, call.runs = runs.values, runs
        call.notes = "\n".join(str(warning.message) for warning in caught)
        return np.column_stack([runs.points, *(part.reshape(len(part), -1) for part in runs.values.values())])

    return call

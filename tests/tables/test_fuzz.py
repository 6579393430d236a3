"""Any table, solver output or campaign file ends in a result, or in a refusal that dsht words itself."""

import io
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsht
from dsht.files.campaign import read_campaign
from dsht.files.inputs import read_inputs
from dsht.models.command import dakota
from dsht.models.readers.rules import Rule, read_text, read_whole
from dsht.run_tables.runs import read_runs
from dsht.tables.parsing.formats import read_table


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def workbook():
    book = openpyxl.Workbook()
    for row in ["a", "b", "y"], [1, 0.125, 3], [2, 0.5, "n/a"]:
        book.active.append(row)
    return saved(book.save)


PIECES = [
    *",;\t|\n\r \"'#%=:.-+()[]{}<>*\\/\0\x1a\xa0\ufeff−²٣½é",
    *["a", "b", "y", "run", "y[0]", "y[1,2]", "y.imag", "mean", "max", "sep=", "(m)", "# ", "\n\n", '"""'],
    *["0", "1", "-1", "1,234", "1.500", "1e308", "1e999", "5e-324", "1D+03", "nan", "inf", "9" * 400, "true"],
]
TABLES = [
    "a,b,y\n1,0.25,3\n2,0.5,4.5\n1.5,0.75,-1\n3.1416,0.1,7\n",
    "Study\nrun;a;b;y\n;N;m;Pa\n1;1,5;0,2;1.234,5\n2;2,5;0,4;2\n3;2;0,6;\nMittel;2;0,4;618,25\n",
    '# a b y[0] y[1]\n1 0.2 3 4\n# more\n2 0.3 "5" 6\n',
    "   a  b (m)  y\n0  1  0.5  2\n1  2  0.6  3\n2  3  0.7  5\n",
    'VARIABLES = "a"\n"b"\n"y"\nZONE I=2\n1 0.2 3\n2 0.4 5\n',
    "1,0,2\n2,1,3\n3,0,5\n1,1,1\n7,2,11\n",
    "run,y\n2,5\n1,6\n3,7\n",
    saved(np.save, np.ones((3, 3))),
    saved(np.savez, a=[1, 2], b=[0.5, 1], y=np.ones((2, 2, 2))),
    workbook(),
]
OUTPUTS = [
    "step 1\ny = 1.5D+03 W\ny = (1, 2)\n 3 4\n",
    "t,y\n0,1.5\n1,2.5\n",
    "# t y\n0 1\n1 2\n",
    '{"y": [1, [2, nan]], "a": {"b": "3"}, "s": null}',
    "1.5 f\n2 g\n[ 1 2 ]\n",
]
CAMPAIGNS = [
    'store = "s.zarr"\n[inputs]\na = { low = 0, high = 1, count = 2 }\nb = 1.5\n'
    '[design]\nkind = "scatter"\nruns = 9\n',
    '[model]\ncommand = ["cat", "{{ a }}"]\ntimeout = 5\noutputs = { y = { after = "y", count = 2 } }\n'
    '[inputs]\na = { basis = "fourier", size = 5 }\n[design]\nkind = "grid"\nsparsity = 2\n'
    "[cluster]\nworkers = 2\n",
    '[model]\nfunction = "m.py:f"\n[inputs]\na = { dist = "lognormal", mean = 2, cov = 0.1 }\n'
    'b = { type = "beta", alpha = 2, beta = 3, size = 4 }\n[design]\nkind = "scatter"\nruns = 20\nseed = 1\n',
    '[inputs]\na = { dist = "weibull", mean = 2, std = 1 }\nb = { dist = "integer", low = 1, high = 4 }\n',
    "a 0 1 NA norm\nb;1,5;2;g\nc\t3\t0.5\tg\ttriang\n",
]


@st.composite
def spoilt(draw, samples):
    """A sample in which some stretches are replaced, dropped or repeated."""
    data = draw(st.sampled_from(samples))
    data = data.encode() if isinstance(data, str) else data
    pieces = st.sampled_from(PIECES).map(str.encode)
    for _ in range(draw(st.integers(0, 6))):
        start = draw(st.integers(0, len(data)))
        stop = start + draw(st.sampled_from([0, 0, 1, 1, 2, 4, 12, 100]))
        repeats = st.sampled_from([0, 2, 30]).map(data[start:stop].__mul__)
        data = data[:start] + draw(st.one_of(pieces, pieces, repeats, st.binary(max_size=2))) + data[stop:]
    return data


@contextmanager
def result_or_refusal():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            yield
        except OSError as error:  # such as a store whose name is too long, which the command prints as it is
            assert error.filename
        except ValueError as error:
            cause = error
            while cause.__cause__:
                cause = cause.__cause__
            last = traceback.extract_tb(cause.__traceback__)[-1]
            assert Path(dsht.__file__).parent in Path(last.filename).parents, error
            assert last.line.startswith("raise"), error


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@settings(max_examples=150)
@given(
    st.lists(spoilt(TABLES), min_size=1, max_size=2),
    st.sampled_from([None, {"a": dsht.Legendre(2, -np.pi, np.pi), "b": dsht.Legendre(2, 0, 1)}]),
    st.sampled_from([["y"], [], ["y*", "b"]]),
    st.sampled_from([None, ".", ","]),
)
def test_tables(folder, contents, inputs, outputs, decimal):
    paths = [folder / f"table{k}" for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    with result_or_refusal():
        tables = [read_table(path, [*(inputs or ()), *outputs], decimal=decimal) for path in paths]
        runs = read_runs(tables, inputs, outputs)
        assert runs.points.shape == (len(runs.table), len(runs.names))
        assert {len(values) for values in runs.values.values()} == {len(runs.points)}


@settings(max_examples=100)
@given(spoilt(OUTPUTS))
def test_solver_output(folder, content):
    (path := folder / "out").write_bytes(content)
    rules = (
        Rule(),
        Rule(after="y ="),
        Rule(after="y", count=3, pick="last"),
        Rule(key="a.b"),
        Rule(column="y"),
    )
    for rule in rules:
        with result_or_refusal():
            assert np.array(rule.read(read_text(path))).dtype == float
    for name in "o.csv", "o.json":
        with result_or_refusal():
            assert read_whole(name, read_text(path)) not in ({}, [])
    with result_or_refusal():
        assert list(dakota.results(read_text(path), ["f", "g"])) == ["f", "g"]


@settings(max_examples=60)
@given(spoilt(CAMPAIGNS))
def test_campaign_files(folder, content):
    for name in "c.toml", "inputs.txt":
        (folder / name).write_bytes(content)
    with result_or_refusal():
        assert read_campaign(folder / "c.toml").campaign.input_names
    with result_or_refusal():
        assert read_inputs(folder / "inputs.txt")[0]

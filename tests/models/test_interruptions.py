"""Tables that solvers interrupt, leave blank, or follow with other tables."""

import warnings
from contextlib import suppress
from itertools import product

import pytest

import dsht
from dsht.models.command import dakota
from dsht.models.command.decoder import Decoder
from dsht.models.readers.blocks import NumberBlock
from dsht.models.readers.printed_lines import lines_from
from dsht.models.readers.rules import Rule

HEAD, TAIL = "History\ntime T\n1 300\n2 310\n", "3 320\n4 330\n"


def read(text, **keys):
    return Rule.of("y", keys).read(text)


@pytest.mark.parametrize(
    "between",
    [
        "Writing restart file now\n",
        "checkpoint\n",
        "solver restarted\n",
        "Courant Number mean: 0.1 max: 0.5\n",
        "*** step size reduced to 0.5 ***\n\n",
        "\n Remeshing: 1200 elements\n smoothing done.\n",
        "Newton iterations follow\nit res step\n1 1e-3 0.5\n2 1e-9 0.1\nconverged\n",
        "license renewed until 12:00\ntime T\n",
    ],
)
@pytest.mark.parametrize("label", [{"after": "History"}, {}], ids=["labelled", "alone"])
def test_a_table_goes_on(between, label):
    assert read(HEAD + between + TAIL, column=2, **label) == [300, 310, 320, 330]


@pytest.mark.parametrize(
    "after",
    [
        "Reactions\nnode F\n3 7\n4 8\n",
        "Second case follows here\n1 7\n2 8\n",
        "Total over all steps\n900 610\n",
        "Energies of the model\nstep kinetic strain\n3 1 2\n",
    ],
)
@pytest.mark.filterwarnings("ignore:a solver's table is taken to end")
def test_another_table_is_no_part_of_it(after):
    assert read(HEAD + after, after="History", column=2) == [300, 310]


@pytest.mark.parametrize("text", [HEAD + "Step size\n" + TAIL, "History\nT\n310\n300\nsee log\n305\n301\n"])
def test_an_unclear_end_matters_only_if_it_changes_the_answer(text):
    with pytest.raises(ValueError, match="unclear whether the row"):
        read(text, after="History", row=-1, column=-1)
    assert read(text, after="History", row=1, column=-1) in (300, 310)


MESSAGES = [
    "Converged",
    "OK",
    "dt = 0.1",
    "\nRESTART\n",
    "Max iterations exceeded",
    "-" * 20,
    "mesh\nrefined",
]


@pytest.mark.parametrize("keys", ["1 2 3 4", ".001 .002 .5 1", "11 12 105 106", ".7 .2 .9 .4", "A B C D"])
@pytest.mark.parametrize("header", ["", "id w T\n"])
def test_no_interruption_cuts_a_table_in_silence(keys, header):
    rows = [f"{key} 1.5 {300 + 10 * k}\n" for k, key in enumerate(keys.split())]
    for message, stop in product(MESSAGES, (3, 4)):
        text = "".join(["History\n", header, *rows[:2], message, "\n", *rows[2:stop]])
        with warnings.catch_warnings(action="error"), suppress(ValueError, dsht.DshtWarning):
            assert read(text, after="History", row=-1, column=3) == 290 + 10 * stop, text


def test_a_table_that_seems_to_end_is_read_with_a_warning():
    with pytest.warns(dsht.DshtWarning, match="taken to end"):
        assert read("Sag\n1 300\n2 310\n\nStresses\n3 7\n4 8\n", after="Sag", row=-1, column=2) == 310


@pytest.mark.parametrize("text", ["t u\n1 5\n2 6\nCFL: 0.9\n", "t,u\n1,5\n2,6\n3,7\nTotal,99\n"])
def test_a_message_with_as_many_cells_is_no_row(text):
    with pytest.raises(ValueError, match=r"starts with a word|no row of the table"):
        read(text, column="u", row=-1)


def test_a_named_column_goes_on_after_a_message():
    assert read("t u\n1 5\n2 6\nWriting the restart file\n3 7\n", column="u") == [5, 6, 7]


def outcome(text, **keys):
    """The last number of the second column, unless there is a warning or an error."""
    try:
        with warnings.catch_warnings(action="error"):
            return read(text, **{"after": "History", "row": -1, "column": 2} | keys)
    except dsht.DshtWarning:
        return "warning"
    except ValueError as error:
        return next((reason for reason in ("unclear", "other rows have") if reason in str(error)), error)


BARE = "History\n1 300\n2 310\n"


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        pytest.param(HEAD + "3 320 step was cut back\n", {}, "other rows have", id="a row with a message"),
        pytest.param(
            "History\n1 290 step was cut\n2 300\n3 310\n",
            {"row": 1},
            "other rows have",
            id="a first row with a message",
        ),
        pytest.param(
            HEAD + "Step size\n3 320\nWriting a checkpoint\n4 330\n",
            {},
            "unclear",
            id="rows after doubtful ones",
        ),
        pytest.param(BARE + "Newton\n1 .5 .1\n2 .05 .01\n3 320\n", {}, "unclear", id="rows of a message"),
        pytest.param("History\n1 300 7\n2 310 7 cut\n\n3 320 7\n", {}, 320, id="a flag on one row"),
        pytest.param("History\n1 300\n-----\n2 310\n3 320\n", {"row": 1}, 300, id="a ruled line below row 1"),
        pytest.param(HEAD + "History\ntime T\n" + TAIL, {}, 330, id="the label again"),
        pytest.param(HEAD + "3 320\nRestarting.\n2 311\n3 321\n4 330\n", {}, "unclear", id="a checkpoint"),
        pytest.param(
            "History\nA 300 1\nB 310 1\nNewton\n1 .5 .1 9\nC 320 1\nD 330 1\n", {}, "warning", id="named rows"
        ),
        pytest.param(
            "History\nT\n0.3\n0.1\nFlux\nq\n0.7\n0.8\n", {"column": 1}, "warning", id="title and name"
        ),
        pytest.param(BARE + "Reactions:\n3 7\n4 8\n", {}, "warning", id="a title with a colon"),
        pytest.param(
            BARE + "Warning: bad cells\nCell Quality Low\n90 320\n", {}, "unclear", id="a long warning"
        ),
        pytest.param(HEAD + "Reactions\nnode F\n3 7\n4 8\n", {}, 310, id="a header below a title"),
        pytest.param(HEAD + "node F(N)\n3 7\n4 8\n", {}, 310, id="a header with units"),
        pytest.param(HEAD + "time p\n3 7\n4 8\n", {}, 310, id="a header with a known name"),
        pytest.param("# History\n1 300\n2 310\n# Fluxes\n3 7\n4 8\n", {}, 310, id="titles as comments"),
        pytest.param("History\n1 300\nFluxes\n1 7\n", {}, 300, id="tables of one row"),
    ],
)
def test_signs_of_a_tables_end(text, keys, expected):
    assert outcome(text, **keys) == expected


def test_a_long_table_of_another_form_is_not_read_to_the_end_of_the_file():
    lines = lines_from(BARE + "Nodes\n" + "1 2 3\n\n" * 20_000, 0)
    assert len(NumberBlock(set()).gather(lines).rows) == 2 and next(lines, None) is not None


@pytest.mark.parametrize("column", ["daily", 3])
def test_blank_cells_of_a_sparse_column_are_passed_over(column):
    text, rule = "t,u,daily\n1,5,\n2,6,20\n3,7,\n4,8,50\n", {"file": "o.csv", "column": column}
    assert read(text, row=-1, **rule) == 50 and read(text, reduce="mean", **rule) == 35
    with pytest.raises(ValueError, match="row"):
        read(text, row=1, **rule)


def test_sums_and_the_places_of_extremes():
    text, rule = "t,u\n0.5,3\n1.5,9\n2.5,1\n", {"file": "o.csv", "column": "u"}
    found = [read(text, reduce=how, axis="t", **rule) for how in ("argmax", "argmin")]
    assert [*found, read(text, reduce="argmax", **rule), read(text, reduce="sum", **rule)] == [
        1.5,
        2.5,
        2,
        13,
    ]


def test_a_drivers_gradients_follow_its_labels(tmp_path):
    (tmp_path / dakota.RESULTS).write_text("2 stress\n1 mass\n[ 20 ]\n[ 10 ]\n")
    found, _ = Decoder(dakota.RESULTS, ("mass", "stress"), ("x",)).read(tmp_path)
    assert found == {"mass": 1, "stress": 2, "dmass/dx": 10, "dstress/dx": 20}

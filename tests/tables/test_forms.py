"""Each way to save a table gives the clean file's numbers, or an error with the place and the cause."""

import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dsht import Polynomials
from dsht.tables import table as limits
from dsht.tables.parsing import workbook
from dsht.tables.parsing.formats import read_table
from dsht.tables.writing import Sheet, write_delimited, write_workbook

CLEAN = "a,Länge,y\n1500.0,0.25,-3.5\n2.5,1.125,4.0\n7.0,2e-05,1234.5\n0.5,3.0,6.75\n"
LINES = CLEAN.splitlines()
TRUTH = np.loadtxt(LINES[1:], delimiter=",")
ANY = Polynomials(stats.norm(), 2)
INPUTS = dict.fromkeys(["a", "Länge"], ANY)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def rows(form, header):
    return "\n".join([header, *(form.format(*line.split(","), k=k) for k, line in enumerate(LINES[1:]))])


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def book(**sheets):
    made = openpyxl.Workbook(write_only=True)
    for title, table in sheets.items():
        page = made.create_sheet(title)
        for row in table:
            page.append(row)
    return saved(made.save)


CELLS = [LINES[0].split(","), *TRUTH.tolist()]
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "hard spaces": CLEAN.replace(",", "\xa0"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234").replace("1500", "1.500"),
    "quoted commas": "".join('"' + line.replace(";", '","') + '"\n' for line in SEMICOLONS.splitlines()),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac-roman"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": SEMICOLONS.encode("cp1252"),
    "stray byte": b"Study \xb5\n" + CLEAN.encode(),
    "title": "Beam study, March 2024\nRuns,4\n\n" + CLEAN,
    "title with names": "Study of y\n\n" + CLEAN.replace(",", " "),
    "long title with names": "y against a and Länge\n" + CLEAN.replace(",", " "),
    "index from 100": rows("10{k},{},{},{}", "DesignPoint,a,Länge,y"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "units": rows("{},{},{}", "a,Länge,y\nPa,1,m"),
    "dashes as units": rows("{},{},{}", "a,Länge,y\n-,-,-"),
    "units in names": rows("{},{},{}", "a [Pa],Länge (m),y (mm)"),
    "index": rows("{k},{},{},{}", ",a,Länge,y"),
    "row names": rows('"r{k}" {} {} {}', '"a" "Länge" "y"'),
    "remarks": rows('{},"fine, ok",{},{},2024-03-05', "a,remark,Länge,y,date"),
    "summary": CLEAN + "Mean,1.09,310.4\n",
    "header again": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "fortran": CLEAN.replace("1500.0", "1.5D+03").replace("2e-05", "0.2-004"),
    "dakota": rows("  1  NO_ID  {} {} {} ", "%eval_id interface a Länge y"),
    "names like markup": rows("x,{},{},{}", "<u>,a,Länge,y"),
    "header in row 200": "".join(f"remark number {k}, of many\n" for k in range(199)) + CLEAN,
    "units between blanks": rows("{} {} {}", "a (Pa)  Länge [m] y (kg m)"),
    "comsol": rows(
        "{}    {}    {}", "% Model:   beam.mph\n% Table:   Table 1\n% a (N)    Länge (m)    y (Pa)"
    ),
    "octave": rows(" {} {} {}", "# Created by Octave\n# name: A\n# type: matrix\n# rows: 4\n# columns: 3"),
    "commas over blanks": rows("{} {} {}", "# a, Länge, y"),
    "blanks over commas": rows("{},{},{}", "# a Länge y"),
    "names after a keyword": rows("{} {} {}", "# columns: a Länge y"),
    "tecplot": rows("{} {} {}", 'TITLE = "t"\nVARIABLES = "a", "Länge", "y"\nZONE I = 4, F = POINT'),
    "tecplot by lines": rows(
        "{} {} {}", 'VARIABLES = "a"\n"Länge"\n"y"\nZONE T="z"\n I=4, J=1\n DT=(SINGLE )'
    ),
    "pandas as text": rows("{k}7  {}  {}  {}", "      a  Länge  y"),
    "row names and commas": rows('"{k}5",{},{},{}', '"a","Länge","y"'),
    "comma in brackets": rows("{},{},{}", "a (N, peak),Länge,y"),
    "design sheet": "\n".join(
        f"{a},{b},{line}" for a, b, line in zip(["S", *"3142"], ["R", *"1234"], LINES, strict=True)
    ),
    "ruled": "+-----+\n" + CLEAN.replace(",", " | ").replace("\n", "\n+-----+\n"),
    "no header": "\n".join(LINES[1:]),
    "npy": saved(np.save, TRUTH),
    "npz": saved(np.savez, a=TRUTH[:, 0], Länge=TRUTH[:, 1], y=TRUTH[:, 2]),
    "xlsx": book(notes=[["Read me"]], runs=[["Study"], [], *([None, *row] for row in CELLS)]),
}


@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "undeclared"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_runs(read, form, inputs):
    np.testing.assert_array_equal(read(FORMS[form], inputs=inputs), TRUTH)


def test_columns_are_found_in_any_order_and_case(read):
    np.testing.assert_array_equal(read(rows("{2},9,{1},{0}", " Y ,time,LÄNGE,A")), TRUTH)
    assert "columns not used: 'time'" in read.notes
    assert read("t,T,y\n1,2,3\n", inputs=dict.fromkeys("Tt", ANY)).tolist() == [[2, 1, 3]]


def test_extra_columns_can_be_ignored(read):
    np.testing.assert_array_equal(
        read(rows("{},9,{},{}", "a,time,b,y"), inputs=None, ignored=["time"]), TRUTH
    )


def test_a_code_page_is_found_from_the_names(read):
    table = "длина;y\n1,5;2\n".encode("cp1251")
    assert read(table, inputs={"длина": ANY}).tolist() == [[1.5, 2]]


def test_fortran_numbers_and_failed_runs(read):
    values = read("a,y\n1,1.5D+03\n2,0.25-104\n3,********\n4,#DIV/0!\n5,\n", inputs={"a": ANY})[:, 1]
    np.testing.assert_array_equal(values, [1500, 2.5e-105, np.nan, np.nan, np.nan])
    assert "'y' in rows 4, 5, 6" in read.notes


def test_a_first_run_that_failed_is_not_taken_for_units(read):
    np.testing.assert_array_equal(read("a\n5\n7\n", "y\nnan\n3\n", inputs={"a": ANY}), [[5, np.nan], [7, 3]])


def test_what_reads_both_ways_is_never_guessed(read):
    table = 'a,y\n0.5,"1,234"\n0.7,"2,500"\n'
    with pytest.raises(ValueError, match=r"row 2, column 'y'.*--decimal"):
        read(table, inputs={"a": ANY})
    assert read(table, inputs={"a": ANY}, decimal=".")[:, 1].tolist() == [1234, 2500]
    assert read(table, inputs={"a": ANY}, decimal=",")[:, 1].tolist() == [1.234, 2.5]


def test_fields_and_complex_values(read):
    table = "a,v[1],v[0],z.real,z.imag,u_1,u_2\n1,2,3,4,5,6,7\n"
    assert read(table, inputs={"a": ANY}, outputs=["v", "z", "u_*"]).tolist() == [[1, 3, 2, 4 + 5j, 6, 7]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1.125", "about 1"), "row 3, column 'Länge': 'about 1' is not a number"),
        (CLEAN.replace("1500.0", "1_500"), "row 2, column 'a'"),
        (CLEAN.replace("4.0", "4,0"), "row 3 has 4 cells"),
        (CLEAN.replace("1.125,", ""), "row 3 has 2 cells"),
        (CLEAN.replace("2.5", '"2.5'), "row 3: a quote"),
        (CLEAN.replace("Länge", "Lange"), "did you mean 'Lange'"),
        (rows("{0},{1},{2},{0}", "a,Länge,y,a"), "any of the columns 1"),
        (rows("{},{},", LINES[0]), "column 'y' holds no number"),
        (CLEAN.replace(".", ",").replace("2e", "2,0e"), "row 2 has 6 cells"),
        (rows("{k},{},{},{}", "n,a,Länge,y") + "\nMittelwert,1,2,3", "row 6, column 'n': 'Mittelwert'"),
        ("a,1,2,3\nLänge,4,5,6\ny,7,8,9", "transpose"),
        ("1,5\n2,25\n", "one number or two"),
        ("remark\n" * 230 + CLEAN, "at most 199 rows"),
        ("<html><table><td>1</td></table></html>", "HTML"),
        ("a Länge wall thickness y\n1 2 3 4\n5 6 7 8", "5 names, but the rows below have 4 cells"),
        ("a Länge y\n1500 2 3 4\n2500 6 7 8\n700 1 2 3", "row 2 has 4 cells"),
        ("# a Länge y\n1 2 3\n# a y Länge\n4 5 6", "row 3 names the columns again"),
        ("a;Länge;y\n1.512;3;2.364\n1.950;4;1.586", "--decimal"),
        ("a\tLänge\ty\n1\t3\t2.360\n2\t4\t586", "--decimal"),
        (LINES[0], "no rows of numbers"),
        ("", "is empty"),
        ('{"a": [1]}', "JSON"),
        (b"\xd0\xcf\x11\xe0rest", "Excel workbook"),
        (FORMS["xlsx"][:900], "cut short"),
        (FORMS["npy"][:-8], "damaged"),
        (saved(np.save, np.array([{}])), "pickled"),
        (book(one=CELLS, two=CELLS), "--sheet"),
    ],
    ids=lambda value: "" if len(value) > 30 or isinstance(value, bytes) else value,
)
def test_a_refusal_names_the_cause(read, content, cause):
    with pytest.raises(ValueError) as error:
        read(content)
    assert cause in str(error.value)


def test_two_files_are_paired_by_position_or_by_run(read):
    points, values = rows("{k},{},{}", "run,a,Länge"), rows("{k},{2}", "run,y").splitlines()
    np.testing.assert_array_equal(read(saved(np.save, TRUTH[:, :2]), saved(np.savetxt, TRUTH[:, 2])), TRUTH)
    backwards = "\n".join([values[0], *values[:0:-1]])
    np.testing.assert_array_equal(read(points, backwards), TRUTH)
    np.testing.assert_array_equal(read(backwards, points), TRUTH)
    np.testing.assert_array_equal(read(points, "\n".join(values[:-1]))[:, 2], [*TRUTH[:3, 2], np.nan])
    with pytest.raises(ValueError, match="different orders"):
        read(points, backwards.replace("run", "id"))
    with pytest.raises(ValueError, match="same order"):
        read(points, "\n".join([LINES[0], *LINES[:0:-1]]))
    with pytest.raises(ValueError, match=r"has 4 runs but .* has 2"):
        read(points, "y\n1\n2\n")


def test_tables_past_a_limit_are_refused(read, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="rows, past the limit of 1,000,000"):
        read("a,y\n" + "1,2\n" * 1_100_000)
    with pytest.raises(ValueError, match="columns, past the limit of 200,000"):
        read("1," * 200_001)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="past the limit of 250 MB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_CELLS", 14)
    with pytest.raises(ValueError, match="has 15 cells, past the limit of 14"):
        read(book(runs=CELLS))


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(lambda n: n / 1000)
TABLES = st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=8)


@given(TABLES, st.sampled_from([",", "\t", ";", "xlsx"]))
def test_what_is_written_is_read_back_to_the_last_bit(read, table, form):
    sheet, text = Sheet("runs", ["=a", "-b", "y"], table), io.StringIO()
    if form != "xlsx":
        write_delimited(sheet, text, form)
    content = text.getvalue() or saved(lambda file: write_workbook(sheet, file))
    options = {"decimal": "."} if form == ";" else {}
    np.testing.assert_array_equal(read(content, inputs=dict.fromkeys(["=a", "-b"], ANY), **options), table)


@given(TABLES, st.sampled_from(";\t "))
def test_decimal_commas_are_read_right_or_not_at_all(read, table, separator):
    text = "\n".join(separator.join(map(str, row)) for row in [CELLS[0], *table]).replace(".", ",")
    try:
        found = read(text)
    except ValueError as error:
        assert "--decimal" in str(error)
        found = read(text, decimal=",")
    np.testing.assert_array_equal(found, table)


@pytest.mark.slow
def test_a_long_field_beside_unnamed_inputs(read):
    field = np.arange(4 * 20_000.0).reshape(4, -1)
    content = saved(np.savez, X=TRUTH[:, :2], y=field)
    np.testing.assert_array_equal(read(content), np.hstack([TRUTH[:, :2], field]))
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        read(content, inputs=None, outputs=["X"])


@pytest.mark.parametrize("label", ["u[{},{}]", '"u[{},{}]"', "u[{}][{}]", '"u[{}, {}]"'])
def test_two_indices_make_a_map(read, label):
    places = [(i, j) for j in range(3) for i in range(2)]
    header = ",".join(["a", *(label.format(*place) for place in places)])
    table = f"{header}\n0.5,{','.join(str(10 * i + j) for i, j in places)}\n"
    for outputs in ["u"], []:
        read(table, inputs={"a": ANY}, outputs=outputs)
        assert read.values["u"].tolist() == [[[0, 1, 2], [10, 11, 12]]]
    with pytest.raises(ValueError, match=r"5 columns of 'u' do not fill an array of shape \(2, 3\)"):
        read(table.replace(label.format(1, 1), "v"), inputs={"a": ANY}, outputs=["u"])


def test_an_array_of_maps_keeps_its_shape(read):
    maps = np.arange(24.0).reshape(4, 2, 3)
    read(saved(np.savez, a=TRUTH[:, 0], y=maps), inputs={"a": ANY})
    np.testing.assert_array_equal(read.values["y"], maps)


def test_a_point_out_of_range_is_refused_with_its_place(read):
    with pytest.raises(
        ValueError, match=r"row 3, input 'Länge': 1.125 is outside its range, 0 to 1 \(2 rows"
    ):
        read(CLEAN, inputs={"a": ANY, "Länge": stats.uniform()})
    with pytest.raises(ValueError, match=r"row 3, input 'Länge': 1.125 is not its fixed value 0.25"):
        read(CLEAN, inputs={"a": ANY, "Länge": 0.25})


def test_names_with_blanks_stay_over_their_columns(read):
    table = "     a  wall width    y\n0  1.5        0.25  3.0\n1  2.5        0.75  4.0\n"
    assert read(table, inputs={"a": ANY}).tolist() == [[1.5, 3], [2.5, 4]]


def test_a_name_without_cells_is_noted(read):
    np.testing.assert_array_equal(read(CLEAN.replace("y\n", "y,remark\n")), TRUTH)
    assert "4 names, but the rows below have 3 cells" in read.notes


def test_commas_between_whole_numbers_separate_cells(read):
    assert read("2,73,266\n3,142,414\n6,238,636\n").tolist() == [[2, 73, 266], [3, 142, 414], [6, 238, 636]]


@pytest.mark.parametrize(("points", "values"), [(",a,b", ",y"), (",0,1", ",0")])
def test_two_frames_are_joined_by_their_index(read, points, values):
    header, *lines = rows("{k},{2}", values).splitlines()
    found = read(rows("{k},{},{}", points), "\n".join([header, *lines[::-1]]), inputs=None, outputs=())
    np.testing.assert_array_equal(found, TRUTH)


@pytest.mark.parametrize("form", ["{:.4f}", "{:.3g}", "{:.2E}", "{:.1f}"])
def test_a_bound_met_within_the_printed_digits_counts(read, form):
    table = "a,y\n" + "".join(f"{form.format(a)},1\n" for a in (-1.5678, 0.3, 1.5678))
    assert read(table, inputs={"a": stats.uniform(-1.5678, 3.1356)})[:, 0] == pytest.approx(
        [-1.5678, 0.3, 1.5678], 1e-12
    )


@pytest.mark.parametrize("cell", ["3.1417", "3.15", "4"])
def test_a_bound_passed_by_more_than_rounding_does_not(read, cell):
    with pytest.raises(ValueError, match="outside its range"):
        read(f"a,y\n0.1234,1\n{cell},2\n", inputs={"a": stats.uniform(-np.pi, 2 * np.pi)})


def test_a_marker_for_failed_runs_spares_the_inputs(read):
    found = read("a,y\n-1,-1\n2,-1.0e0\n3,5\n", inputs={"a": ANY}, missing=[-1, 99])
    np.testing.assert_array_equal(found, [[-1, np.nan], [2, np.nan], [3, 5]])
    assert "no output is 99" in read.notes


def test_other_outputs_among_undeclared_inputs_are_named(read):
    rng = np.random.default_rng(0)
    for _ in range(20):
        a, b, c, late = rng.random((4, 30))
        table = saved(np.savez, a=a, b=b, c=c, mass=a + b**2, y=a * c, time=late)
        read(table, inputs=None)
        assert read.runs.suspects == ("mass", "time")

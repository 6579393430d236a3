"""Numbers, labels and files as solvers write them."""

import math
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsht.models.command import dakota
from dsht.models.command.templates import Template
from dsht.models.readers.rules import Rule, read_text, read_whole
from dsht.tables.numbers import parse_number

finite = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.5D+03", 1500), ("0.25-104", 2.5e-105), ("-.5d0", -0.5), (" 7. ", 7), ("1.#INF", math.inf)],
)
def test_fortran_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["********", "", "1.5E", "1_000", "12-104", "1.0-2.0", "1,5", "0x10"])
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match="not a number"):
        parse_number(text)


@given(finite, st.sampled_from("EeDd"), st.integers(0, 9))
def test_a_labelled_number_is_read_exactly_on_any_line(value, letter, line):
    text = "step 1 of 2\n" * line + f"  power =  {f'{value:.16e}'.replace('e', letter)} W\nend\n"
    assert Rule(after="power =").read(text) == value


@pytest.mark.parametrize(
    "text",
    [
        "power=42.5",
        "POWER = 1\npower   = 42.5kW",
        "peak power = 99\nhorsepower = 1\npower = 42.5",
        "a = 1, power = 42.5, b = 2",
        "power =\n  42.5\n",
        "power = 42.5\npower = 42.5",
        "[info] final power = 42.5.",
    ],
)
def test_labels(text):
    assert Rule(after="power =").read(text) == 42.5


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("loss = 1", "there is no 'power ='"),
        ("horsepower = 1", "there is no 'power ='"),
        ("power = ********\n3", "stars"),
        ("power =\n17 iterations", "a number is missing"),
        ("power =", "it ends"),
        ("power = 42,5", "one number or two"),
        ("power = 1,242.5", "one number or two"),
        ("power = 1\u00a0242.5", "in groups"),
        ("power = 1\npower = 2", "pick"),
    ],
)
def test_a_doubtful_label_is_never_guessed(text, reason):
    with pytest.raises(ValueError, match=reason):
        Rule(after="power =").read(text)


def test_pick_and_count():
    text = "u: 1 2\n3\nu: 4 5\n6\n"
    assert Rule(after="u", pick="first").read(text) == 1
    assert Rule(after="u", pick="last", count=3).read(text) == [4, 5, 6]


@pytest.mark.parametrize(
    "text",
    [
        "t,power\n0,1.5\n1,2.5\n",
        "t;power\n0;1,5\n1;2,5\n",
        "t\tPOWER\n0\t1.5D0\n1\t2.5\n",
        "# made today\n# t power\n0 1.5\n1 2.5\n",
        'Results\n\n"t","power"\n0,1.5\n,\n1,2.5\n',
        "t,power\n#DIV/0!,1.5\n1,2.5\n",
    ],
)
def test_csv_columns(text):
    assert Rule(column="power").read(text) == [1.5, 2.5]


def test_json_keys():
    text = '{"result": {"u": [[1, 2], [3, 4]], "r": nan}}'
    assert Rule(key="result.u").read(text) == [1, 2, 3, 4]
    assert Rule(key="result.u.1.0").read(text) == 3
    assert math.isnan(Rule(key="result.r").read(text))
    with pytest.raises(ValueError, match="did you mean 'result'"):
        Rule(key="results.u").read(text)


@pytest.mark.parametrize(
    ("file", "text", "outputs"),
    [
        ("o.json", '{"p": 1, "v": [2, 3], "status": "ok"}', {"p": 1, "v": [2, 3]}),
        ("o.json", '{"p": 1, "at": "2026-01-01T10:00", "version": "2.1.0", "log": "3 notes"}', {"p": 1}),
        ("o.csv", "p,status,v\n1,converged,2\n", {"p": 1, "v": 2}),
        ("o.csv", "# made today\np,v\n1,2\n", {"p": 1, "v": 2}),
        ("o.csv", "# made today\n# p v\n1 2\n", {"p": 1, "v": 2}),
        ("o.csv", "%error,v\n1,2\n", {"%error": 1, "v": 2}),
        ("o.csv", "p,status\ninf,diverged\n2,ok\n", {"p": [math.inf, 2]}),
        ("o.csv", "1, 2, 3\n", [1, 2, 3]),
        ("o.dat", "# u\n1.5D+03\n", 1500),
        ("o.dat", "1 2\n3 4\n", [1, 2, 3, 4]),
    ],
)
def test_whole_files(file, text, outputs):
    assert read_whole(file, text) == outputs


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("o.json", '{"p": "n/a", "v": 2}'),
        ("o.json", '{"p": null, "v": 2}'),
        ("o.csv", "p,v\n********,2\n"),
        ("o.csv", "p,v\n1,2\n3\n"),
        ("o.dat", "1.0,,3.0"),
        ("o.dat", ""),
    ],
)
def test_a_lost_value_is_not_passed_over(file, text):
    with pytest.raises(ValueError, match=r"not a number|empty|no numbers|cells"):
        raise read_whole(file, text)["p"]


def test_one_unreadable_output_is_named_and_costs_the_others_nothing():
    found = read_whole("o.json", '{"p": 1.5, "why": null}')
    assert (found["p"], str(found["why"])) == (1.5, "key 'why': null is not a number")
    found = read_whole("o.csv", "p,v\n1,2\n****,3\n")
    assert found["v"] == [2, 3]
    assert "row 3, column 'p'" in str(found["p"])


FRAGMENTS = (
    "[1] 1234.5|1 234.5 W|1.5 E+03|1.5 e 3|1.5 D-04|1.5 x 10^3|1.5×10³|1.5 * 10**3|1.5 · 10^-3|(1.5,2.0)"
    "|( 1.5, 2.0 )|(1.5+2j)|1.5 + 2.0i|1.5 - i2|1.5 2i|2j|1 / 3|1 1/2|10³|1½|2 ^ 3|0xFF|4.7k|3meg|1.2 million"
    "|2 min 30 s|1h 30m|0.123 456|(3) = 5.2|[0 1 -1] 2.5|12 345 678"
)


@pytest.mark.parametrize("printed", FRAGMENTS.split("|"))
def test_a_part_of_a_number_is_never_read(printed):
    with pytest.raises(ValueError, match=re.escape(printed[:3])):
        Rule(after="power").read(f"power {printed}\n")


@pytest.mark.parametrize(
    "rest",
    [
        "",
        " W",
        "kW",
        "m",
        "K",
        "J",
        "%",
        " +/- 0.1",
        " ± 2",
        " (converged)",
        " 17",
        " -3.5",
        ", e2 = 4",
        " E = 3",
        " at x 10",
        " m/s",
        "m²",
        " in 20 steps",
        " - ok",
    ],
)
def test_what_may_follow_a_whole_number(rest):
    assert Rule(after="power =").read(f"power = 42.5{rest}\n") == 42.5


def test_a_count_or_a_longer_label_settles_the_doubt():
    assert Rule(after="z =", count=2).read("z = (1.5,2.0)") == [1.5, 2]
    assert Rule(after="n =", count=3).read("n = 10 200 300") == [10, 200, 300]
    assert Rule(after="p = [1]").read("p = [1] 1234.5") == 1234.5
    with pytest.raises(ValueError, match="no plain number"):
        Rule(after="n =", count=2).read("n = 1 234.5 2 345.6")
    with pytest.raises(ValueError, match="an index"):
        read_whole("out", "[1] 1234.5\n")


def test_json_nested_too_deeply_fails_the_run():
    with pytest.raises(ValueError, match="32 levels"):
        read_whole("o.json", '{"a": ' + "[" * 600 + "1" + "]" * 600 + "}")


def test_a_solver_means_every_row_and_point():
    assert Rule(column="v").read("name;v\nmin;1.500\nmean;2.000\nmax;2.500\n") == [1.5, 2, 2.5]


def test_a_wide_file_is_read():
    names = [f"u{k}" for k in range(10_000)]
    found = read_whole("o.csv", ",".join(names) + "\n" + ",".join(map(str, range(10_000))))
    assert found == dict(zip(names, range(10_000), strict=True))


def test_child_processes_start_without_numpy():
    code = "import sys, dsht.models.python.child; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "out").write_bytes("débit = 2.5\r\n".encode(encoding))
    assert Rule(after="débit =").read(read_text(tmp_path / "out")) == 2.5


def test_dakota_results():
    assert dakota.results("1.5 f\n2D0\n[ 1 2 ]\n", ["f", "g"]) == {"f": 1.5, "g": 2}
    assert dakota.results("2 g\n1 f\n", ["f", "g"]) == {"f": 1, "g": 2}
    for text, reason in [
        ("  Fail\n1 2", "the driver says"),
        ("1\n", "holds 1 values"),
        ("****\n2", "stars"),
    ]:
        with pytest.raises(ValueError, match=reason):
            dakota.results(text, ["f", "g"])


@given(finite)
def test_a_template_can_keep_all_digits(value):
    assert float(Template("t", b"{{ C }}").render({"C": value}, "%.17g")) == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_template_keeps_every_other_byte(encoding, end):
    text = f"é $x 100% {{a}}{end}n = {{{{ n }}}}{end}{end}"
    filled = Template("t", text.encode(encoding)).render({"n": 4})
    assert filled == text.replace("{{ n }}", "4").encode(encoding)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (b"{{ lod }}", "did you mean 'load'"),
        (b"\n{{ load", "line 2"),
        (b"{{ range }}", "is a function"),
        (b"{% include 'x' %}", "another template"),
    ],
)
def test_faulty_templates(source, reason):
    with pytest.raises(ValueError, match=re.escape(reason)):
        Template("t", source).check({"load": 1.0})

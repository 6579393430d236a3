"""The solver gets the value that the store holds."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dsht
from dsht import Command, DshtWarning
from dsht.inputs import Inputs
from dsht.models import RunFailed, Setting, from_table
from dsht.models.command.templates import Template

pytestmark = pytest.mark.filterwarnings("error::dsht.DshtWarning")

GAUGES = stats.rv_discrete(values=([0.8, 1.2, 1.6, 2.5], [0.25] * 4))
DENSITY = stats.uniform(7.7e-9, 0.3e-9)
RHO = 7.929101712230164e-09


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def setting(**inputs):
    return Setting.of(Inputs.declared(inputs, (4, 4)), Path("runs"), "one")


def filled(text, number_format=None, **values):
    template = Template("t", text.encode())
    template.check(values)
    return template.render(values, number_format).decode()


def program(name, body):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)


def test_only_inputs_of_whole_numbers_alone_are_integers():
    rarely_half = stats.rv_discrete(values=([1, 2, 2.5, 3], [0.3, 0.3, 1e-6, 0.4 - 1e-6]))
    whole = {"a": stats.randint(1, 7), "b": stats.poisson(3), "c": 200}
    real = {"d": GAUGES, "e": stats.randint(1, 7, loc=0.5), "f": rarely_half, "g": 2.0, "h": stats.uniform()}
    assert setting(**whole, **real).whole == (True,) * 3 + (False,) * 5


def test_a_discrete_input_of_fractions_is_not_rounded():
    solver = Command(["echo", "{{ t + u }}"])
    found = dsht.learn(solver, {"t": GAUGES, "u": stats.uniform()}, dsht.Scatter(24))["y"]
    assert (found.mean, found.variance) == pytest.approx((2.025, 0.396875 + 1 / 12))
    assert solver.prepare(setting(t=GAUGES, u=1)).fingerprint() != solver.fingerprint()
    assert solver.prepare(setting(t=stats.randint(1, 4), u=0.5)).fingerprint() == solver.fingerprint()


@settings(derandomize=True, max_examples=500)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_plain_tag_has_a_point_and_fits_into_20_characters(value):
    text = Template("t", b"{{ C }}").render({"C": value}).decode()
    assert len(text) <= 20 and re.fullmatch(r"-?\d+\.\d+(e[-+]\d+)?", text)
    if "." in repr(value) and len(repr(value)) <= 20:
        assert text == repr(value)
    assert abs(float(text) - value) <= 5e-13 * abs(value)


@pytest.mark.parametrize(
    "tag",
    [
        "{{ rho }}",
        "{{ 2 * rho / 2 }}",
        "{{ (-rho) | abs }}",
        "{{ '' ~ (rho * 1) }}",
        "{{ '%s' % rho }}",
        "{{ '{}'.format(rho) }}",
        "{{ inputs.values() | join(',') }}",
        "{% for value in inputs.values() %}{{ value }}{% endfor %}",
    ],
)
def test_every_way_to_print_a_number_without_a_format(tag):
    assert filled(tag, rho=RHO, inputs={"rho": RHO}) == "7.92910171223016e-09"
    assert filled(tag, "%.3E", rho=RHO, inputs={"rho": RHO}) == "7.929E-09"


def test_formats_in_a_tag_and_integers_do_not_follow_number_format():
    text = "{{ '%.16g' % rho }} {{ '%.1e %d' | format(rho, n) }} {{ n }} {{ n % 3 }} {{ 10**25 }}"
    assert filled(text, "%.3e", rho=RHO, n=4) == "7.929101712230164e-09 7.9e-09 4 4 1 1.000e+25"


def test_a_solver_that_reads_20_characters():
    Path("in.txt").write_text("{{ rho }}\n")
    solver = Command(["cut", "-c1-20", "in.txt"], templates="in.txt")
    found = dsht.learn(solver, {"rho": DENSITY}, dsht.Scatter(12))["y"]
    assert (found.mean / 7.85e-9, found.std / 0.3e-9) == pytest.approx((1, 12**-0.5))


def test_a_folder_with_the_long_numbers_of_the_first_release_is_still_read(ready):
    Path("in.txt").write_text("{{ rho }}\n")
    Path("runs/run-000000").mkdir(parents=True)
    for name in ("in.txt", "stdout.log"):
        Path("runs/run-000000", name).write_text("7.929101712230164e-09\n")
    model = ready(Command(["cat", "in.txt"], templates="in.txt"), ["rho"])
    assert model.reread(0, np.array([RHO])) == {"y": RHO}


def test_number_format_reaches_arguments_and_dakota_and_is_part_of_the_model(ready, tmp_path):
    table = {"command": ["echo", "{{ a }}"], "number_format": "%.9e"}
    assert ready(from_table(table, tmp_path), "a")(np.array([np.pi]), 0) == {"y": 3.141592654}
    driver = Command(["sh", "-c", "sed -n 2p $0 > $1"], dakota=True, number_format="%.9e")
    assert ready(driver, "a")(np.array([np.pi]), 0) == {"y": 3.141592654}
    prints = [Command("echo", number_format=form).fingerprint() for form in (None, "%.9e", "%.8e")]
    assert prints[0] != prints[1] != prints[2]


@pytest.mark.parametrize("form", ["", "%d", "%s", "{:.9e}", ".9e", "%e %e", "%.999f", "%e\n", 9])
def test_what_is_no_number_format(form):
    with pytest.raises((ValueError, TypeError), match="number_format must be"):
        Command("echo", number_format=form)


@pytest.mark.parametrize(
    ("tag", "form", "rho"),
    [
        ("{{ rho }}", "%.2e", DENSITY),
        ("{{ rho }}", "%.0f", GAUGES),
        ("{{ '%.6f' % rho }}", None, DENSITY),
        ("{{ '%.10f' % rho }}", None, 7.86e-9),
        ("{{ '%d%% %.2e' % (1, 1000 * rho) }}", None, DENSITY),
        ("{{ '%(r).2e' | format(r=rho) }}", None, DENSITY),
        ("{{ '{:.2e}'.format(rho) }}", None, DENSITY),
        ("{{ '%d' % rho }}", None, GAUGES),
        ("{{ rho | round(6) }}", None, DENSITY),
        ("{{ rho | int }}", None, GAUGES),
    ],
)
def test_a_format_that_drops_digits_that_matter_draws_a_warning(tag, form, rho):
    with pytest.warns(DshtWarning, match="The store holds the unrounded value"):
        Command(["echo", tag, "{{ n }}"], number_format=form).prepare(setting(rho=rho, n=stats.randint(1, 4)))


def test_formats_that_keep_enough_digits_draw_none():
    tags = ["{{ rho }}", "{{ '%.1f %d' % (t, n) }}", "{{ '%15.8E' % rho }}", "{{ (t * 7) | int }}"]
    model = Command(["echo", *tags], number_format="%.9e")
    assert model.prepare(setting(rho=DENSITY, t=GAUGES, n=stats.randint(1, 4))).fingerprint()


@pytest.mark.parametrize("dakota", [False, True])
def test_a_number_format_that_leaves_nothing_of_an_input_is_refused(dakota):
    command = Command(["echo"] if dakota else ["echo", "{{ rho }}"], dakota=dakota, number_format="%.3f")
    with pytest.raises(ValueError, match=r"writes rho = \S+ as 0\.000, so nothing"):
        command.prepare(setting(rho=DENSITY))


def test_a_complex_value_is_not_written(ready):
    with pytest.raises(RunFailed, match="complex"):
        ready(Command(["echo", "{{ (a - b) ** 0.5 }}"]))(np.array([1.0, 2.0]), 0)


def test_an_input_is_missed_also_where_others_are_looked_up_by_name(ready):
    with pytest.warns(DshtWarning, match="cannot see b:"):
        ready(Command(["echo", "{{ inputs['a a'] }}"]), ["a a", "b"])


@pytest.mark.parametrize(
    "text",
    [
        *(
            "{{1,2}}",
            "{{0.5}}",
            "{{ 0.5 }}",
            "{{-1}}",
            "{{ -1e-3 }}",
            "{{ 1.0, 2.0 }}",
            "{{1/3}}",
            "{{true}}",
        ),
        *('{{"steel"}}', "{{a, a}}", "{{1,2},{3,4}}", "{{{1}}}", "{{}}", "{{x}}", "${#list} ${name#}"),
    ],
)
def test_the_solvers_own_braces_are_kept_or_refused(text):
    with pytest.raises(ValueError, match=r"\{% raw %\}"):
        filled(text, a=1.5)
    assert filled(f"{{% raw %}}{text}{{% endraw %}}", a=1.5) == text


def test_a_sign_is_not_taken_for_trimming():
    with pytest.raises(ValueError, match="to negate"):
        filled("x = {{-a}}", a=1.5)
    assert filled("{{ -a }} {{- a }}", a=1.5) == "-1.51.5"


def test_calculations_and_escapes_are_no_arrays():
    text = '{{ 2 * 3.5 }} {{a}} {{ [a, 2] | max }} {{"{{"}}{{ a }}, 2{{ "}}" }}{# a note on {{ a }} #}'
    assert filled(text, a=1.5) == "7.0 1.5 2 {{1.5, 2}}"


def test_a_dakota_study_comes_before_installed_programs(ready, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    program("bin/driver", "echo 0 > $2")
    program("bin/solver", "echo 1")
    program("driver", "(cd /; solver) > $2")
    program("solver", "echo 2")
    model = ready(Command("driver", dakota=True))
    assert model(np.zeros(2), 0) == {"y": 2} and "program driver" in model.fingerprint()
    program("solver.j2", "echo 3")
    assert ready(Command("driver", dakota=True, templates="solver.j2"))(np.zeros(2), 0) == {"y": 3}
    with pytest.warns(DshtWarning, match=r"write \./solver"):
        assert ready(Command("solver"), ())(np.zeros(0), 0) == {"y": 1}

"""`post`, and curves with an axis, through whole campaigns."""

from pathlib import Path

import numpy as np
import pytest

import dsht
from dsht.models import RunFailed, Unavailable

X = np.array([1.5, 4.0])
OUTPUTS = {"y": {"file": "y.txt"}}


@pytest.fixture
def learn(tmp_path, monkeypatch):
    """Learns a solver that prints its input, and counts its runs in the file `calls`."""
    monkeypatch.chdir(tmp_path)

    def learn(script, outputs=OUTPUTS, files=(), **options):
        Path("post.sh").write_text(script)
        solver = ["sh", "-c", f"echo $0 > raw.txt; echo >> {tmp_path}/calls", "{{ a }}"]
        model = dsht.Command(solver, post=["sh", "post.sh"], files=files, outputs=outputs, keep=True)
        inputs = {"a": dsht.Legendre(4)}
        return dsht.learn(model, inputs, dsht.Scatter(runs=10), store="s.zarr", quick=True, **options)

    return learn


def shifted(by):
    """It also changes the solver's file, and adds to its own."""
    return f"awk '{{ printf \"%.17g\\n\", $1 + {by} }}' raw.txt >> y.txt; cp y.txt raw.txt"


def test_a_changed_post_starts_from_the_solvers_files_and_solves_nothing(learn):
    with pytest.raises(dsht.ModelError, match=r"post exited with status 3 \(its log ends: oops\)"):
        learn("echo oops >&2; exit 3")
    assert learn(shifted(1), files=["post.sh"]).mean == pytest.approx(1)
    assert learn(shifted(5), files=["post.sh"]).mean == pytest.approx(5)
    assert Path("calls").read_text() == "\n" * 10


@pytest.mark.slow
def test_a_failing_new_post_costs_no_values(learn):
    learn(shifted(1))
    with pytest.raises(dsht.ModelError, match=r"y\.txt: the solver did not write it"):
        learn("true")
    once = f"case $PWD in *7) rm raw.txt; exit 1;; esac; {shifted(2)}"
    with pytest.raises(dsht.ModelError, match="the new post fails in run 7"):
        learn(once)
    assert learn(shifted(1)).mean == pytest.approx(1)
    assert learn(shifted(3)).mean == pytest.approx(3)
    with pytest.warns(dsht.DshtWarning, match="1 of 10"):
        assert learn(once, accept_changed_model=True).mean == pytest.approx(2)
    assert Path("calls").read_text() == "\n" * 10


def test_what_post_prints_is_read_and_can_be_undone(ready):
    solver, names = ["echo", "u = {{ a }}"], {"u": {"after": "u =", "pick": "last"}}
    assert ready(dsht.Command(solver, post="echo {{ b }}"))(X, 0) == {"y": 4}
    assert ready(dsht.Command(solver, post="echo u = {{ b }}", outputs=names, keep=True))(X, 0) == {"u": 4}
    Path("runs/run-000000/notes.txt").write_text("mine")
    assert ready(dsht.Command([*solver, "{{ b }}"], outputs=names)).reread(0, X) == {"u": 1.5}
    assert Path("runs/run-000000/dsht-earlier-post/notes.txt").read_text() == "mine"


def test_a_run_that_is_stopped_before_post_has_ended_is_not_solved_again(ready, tmp_path):
    Path("post.sh").write_text("echo 1")
    solver = ["sh", "-c", f"echo >> {tmp_path}/calls; echo 'echo 22' > {tmp_path}/post.sh", "{{ a }}{{ b }}"]
    with pytest.raises(Unavailable, match="has changed during the campaign"):
        ready(dsht.Command(solver, post="sh post.sh"))(X, 0)
    assert ready(dsht.Command(solver, post="sh post.sh"))(X, 0) == {"y": 22}
    assert Path("calls").read_text() == "\n"
    assert not list(Path("runs").iterdir())


def test_post_is_timed_out_and_checked_before_any_run(ready):
    solver = ["echo", "{{ a }}", "{{ b }}"]
    with pytest.raises(RunFailed, match="post timed out"):
        ready(dsht.Command(solver, post=["sleep", "60"], timeout=1))(X, 0)
    with pytest.raises(ValueError, match="'no-such-program' was not found"):
        ready(dsht.Command(solver, post=["no-such-program"]))
    with pytest.raises(ValueError, match="post must name a program"):
        dsht.Command(solver, post=[])


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", 'if ($1 > 0.5) printf "6 %.17g\\n", 6 + $1'])
def test_uneven_axes_end_in_advice_and_at_mends_them(learn, more):
    script = (
        """awk '{ printf "t u\\n0 %.17g\\n%.17g %.17g\\n5 %.17g\\n", $1, 2 + $1, 2 + 2 * $1, 5 + $1; """
        f"{more} }}' raw.txt > y.txt"
    )
    rule = {"file": "y.txt", "column": 2, "axis": 1}
    with pytest.warns(dsht.DshtWarning) as caught:
        learn(script, {"u": rule})
    assert any("with `at`" in str(warning.message) for warning in caught)
    learn(script, {"u": rule | {"at": {"start": 0, "stop": 4, "count": 3}}})
    result = dsht.load("s.zarr")
    assert (result.axis.name, result.axis.values) == ("t", (0, 2, 4))
    assert result.mean == pytest.approx([0, 2, 4], abs=1e-9)

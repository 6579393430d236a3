"""Functions get their inputs by name or as one point, as their signatures say, and never by a guess."""

import functools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dsht
from dsht.models import RunFailed, as_model, from_table

pytestmark = pytest.mark.filterwarnings("error::dsht.DshtWarning")

AB = {"a": stats.uniform(), "b": stats.uniform()}
X = np.array([1.5, 4.0])


def weighted(a=1.0, b=2.0):
    return a + 2 * b


def passing_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


class Beam:
    def __call__(self, b, a):
        return a + 2 * b

    @passing_on
    def solve(self, a, b):
        return a + 2 * b


@pytest.mark.parametrize(
    "function",
    [
        weighted,
        lambda b, a: a + 2 * b,
        lambda b, a, /: a + 2 * b,
        lambda mesh="fine", a=0.0, b=0.0: a + 2 * b,
        lambda *, b, a: a + 2 * b,
        lambda **inputs: inputs["a"] + 2 * inputs["b"],
        lambda a=0.0, **rest: a + 2 * rest["b"],
        functools.partial(lambda k, a, b: a + k * b, 2),
        functools.lru_cache(weighted),
        np.vectorize(weighted),
        passing_on(weighted),
        (lambda function: lambda *args: function(*args))(weighted),
        lambda a, b, k=2, /: a + k * b,
        Beam(),
        Beam().solve,
        # These take the whole point.
        lambda x: x[0] + 2 * x[1],
        lambda x=None: x[0] + 2 * x[1],
        lambda x, k=2: x[0] + k * x[1],
        lambda x, a=1, b=2: a * x[0] + b * x[1],
        lambda a, /, b=2: a[0] + b * a[1],
        lambda x, **options: x[0] + 2 * x[1],
        lambda *args: args[0][0] + 2 * args[0][1],
        functools.wraps(weighted)(lambda x: weighted(*x)),
        functools.partial(np.inner, [1, 2]),
        np.array([1, 2]).dot,
        functools.wraps(lambda k, x: 0)(lambda *args: args[0][0] + 2 * args[0][1]),
    ],
)
def test_each_input_reaches_its_place(ready, function):
    assert ready(as_model(function))(X, 0) == 9.5


@pytest.mark.parametrize(
    ("function", "names", "reason"),
    [
        (lambda: 0, "ab", "no parameters"),
        (lambda a, c: 0, "ab", "no input is called c, and it has no parameter for the input b"),
        (lambda x, b: 0, "ab", "no input is called x"),
        (lambda a, b: 0, "abc", "no parameter for the input c"),
        (lambda *, a=1.0: 0, "ab", "no parameter for the input b"),
    ],
)
def test_a_signature_that_fits_no_call_is_refused_before_any_run(ready, function, names, reason):
    with pytest.raises(ValueError, match=reason):
        ready(as_model(function), names)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda x, **options: x[0] + 2 * x[1], "xy"),
        (lambda x, t=2.0: x[0] + t * x[1], "xt"),
        (lambda a, **rest: a[0] + 2 * a[1], "ab"),
        (lambda a, b=2.0: a[0] + b * a[1], "abc"),
        (lambda p=None, a=1.0, b=2.0: a * p[0] + b * p[1], "ab"),
        (lambda u=0.0, v=2.0: u[0] + v * u[1], "ab"),
        (lambda a=1.0: a[0] + 2 * a[1], "ab"),
        (functools.wraps(lambda x, mesh: 0)(lambda *args: args[0][0] + 2 * args[0][1]), "xy"),
    ],
)
def test_a_function_written_for_0_1_0_gets_the_whole_point_with_a_warning(ready, function, names):
    with pytest.warns(dsht.DshtWarning, match="gets the whole point"):
        model = ready(as_model(function), names)
    assert model(X, 0) == 9.5
    assert model.fingerprint() == as_model(function).fingerprint()


@pytest.mark.parametrize("timeout", [None, 60])
@pytest.mark.parametrize("function", [lambda a, b=0.0: a + 2 * b, lambda a, k=2, b=0.0: a + k * b])
def test_a_function_whose_meaning_changed_in_0_2_0_is_called_by_name_with_a_warning(ready, function, timeout):
    with pytest.warns(dsht.DshtWarning, match="'a' gets only the input a"):
        assert ready(as_model(function, timeout=timeout))(X, 0) == 9.5


def test_a_child_process_refuses_and_warns_as_this_one_does(ready):
    with pytest.raises(ValueError, match="no input is called c"):
        ready(as_model(lambda a, c: 0, timeout=60))
    for timeout in (None, 60):
        with pytest.warns(dsht.DshtWarning, match="'a' gets the whole point"):
            assert ready(as_model(lambda a: a[1], timeout=timeout))(X, 0) == 4


def test_an_input_may_be_called_x(ready):
    assert ready(as_model(lambda x: x[1]), "xy")(X, 0) == 4
    assert ready(as_model(lambda x, y: x - y), "yx")(X, 0) == 2.5


@pytest.mark.parametrize(
    "function", [lambda k: math.exp(k), lambda k: math.exp(k[0]), lambda k=0: math.exp(k)]
)
def test_the_only_input_is_a_number_or_an_array(ready, function):
    model = ready(as_model(function), "k")
    assert [model(np.array([k]), 0) for k in (1.0, 2.0)] == [math.exp(1), math.exp(2)]


def test_a_type_error_of_the_function_itself_stays_its_reason(ready):
    with pytest.raises(RunFailed, match="has no len"):
        ready(as_model(lambda k: len(k[0])), "k")(np.array([1.0]), 0)


def test_whole_numbers_are_ints_also_after_a_move_to_child_processes(ready):
    model = ready(as_model(lambda n, h: h * len(range(n))), "hn", "n")
    child = model.isolated()
    try:
        assert model(X, 0) == child(X, 0) == 6
    finally:
        child.stop()


def test_runs_that_gave_the_whole_point_to_one_parameter_count_as_another_model(ready):
    threads, child = ready(as_model(weighted)), ready(as_model(weighted, timeout=60))
    assert threads.fingerprint() == child.fingerprint() != as_model(weighted).fingerprint()


@pytest.mark.parametrize("way", ["threads", "vectorized", "child", "file"])
def test_a_campaign_calls_by_name(tmp_path, way):
    Path(tmp_path / "model.py").write_text("def f(b=2.0, a=1.0): return a + 2 * b")
    model = (
        from_table({"function": "model.py:f", "vectorized": True}, tmp_path) if way == "file" else weighted
    )
    options = {"vectorized": {"vectorized": True}, "child": {"timeout": 60}}.get(way, {})
    found = dsht.learn(model, AB, dsht.Scatter(20), **options)
    assert found.mean == pytest.approx(1.5)
    assert found.sobol().first == pytest.approx([0.2, 0.8])

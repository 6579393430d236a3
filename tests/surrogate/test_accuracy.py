"""The warnings on accuracy, and that the verdict agrees with them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surrogate.planted import planted, projected

from dsht import Legendre
from dsht.statistics.accuracy import accuracy_warnings
from dsht.statistics.series import parts_of
from dsht.surrogate.notes import worded


def warned(result):
    parts = parts_of(result)
    return " ".join(worded(accuracy_warnings(parts.fitted, parts.outputs, lambda name: "add runs")))


def field(std, errors):
    return planted([Legendre(2)], [1], [std], error=errors)


def test_a_poor_entry_counts_by_its_variance():
    poor = np.arange(251) == 7
    faint, full = (field(np.where(poor, size, 1), np.where(poor, 0.9, 1e-4)) for size in (0.027, 1))
    assert not warned(faint) and "\nAccurate." in repr(faint) and "y[7]" in repr(faint)
    assert "1 of the 251 entries" in warned(full) and "Not reliable at every entry" in repr(full)


def test_a_missed_entry_of_unknown_size_counts():
    missed = field(np.arange(20), np.eye(20)[0])
    assert "y[0]" in warned(missed) and "Not reliable at every entry" in repr(missed)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 9, 40]))
def test_the_verdict_and_the_warning_agree(seed, width):
    rng = np.random.default_rng(seed)
    result = field(10 ** rng.uniform(-4, 0, width), 10 ** rng.uniform(-6, 0.3, width))
    assert ("not accurate" in warned(result)) == ("\nNot reliable" in repr(result))


@pytest.mark.parametrize(
    ("model", "degree", "evidence"),
    [
        (np.exp, 3, "never negative"),
        (lambda x: -1e9 * np.exp(x), 3, "never positive"),
        (lambda x: np.exp(x[:, None] * np.linspace(0.9, 1, 20)), 3, "never negative"),
        (np.exp, 9, ""),
        (lambda x: np.exp(x) - 0.1, 4, ""),
        (lambda x: np.exp(x) + 1, 4, ""),
    ],
)
def test_lost_small_values_are_named(model, degree, evidence):
    text = warned(projected(lambda x: model(x[:, 0]), [Legendre(10, -7, 0)], degree))
    assert evidence in text and ("spans decades" in text) == bool(evidence)

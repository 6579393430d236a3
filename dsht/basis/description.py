"""Bases as plain data for a store: describing, restoring and comparing them."""

from typing import Any

import numpy as np

from dsht.basis.base import Array, Basis, Fixed
from dsht.basis.choice import Choice
from dsht.basis.polynomials import Legendre, Polynomials
from dsht.basis.trigonometric import Chebyshev, Cosine, Fourier

NAMED = {"fourier": Fourier, "chebyshev": Chebyshev, "cosine": Cosine, "legendre": Legendre}


class Absent(Basis):
    """A placeholder for a user's own basis in a stored result. Stores hold no code to evaluate it."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._description = description
        self.size = description["size"]

    def __repr__(self) -> str:
        return f"{self._description['class']}(size={self.size})"

    def _missing(self) -> ValueError:
        return ValueError(
            f"this result uses your own basis {self._description['class']}, and stores hold no code: "
            "pass the same inputs again, as in dsht.load(path, inputs=...)"
        )

    def evaluate(self, x: Array, indices: Array) -> Array:
        raise self._missing()

    def quantile(self, u: Array) -> Array:
        raise self._missing()

    @property
    def is_complex(self) -> bool:
        return self._description["complex"]

    def describe(self) -> dict[str, Any]:
        return self._description


def describe(basis: Basis) -> dict[str, Any]:
    # A subclass of a built-in basis may have changed anything, so it counts as the user's own.
    if type(basis) in (*NAMED.values(), Fixed, Polynomials, Choice, Absent):
        return basis.describe()
    return {**Basis.describe(basis), "complex": bool(basis.is_complex)}


def restore(description: dict[str, Any]) -> Basis:
    kind = description["kind"]
    if kind == "custom":
        return Absent(description)
    if kind == "polynomials":
        return Polynomials.restore(description)
    classes: dict[str, Any] = {**NAMED, "fixed": Fixed, "choice": Choice}
    return classes[kind](**{key: value for key, value in description.items() if key != "kind"})


def agree(one: Any, other: Any) -> bool:
    """Whether two descriptions are of the same basis, allowing for another machine's rounding."""
    if isinstance(one, dict) and isinstance(other, dict):
        if repr(one.get("values")) != repr(other.get("values")):  # 1, 1.0 and True differ in a template
            return False
        derived = {"recurrence", "variable", "values"}
        return one.keys() == other.keys() and all(agree(one[k], other[k]) for k in one.keys() - derived)
    if isinstance(one, list) and isinstance(other, list):
        if len(one) != len(other) or None in one + other:
            return one == other
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-9 * np.ptp(np.percentile(one, [40, 60]))))
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) <= 1e-15 * abs(one)
    return bool(one == other)

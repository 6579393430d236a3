"""Orthonormal polynomials: Legendre's, and those that suit any distribution."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dsht.basis.base import MAX_TABULATED_SIZE, Array, Basis, OnInterval
from dsht.basis.marginal import Marginal, check_lognormal
from dsht.basis.quadrature import quadrature
from dsht.basis.recurrence import Recurrence
from dsht.errors import whole_number

MAX_POLYNOMIALS = 200
# Limits on the polynomials of an empirical distribution, both by judgement.
MAX_OSCILLATION = 10  # the root mean square halfway between measured values; on those values it is 1
OUTLYING_GAP = 3  # interquartile ranges, as in Tukey's fence for values that are far out


@dataclass(frozen=True)
class Legendre(OnInterval):
    """Legendre polynomials on [low, high], under the uniform distribution."""

    @cached_property
    def _recurrence(self) -> Recurrence:
        return Recurrence.legendre(self.size)

    def evaluate(self, x: Array, indices: Array) -> Array:
        return self._recurrence.evaluate(self.centred(x), indices)

    def derivative(self, x: Array, indices: Array) -> Array:
        return self._recurrence.derivative(self.centred(x), indices) * (2 / self.width)

    def nodes(self) -> Array:
        return self.from_unit((self._recurrence.gauss_nodes() + 1) / 2)


@dataclass(frozen=True)
class Variable:
    """What the polynomials are polynomials in: (g(x) - centre) / spread.

    g is x itself ("linear"), log(x - origin) ("log"), or the normal score of x ("score").
    """

    kind: str
    centre: float = 0.0
    spread: float = 1.0
    origin: float = 0.0


class Polynomials(Basis):
    """The orthonormal polynomials of a SciPy distribution: Hermite for normal, Jacobi for beta, and so on.

    Lognormal and log-uniform inputs get polynomials in log x, and other heavy tails get Hermite
    polynomials of the normal score, because polynomials in x would not converge, or only slowly.
    """

    is_complex = False

    def __init__(self, distribution: Any, size: int) -> None:
        size = whole_number("size", size, most=MAX_POLYNOMIALS)
        marginal = Marginal(distribution)
        self._set(marginal, *_polynomials_of(marginal, size))
        if self.size < size:
            raise ValueError(f"size ({size}) is too large for {marginal}: the most is {self.size}")

    @classmethod
    def up_to(cls, marginal: Marginal, size: int) -> "Polynomials":
        """As many as `size`, or as the distribution has."""
        return cls.__new__(cls)._set(marginal, *_polynomials_of(marginal, size))

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Polynomials":
        variable = Variable(**description["variable"])
        recurrence = Recurrence(*np.array(description["recurrence"]))
        return cls.__new__(cls)._set(Marginal.restore(description["distribution"]), variable, recurrence)

    def _set(self, marginal: Marginal, variable: Variable, recurrence: Recurrence) -> "Polynomials":
        self.marginal, self._variable, self._recurrence = marginal, variable, recurrence
        self.size = len(recurrence.a)
        return self

    def __repr__(self) -> str:
        return f"Polynomials({self.marginal}, size={self.size})"

    @property
    def support(self) -> tuple[float, float]:
        return self.marginal.support

    @property
    def is_discrete(self) -> bool:
        return self.marginal.is_discrete

    def standardise(self, x: Array) -> Array:
        """The variable of the polynomials."""
        variable = self._variable
        if variable.kind == "log":
            with np.errstate(invalid="ignore", divide="ignore"):
                x = np.log(x - variable.origin)
        elif variable.kind == "score":
            x = self.marginal.score(x)
        return (x - variable.centre) / variable.spread

    def evaluate(self, x: Array, indices: Array) -> Array:
        return self._recurrence.evaluate(self.standardise(x), indices)

    def derivative(self, x: Array, indices: Array) -> Array:
        variable = self._variable
        if variable.kind == "score":
            return super().derivative(x, indices)
        derivatives = self._recurrence.derivative(self.standardise(x), indices) / variable.spread
        return derivatives / (x - variable.origin)[:, None] if variable.kind == "log" else derivatives

    def quantile(self, u: Array) -> Array:
        return np.clip(self.marginal.quantile(u), *self.support)

    def cdf(self, x: Array) -> Array:
        return np.asarray(self.marginal.source.cdf(x))

    def nearest(self, x: Array) -> Array:
        if not self.is_discrete or self.marginal.is_empirical:
            return x
        if atoms := self.marginal.description.get("atoms"):
            listed = np.array(atoms)
            return listed[np.searchsorted(listed[:-1] / 2 + listed[1:] / 2, x)]
        origin = self.quantile(np.array([0.5]))  # SciPy's named distributions have their values one apart
        return origin + np.rint(x - origin)

    def nodes(self) -> Array:
        variable = self._variable
        g = variable.centre + variable.spread * self._recurrence.gauss_nodes()
        if self.is_discrete:
            return self._nearest_atoms(g)
        if variable.kind == "score":
            return self.marginal.at_score(g)
        return np.clip(variable.origin + np.exp(g) if variable.kind == "log" else g, *self.support)

    def _nearest_atoms(self, nodes: Array) -> Array:
        """Distinct values that the input can take, near the Gauss nodes."""
        from scipy.optimize import linear_sum_assignment

        atoms = self.marginal.atoms()
        if atoms is None:
            return np.rint(nodes)
        return atoms[0][linear_sum_assignment(np.subtract.outer(nodes, atoms[0]) ** 2)[1]]

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "polynomials",
            "size": self.size,
            "distribution": self.marginal.description,
            "variable": vars(self._variable),
            "recurrence": [self._recurrence.a.tolist(), self._recurrence.b.tolist()],
        }


def as_default(basis: Basis) -> Basis:
    """Marks polynomials whose number dsht chose, and may therefore change."""
    vars(basis)["_is_default"] = True
    return basis


def is_default(basis: Basis) -> bool:
    return getattr(basis, "_is_default", False)


def resized(basis: Basis, size: int) -> Basis:
    """A default basis with as many polynomials as `size`, or as there can be. Any other stays as it is."""
    if not is_default(basis):
        return basis
    if isinstance(basis, Legendre):
        return as_default(replace(basis, size=min(size, MAX_TABULATED_SIZE)))
    own = cast(Polynomials, basis)
    if size > own.size:
        larger = Polynomials.up_to(own.marginal, min(size, MAX_POLYNOMIALS))
        return as_default(larger) if larger.size > own.size else own
    return copy(own)._set(
        own.marginal, own._variable, Recurrence(own._recurrence.a[:size], own._recurrence.b[:size])
    )


def larger(basis: Basis, other: Basis) -> Basis:
    """`basis`, unless the `other` is a default one that has grown beyond it."""
    return other if is_default(other) and other.size > basis.size else basis


def _polynomials_of(marginal: Marginal, size: int) -> tuple[Variable, Recurrence]:
    given = marginal.description.get("parameters", {})
    low, high = marginal.support
    if marginal.name == "norm":
        return Variable("linear", given["loc"], given["scale"]), Recurrence.hermite(size)
    if marginal.name == "uniform":
        return Variable("linear", (low + high) / 2, (high - low) / 2), Recurrence.legendre(size)
    if marginal.name == "lognorm":
        log_mean = float(np.log(given["scale"]))
        check_lognormal(log_mean, given["s"])
        return Variable("log", log_mean, given["s"], given["loc"]), Recurrence.hermite(size)
    if marginal.name in ("loguniform", "reciprocal"):
        a, b = np.log([given["a"] * given["scale"], given["b"] * given["scale"]]).tolist()
        return Variable("log", (a + b) / 2, (b - a) / 2, given["loc"]), Recurrence.legendre(size)
    if atoms := marginal.atoms():
        x, weights = atoms
    elif marginal.has_heavy_tail():
        if marginal.is_discrete:
            raise ValueError(
                f"{marginal} is discrete with a heavy tail, which has no polynomials; truncate it"
            )
        return Variable("score"), Recurrence.hermite(size)
    else:
        x, weights = quadrature(marginal)
    centre = float(np.average(x, weights=weights))
    reach = float(np.abs(x - centre).max()) or 1.0
    spread = reach * float(np.sqrt(np.average(((x - centre) / reach) ** 2, weights=weights))) or 1.0
    t = (x - centre) / spread
    recurrence = Recurrence.of_measure(t, weights, size)
    return Variable("linear", centre, spread), _stable(recurrence, t) if marginal.is_empirical else recurrence


def _stable(recurrence: Recurrence, t: Array) -> Recurrence:
    """Drop the degrees that oscillate widely between the measured values `t` (Runge's phenomenon).

    The gap before an outlier does not count: it would leave only a straight line for all the other values.
    """
    quartiles = np.quantile(t, [0.25, 0.75])
    halfway = (t[:-1] / 2 + t[1:] / 2)[np.diff(t) <= OUTLYING_GAP * np.ptp(quartiles)]
    rms = np.sqrt(np.mean(recurrence.evaluate(halfway, np.arange(len(recurrence.a))) ** 2, axis=0))
    size = max(2, int(np.cumprod(rms <= MAX_OSCILLATION).sum()))
    return Recurrence(recurrence.a[:size], recurrence.b[:size])

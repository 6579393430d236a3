"""One interface to SciPy's several kinds of distribution, and their description as plain data."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from dsht.basis.base import Array
from dsht.basis.empirical import Empirical

MAX_ATOMS = 100_000
_SCORES = np.linspace(-8, 8, 1025)  # where a distribution without a SciPy name is tabulated


def is_distribution(candidate: Any) -> bool:
    return hasattr(candidate, "support") and (hasattr(candidate, "ppf") or hasattr(candidate, "icdf"))


class Marginal:
    """A distribution of one variable.

    A value's *score* is the standard normal value with the same probability below it. `description` is
    a SciPy name with parameters where there is one, and otherwise a table: never code.
    """

    def __init__(self, distribution: Any) -> None:
        self.source = source = _frozen(distribution)
        with np.errstate(all="ignore"):
            low, high = source.support()
        if np.ndim(low) or np.ndim(high):
            raise ValueError(
                "the distribution has arrays as parameters; give one distribution for each input"
            )
        if not low <= high or not np.isfinite(self.quantile(np.array([0.25, 0.75]))).all():
            raise ValueError(
                f"the parameters of {_as_text(_by_name(source))} are not valid: a scale must be above 0, "
                "and SciPy's uniform(loc, scale) runs from loc to loc + scale"
            )
        self.description = _by_name(source) or self._tabulate()

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Marginal":
        """The SciPy distribution is built on first use, so `dsht status` need not import scipy.stats."""
        marginal = cls.__new__(cls)
        marginal.description = description
        return marginal

    @cached_property
    def source(self) -> Any:
        described = self.description
        if "counts" in described:
            return Empirical(np.repeat(described["atoms"], described["counts"]))
        from scipy import stats

        if "atoms" in described:
            return stats.rv_discrete(values=(described["atoms"], described["weights"]))()
        if "quantiles" in described:
            return self._table
        family = getattr(stats, described["name"], None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"SciPy has no distribution called {described['name']!r}")
        return family(**described["parameters"])

    @cached_property
    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            low, high = self.source.support()
        return float(low), float(high)

    @cached_property
    def is_discrete(self) -> bool:
        return _is_discrete(self.source)

    @property
    def _has_icdf(self) -> bool:
        """Whether it is one of SciPy's newer classes, which have icdf, ccdf and iccdf for ppf, sf and isf."""
        return not hasattr(self.source, "ppf")

    def __repr__(self) -> str:
        return repr(self.source) if self.is_empirical else _as_text(self.description)

    @property
    def is_empirical(self) -> bool:
        return "counts" in self.description

    @property
    def name(self) -> str | None:
        return self.description.get("name")

    def quantile(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.source.icdf(u) if self._has_icdf else self.source.ppf(u), float)

    def at_score(self, z: Array) -> Array:
        """Quantiles that stay accurate far into the upper tail."""
        from scipy.special import ndtr

        x, upper = np.empty(len(z)), z > 0
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # some quantile routines give up in the far tails, and say so
            x[~upper] = self.quantile(ndtr(z[~upper]))
            x[upper] = (self.source.iccdf if self._has_icdf else self.source.isf)(ndtr(-z[upper]))
        return x

    def score(self, x: Array) -> Array:
        from scipy.special import ndtri

        if "quantiles" in self.description:  # the table, so that a saved result predicts exactly the same
            return self._table.score(x)
        below = self.source.cdf(x)
        above = self.source.ccdf(x) if self._has_icdf else self.source.sf(x)
        return np.clip(np.where(below < 0.5, ndtri(below), -ndtri(above)), -38, 38)

    @cached_property
    def _table(self) -> "_QuantileTable":
        return _QuantileTable(self.description)

    def atoms(self) -> tuple[Array, Array] | None:
        """A discrete distribution's values and their probabilities, unless there are too many."""
        if not self.is_discrete:
            return None
        if isinstance(self.source, Empirical):
            return self.source.values, self.source.counts / self.source.counts.sum()
        listed = getattr(getattr(self.source, "dist", None), "xk", None)
        if listed is not None:
            x, weights = listed - listed[0] + self.support[0], self.source.dist.pk
        else:
            ends = np.where(np.isfinite(self.support), self.support, self.at_score(np.array([-8.0, 8.0])))
            if not ends[1] - ends[0] < MAX_ATOMS:
                return None
            x = np.arange(ends[0], ends[1] + 1)
            weights = self.source.pmf(x)
        return np.asarray(x[weights > 0], float), weights[weights > 0] / weights.sum()

    def has_heavy_tail(self) -> bool:
        """Whether a tail falls much slower than exponentially, so that polynomials in x are not complete."""
        for end, sign in zip(self.support, (-1, 1), strict=True):
            if np.isfinite(end):
                continue
            x = self.at_score(sign * np.array([0.0, 4, 8, 16]))
            reach = np.abs(x[1:] - x[0])
            reach = reach[np.isfinite(reach)]
            # Doubling the score takes an exponential tail 4 times as far. The margin to 6 is by judgement.
            if len(reach) < 2 or reach[-1] > 6 * reach[-2]:
                return True
        return False

    def _tabulate(self) -> dict[str, Any]:
        if isinstance(self.source, Empirical):
            return {"atoms": self.source.values.tolist(), "counts": self.source.counts.tolist()}
        if atoms := self.atoms():
            return {"atoms": atoms[0].tolist(), "weights": atoms[1].tolist()}
        x = self.at_score(_SCORES)
        known = np.isfinite(x)
        x = np.maximum.accumulate(np.interp(_SCORES, _SCORES[known], x[known]))
        return {"quantiles": x.tolist(), "support": [e if np.isfinite(e) else None for e in self.support]}


class _QuantileTable:
    """A continuous distribution known by its quantiles at `_SCORES`, with the methods of a SciPy one."""

    def __init__(self, description: dict[str, Any]) -> None:
        from scipy.interpolate import PchipInterpolator

        x = np.array(description["quantiles"])
        low, high = description["support"]
        self._support = (-np.inf if low is None else low, np.inf if high is None else high)
        self._centre, self._spread = x[len(x) // 2], np.ptp(np.interp([-1, 1], _SCORES, x))
        y = self._squeeze(x)
        distinct, where = np.unique(y, return_index=True)
        self._ends = distinct[0], distinct[-1]
        self._forward = PchipInterpolator(_SCORES, y)
        self._backward = PchipInterpolator(distinct, _SCORES[where])

    def _squeeze(self, x: Array) -> Array:
        return np.arcsinh((x - self._centre) / self._spread)  # makes heavy tails smooth to interpolate

    def support(self) -> tuple[float, float]:
        return self._support

    def score(self, x: Array) -> Array:
        return self._backward(np.clip(self._squeeze(x), *self._ends))

    def cdf(self, x: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(self.score(x))

    def ppf(self, u: Array) -> Array:
        from scipy.special import ndtri

        return self._centre + self._spread * np.sinh(self._forward(np.clip(ndtri(u), -8, 8)))

    def isf(self, u: Array) -> Array:
        return self.ppf(1 - u)


def _frozen(distribution: Any) -> Any:
    """The frozen form of a distribution, where it has one."""
    from scipy import stats

    if isinstance(distribution, type) or not is_distribution(distribution):
        raise TypeError(f"expected a SciPy distribution with its parameters, not {distribution!r}")
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        if distribution.shapes:
            raise TypeError(f"{distribution.name} needs its parameters: {distribution.shapes}")
        return distribution()
    if isinstance(distribution, stats.Normal):
        return stats.norm(distribution.mu, distribution.sigma)
    if isinstance(distribution, stats.Uniform):
        return stats.uniform(distribution.a, distribution.b - distribution.a)
    return distribution


def _is_discrete(source: Any) -> bool:
    if hasattr(source, "ppf"):
        return isinstance(source, Empirical) or hasattr(getattr(source, "dist", None), "pmf")
    return any(parent.__name__ == "DiscreteDistribution" for parent in type(source).__mro__)


def _by_name(source: Any) -> dict[str, Any] | None:
    from scipy import stats

    if not hasattr(source, "dist"):
        return None
    family = source.dist
    namesake: Any = getattr(stats, str(family.name), object())
    if type(namesake) is not type(family):
        return None
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    defaults = {"loc": 0} if _is_discrete(source) else {"loc": 0, "scale": 1}
    given = defaults | dict(zip([*shapes, *defaults], source.args, strict=False)) | source.kwds
    if any(np.ndim(value) or np.isinf(value) for value in given.values()):
        return None  # JSON has no infinity
    return {"name": family.name, "parameters": {key: float(given[key]) for key in [*shapes, *defaults]}}


def check_lognormal(log_mean: float, log_std: float) -> None:
    if abs(log_mean) + 8 * log_std > 300:  # so that the squares of values 8 std out stay finite
        raise ValueError(
            f"the logarithm has mean {log_mean:g} and std {log_std:g}, so values would overflow; "
            "were the mean and std of the variable itself meant?"
        )


def _as_text(description: dict[str, Any] | None) -> str:
    if not description or "name" not in description:
        return "a distribution without a SciPy name"
    parameters = ", ".join(f"{key}={value:g}" for key, value in description["parameters"].items())
    return f"{description['name']}({parameters})"

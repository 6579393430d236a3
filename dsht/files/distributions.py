"""Distributions by the names and parameters that engineers use. Each parametrisation is a function."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy import euler_gamma
from scipy import stats
from scipy.optimize import brentq
from scipy.special import gammaln

from dsht.basis.marginal import check_lognormal
from dsht.errors import finite_number, listing, suggestion

_HALF_WIDTH = math.sqrt(3)  # of a uniform distribution, over its standard deviation
_positive = partial(finite_number, positive=True)
_POSITIVE = {"std", "log_std", "scale", "shape", "rate", "alpha", "beta"}


def _uniform(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def _normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Any:
    if math.isinf(low) and math.isinf(high):
        return stats.norm(mean, std)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _truncated_normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Any:
    if math.isinf(low) and math.isinf(high):
        raise ValueError("a truncated normal needs low, high or both")
    return _normal(mean, std, low, high)


def _lognormal(log_mean: float, log_std: float) -> Any:
    check_lognormal(log_mean, log_std)
    return stats.lognorm(log_std, scale=math.exp(log_mean))


def _lognormal_by_moments(mean: float, std: float) -> Any:
    variance = math.log1p((std / _positive("mean", mean)) ** 2)
    return _lognormal(math.log(mean) - variance / 2, math.sqrt(variance))


def _triangular(low: float, mode: float, high: float) -> Any:
    if not low <= mode <= high:
        raise ValueError(f"mode ({mode:g}) must lie between low ({low:g}) and high ({high:g})")
    return stats.triang((mode - low) / (high - low), low, high - low)


def _beta(alpha: float, beta: float, low: float = 0, high: float = 1) -> Any:
    return stats.beta(alpha, beta, low, high - low)


def _beta_by_moments(mean: float, std: float, low: float = 0, high: float = 1) -> Any:
    size = (mean - low) * (high - mean) / std**2 - 1
    if not size > 0:
        raise ValueError(f"no beta distribution from {low:g} to {high:g} has mean {mean:g} and std {std:g}")
    share = (mean - low) / (high - low)
    return _beta(share * size, (1 - share) * size, low, high)


def _gamma_by_moments(mean: float, std: float) -> Any:
    return stats.gamma((_positive("mean", mean) / std) ** 2, 0, std**2 / mean)


def _weibull_by_moments(mean: float, std: float) -> Any:
    ratio = std / _positive("mean", mean)
    if not 1e-4 <= ratio <= 100:
        raise ValueError(f"std over mean ({ratio:g}) must lie between 0.0001 and 100")
    target = math.log1p(ratio**2)
    power = brentq(lambda t: gammaln(1 + 2 * t) - 2 * gammaln(1 + t) - target, 1e-5, 20, xtol=1e-15)
    return stats.weibull_min(1 / power, 0, mean / math.gamma(1 + power))


def _gumbel(family: Any, standard_mean: float) -> tuple[Callable[..., Any], ...]:
    def by_moments(mean: float, std: float) -> Any:
        scale = std * math.sqrt(6) / math.pi
        return family(mean - standard_mean * scale, scale)

    return by_moments, lambda location, scale: family(location, scale)


def _integer(low: float, high: float) -> Any:
    if low != int(low) or high != int(high) or max(abs(low), abs(high)) > 2**53:
        raise ValueError(f"low ({low:g}) and high ({high:g}) must be whole numbers, at most 2^53 in size")
    return stats.randint(int(low), int(high) + 1)


FAMILIES: dict[str, tuple[Callable[..., Any], ...]] = {
    "uniform": (_uniform, lambda mean, std: _uniform(mean - _HALF_WIDTH * std, mean + _HALF_WIDTH * std)),
    "normal": (_normal,),
    "truncated_normal": (_truncated_normal,),
    "lognormal": (_lognormal_by_moments, _lognormal),
    "loguniform": (lambda low, high: stats.loguniform(_positive("low", low), high),),
    "triangular": (_triangular,),
    "beta": (_beta, _beta_by_moments),
    "gamma": (
        lambda shape, scale, location=0: stats.gamma(shape, location, scale),
        lambda shape, rate, location=0: stats.gamma(shape, location, 1 / rate),
        _gamma_by_moments,
    ),
    "exponential": (
        lambda mean: stats.expon(0, _positive("mean", mean)),
        lambda rate: stats.expon(0, 1 / rate),
    ),
    "weibull": (
        lambda shape, scale, location=0: stats.weibull_min(shape, location, scale),
        _weibull_by_moments,
    ),
    "gumbel": _gumbel(stats.gumbel_r, euler_gamma),
    "gumbel_min": _gumbel(stats.gumbel_l, -euler_gamma),
    "integer": (_integer,),
}
_OTHER_NAMES = {
    "uniform": "unif",
    "normal": "norm gauss gaussian",
    "truncated_normal": "truncnorm truncnormal truncatedgaussian",
    "lognormal": "lognorm",
    "loguniform": "logunif reciprocal",
    "triangular": "triang triangle",
    "exponential": "expon",
    "weibull": "weibullmin",
    "gumbel": "gumbelmax gumbelr",
    "gumbel_min": "gumbell",
    "integer": "int integers discreteuniform uniforminteger",
}
_OTHER_KEYS = {
    "low": "min minimum lower lowerbound",
    "high": "max maximum upper upperbound",
    "std": "sd stdev stddev standarddeviation stddeviation",
    "log_mean": "meanlog mulog logmu",
    "log_std": "stdlog sdlog sigmalog logsigma",
    "cov": "cv",
    "location": "loc",
    "mode": "peak",
}
# Letters mean different things in different families, so each family has its own.
_LETTERS = {
    "uniform": {"a": "low", "b": "high"},
    "normal": {"mu": "mean", "sigma": "std", "location": "mean", "scale": "std"},
    "truncated_normal": {"mu": "mean", "sigma": "std"},
    "lognormal": {"mu": "log_mean", "sigma": "log_std"},
    "loguniform": {"a": "low", "b": "high"},
    "beta": {"a": "alpha", "b": "beta"},
    "gamma": {"k": "shape", "theta": "scale"},
    "exponential": {"scale": "mean", "lambda": "rate"},
    "weibull": {"k": "shape", "lambda": "scale"},
}


def normalised(word: str) -> str:
    """A word without letter case and separators: Log-Normal and log_normal both give lognormal."""
    return re.sub(r"[\s_-]", "", word).casefold()


def _spellings(others: Mapping[str, str]) -> dict[str, str]:
    return {word: name for name, words in others.items() for word in (normalised(name), *words.split())}


_NAMES = {normalised(name): name for name in FAMILIES} | _spellings(_OTHER_NAMES)
_KEYS = _spellings(_OTHER_KEYS)


def family_called(word: str) -> str | None:
    return _NAMES.get(normalised(word))


def standard_keys(given: Mapping[str, Any], letters: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Parameters under the names that the functions here use."""
    renamed: dict[str, Any] = {}
    for word, value in given.items():
        key = _KEYS.get(normalised(word), word.casefold())
        key = (letters or {}).get(key, key)
        if key in renamed:
            raise ValueError(f"{key} is given twice, the second time as {word!r}")
        renamed[key] = value
    return renamed


def distribution(name: str, given: Mapping[str, Any]) -> Any:
    """The frozen SciPy distribution of this name and these parameters."""
    family = family_called(name)
    if family is None:
        raise ValueError(f"there is no distribution {name!r}; {suggestion(name.casefold(), FAMILIES)}")
    parameters = standard_keys(given, _LETTERS.get(family))
    if "cov" in parameters:
        parameters = _with_std(parameters)
    signatures = {form: inspect.signature(form).parameters for form in FAMILIES[family]}
    for form, slots in signatures.items():
        defaults = {key: slot.default for key, slot in slots.items() if slot.default is not slot.empty}
        if (defaults | parameters).keys() == slots.keys():
            try:
                return form(**_checked(parameters, defaults))
            except (OverflowError, ZeroDivisionError):
                raise ValueError("its parameters are too large or too small to compute with") from None
    known = {key: None for slots in signatures.values() for key in slots}
    ways = ", or ".join(
        " and ".join(key for key, slot in slots.items() if slot.default is slot.empty)
        for slots in signatures.values()
    )
    for key in parameters:
        if key not in known:
            hint = suggestion(key, [*known, "size", "count"])
            hint = hint if hint.endswith("?") else f"{family} takes {ways}"
            raise ValueError(f"unknown key {key!r}; {hint}")
    raise ValueError(f"{family} takes {ways}, but has {listing(given) or 'no parameters'}")


def _with_std(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A standard deviation in place of the coefficient of variation."""
    if "std" in parameters or not parameters.get("mean"):
        raise ValueError("cov is std over mean: it takes the place of std, and needs a mean other than 0")
    others = dict(parameters)
    ratio = _positive("cov", others.pop("cov"))
    return others | {"std": ratio * abs(finite_number("mean", others["mean"]))}


def _checked(parameters: Mapping[str, Any], defaults: Mapping[str, float]) -> dict[str, float]:
    values = dict(defaults)
    for key, value in parameters.items():
        if key not in defaults or value != defaults[key]:  # a default, such as high = inf, may be infinite
            values[key] = finite_number(key, value, positive=key in _POSITIVE)
    if "low" in values and not values["low"] < values["high"]:
        raise ValueError(f"low ({values['low']:g}) must be below high ({values['high']:g})")
    return values

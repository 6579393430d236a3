"""Each column's distribution, estimated from the runs: the likeliest of a few families, after a penalty."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array, Choice
from dsht.inputs.declared import FEW_LEVELS

ESTIMATED = "estimated inputs"  # where a result keeps their text
# Of the log likelihood, by judgement. Chance favours a bounded family, and a beta imitates most others.
BOUNDS_PENALTY, LOG_PENALTY, BETA_PENALTY = 1, 1, 7


class Estimate(NamedTuple):
    declaration: Any
    settings: dict[str, Any]  # the same, as an inputs file has it


def estimated_inputs(points: Any) -> tuple[Any, str]:
    """The inputs of an array, a dict of columns or a data frame; and the text of their inputs file."""
    is_named = isinstance(points, Mapping) or all(
        isinstance(one, str) for one in getattr(points, "columns", [0])
    )
    if not is_named:
        table = np.asarray(points, None if isinstance(points, np.ndarray) else object)
        points = {f"x{j}": column for j, column in enumerate(table.reshape(len(table), -1).T, 1)}
    found = {name: _estimate(name, np.asarray(points[name])) for name in points}
    lines = (
        f"{name if re.fullmatch('[A-Za-z0-9_-]+', name) else _toml(name)} = "
        + f"{{ {', '.join(f'{key} = {_toml(value)}' for key, value in one.settings.items())} }}"
        for name, one in found.items()
    )
    inputs = {name: one.declaration for name, one in found.items()}
    return inputs if is_named else list(inputs.values()), "\n".join(["[inputs]", *lines])


def _toml(value: Any) -> str:
    return re.sub(
        "[\x7f-\x9f\u202a-\u202e\u2066-\u2069]",
        lambda c: f"\\u{ord(c[0]):04x}",
        json.dumps(value, ensure_ascii=False),
    )


def _estimate(name: str, column: Array) -> Estimate:
    cells = [cell for cell in column.tolist() if type(cell).__name__ not in ("NoneType", "NAType")]
    is_text = any(isinstance(cell, str) for cell in cells)
    if column.ndim != 1 or np.iscomplexobj(column):
        raise ValueError(f"input {name!r} is no column of real numbers or labels; declare the inputs")
    x = np.array(
        [cell for cell in cells if isinstance(cell, str)] if is_text else cells, str if is_text else float
    )
    levels, counts = np.unique(x if is_text else x[np.isfinite(x)], return_counts=True)
    if not len(levels):
        raise ValueError(f"input {name!r} holds no number, so it has no distribution")
    if len(levels) == 1 and not is_text:
        return Estimate(levels[0].item(), {"value": levels[0].item()})
    if is_text or len(levels) < min(FEW_LEVELS, counts.sum() / 2):
        try:
            choice = Choice(levels.tolist(), counts.tolist())
        except ValueError as error:
            raise ValueError(f"input {name!r}: {error}") from None
        return Estimate(choice, {"choices": levels.tolist(), "weights": counts.tolist()})
    x = x[np.isfinite(x)]
    return max(_families(x), key=lambda pair: pair[1].declaration.logpdf(x).sum() - pair[0])[1]


def _families(x: Array) -> Iterator[tuple[float, Estimate]]:
    """With their penalties."""
    from scipy import stats

    def estimate(family: str, make: Any, **settings: float) -> Estimate:
        # Enough digits to keep every value within the ends, which lie one spacing beyond them.
        digits = 3 + int(np.log10(len(x) * max(np.abs(x).max() / np.ptp(x), 1)))
        settings = {key: float(f"{value:.{digits}g}") for key, value in settings.items()}
        return Estimate(make(*settings.values()), {"distribution": family, **settings})

    def ends(values: Array) -> Array:
        return np.array([values.min(), values.max()]) + np.ptp(values) / (len(x) - 1) * np.array([-1, 1])

    low, high = ends(x)
    low = max(low, 0) if x.min() >= 0 else low
    yield 0, estimate("normal", stats.norm, mean=x.mean(), std=x.std())
    yield BOUNDS_PENALTY, estimate("uniform", lambda a, b: stats.uniform(a, b - a), low=low, high=high)
    share = (x.mean() - low) / (high - low)
    size = share * (1 - share) * (high - low) ** 2 / x.var() - 1
    shapes = {"alpha": share * size, "beta": (1 - share) * size, "low": low, "high": high}
    if low < x.min():
        yield (
            BETA_PENALTY,
            estimate("beta", lambda a, b, low, high: stats.beta(a, b, low, high - low), **shapes),
        )
    if x.min() > 0:
        low, high = np.exp(ends(logs := np.log(x)))
        yield BOUNDS_PENALTY + LOG_PENALTY, estimate("loguniform", stats.loguniform, low=low, high=high)
        lognormal = {"log_mean": logs.mean(), "log_std": logs.std()}
        yield LOG_PENALTY, estimate("lognormal", lambda m, s: stats.lognorm(s, scale=np.exp(m)), **lognormal)

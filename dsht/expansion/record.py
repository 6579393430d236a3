"""What a recovery finds, and the evidence that goes with it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array

ROUNDING = 8 * np.finfo(float).eps


class Failure(NamedTuple):
    """A run that gave no value."""

    run: int
    point: tuple[float, ...]
    reason: str


@dataclass(frozen=True, eq=False)
class Fitted:
    """The outcome of a search for terms, with one column for each output."""

    indices: Array  # (terms, inputs)
    coefficients: Array  # (terms, columns)
    errors: Array  # (columns,): RMS error on unseen points over the standard deviation
    observed: Array  # (held-out runs, columns)
    predicted: Array  # the same runs, from terms that were chosen without them


@dataclass(frozen=True, eq=False)
class Record:
    """How a result was made."""

    design: dict[str, Any]  # "kind" is "grid", "scatter" or "table"; the rest are its settings
    total: int
    done: int
    failures: tuple[Failure, ...] = ()
    notes: tuple[str, ...] = ()  # the warnings that came with the result
    made: dict[str, str] = field(default_factory=dict)  # version, date, model


def is_constant(values: Array) -> Array:
    """For each column, whether it varies by no more than its last bits."""
    return np.abs(values - values[0]).max(axis=0) <= ROUNDING * np.abs(values).max(axis=0)


def root_mean_square(values: Array) -> Array:
    """For each column; safe for values whose squares would overflow or vanish."""
    peak = np.abs(values).max(axis=0, initial=0)
    return peak * np.sqrt(np.mean(np.abs(values / np.where(peak > 0, peak, 1)) ** 2, axis=0))


def relative_errors(observed: Array, predicted: Array) -> Array:
    """RMS error over standard deviation for each column. A constant has error 0 if it is met, else 1."""
    miss = root_mean_square(observed - predicted)
    spread = root_mean_square(observed - observed.mean(axis=0))
    constant = is_constant(observed)
    missed = miss > 100 * ROUNDING * np.abs(observed[0])
    return np.where(constant, missed.astype(float), miss / np.where(constant, 1, spread))

"""The data of a result: its terms, its held-out runs and how it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.inputs import Inputs
from dsht.surrogate.outputs import Outputs

ROUNDING = 8 * np.finfo(float).eps
LARGEST_LOG = 709.0  # of a float


class Failure(NamedTuple):
    """A run that gave no value."""

    run: int
    point: tuple[float, ...]
    reason: str


class RunData(NamedTuple):
    """The runs that a result was fitted to."""

    numbers: Array  # (runs,)
    points: Array  # (runs, inputs)
    values: Array  # (runs, width), NaN where missing


@dataclass(frozen=True, eq=False)
class Fitted:
    """The outcome of a search for terms, with one column for each entry of each output."""

    indices: Array  # (terms, inputs)
    coefficients: Array  # (terms, columns)
    errors: Array  # (columns,): RMS error on unseen points over the standard deviation
    observed: Array  # (held-out runs, columns), NaN where a row belongs to other outputs
    predicted: Array  # the same runs, from terms that were chosen without them
    # (columns,): whether the terms add up to log y. Errors and held-out runs are those of y all the same.
    is_log: Array = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if not self.is_log.any():
            object.__setattr__(self, "is_log", np.zeros(len(self.errors), bool))

    def restored(self, sums: Array, columns: slice = slice(None)) -> Array:
        """Values of the outputs from sums of the terms, both `(..., columns)`."""
        if (is_log := self.is_log[columns]).any():
            sums = sums.copy()
            sums[..., is_log] = np.exp(np.minimum(sums[..., is_log].real, LARGEST_LOG))
        return sums

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, "Fitted"]], width: int) -> "Fitted":
        """Fits of different outputs on different runs, each with the numbers of its columns, as one."""
        fits = [fit for _, fit in parts]
        if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(width)):
            return fits[0]
        place: dict[tuple[int, ...], int] = {}
        terms = [[place.setdefault(tuple(n), len(place)) for n in fit.indices.tolist()] for fit in fits]
        indices = np.array(list(place), int).reshape(len(place), fits[0].indices.shape[1])
        coefficients = np.zeros((len(place), width), np.result_type(*{f.coefficients.dtype for f in fits}))
        errors, stops = np.full(width, np.nan), np.cumsum([len(fit.observed) for fit in fits])
        kind = np.result_type(float, *{a.dtype for fit in fits for a in (fit.observed, fit.predicted)})
        observed, predicted = np.full((2, stops[-1], width), np.nan, kind)
        is_log = np.zeros(width, bool)
        for (columns, fit), own, stop in zip(parts, terms, stops, strict=True):
            is_log[columns] = fit.is_log
            rows = slice(stop - len(fit.observed), stop)
            coefficients[np.ix_(np.array(own, int), columns)], errors[columns] = fit.coefficients, fit.errors
            observed[rows, columns], predicted[rows, columns] = fit.observed, fit.predicted
        return cls(indices, coefficients, errors, observed, predicted, is_log)

    def select(self, columns: slice) -> "Fitted":
        """Some columns, without the terms and held-out runs that belong only to the others."""
        terms = self.coefficients[:, columns].any(axis=1)
        own = ~np.isnan(self.observed[:, columns]).all(axis=1)
        rows = slice(None) if own.all() else own  # a slice copies nothing
        return Fitted(
            self.indices[terms],
            self.coefficients[terms, columns],
            self.errors[columns],
            self.observed[rows, columns],
            self.predicted[rows, columns],
            self.is_log[columns],
        )


@dataclass(frozen=True, eq=False)
class Record:
    """How a result was made."""

    design: dict[str, Any]  # its "kind" and its settings
    total: int
    done: int
    failures: tuple[Failure, ...] = ()
    notes: tuple[str, ...] = ()  # the warnings that came with the result
    made: dict[str, str] = field(default_factory=dict)  # version, date, model
    counts: dict[str, int] = field(default_factory=dict)  # runs of each output; `done` if it is not listed
    runs: RunData | None = None  # kept for scattered runs
    method: str = ""  # a sentence on how the runs were placed and analysed
    validation: str = ""  # a sentence on how the error was measured
    fingerprint: dict[str, str] | None = None  # of the model, if the campaign knew it
    analysis: dict[str, Any] = field(default_factory=dict)  # the options that were set, such as `quick`
    gradients: Array | None = None  # (runs, inputs, width), of `runs`; NaN where missing


class Parts(NamedTuple):
    """What a result is made of, for dsht's own layers. `Expansion(*parts)` is a result again."""

    inputs: Inputs
    outputs: Outputs
    fitted: Fitted
    record: Record
    real: bool

    @property
    def log_names(self) -> list[str]:
        """The outputs whose terms add up to their logarithm."""
        return [name for name in self.outputs.names if self.fitted.is_log[self.outputs.columns(name).start]]

    @property
    def coefficient_labels(self) -> list[str]:
        """For each column, what its terms add up to: `p`, or `log(p)`."""
        pairs = zip(self.outputs.labels, self.fitted.is_log, strict=True)
        return [f"log({label})" if is_log else label for label, is_log in pairs]

    def predict(self, points: Array) -> Array:
        """`(runs, width)` at `(runs, inputs)`."""
        values = self.inputs.bases.combine(points, self.fitted.indices, self.fitted.coefficients)
        return self.fitted.restored(values.real if self.real else values)

    def select(self, columns: slice, outputs: Outputs) -> "Parts":
        """Some columns, laid out as `outputs`."""
        record = self.record
        if record.runs is not None:
            record = replace(record, runs=record.runs._replace(values=record.runs.values[:, columns]))
        if record.gradients is not None:
            record = replace(record, gradients=record.gradients[..., columns])
        return Parts(self.inputs, outputs, self.fitted.select(columns), record, self.real)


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

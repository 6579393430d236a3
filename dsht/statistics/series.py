"""Predictions, moments, indices and quantiles of a sparse expansion."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dsht.basis import Array, Product
from dsht.errors import warn, whole_number
from dsht.inputs import Inputs
from dsht.statistics.accuracy import pooled_error
from dsht.statistics.draws import HELD_VALUES, Draws
from dsht.statistics.intervals import Intervals, range_warnings
from dsht.statistics.logarithm import sampled_columns
from dsht.statistics.sobol import Sampled, Sobol, pooled, shapley_effects
from dsht.statistics.tails import exceedances, quantiles
from dsht.statistics.under import under
from dsht.surrogate.outputs import Axis, Outputs
from dsht.surrogate.record import Failure, Fitted, Parts, Record

USUAL_VALUES = 500_000_000  # samples times outputs, unless the user asks for more: some seconds' work
FEWEST_SAMPLES = 10_000
MOST_SAMPLED = 2**29  # samples times outputs that `sample` returns: 4 GB


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Σ c_n·T_n(x) over a few index vectors n.

    Every figure ends with the output's shape, or with one axis for the columns of several outputs.
    Users read the properties; other layers of dsht call `parts_of`.
    """

    _inputs: Inputs
    _outputs: Outputs
    _fitted: Fitted
    _record: Record
    _real: bool = True  # the samples were real, so the surrogate is the real part of the sum

    def __post_init__(self) -> None:
        for array in vars(self._fitted).values():
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy is read-only too and carries no caches.
        return type(self), tuple(parts_of(self))

    __iter__ = None  # or Python would try `self[0]`, `self[1]`, …

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._outputs.names

    @property
    def axis(self) -> Axis | None:
        """The `name` and `values` of the axis of a 1-D output; None if it has none."""
        return self._outputs.members[0].axis if len(self._outputs) == 1 else None

    @property
    def indices(self) -> Array:
        """`(terms, inputs)`: frequencies or degrees."""
        return self._fitted.indices

    @property
    def coefficients(self) -> Array:
        """`(terms,)`, of orthonormal functions. For an output that was fitted with `log`, those of log y.

        If the inputs are correlated, the functions are not orthonormal, and give predictions only.
        """
        return self._outputs.shaped(self._fitted.coefficients)

    @property
    def error(self) -> Any:
        """Estimated RMS error on unseen points, over the output's standard deviation."""
        return self._outputs.shaped(self._fitted.errors)

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The runs that gave no value: `(run, point, reason)`."""
        return self._record.failures

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user was warned of when this result was made."""
        return self._record.notes

    def __getitem__(self, name: str) -> Self:
        """The expansion of one named output."""
        return type(self)(*parts_of(self).select(self._outputs.columns(name), self._outputs.only(name)))

    def __call__(self, points: Any) -> Any:
        """Predictions at `(runs, inputs)`, at one point, or at a data frame's rows."""
        return self._per_point(points, parts_of(self).predict(self._as_points(points)))

    def _as_points(self, points: Any) -> Array:
        is_row = hasattr(points, "iloc") and points.ndim == 1 and points.index.isin(self.input_names).any()
        return self._inputs.as_points(points.to_frame().T if is_row else points)

    def _as_sampled(self, values: Array) -> Array:
        return values.real if self._real else values

    def _per_point(self, given: Any, values: Array) -> Any:
        """Without the axis of runs, if one point was given without it."""
        dimensions = max(map(np.ndim, given.values())) + 1 if isinstance(given, Mapping) else np.ndim(given)
        single = dimensions < 2 and len(values) == 1
        return self._outputs.shaped(values[0] if single else values)

    def interval(self, points: Any, level: float = 0.95) -> Array:
        """`(2, runs)`: lower and upper ends that hold a new run's value with probability `level`.

        That is an average over the inputs' distribution, for each entry by itself. It includes noise.
        """
        intervals, x = Intervals(parts_of(self), level), self._as_points(points)
        for note in (*intervals.warnings, *range_warnings(self._inputs, x)):
            warn(note)
        return np.array([self._per_point(points, end) for end in intervals(x)])

    def gradient(self, points: Any) -> Array:
        """`(runs, inputs)`: derivatives of the surrogate, in the user's units."""
        x = self._as_points(points)
        slopes = self._inputs.bases.gradient(x, self.indices, self._fitted.coefficients)
        if (is_log := self._fitted.is_log).any():
            slopes[..., is_log] *= parts_of(self).predict(x)[:, None, is_log]
        return self._per_point(points, self._as_sampled(slopes))

    @cached_property
    def _sampled(self) -> tuple[tuple[slice, Sampled], ...]:
        """The columns whose moments and indices the coefficients do not give."""
        return tuple(sampled_columns(self._inputs.bases, self._outputs, self._fitted, self._real))

    @cached_property
    def _varying(self) -> Array:
        return np.count_nonzero(self.indices, axis=1) > 0

    @cached_property
    def _amplitudes(self) -> tuple[Array, Array]:
        """Squared sizes of the non-constant terms in units of each column's largest, and those units."""
        indices, table = self.indices[self._varying], self._fitted.coefficients[self._varying]
        sizes, bases = np.abs(table), self._inputs.bases
        only_waves = all(
            wave or not basis.is_complex for basis, wave in zip(bases, bases.is_fourier, strict=True)
        )
        if self._real and bases.is_fourier.any() and only_waves:
            # The real part of the sum averages each term with its conjugate, which may be missing.
            place = {index.tobytes(): k for k, index in enumerate(indices)}
            twin = np.array([place.get(index.tobytes(), -1) for index in bases.conjugates(indices)], int)
            sizes = np.where((twin >= 0)[:, None], np.abs(table + table[twin].conj()) / 2, sizes / np.sqrt(2))
        peak = sizes.max(axis=0, initial=0)
        squares = (sizes / np.where(peak > 0, peak, 1)) ** 2
        for columns, _ in self._sampled:
            squares[:, columns] = 0
        return squares, peak

    @cached_property
    def _std(self) -> Array:
        squares, peak = self._amplitudes
        std = peak * np.sqrt(squares.sum(axis=0))
        for columns, sampled in self._sampled:
            std[columns] = sampled.std
        return std

    @property
    def mean(self) -> Any:
        mean = self._as_sampled(self._fitted.coefficients[~self._varying].sum(axis=0))
        for columns, sampled in self._sampled:
            mean[columns] = sampled.mean
        return self._outputs.shaped(mean)

    @property
    def std(self) -> Any:
        return self._outputs.shaped(self._std.copy())

    @property
    def variance(self) -> Any:
        return self.std**2

    def sobol(self) -> Sobol:
        """First-order, total, pair and group indices, with intervals."""
        squares, peak = self._amplitudes
        shares = squares / np.maximum(squares.sum(axis=0), 1)
        errors = np.where(peak > 0, np.fmin(self._fitted.errors, 1), np.nan)  # an unknown error counts as 1
        return Sobol(
            self._inputs, self._outputs, self.indices[self._varying] != 0, shares, errors, self._sampled
        )

    def shapley(self) -> Array:
        """`(inputs,)`: the inputs' shares of the variance, which add up to 1 with or without correlation."""
        return shapley_effects(self.sobol())

    def sample(self, count: int, seed: int = 0) -> Array:
        """`(count,)`: the surrogate at random inputs. All outputs of a row are at the same point."""
        count = whole_number("count", count, most=MOST_SAMPLED // self._outputs.width)
        draws = Draws(parts_of(self), count, whole_number("seed", seed, 0))
        return self._outputs.shaped(draws.values(slice(0, self._outputs.width)).T)

    def under(self, inputs: Any) -> Self:
        """The same surrogate under other distributions or fixed values, for the inputs named.

        `inputs` is a dict, or a `Correlated` of one. Where no run lies, it warns and raises `error`.
        """
        result = type(self)(*under(parts_of(self), inputs))
        for note in (note for note in result.warnings if note not in self.warnings):
            warn(note)
        return result

    def _draws(self, samples: int | None, usual: int, seed: int, most: int | None = None) -> Draws:
        if not self._real:
            raise ValueError("complex values have no order; learn the output's modulus or its real part")
        if samples is None:
            samples = min(usual, max(FEWEST_SAMPLES, USUAL_VALUES // self._outputs.width))
        return Draws(
            parts_of(self), whole_number("samples", samples, most=most), whole_number("seed", seed, 0)
        )

    def quantile(self, q: Any, *, samples: int | None = None, seed: int = 0) -> Any:
        """Quantiles of the output, from `samples` evaluations: 200,000, or fewer for a long field.

        Far tails come from subset simulation, with a warning if the runs or the error cannot support them.
        """
        q = np.asarray(q, float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q ({q}) must be between 0 and 1")
        return self._with_warnings(
            q.shape, *quantiles(self._draws(samples, 200_000, seed, HELD_VALUES), q.ravel())
        )

    def exceedance(self, threshold: Any, *, samples: int | None = None, seed: int = 0) -> Any:
        """P(output > threshold), from `samples` evaluations: a million, or fewer for a long field.

        Probabilities near 0 or 1 come from subset simulation, with warnings as for `quantile`.
        """
        levels = np.asarray(threshold, float)
        if np.isnan(levels).any():
            raise ValueError("threshold must be a number, not NaN")
        return self._with_warnings(
            levels.shape, *exceedances(self._draws(samples, 1_000_000, seed), levels.ravel())
        )

    def _with_warnings(self, shape: tuple[int, ...], table: Array, notes: list[str]) -> Any:
        for note in notes:
            warn(note)
        return self._outputs.shaped(table.reshape(*shape, self._outputs.width))


def parts_of(series: Series) -> Parts:
    return Parts(series._inputs, series._outputs, series._fitted, series._record, series._real)


def pooled_sobol(series: Series) -> Sobol:
    """One set of indices for all entries, each weighted by its variance: aggregated Sobol indices."""
    sobol, peak = series.sobol(), series._std
    weights = (peak / (peak.max() or 1)) ** 2
    error = np.fmin(pooled_error(series._fitted), 1) if peak.any() else np.nan
    return pooled(sobol, weights / (weights.sum() or 1), error)


def main_effect(series: Series, j: int, x: Array) -> Array:
    """E[y | input j] of a single number, at the values `x`."""
    for _, sampled in series._sampled:
        return sampled.main_effect(j, x)
    entries, basis = series.indices[:, j], series._inputs.bases[j]
    own = np.count_nonzero(series.indices, axis=1) == (entries != 0)
    return (
        Product([basis]).combine(x[:, None], entries[own, None], series._fitted.coefficients[own])[:, 0].real
    )

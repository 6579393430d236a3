"""Predictions, moments, indices and quantiles of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dsht.basis import Array
from dsht.errors import warn, whole_number
from dsht.inputs import Inputs
from dsht.statistics.accuracy import pooled_error
from dsht.statistics.confidence import Residuals, normal_quantile
from dsht.statistics.decomposition import Decomposition
from dsht.statistics.derived import at_entries, reduced
from dsht.statistics.draws import HELD_VALUES, Draws
from dsht.statistics.failure import FailureFigures, failure_figures, with_design
from dsht.statistics.intervals import Intervals, range_warnings
from dsht.statistics.joint import NO_INDICES, JointDraws, joint_moments
from dsht.statistics.moments import decompositions
from dsht.statistics.probability import probabilities, probability_intervals
from dsht.statistics.sobol import Sobol, pooled, shapley_effects
from dsht.statistics.tails import quantiles
from dsht.statistics.under import under
from dsht.surrogate import Axis, Failure, Outputs, Parts, Surrogate
from dsht.surrogate.scaling import LAST_BITS

LEVEL = 0.95  # of confidence intervals, unless one is given
USUAL_VALUES = 500_000_000  # samples times outputs, unless the user asks for more: some seconds' work
FEWEST_SAMPLES = 10_000
MOST_SAMPLED = 2**29  # samples times outputs that `sample` returns: 4 GB


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Σ c_n·T_n(x) over a few index vectors n.

    Every figure ends with the output's shape, or with one axis for the columns of several outputs.
    Users read the properties; other layers of dsht call `parts_of`.
    """

    _parts: Parts

    def __post_init__(self) -> None:
        for array in (*self._surrogate.latent.scores, self._parts.validation.errors):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy is read-only too and carries no caches.
        return type(self), (self._parts,)

    @property
    def _inputs(self) -> Inputs:
        return self._parts.inputs

    @property
    def _outputs(self) -> Outputs:
        return self._parts.outputs

    @property
    def _surrogate(self) -> Surrogate:
        return self._parts.surrogate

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
        return self._surrogate.latent.indices

    @property
    def coefficients(self) -> Array:
        """`(terms,)`, of orthonormal functions. For an output that was fitted with `log`, those of log y.

        If the inputs are correlated, the functions are not orthonormal, and give predictions only.
        A long field is kept as scores times loadings, and is multiplied out at each call.
        """
        return self._outputs.shaped(self._parts.terms.coefficients)

    @property
    def error(self) -> Any:
        """Estimated RMS error on unseen points, over the output's standard deviation."""
        return self._outputs.shaped(self._parts.validation.errors)

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The runs that gave no value: `(run, point, reason)`."""
        return self._parts.record.failures

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user was warned of when this result was made."""
        return self._parts.record.warnings

    def __getitem__(self, name: str) -> Self:
        """The expansion of one named output, with its own warnings."""
        return type(self)(self._parts.only(name))

    def __call__(self, points: Any) -> Any:
        """Predictions at `(runs, inputs)`, at one point, or at a data frame's rows."""
        return self._per_point(points, self._surrogate.predict(self._as_points(points)))

    def _as_points(self, points: Any) -> Array:
        is_row = hasattr(points, "iloc") and points.ndim == 1 and points.index.isin(self.input_names).any()
        return self._inputs.as_points(points.to_frame().T if is_row else points)

    def _per_point(self, given: Any, values: Array) -> Any:
        """Without the axis of runs, if one point was given without it."""
        if isinstance(given, Mapping):  # a random field has a dimension of its own
            dimensions = max(
                np.ndim(part) + (name not in self._inputs.fields) for name, part in given.items()
            )
        else:
            dimensions = np.ndim(given)
        single = dimensions < 2 and len(values) == 1
        return self._outputs.shaped(values[0] if single else values)

    def interval(self, points: Any, level: float = 0.95) -> Array:
        """`(2, runs)`: lower and upper ends that hold a new run's value with probability `level`.

        That is an average over the inputs' distribution, for each entry by itself. It includes noise.
        """
        intervals, x = Intervals(self._parts, level), self._as_points(points)
        for note in (*intervals.warnings, *range_warnings(self._inputs, x)):
            warn(note)
        return np.array([self._per_point(points, end) for end in intervals(x)])

    def gradient(self, points: Any) -> Array:
        """`(runs, inputs)`: derivatives of the surrogate, in the user's units."""
        return self._per_point(points, self._surrogate.gradient(self._as_points(points)))

    @cached_property
    def _blocks(self) -> list[Decomposition]:
        if not self._parts.record.has_indices:
            raise ValueError(NO_INDICES)
        return list(decompositions(self._surrogate, self._outputs, self._inputs.owners))

    @property
    def mean(self) -> Any:
        return self._outputs.shaped(self._by_column("mean"))

    @property
    def std(self) -> Any:
        return self._outputs.shaped(self._by_column("std"))

    @property
    def variance(self) -> Any:
        return self.std**2

    @cached_property
    def _joint_moments(self) -> dict[str, Array]:
        return {} if (points := self._parts.record.joint) is None else joint_moments(self._parts, points)

    def _by_column(self, figure: str) -> Array:
        if self._joint_moments:
            return self._joint_moments[figure].copy()
        return np.concatenate([getattr(block, figure) for block in self._blocks])

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals.of(self._parts, self._by_column("mean"), self._by_column("std"))

    @property
    def mean_interval(self) -> Array:
        """`(2,)`: a 95% confidence interval for the model's own mean."""
        return moment_intervals(self)[0]

    @property
    def std_interval(self) -> Array:
        """`(2,)`: the same for its standard deviation, with or without any noise."""
        return moment_intervals(self)[1]

    def sobol(self, level: float | None = None) -> Sobol:
        """First-order, total, pair and group indices. With a `level`, confidence intervals replace bounds."""
        errors, turns = self._parts.validation.errors, None
        if level is not None:
            errors, turns = self._residuals.whole_error, self._residuals.turn(normal_quantile(level))
        errors = np.where(np.ravel(self.std) > 0, np.fmin(errors, 1), np.nan)  # an unknown error counts as 1
        return Sobol(self._inputs, self._outputs, self._blocks, errors, _turns=turns)

    def shapley(self) -> Array:
        """`(inputs,)`: the inputs' shares of the variance, which add up to 1 with or without correlation."""
        return shapley_effects(self.sobol())

    def sample(self, count: int, seed: int = 0) -> Array:
        """`(count,)`: the surrogate at random inputs. All outputs of a row are at the same point."""
        count = whole_number("count", count, most=MOST_SAMPLED // self._outputs.width)
        seed, joint = whole_number("seed", seed, 0), self._parts.record.joint
        draws = (
            Draws(self._parts, count, seed) if joint is None else JointDraws(self._parts, joint, count, seed)
        )
        return self._outputs.shaped(draws.values(slice(0, self._outputs.width)).T)

    def under(self, inputs: Any) -> Self:
        """The same surrogate under other distributions or fixed values, for the inputs named.

        `inputs` is a dict, a `Correlated` or a `Joint`. Where no run lies, it warns and raises `error`.
        """
        return self._derived(under(self._parts, inputs))

    def reduce(self, how: str) -> Self:
        """The "max", "min", "absmax", "mean" or "rms" of each array's entries, with its own `error`.

        It is taken from the fitted field, which is far more accurate than a fit of the peak itself.
        """
        return self._derived(reduced(self._parts, how))

    def at(self, entries: Any) -> Self:
        """Some entries of an array: a number or a tuple of indices, or a list of those."""
        return self._derived(at_entries(self._parts, entries))

    def _derived(self, parts: Parts) -> Self:
        result = type(self)(parts)
        for note in (note for note in result.warnings if note not in self.warnings):
            warn(note)
        return result

    def _draws(self, samples: int | None, usual: int, seed: int, most: int | None = None) -> Draws:
        if not self._parts.is_real:
            raise ValueError("complex values have no order; learn the output's modulus or its real part")
        if self._parts.record.joint is not None:
            return JointDraws(self._parts, self._parts.record.joint)
        if samples is None:
            samples = min(usual, max(FEWEST_SAMPLES, USUAL_VALUES // self._outputs.width))
        return Draws(self._parts, whole_number("samples", samples, most=most), whole_number("seed", seed, 0))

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
        Where the held-out runs refute the surrogate's probability, it is matched to them.
        """
        levels, draws = _thresholds(threshold), self._draws(samples, 1_000_000, seed)
        found, notes = probabilities(draws, levels.ravel())
        own = with_design(self._parts, levels.ravel(), np.full(found.shape, np.nan))
        notes = notes if np.isnan(own).any() else []
        return self._with_warnings(levels.shape, np.where(np.isnan(own), found, own), notes)

    def exceedance_interval(
        self, threshold: Any, level: float = LEVEL, *, samples: int | None = None, seed: int = 0
    ) -> Array:
        """`(2,)`: a confidence interval for the model's own P(output > threshold).

        It allows for a region that no run has met, so for a small probability it is wide: see `Reliability`.
        """
        levels, draws = _thresholds(threshold), self._draws(samples, 1_000_000, seed)
        ends = probability_intervals(draws, levels.ravel(), self._residuals, self._by_column("mean"), level)
        return self._with_warnings(
            (2, *levels.shape), with_design(self._parts, levels.ravel(), ends, level), []
        )

    @property
    def reliability(self) -> FailureFigures:
        """What a `Reliability` design found, such as its `reliability_index`, `modes` and `drivers`."""
        if (figures := failure_figures(self._parts)) is None:
            raise AttributeError(
                "only the result of a Reliability design has a probability of its own, for its output and "
                "its inputs; see exceedance(threshold)"
            )
        return figures

    @property
    def probability(self) -> float:
        return self.reliability.probability

    @property
    def probability_interval(self) -> Array:
        """`(2,)`, at 0.95."""
        return np.array(self.reliability.interval)

    def _with_warnings(self, shape: tuple[int, ...], table: Array, notes: list[str]) -> Any:
        for note in notes:
            warn(note)
        return self._outputs.shaped(table.reshape(*shape, self._outputs.width))


def parts_of(series: Series) -> Parts:
    return series._parts


def _thresholds(given: Any) -> Array:
    if np.isnan(levels := np.asarray(given, float)).any():
        raise ValueError("threshold must be a number, not NaN")
    return levels


def moment_intervals(series: Series, level: float | None = None) -> tuple[Array, Array]:
    """Of the mean and of the standard deviation. A complex mean's hold its real and imaginary parts."""
    z = normal_quantile(LEVEL if level is None else level)
    mean, std = series._by_column("mean"), series._by_column("std")
    integration = z * series._by_column("variance_error") + LAST_BITS * 100
    reach = series._residuals.mean_reach(z) + integration * std + LAST_BITS * np.abs(mean)
    signs = np.array([[-1], [1]])
    means = mean + signs * reach * (1 + 1j if np.iscomplexobj(mean) else 1)
    stds = series._residuals.std_ends(std, z) * np.maximum(1 + signs * integration, 0)
    return series._outputs.shaped(means), series._outputs.shaped(stds)


def pooled_sobol(series: Series, level: float | None = None) -> Sobol:
    """One set of indices for all entries, each weighted by its variance: aggregated Sobol indices."""
    sobol, peak = series.sobol(), np.nan_to_num(np.ravel(series.std))
    weights = (peak / (peak.max() or 1)) ** 2
    error = np.fmin(pooled_error(series._parts.fitted), 1) if peak.any() else np.nan
    weights /= weights.sum() or 1
    if level is None:
        return pooled(sobol, weights, error, None)
    residuals = series._residuals.pooled(weights, error)
    return pooled(sobol, weights, residuals.whole_error[0], residuals.turn(normal_quantile(level)))


def main_effect(series: Series, j: int, x: Array) -> Array:
    """E[y | coordinate j] of a single number, at the values `x`."""
    return series._blocks[0].main_effect(j, x)

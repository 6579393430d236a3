"""What is reported as one thing: a number, or a whole field."""

from functools import cached_property

import numpy as np

from dsht.basis import Array
from dsht.basis.choice import Label
from dsht.mesh.geometry import has_map
from dsht.statistics.accuracy import held_out_error, pooled_error, reported
from dsht.statistics.series import LEVEL, Series, main_effect, moment_intervals, parts_of, pooled_sobol
from dsht.statistics.sobol import Sobol, shapley_effects
from dsht.surrogate import Output, Outputs
from dsht.wording import beside, between, number


class Quantity:
    """The result of one output. A field's error and indices are pooled: each entry counts by its variance."""

    def __init__(self, series: Series, level: float = LEVEL) -> None:
        self.series, self.parts, self.level = series, parts_of(series), level
        self.output: Output = self.parts.outputs.members[0]
        self.label, self.length, self.is_field = self.output.name, self.output.width, self.output.width > 1
        self.is_correlated = self.parts.inputs.bases.copula is not None
        mesh = self.output.mesh
        self.is_map = has_map(mesh) if mesh else sum(size > 1 for size in self.output.shape) == 2
        self.coordinates = [part.start for part in self.parts.inputs.wholes.values()]  # of each whole input

    def entry(self, k: int) -> "Quantity":
        parts = self.parts.select(slice(k, k + 1), Outputs((self.output.entry(k),)))
        return Quantity(Series(parts), self.level)

    @cached_property
    def main_entry(self) -> "Quantity":
        """The entry of largest variance, which stands for a field where only one can be shown."""
        return self.entry(int(np.nanargmax(self.series.std))) if self.output.shape else self

    @cached_property
    def error(self) -> float:
        return pooled_error(self.parts.fitted)

    @property
    def held_out_error(self) -> float:
        return held_out_error(self.parts.fitted)

    @property
    def varies(self) -> bool:
        return bool(np.any(np.nan_to_num(self.series.std)))

    @property
    def moments(self) -> tuple[str, str]:
        """Mean and standard deviation as text; for a field, their ranges."""
        mean, std = (np.ravel(one)[~self.parts.outputs.masked] for one in (self.series.mean, self.series.std))
        if not self.is_field:
            spread = max(std[0], self.error * self.parts.validation.std[0])
            return beside(mean[0], spread), number(std[0])
        prefix, mean = ("modulus ", np.abs(mean)) if np.iscomplexobj(mean) else ("", mean)
        low, high = (beside(end, max(np.ptp(mean), std.max())) for end in (mean.min(), mean.max()))
        return f"{prefix}{low} to {high}", f"{number(std.min())} to {number(std.max())}"

    @property
    def moment_intervals(self) -> list[str]:
        """Of the mean and the standard deviation, as text; for a field, the farthest that any reaches."""
        means, stds = moment_intervals(self.series, self.level)
        mean, std = self.series.mean, self.series.std
        reaches = [np.nanmax(np.abs(ends - value)) for ends, value in ((means, mean), (stds, std))]
        texts = [f"+-{number(reach, 2)}" for reach in reaches]
        is_lopsided = not self.is_field and reaches[1] > np.max(std) / 100
        return [texts[0], between(*np.ravel(stds))] if is_lopsided else texts

    @property
    def interval_heading(self) -> str:
        return f"{100 * self.level:.10g}% interval"

    @cached_property
    def sobol(self) -> Sobol:
        return pooled_sobol(self.series, self.level)

    @cached_property
    def shapley(self) -> Array:
        return shapley_effects(self.sobol)

    @property
    def importance(self) -> Array:
        """Total indices; or Shapley effects, since an input that others stand in for has a small total."""
        return self.shapley if self.is_correlated else self.sobol.total

    @cached_property
    def ranking(self) -> list[int]:
        """The inputs that vary, by falling importance."""
        bases, order = self.parts.inputs.bases, np.argsort(-self.importance, kind="stable").tolist()
        return [
            j
            for j in order
            if bases[self.coordinates[j]].size > 1 or self.sobol.names[j] in self.parts.inputs.fields
        ]

    @cached_property
    def label_means(self) -> dict[str, dict[Label, float]]:
        """E[y | label], by input and label. Only for an output that is one real number."""
        inputs = self.parts.inputs
        return {
            inputs.names[j]: dict(
                zip(one.values, main_effect(self.series, j, one.coordinates).tolist(), strict=True)
            )
            for j, one in inputs.choices.items()
            if self.parts.is_real and not self.is_field
        }

    def leaders(self, most: int) -> list[int]:
        """The head of the ranking. Where not all inputs fit, those without any effect are left out."""
        if len(self.ranking) <= most:
            return self.ranking
        return [j for j in self.ranking[:most] if self.importance[j] > 0]


def quantities(series: Series, level: float = LEVEL) -> list[Quantity]:
    parts = parts_of(series)
    return [
        Quantity(Series(parts.select(columns, Outputs((one,)))), level)
        for one, columns in reported(parts.outputs)
    ]


def leading(found: list[Quantity], most: int) -> list[Quantity]:
    """The first few, always with the least accurate one."""
    worst = least_accurate(found)
    return found[:most] if worst in found[:most] else [*found[: most - 1], worst]


def least_accurate(found: list[Quantity]) -> Quantity:
    return found[int(np.argmax([quantity.error for quantity in found]))]  # argmax takes NaN as the largest

"""What users get back: an expansion that can also be saved, reported, plotted and converted."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

from dsht import report
from dsht.calibration import inferred
from dsht.errors import warn, whole_number
from dsht.mesh.writing import as_meshio
from dsht.posterior import Calibration
from dsht.statistics.series import Series, parts_of


@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Series):
    """A sparse surrogate Σ c_n·T_n(x) of a model. Immutable; each figure ends with the output's shape."""

    def __repr__(self) -> str:
        return report.text_summary(self, warnings=True)

    def _repr_html_(self) -> str:
        return report.html_summary(self)

    def calibrate(self, observed: Any, noise: Any = None, *, seed: int = 0) -> Calibration:
        """The inputs' posterior, given measurements. The inputs' distributions are the prior.

        `observed` is shaped like one run's outputs, with repeats on a first axis; it may leave out outputs,
        or entries as NaN. `noise` is a standard deviation, also by output or entry; None infers it.
        """
        found = inferred(parts_of(self), observed, noise, whole_number("seed", seed, 0))
        for message in found.warnings:
            warn(message)
        return Calibration(found)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Zarr store that `dsht.load` opens."""
        from dsht.store import save_result

        save_result(parts_of(self), path)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page. Needs the extra `report`."""
        report.write_page(self, path)

    def plot(
        self,
        kind: str = "sobol",
        ax: Any = None,
        *,
        input: str | int | None = None,
        entry: int | tuple[int, ...] | None = None,
    ) -> Any:
        """Draw on the Matplotlib axes `ax`, or on new ones, and return them. Needs the extra `report`.

        `kind` is "sobol", "shapley", "interactions", "effects", "distribution", "validation", "decay" or
        "convergence"; for an array also "field", "field_std", "field_sobol" or "field_error".
        `input` picks one input for "effects" or "field_sobol". `entry` picks one number of an array.
        """
        return report.plot(self, kind, ax, input, entry)

    def to_pandas(self, table: str = "sobol", *, level: float | None = None) -> Any:
        """A data frame of "sobol", "moments", "coefficients" or "labels". Needs the extra `frames`.

        With a `level`, confidence intervals replace the indices' bounds.
        """
        return report.to_pandas(self, table, level)

    def to_mesh(self) -> Any:
        """A meshio mesh with `T_mean`, `T_mean_low`, `T_std`, `T_error`, `T_total_a` and so on.

        That is for each output T and input a. Needs the extra `mesh`.
        """
        fields, *others = report.figures_on_meshes(self)
        if others:
            raise ValueError("the outputs lie on different meshes: pick one, as in result[name].to_mesh()")
        return as_meshio(fields)

    def to_xarray(self, *, level: float | None = None) -> Any:
        """A dataset of moments, indices, terms and held-out runs. Needs the extra `frames`."""
        return report.to_xarray(self, level)

"""What `calibrate` gives users: a `Joint` that can also be printed, reported and converted."""

from os import PathLike
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.calibration import Inferred
from dsht.errors import optional
from dsht.inputs import Joint
from dsht.inputs.joint import joint_columns
from dsht.report import calibration
from dsht.statistics.confidence import normal_quantile


class Calibration(Joint):
    """The inputs' posterior, with a column for each input or mode. In `draws`, a label is its position."""

    def __init__(self, inferred: Inferred) -> None:
        super().__init__(joint_columns(inferred.inputs, inferred.points))
        self._inferred, self.warnings = inferred, tuple(inferred.warnings)

    def __getitem__(self, name: str) -> Array:
        """One input's draws; for a random field, its values `(count, points)`."""
        inputs = self._inferred.inputs
        if name in inputs.fields:
            return inputs.fields[name].values(self._inferred.points[:, inputs.wholes[name]])
        return super().__getitem__(name)

    def __repr__(self) -> str:
        return calibration.text_summary(self._inferred)

    @property
    def draws(self) -> Array:
        return self._inferred.points.copy()

    @property
    def noise(self) -> dict[str, float]:
        """The posterior median of each output's noise, if that was inferred."""
        return {name: float(np.median(draws)) for name, draws in self._inferred.noise.items()}

    @property
    def next_points(self) -> Array:
        """`(runs, inputs)`: where to run the model next. It has no rows unless a warning asks for runs."""
        return self._inferred.next_points.copy()

    def interval(self, level: float = 0.95) -> Array:
        """`(2, inputs)`: credible intervals with equal tails."""
        normal_quantile(level)
        ends = np.quantile(self._inferred.points, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.where(np.isnan(self.mean), np.nan, ends)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page. Needs the extra `report`."""
        calibration.write_page(self._inferred, path)

    def to_pandas(self) -> Any:
        """A row for each draw. Needs the extra `frames`."""
        return optional("pandas", "frames").DataFrame({name: self[name] for name in self.names})

    def to_xarray(self) -> Any:
        """ArviZ's group `posterior`: one chain, and a variable for each input. Needs the extra `frames`."""
        inputs, draws = self._inferred.inputs, ("chain", "draw")
        variables: dict[str, Any] = {
            f"{name}_noise": (draws, x[None]) for name, x in self._inferred.noise.items()
        }
        for name, part in inputs.wholes.items():
            is_field = name in inputs.fields
            variables[name] = (
                ((*draws, f"{name}_mode"), self.draws[None, :, part])
                if is_field
                else (draws, self[name][None])
            )
        return optional("xarray", "frames").Dataset(variables, {"chain": [0], "draw": np.arange(len(self))})

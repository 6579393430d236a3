"""A Gaussian or lognormal random field as one input. Its coordinates are its Karhunen–Loève modes'."""

import copy
import os
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.digest import array_digest
from dsht.errors import finite_number, suggestion, warn, whole_number
from dsht.inputs.karhunen_loeve import Correlation, Modes, modes_of
from dsht.mesh import Mesh
from dsht.mesh.formats import read_mesh
from dsht.mesh.geometry import volumes
from dsht.mesh.mesh import is_meshio
from dsht.mesh.writing import require_writable

_SMOOTHNESS = {"matern": np.nan, "exponential": 0.5, "gaussian": np.inf}
MOST_SMOOTHNESS = 20  # beyond which Matérn's is the Gaussian, for all purposes
OUTSIDE = 3  # times the variance that the modes leave out; by judgement, values with more are no such field


class RandomField:
    """A Gaussian field at `points` `(count, dimensions)`, or on a mesh: a file's path, or meshio's.

    `covariance` is "matern", with this `smoothness`, "exponential" or "gaussian". `length` is its
    correlation length, or a list of one for each axis. With `log`, the field is lognormal, and `mean` and
    `std` are those of its logarithm. It has the modes that hold `share` of its variance, or so many `modes`.

    It lies `on` a mesh's "nodes" or "cells". A `Command` writes it to the `file` in each run's folder.
    """

    def __init__(
        self,
        points: Any,
        *,
        length: Any,
        covariance: str = "matern",
        smoothness: float = 1.5,
        mean: float = 0,
        std: float = 1,
        log: bool = False,
        share: float = 0.95,
        modes: int | None = None,
        on: str = "nodes",
        file: str | None = None,
    ) -> None:
        name = str(covariance).casefold().replace("é", "e")
        if name not in _SMOOTHNESS:
            raise ValueError(f"there is no covariance {covariance!r}; {suggestion(name, _SMOOTHNESS)}")
        if finite_number("smoothness", smoothness, positive=True) > MOST_SMOOTHNESS:
            raise ValueError(
                f'smoothness ({smoothness:g}) must be at most {MOST_SMOOTHNESS}; or use "gaussian"'
            )
        if not 0 < finite_number("share", share) <= 1:
            raise ValueError(f"share ({share:g}) must be above 0 and at most 1, such as 0.95")
        if not isinstance(log, bool):
            raise TypeError(f"log must be true or false, not {log!r}")
        if on not in ("nodes", "cells"):
            raise ValueError(f'on must be "nodes" or "cells", not {on!r}')
        self.mesh, dimensions = _domain(points)
        if not self.mesh.count(on):
            raise ValueError('on = "cells" needs a mesh that has cells')
        lengths = [finite_number("length", one, positive=True) for one in np.ravel(np.array(length, object))]
        if len(lengths) != 1 and not dimensions <= len(lengths) <= 3:
            raise ValueError(
                f"length has {len(lengths)} numbers; give one, or one for each of {dimensions} axes"
            )
        self.settings: dict[str, Any] = {
            "covariance": name,
            "smoothness": float(smoothness) if name == "matern" else None,
            "length": lengths,
            "mean": finite_number("mean", mean),
            "std": finite_number("std", std, positive=True),
            "log": log,
            "share": float(share) if modes is None else None,
            "modes": None if modes is None else whole_number("modes", modes),
            "on": on,
            "mesh": self.mesh.digest,
        }
        self.file = None if file is None else _checked_file(file)

    @classmethod
    def restore(cls, settings: dict[str, Any], mesh: Mesh, modes: Modes) -> "RandomField":
        field = cls.__new__(cls)
        vars(field).update(settings=settings, mesh=mesh, expansion=modes, file=None)
        return field

    def like(self, stored: "RandomField | None") -> "RandomField":
        """With the modes of the same field in a store, since another machine finds other signs and orders."""
        if stored is None or stored.settings != self.settings:
            return self
        field = copy.copy(self)
        vars(field).update(expansion=stored.expansion, digest=stored.digest)
        return field

    def has_modes_of(self, other: "RandomField | None") -> bool:
        """Whether the same coordinates give the same values."""
        if other is None or (other.size, other.modes) != (self.size, self.modes):
            return False
        probe = np.cos(np.arange(self.modes))
        return np.allclose(self.values(probe), other.values(probe), 1e-7, 1e-7 * self.settings["std"])

    @cached_property
    def expansion(self) -> Modes:
        settings, on = self.settings, self.settings["on"]
        x = self.mesh.places(on) / np.resize(settings["length"], 3)
        correlation = Correlation(settings["smoothness"] or _SMOOTHNESS[settings["covariance"]])
        if not (weights := volumes(self.mesh, on)).any():
            raise ValueError("the mesh's cells have no volume")
        return modes_of(x, weights, correlation, settings["share"], settings["modes"])

    @cached_property
    def digest(self) -> str:
        return array_digest(*self.expansion)

    @property
    def modes(self) -> int:
        return len(self.expansion.shapes)

    @property
    def size(self) -> int:
        """The number of its values."""
        return self.mesh.count(self.settings["on"])

    @cached_property
    def share(self) -> float:
        """Of the variance, that the modes keep."""
        return float(min(self.expansion.variances.sum(), 1))

    def values(self, coordinates: Any) -> Array:
        """`(..., points)` from the modes' standard normal coordinates `(..., modes)`."""
        values = self.settings["mean"] + self.settings["std"] * (
            np.asarray(coordinates) @ self.expansion.shapes
        )
        return np.exp(values) if self.settings["log"] else values

    def coordinates(self, values: Any) -> Array:
        """`(..., modes)`: the projection of values `(..., points)` onto the modes."""
        values, (shapes, weights) = np.asarray(values, float), self.expansion
        if self.settings["log"] and (values <= 0).any():
            raise ValueError(
                "a lognormal field's values must be positive; give them, and not their logarithms"
            )
        normal = np.log(values) if self.settings["log"] else values
        scores = (normal - self.settings["mean"]) / self.settings["std"]
        found = scores * weights @ shapes.T / self.expansion.variances
        rest = np.nan_to_num((scores - found @ shapes) ** 2 @ weights).max(initial=0)
        if rest > OUTSIDE * (1 - self.share) + 1e-6:
            warn(
                f"the given values have detail that the field's {self.modes:,} modes cannot hold: {rest:.2g} "
                "times its variance. Predictions are for their projection onto the modes"
            )
        return found

    def __repr__(self) -> str:
        """Without working out the modes."""
        shown = {key: value for key, value in self.settings.items() if key not in ("mesh", "on") and value}
        pairs = ", ".join(f"{key}={value!r}" for key, value in shown.items())
        return f"RandomField({self.size:,} {self.settings['on']}, {pairs})"

    def __str__(self) -> str:
        kind, on = "lognormal" if self.settings["log"] else "normal", self.settings["on"]
        return (
            f"a {kind} field on {self.size:,} {on}: {self.modes:,} mode{'s' if self.modes > 1 else ''}, "
            f"with {100 * self.share:.3g}% of its variance"
        )


def _domain(given: Any) -> tuple[Mesh, int]:
    """The mesh, and the number of its leading axes that it extends along."""
    if isinstance(given, str | os.PathLike):
        try:
            mesh = read_mesh(Path(given).expanduser())
        except ValueError as error:
            raise ValueError(f"the mesh {given}: {error}") from None
    elif is_meshio(given):
        mesh = Mesh.from_meshio(given)
    else:
        try:
            points = np.asarray(given, float)
        except (TypeError, ValueError):
            raise TypeError(
                f"points must be numbers, a mesh, or a mesh file's path, not {given!r:.80}"
            ) from None
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise ValueError(f"points have shape {points.shape}; they need a row each, of 1 to 3 coordinates")
        mesh = Mesh.of(points)
    if not len(mesh.points) or not np.isfinite(mesh.points).all():
        raise ValueError("a field needs at least one point, and finite coordinates")
    return mesh, int(np.flatnonzero(np.ptp(mesh.points, axis=0)).max(initial=0)) + 1


def _checked_file(file: Any) -> str:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f'file must be a name such as "k.npy", not {file!r}')
    path = PurePosixPath(os.fspath(file).replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(
            f"file ({os.fspath(file)!r}) must lie inside the run's folder, or runs would share it"
        )
    require_writable(path.suffix)
    return str(path)

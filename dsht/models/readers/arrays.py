"""Outputs from array and mesh files.

Compiled readers can crash on a damaged file, and several are not safe on threads. So a `Command` calls them
in a process of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.mesh import LabelledGrid, OnMesh
from dsht.mesh.formats import choose, read_arrays, read_mesh
from dsht.models.readers.cells import position
from dsht.models.readers.curves import reduced
from dsht.models.readers.rules import Rule
from dsht.surrogate import Axis
from dsht.surrogate.reduced import REDUCTIONS

LONGEST_AXIS = 10_000  # a store's header lists an axis, so a longer one is kept as a grid


@dataclass(frozen=True, eq=False)
class AlongAxis:
    """Values with the `axis` that `Outputs.gather` looks for."""

    values: Array
    axis: Axis

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)


def read_outputs(request: Sequence[Any]) -> list[Any]:
    """For a run's folder, a file in it and its rules: each output, or the ValueError that says why not.

    Without any rule, the outputs are all of the file's arrays by name.
    """
    folder, path, *rules = request
    opened = cache(partial(read_arrays, path))

    def read(rule: Rule | None) -> Any:
        try:
            if rule is not None:
                return _output(choose(opened(rule.step)[0], rule.array), rule, folder)
            arrays = opened(None)[0]
            if len(arrays) < 2:
                return read(Rule())
            return {name: read(Rule(array=name)) for name in arrays}
        except ValueError as error:
            return ValueError(str(error))

    return [read(rule) for rule in rules or [None]]


def _output(found: Any, rule: Rule, folder: Path) -> Any:
    values = np.asarray(found)
    mesh, on = (found.mesh, found.on) if isinstance(found, OnMesh) else (None, "nodes")
    if isinstance(rule.column, int):
        if values.ndim < 2 or isinstance(mesh, LabelledGrid):
            raise ValueError(f"column picks a component, but the array of shape {values.shape} has none")
        values = values[..., position(rule.column, values.shape[-1], "column")]
    if rule.reduce and rule.reduce not in REDUCTIONS:
        gap = {"sum": 0, "argmax": -1e308, "argmin": 1e308}[rule.reduce]
        return reduced(np.where(np.isnan(values), gap, values.real).ravel().tolist(), rule.reduce)
    if rule.reduce:
        known = values[~np.isnan(values)]
        return float(REDUCTIONS[rule.reduce](known[None].real)[0]) if len(known) else np.nan
    if rule.mesh:
        try:
            mesh = read_mesh(folder / rule.mesh)
        except ValueError as error:
            raise ValueError(
                f"its mesh {rule.mesh}: {error}; a mesh that the solver does not write goes in files"
            ) from None
        if values.shape[:1] != (mesh.count(on),):
            on = "cells" if len(mesh.kinds) == len(values) else "nodes"
    if isinstance(mesh, LabelledGrid) and values.ndim == 1 and len(values) <= LONGEST_AXIS:
        ((name, places),) = mesh.axes.items()
        return AlongAxis(values, Axis(name, tuple(places.tolist())))
    if rule.moving and mesh:
        mesh = None if isinstance(mesh, LabelledGrid) else replace(mesh, is_moving=True)
    return OnMesh(values, mesh, on) if mesh else values

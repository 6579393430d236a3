"""A result's figures as fields on its mesh: for meshio, ParaView and NetCDF."""

from collections.abc import Iterator

import numpy as np

from dsht.errors import listing
from dsht.mesh import Geometry, LabelledGrid, OnMesh
from dsht.statistics.series import Series, parts_of
from dsht.surrogate import Output


def figures_on_meshes(series: Series, *, needs_mesh: bool = True) -> list[dict[str, OnMesh]]:
    """For each mesh: `T_mean`, `T_std`, `T_error`, their intervals and the indices of each output T on it.

    Unless it `needs_mesh`, an array without one lies on its axis or its indices.
    """
    found: dict[str, dict[str, OnMesh]] = {}
    outputs = parts_of(series).outputs
    for output in outputs:
        if mesh := output.mesh or (None if needs_mesh or not output.shape else _plain_grid(output)):
            own = found.setdefault(mesh.digest, {})
            for name, values in _figures(series[output.name]):
                if (label := f"{output.name}_{name}") in own:
                    raise ValueError(f"two arrays would be called {label!r}; take one output at a time")
                own[label] = OnMesh(values, mesh, output.on)
    if not found and (lost := [output.name for output in outputs if output.mesh_id]):
        raise ValueError(f"the mesh of {listing(lost)} is missing from the store; one more run restores it")
    if not found:
        raise ValueError(
            f"no output lies on a mesh: there are {listing(outputs)}. Read a mesh file, give an output's "
            "rule a mesh, or let the function return a meshio mesh or an xarray. Any array can go to NetCDF"
        )
    return list(found.values())


def _figures(field: Series) -> Iterator[tuple[str, np.ndarray]]:
    mean = field.mean
    yield from [("mean", mean)] if np.isrealobj(mean) else [("mean", mean.real), ("mean_imag", mean.imag)]
    yield from (("std", field.std), ("error", field.error))
    for name, ends in (("mean", field.mean_interval.real), ("std", field.std_interval)):
        yield from zip((f"{name}_low", f"{name}_high"), ends, strict=True)
    if not parts_of(field).record.has_indices:
        return
    sobol = field.sobol()
    for kind, table in (("first", sobol.first), ("total", sobol.total)):
        yield from ((f"{kind}_{name}", row) for name, row in zip(sobol.names, table, strict=True))


def _plain_grid(output: Output) -> Geometry:
    if output.axis:
        return LabelledGrid({output.axis.name: np.array(output.axis.values)})
    return LabelledGrid(
        {f"{output.name}_{k}": np.arange(size, dtype=float) for k, size in enumerate(output.shape)}
    )

"""Values on a mesh or a grid, in colour. A solid shows its surface, from a corner."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.errors import optional
from dsht.mesh import Geometry, LabelledGrid, Mesh
from dsht.mesh.cells import SOLIDS
from dsht.mesh.geometry import extended_axes, surface
from dsht.report.plots.style import GREY, LITERAL, Axes, label

# Rows: right, up, and towards the viewer, for a view from the side of +x, -y and +z.
_VIEW = np.array([[0.866, 0.5, 0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
_LIGHT = np.array([-0.3, 0.8, 0.52])  # in those coordinates
_SHADE = 0.3  # how much darker a face is that the light grazes
MOST_STRETCH = 12  # a longer and thinner body is drawn as thick as this
MOST_DOTS = 50_000
DPI = 160  # of the image inside a page's plot


class Drawing(NamedTuple):
    """A mesh as it lies on the page."""

    places: Array  # (nodes, 3): right, up, and towards the viewer
    triangles: Array  # from back to front
    cells: Array  # of each
    brightness: Array  # likewise
    names: tuple[str, str] | None  # of the axes, if the mesh lies in their plane
    is_stretched: bool


def along_line(mesh: Mesh, on: str) -> tuple[str, Array]:
    """The name and the values of the one coordinate of a mesh that has no map."""
    axis = int(np.ptp(mesh.points, axis=0).argmax())
    return "xyz"[axis], mesh.places(on)[:, axis]


@lru_cache(maxsize=1)
def _drawing(geometry: Geometry) -> Drawing:
    mesh = geometry.with_cells
    (triangles, cells), axes, extents = surface(mesh), extended_axes(mesh.points), np.ptp(mesh.points, axis=0)
    stretch = np.ones(3)
    stretch[axes] = np.maximum(extents.max() / MOST_STRETCH / extents[axes], 1)
    if len(axes) == 2:
        names = geometry.spatial_names if isinstance(geometry, LabelledGrid) else "xyz"
        places = np.pad(mesh.points[:, axes], [(0, 0), (0, 1)])
        return Drawing(
            places, triangles, cells, np.ones(len(cells)), (names[axes[0]], names[axes[1]]), stretch.max() > 1
        )
    places = (mesh.points - mesh.points.min(axis=0)) * stretch @ _VIEW.T
    corners = places[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lit = np.abs(normals @ _LIGHT) / (np.linalg.norm(normals, axis=1) + 1e-300)
    order = np.argsort(corners[..., 2].mean(axis=1))
    if len(cells):  # the far faces of solid cells could come out in front of large near ones
        outwards = corners.mean(axis=1) - replace(mesh, points=places).places("cells")[cells]
        is_far = (np.vecdot(normals, outwards) * normals[:, 2] < 0) & np.isin(mesh.kinds[cells], SOLIDS)
        order = order[~is_far[order]]
    return Drawing(
        places, triangles[order], cells[order], 1 - _SHADE * (1 - lit[order]), None, stretch.max() > 1
    )


def draw_map(ax: Axes, mesh: Geometry, on: str, values: Array, name: str, **colours: Any) -> None:
    """`values` has one for each node or cell. Where it is NaN, nothing is drawn."""
    drawing, scale = _drawing(mesh), _colour_scale(values, **colours)
    if len(drawing.triangles):
        _fill(ax, drawing, on, values, scale)
    else:
        places = drawing.places
        if on == "cells" and isinstance(mesh, Mesh):
            places = replace(mesh, points=places).places(on)
        shown = np.argsort(places[:, 2], kind="stable")[:: len(places) // MOST_DOTS + 1]
        size = float(np.clip(3e4 / len(shown), 1, 30))
        ax.scatter(*places[shown, :2].T, size, scale.to_rgba(values[shown]), lw=0, rasterized=True)
    ax.update_datalim(drawing.places[:, :2])
    ax.margins(0.01)
    ax.set_aspect("auto" if drawing.names and drawing.is_stretched else "equal")
    ax.autoscale_view()
    ax.figure.colorbar(scale, ax=ax, shrink=0.85).set_label(name, **LITERAL)
    if drawing.names:
        label(ax, *drawing.names)
        ax.locator_params(nbins=5)
    else:
        ax.set_axis_off()
        note = "seen from +x, −y, +z" + ("; thickness exaggerated" if drawing.is_stretched else "")
        ax.text(0.5, -0.02, note, transform=ax.transAxes, ha="center", va="top", color=GREY, fontsize="small")


def _colour_scale(values: Array, cmap: str = "viridis", norm: str | None = None, **ends: float) -> Any:
    scale = optional("matplotlib.cm", "report").ScalarMappable(norm, cmap)
    scale.set_clim(ends.get("vmin", np.nanmin(values)), ends.get("vmax", np.nanmax(values)))
    return scale


def _fill(ax: Axes, drawing: Drawing, on: str, values: Array, scale: Any) -> None:
    """Each triangle has its own three corners, so that cells and faces keep sharp edges."""
    known = ~np.isnan(values[drawing.cells] if on == "cells" else values[drawing.triangles].sum(axis=1))
    triangles, table = drawing.triangles[known], scale.to_rgba(np.nan_to_num(values)).astype(np.float32)
    colours = table[np.repeat(drawing.cells[known, None], 3, axis=1) if on == "cells" else triangles]
    colours[..., :3] *= drawing.brightness[known, None, None]
    corners = drawing.places[:, :2].astype(np.float64)[triangles]

    class Triangles(optional("matplotlib.artist", "report").Artist):  # type: ignore[misc]
        @optional("matplotlib.artist", "report").allow_rasterization
        def draw(self, renderer: Any) -> None:
            context = renderer.new_gc()
            context.set_clip_rectangle(ax.bbox)
            for start in range(0, len(corners), 2**16):
                part = slice(start, start + 2**16)
                renderer.draw_gouraud_triangles(context, corners[part], colours[part], ax.transData.frozen())
            context.restore()

    ax.add_artist(Triangles()).set_rasterized(True)

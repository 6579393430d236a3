"""A layout as a batch of points of all inputs."""

import numpy as np

from dsht.basis import Array, Fixed, Product
from dsht.design import Factors
from dsht.grid.layout.blocks import Layout


class GridPoints(Factors):
    """A layout, which knows only the inputs that vary, with the fixed ones put back."""

    dimensions = {"blocks": ("block", "field"), "nodes": ("node",), "anchors": ("anchor", "varying_input")}  # noqa: RUF012

    def __init__(self, layout: Layout, bases: Product, *, is_adaptive: bool = False) -> None:
        self.layout, self.total, self.is_adaptive = layout, layout.total, is_adaptive
        self.arrays = np.array(layout.blocks, np.int64), layout.nodes, layout.anchors
        self._fixed = np.array(
            [basis.value if isinstance(basis, Fixed) else np.nan for basis in bases], float
        )

    def points(self, rows: Array) -> Array:
        if (varies := np.isnan(self._fixed)).all():
            return self.layout.points(rows)
        points = np.tile(self._fixed, (len(rows), 1))
        points[:, varies] = self.layout.points(rows)
        return points


def varying_inputs(bases: Product) -> list[int]:
    return [j for j, basis in enumerate(bases) if not isinstance(basis, Fixed)]


def varying_bases(bases: Product) -> Product:
    columns = varying_inputs(bases)
    return bases if len(columns) == len(bases) else Product([bases[j] for j in columns])

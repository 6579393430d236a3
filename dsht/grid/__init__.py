"""The paper's transform: the layout of blocks, entries, pairing, CoSaMP."""

from dsht.grid.cosamp import forecast, recover
from dsht.grid.design import Grid
from dsht.grid.drawing import draw
from dsht.grid.layout import Role
from dsht.grid.samples import Samples

__all__ = ["Grid", "Role", "Samples", "draw", "forecast", "recover"]

"""The two designs, as a store describes them."""

from dataclasses import asdict
from typing import Any, TypeAlias

from dsht.basis import Fixed, Inputs, Product
from dsht.grid import Grid
from dsht.scatter import Scatter

Design: TypeAlias = Grid | Scatter

_MAY_CHANGE = {"runs", "tolerance", "rounds"}  # these leave every stored point as it is


def describe(design: Design) -> dict[str, Any]:
    return {"kind": "grid" if isinstance(design, Grid) else "scatter", **asdict(design)}


def restore(description: dict[str, Any]) -> Design:
    settings = {key: value for key, value in description.items() if key != "kind"}
    return Grid(**settings) if description["kind"] == "grid" else Scatter(**settings)


def difference(design: Design, stored: dict[str, Any]) -> str | None:
    """How a design differs from a stored one, in words; None if it can carry on from it."""
    old, new = describe(restore(stored)), describe(design)
    for key, value in new.items():
        if key not in _MAY_CHANGE and old[key] != value:
            return f"its design has {key} = {old[key]!r}, not {value!r}"
    return None


def varying(inputs: Inputs) -> tuple[list[int], Product]:
    """The columns that are not fixed, and their systems. The grid knows of no others."""
    columns = [j for j, basis in enumerate(inputs.bases) if not isinstance(basis, Fixed)]
    return columns, inputs.bases if len(columns) == len(inputs) else Product(
        [inputs.bases[j] for j in columns]
    )

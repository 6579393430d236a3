"""Stored inputs and results, joined with the code that a store cannot hold."""

from typing import Any

from dsht.basis import Basis, Inputs, Product
from dsht.errors import StoreError
from dsht.expansion import Series
from dsht.result import Expansion


def inputs_of(description: dict[str, Any], given: Any) -> Inputs:
    """The stored inputs, with the bases in `given` in place of their descriptions."""
    stored = Inputs.restore(description)
    if given is None:
        return stored
    entries = list(given.values() if hasattr(given, "values") else given)
    if len(entries) != len(stored):
        raise StoreError(f"the store has {len(stored)} inputs, not {len(entries)}")
    bases = [
        entry if isinstance(entry, Basis) else basis
        for entry, basis in zip(entries, stored.bases, strict=True)
    ]
    inputs = Inputs(tuple(given) if hasattr(given, "values") else stored.names, Product(bases), stored.named)
    if difference := inputs.difference(description):
        raise StoreError(f"the store was made for other inputs: {difference}")
    return inputs


def as_expansion(series: Series, inputs: Inputs) -> Expansion:
    return Expansion(inputs, series._outputs, series._fitted, series._record, series._real)

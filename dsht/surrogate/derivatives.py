"""Gradients as further outputs in a table of runs: one for each output and input, called `dlift/dx1`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.errors import listing, suggestion
from dsht.surrogate.outputs import Derivative, Output, Outputs, by_name
from dsht.surrogate.record import RunData


def with_gradients(
    values: Any, gradients: Any, runs: int | None, names: Sequence[str], varying: Sequence[str]
) -> dict[Any, Any]:
    """`values` by name, and their derivatives by the `varying` inputs, ready for `Outputs.gather`.

    For one run, if `runs` is None. Raises ValueError if the two do not fit together.
    """
    outputs, named = Outputs.gather(values, runs)[0], dict[Any, Any](by_name(values, runs))
    lead = () if runs is None else (runs,)
    for key, part in _derivatives(outputs, gradients, lead, names, varying).items():
        if str(key) in named:
            raise ValueError(f"{str(key)!r} is the name of both an output and a derivative")
        if (shape := np.shape(part)) != (wanted := lead + outputs.only(key.output).members[0].shape):
            raise ValueError(f"the derivative {key} has shape {shape}; it must be {wanted}, as its output's")
        if key.input in varying:
            named[key] = part
    return named


def _derivatives(
    outputs: Outputs, gradients: Any, lead: tuple[int, ...], names: Sequence[str], varying: Sequence[str]
) -> dict[Derivative, Any]:
    def split(part: Any, own: Outputs) -> dict[Derivative, Any]:
        return {} if part is None else _split(own, part, lead, names, varying)

    labels = list(gradients.keys()) if hasattr(gradients, "keys") else []
    if not isinstance(gradients, Mapping) and not any(isinstance(label, str) for label in labels):
        return split(gradients, outputs)
    keys = {str(key): key for key in (Derivative(one, name) for one in outputs.names for name in names)}
    if len(outputs) == 1:
        keys |= {name: Derivative(outputs.names[0], name) for name in names}
    found: dict[Derivative, Any] = {}
    for label in labels:
        if label in outputs.names and hasattr(gradients[label], "keys") and not hasattr(gradients, "iloc"):
            found |= _derivatives(outputs.only(label), gradients[label], lead, names, varying)
        elif label in outputs.names and (label not in keys or np.ndim(gradients[label]) > len(lead)):
            found |= split(gradients[label], outputs.only(label))
        elif label in keys:
            found[keys[label]] = gradients[label]
        else:
            hint = suggestion(str(label), [*outputs.names, *keys])
            raise ValueError(f"the gradients' name {label!r} is no output's and no derivative's; {hint}")
    return found


def _split(
    outputs: Outputs, gradients: Any, lead: tuple[int, ...], names: Sequence[str], varying: Sequence[str]
) -> dict[Derivative, Array]:
    """From an array that is laid out as `Expansion.gradient` gives it, with the fixed inputs or without."""
    array = Outputs.gather({"gradient": gradients})[1].reshape(np.shape(gradients))
    tail = outputs.members[0].shape if len(outputs) == 1 else (outputs.width,)
    if len(varying) == 1 and array.shape == lead + tail:
        array = array.reshape(*lead, 1, *tail)
    given = next((some for some in (names, varying) if array.shape == (*lead, len(some), *tail)), None)
    if given is None:
        raise ValueError(
            f"the gradient of {listing(outputs.names)} has shape {array.shape}; it must be "
            f"{(*lead, len(names), *tail)}, with the inputs {listing(names)} on axis {len(lead)}"
            + ("; or give a dict by output name" if len(outputs) > 1 else "")
        )
    table = array.reshape(*lead, len(given), outputs.width)
    return {
        Derivative(one.name, name): table[..., j, outputs.columns(one.name)].reshape(lead + one.shape)
        for one in outputs
        for j, name in enumerate(given)
    }


def derivatives_of(outputs: Outputs, names: Sequence[str]) -> Outputs:
    """Laid out so that a table of them has the shape `(runs, inputs, outputs.width)` when folded."""
    pairs = ((one, Derivative(one.name, name)) for name in names for one in outputs)
    return Outputs(tuple(Output(str(key), one.shape, derivative=key) for one, key in pairs))


def run_columns(
    outputs: Outputs, names: Sequence[str], runs: RunData, gradients: Array | None
) -> tuple[Outputs, Array]:
    """The layout and the table of a result's runs, with those derivatives that any run has."""
    if gradients is None:
        return outputs, outputs.blanked(runs.values)
    layout, flat = derivatives_of(outputs, names), gradients.reshape(len(gradients), -1)
    kept = [one for one in layout if not np.isnan(flat[:, layout.columns(one.name)]).all()]
    parts = [flat[:, layout.columns(one.name)] for one in kept]
    return Outputs((*outputs, *kept)), np.hstack([outputs.blanked(runs.values), *parts])

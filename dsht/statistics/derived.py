"""Results that derive from a field's: some of its entries, or its peak, mean or root mean square."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import batches
from dsht.errors import listing, suggestion, whole_number
from dsht.mesh import Mesh
from dsht.statistics.accuracy import accuracy_warnings, beyond_held_out
from dsht.statistics.moments import moment_warnings
from dsht.surrogate import Axis, Chaos, Fitted, Output, Outputs, Parts, Reduced, Surrogate, Terms, Validation
from dsht.surrogate.notes import ON_ACCURACY, ON_RARE_VALUES
from dsht.surrogate.reduced import REDUCTIONS


def at_entries(parts: Parts, given: Any) -> Parts:
    """A number is a node or cell of a mesh, and else an entry in C order. A tuple is an index."""
    output, *others = parts.outputs
    if others:
        raise ValueError(
            f"there are several outputs ({listing(parts.outputs.names)}): "
            f"pick one, as in result[{output.name!r}].at(...)"
        )
    if not output.shape:
        raise ValueError(f"at picks from an array, but {output.name!r} is a single number")
    is_single = isinstance(given, Integral) or (
        isinstance(given, tuple) and len(given) == len(output.shape) > 1
    )
    if not is_single and (isinstance(given, str) or not hasattr(given, "__len__") or not len(given)):
        raise TypeError(
            f"at takes an entry's number, or a list of those such as [40, 160], not {given!r:.80}"
        )
    if not is_single and getattr(given, "dtype", None) == np.dtype(bool) and np.shape(given) == output.shape:
        given = list(map(tuple, np.argwhere(given).tolist()))
    numbers = np.arange(output.width).reshape(output.shape)
    picked = np.array(
        [_entry(numbers, one, isinstance(output.mesh, Mesh)) for one in ([given] if is_single else given)]
    )
    entries, shape = picked.ravel(), picked.shape[1:] if is_single else picked.shape
    if len(masked := entries[parts.outputs.masked[entries]]):
        raise ValueError(f"{output.entry(masked[0]).name} is masked: no run has a value there")
    axis = output.axis and Axis(output.axis.name, tuple(output.axis.values[k] for k in entries.tolist()))
    parts = parts._replace(record=replace(parts.record, reliability={}))
    return _judged(parts.select(entries, Outputs((Output(output.name, shape, axis if shape else None),))))


def _entry(numbers: Array, index: Any, by_row: bool) -> Array:
    if np.ndim(index) == 0:
        numbers, index = numbers if by_row else numbers.ravel(), (index,)
    elif len(index) != numbers.ndim:
        raise ValueError(f"the entry {tuple(index)} does not fit the shape {numbers.shape}")
    sizes = zip(index, numbers.shape, strict=False)
    return numbers[tuple(whole_number("an entry", k, -size, size - 1) for k, size in sizes)]


def reduced(parts: Parts, how: str) -> Parts:
    """Each array as one number, over the entries that are not masked. Numbers stay as they are."""
    if not isinstance(how, str) or how not in REDUCTIONS:
        raise ValueError(f"there is no reduction {how!r}; {suggestion(how, REDUCTIONS)}")
    outputs, record = parts.outputs, parts.record
    if not any(output.shape for output in outputs):
        raise ValueError(f"reduce takes an array, but there is none among the outputs {outputs}")
    if not parts.is_real:
        raise ValueError("complex values have no order; learn the output's modulus or its real part")
    owners = np.where(outputs.masked, -1, np.repeat(np.arange(len(outputs)), outputs.widths))
    surrogate: Surrogate = Reduced(parts.surrogate, how, owners)
    if how == "mean" and parts.surrogate.is_expansion and not parts.surrogate.is_log.any():
        surrogate = _averaged(parts.surrogate.latent, outputs)
    each = [(np.array([k]), _validation(parts.only(name), how)) for k, name in enumerate(outputs.names)]
    fitted = Fitted(surrogate, Validation.side_by_side(each, len(outputs)))
    if record.runs is not None:
        tables = ((record.runs.values[:, outputs.columns(one.name)], one) for one in outputs)
        values = np.column_stack([_reduce(table, output, how) for table, output in tables])
        record = replace(record, runs=record.runs._replace(values=values))
    if (own := record.reliability) and how != ("max" if "above" in own else "min"):
        record = replace(record, reliability={})
    arrays = listing(one.name for one in outputs if one.shape)
    record = replace(record, gradients=None, made=record.made | {"reduced": f"the {how} of {arrays}"})
    return _judged(Parts(parts.inputs, Outputs(tuple(map(Output, outputs.names))), fitted, record))


def _reduce(table: Array, output: Output, how: str) -> Array:
    return REDUCTIONS[how if output.shape else "mean"](
        table if output.masked is None else table[:, ~output.masked]
    )


def _averaged(chaos: Chaos, outputs: Outputs) -> Chaos:
    """A mean is linear, and so a plain expansion again."""
    columns = []
    for k, output in enumerate(outputs):
        own = chaos.select(outputs.columns(output.name))
        weights = ~outputs.only(output.name).masked / np.count_nonzero(~outputs.only(output.name).masked)
        weights = own.loadings.blocks[0].matrix @ weights if own.loadings else weights
        columns.append((np.array([k]), own.scores.times(weights[:, None])))
    return Chaos(chaos.bases, Terms.side_by_side(columns, len(outputs)))


def _validation(parts: Parts, how: str) -> Validation:
    """Of one output's reduction, whose held-out predictions are the reductions of the field's."""
    (output,), (surrogate, own) = parts.outputs, parts.fitted
    tables = np.empty((2, len(own), 1))
    for rows in batches(len(own), output.width // 4):
        some = replace(
            own, observed_scores=own.observed_scores[rows], predicted_scores=own.predicted_scores[rows]
        )
        tables[1, rows, 0] = _reduce(some.predicted, output, how)
        if own.reductions is None:
            tables[0, rows, 0] = _reduce(some.observed, output, how)
        else:
            tables[0, rows, 0] = own.reductions[rows, 0, list(REDUCTIONS).index(how)]
    if not output.shape or not len(own):
        return Validation(tables[0], tables[1], own.errors.max(keepdims=True))
    # Without the true reductions, what the scores leave out counts as an error that the runs do not show.
    seen = own if own.reductions is not None else replace(own, measured=None)
    found = Validation.of(*tables)
    return found.at_least(found.errors * beyond_held_out(Fitted(surrogate, seen))).unknown_in(
        np.array([own.is_unknown.any()])
    )


def _judged(parts: Parts) -> Parts:
    """With its own warnings on accuracy, in place of the field's."""
    kept = [note for note in parts.record.notes if not note.text.startswith((ON_ACCURACY, ON_RARE_VALUES))]
    found = accuracy_warnings(parts.fitted, parts.outputs, lambda name: "add more runs")
    rare = moment_warnings(parts.surrogate, parts.outputs) if parts.record.joint is None else ()
    return parts._replace(record=replace(parts.record, notes=(*kept, *found, *rare)))

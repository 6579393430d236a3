"""Measurements in the forms that users have them, matched to a surrogate's columns."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import distinct_rows
from dsht.errors import listing, suggestion, whole_number
from dsht.surrogate import Output, Outputs

MOST_PLACES = 3000  # the covariance of their errors is a dense matrix


class Measured(NamedTuple):
    """Of one output. Repeats at one place are merged."""

    output: Output
    places: Array  # entries in C order; between two of a curve's, fractions
    values: Array  # the mean at each
    std: Array  # of that mean; if the noise is to be inferred, for a noise of 1
    scatter: float  # the sum of the squared distances from those means, over the noise
    repeats: int  # the degrees of freedom in that
    is_inferred: bool

    @property
    def labels(self) -> list[str]:
        if not (axis := self.output.axis):
            return [self.output.label(int(k)) for k in self.places]
        positions = np.interp(self.places, np.arange(self.output.width), axis.values)
        return [f"{self.output.name} at {axis.name} = {x:.6g}" for x in positions]


def measurements(outputs: Outputs, observed: Any, noise: Any) -> list[Measured]:
    pieces: dict[str, list[tuple[Array, Array]]] = {}
    for output, places, values in _pieces(outputs, observed):
        pieces.setdefault(output.name, []).append((np.broadcast_to(places, values.shape), values))
    if not isinstance(noise, Mapping) and np.shape(noise) == (outputs.width,) and len(outputs) > 1:
        noise = {one.name: np.asarray(noise)[outputs.columns(one.name)].reshape(one.shape) for one in outputs}
    for name in (name for name in noise if name not in outputs.names) if isinstance(noise, Mapping) else ():
        raise ValueError(
            f"noise names {name!r}, but there is no such output; {suggestion(name, outputs.names)}"
        )
    found = [
        _merged(one, pieces[one.name], noise.get(one.name) if isinstance(noise, Mapping) else noise)
        for one in outputs
        if one.name in pieces
    ]
    if not (count := sum(len(one.places) for one in found)):
        raise ValueError("there is no measurement: every value is missing")
    whole_number("the number of measured entries", count, most=MOST_PLACES)
    return [one for one in found if len(one.places)]


def _numbers(what: str, given: Any) -> Array:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.ma.filled(np.ma.array(given, float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be real numbers in a regular array, not {given!r:.80}") from None


def _pieces(outputs: Outputs, observed: Any) -> Iterator[tuple[Output, Array, Array]]:
    """Values, and places that broadcast against them."""
    members = {one.name: one for one in outputs}
    if hasattr(observed, "columns"):
        observed = observed.reset_index() if observed.index.name in outputs.coordinates else observed
        observed = {name: observed[name].to_numpy() for name in observed}
    elif hasattr(observed, "iloc") and any(isinstance(key, str) for key in observed.index):
        observed = observed.to_dict()
    elif not isinstance(observed, Mapping) and len(outputs) > 1:
        if (table := _numbers("observed", observed)).shape[-1:] != (outputs.width,):
            raise ValueError(f"observed has shape {table.shape}; give a dict by output ({outputs})")
        observed = {name: outputs.only(name).shaped(table[..., outputs.columns(name)]) for name in members}
    elif not isinstance(observed, Mapping) or not any(isinstance(key, str) for key in observed):
        observed = {outputs.names[0]: observed}
    for name, given in observed.items():
        entry = re.fullmatch(r"(.*)\[(\d+(?:, ?\d+)*)\]", str(name))
        if name in members:
            axis = members[name].axis
            if axis and axis.name in observed and axis.name not in members:
                yield members[name], *_at(members[name], observed[axis.name], given)
            else:
                yield members[name], *_whole(members[name], given)
        elif entry and entry[1] in members:
            index = tuple(map(int, entry[2].split(",")))
            yield members[entry[1]], _entry(members[entry[1]], index), _numbers(name, given)
        elif name not in outputs.coordinates:
            raise ValueError(f"there is no output {name!r} to measure; {suggestion(name, outputs.names)}")


def _whole(output: Output, given: Any) -> tuple[Array, Array]:
    given = given.to_series() if output.axis and output.axis.name in getattr(given, "coords", ()) else given
    if hasattr(given, "iloc") and given.ndim == 1 and output.shape:
        is_plain = given.index.name is None and list(given.index) == list(range(output.width))
        if not is_plain:
            return _at(output, list(given.index), given.to_numpy())
    if isinstance(given, Mapping):
        return _at(output, list(given), list(given.values()))
    values, extra = _numbers(output.name, given), np.ndim(given) - len(output.shape)
    if extra not in (0, 1) or values.shape[extra:] != output.shape:
        raise ValueError(
            f"the measurements of {output.name!r} have shape {values.shape}, but it has {output.shape}. "
            "Repeats go on a first axis, and NaN marks an entry that was not measured"
        )
    return np.arange(output.width).reshape(output.shape), values


def _at(output: Output, keys: Any, given: Any) -> tuple[Array, Array]:
    """`keys` lie on a curve's axis, and are else the numbers or indices of entries."""
    if (values := _numbers(output.name, given)).shape != (len(keys),):
        raise ValueError(
            f"{output.name!r} needs one value at each of its {len(keys)} places, not {values.shape}"
        )
    if not output.axis:
        return np.array([_entry(output, key) for key in keys], int), values
    x, order = _numbers(output.axis.name, keys), np.argsort(output.axis.values)
    axis = np.array(output.axis.values)[order]
    if len(outside := x[~(np.abs(x - x.clip(axis[0], axis[-1])) <= 1e-6 * np.ptp(axis)) & ~np.isnan(values)]):
        raise ValueError(
            f"{output.name!r} is measured at {output.axis.name} = {listing(f'{one:g}' for one in outside)}, "
            f"outside its axis from {axis[0]:g} to {axis[-1]:g}"
        )
    return np.interp(x, axis, order).round(9), values


def _entry(output: Output, key: Any) -> Array:
    index, shape = (key, output.shape) if np.ndim(key) else ((key,), (output.width,))
    if len(index) != len(shape):
        raise ValueError(f"the entry {key} does not fit {output}")
    index = [
        whole_number(f"an entry of {output}", k, 0, size - 1) for k, size in zip(index, shape, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(index, shape))


def _merged(output: Output, pieces: list[tuple[Array, Array]], noise: Any) -> Measured:
    places, values = (np.concatenate([np.ravel(piece[k]) for piece in pieces]) for k in (0, 1))
    std, known = _numbers("noise", 1 if noise is None else noise), ~np.isnan(values)
    if np.isinf(values).any():
        raise ValueError(f"a measurement of {output.name!r} is infinite; NaN marks one that is missing")
    if std.shape == pieces[0][1].shape and len(pieces) == 1:
        std = std.ravel()[known]
    elif std.shape in ((), output.shape):
        std = np.broadcast_to(std, output.shape).ravel()[np.rint(places[known]).astype(int)]
    else:
        raise ValueError(
            f"the noise of {output.name!r} has shape {std.shape}, unlike it and its measurements"
        )
    places, values = places[known].astype(float), values[known]
    for wrong in std[~((std > 0) & (std < np.inf))]:
        raise ValueError(f"the noise of {output.name!r} ({wrong:g}) must be a positive standard deviation")
    for k in np.union1d(np.floor(places), np.ceil(places)).astype(int) if output.masked is not None else ():
        if output.masked is not None and output.masked[k]:
            raise ValueError(f"{output.label(k)} is measured, but no run has a value there")
    first, which = distinct_rows(places[:, None])
    unit = std.max(initial=0)
    weights = np.bincount(which, (unit / std) ** 2)
    means = np.bincount(which, values * (unit / std) ** 2) / weights
    scatter, repeats = float(np.sum(((values - means[which]) / std) ** 2)), len(values) - len(first)
    return Measured(output, places[first], means, unit / np.sqrt(weights), scatter, repeats, noise is None)

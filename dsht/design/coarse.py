"""A result for a cheaper model, checked against the inputs and outputs that are to build on it."""

import hashlib
from dataclasses import replace

import numpy as np

from dsht.basis import Basis, Choice, Fixed, Product
from dsht.basis.description import Absent, agree, describe
from dsht.basis.digest import array_digest
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.surrogate import Fitted, Outputs, Parts

_LEVELS = np.array([0.001, 0.02, 0.137, 0.29, 0.462, 0.63, 0.819, 0.97, 0.999])


def for_inputs(coarse: Parts, inputs: Inputs) -> Parts:
    """With its inputs in this order, and without its runs. Raises ValueError if they are other inputs."""
    own, by_name = coarse.inputs, coarse.inputs.named and inputs.named
    if len(own) != len(inputs) or (by_name and set(own.names) != set(inputs.names)):
        odd = sorted(set(own.names) ^ set(inputs.names))
        raise ValueError(
            f"the coarse result has the inputs {listing(own.names)}, not {listing(inputs.names)}: only one "
            f"of the two has {listing(odd)}. Learn it for the same inputs"
        )
    order = [own.position(name) for name in inputs.names] if by_name else list(range(len(inputs)))
    bases = [
        _same(name, own.bases[j], basis)
        for name, j, basis in zip(inputs.names, order, inputs.bases, strict=True)
    ]
    one_run = {name: getattr(coarse.validation, name)[:1] for name in ("observed_scores", "predicted_scores")}
    fitted = Fitted(coarse.surrogate, replace(coarse.validation, **one_run, reductions=None))
    coarse = coarse._replace(fitted=fitted, record=replace(coarse.record, runs=None, failures=()))
    return coarse.with_inputs(replace(inputs, bases=Product(bases)), order)


def _same(name: str, theirs: Basis, ours: Basis) -> Basis:
    """Their system, if it is for our distribution. A fixed value, such as a mesh size, may differ."""
    if agree(describe(theirs), describe(ours)):
        return ours
    if isinstance(theirs, Fixed) and isinstance(ours, Fixed):
        return theirs
    if isinstance(theirs, Choice) and isinstance(ours, Choice):  # the labels' order changes no function
        ranked = (
            describe(Choice([c.values[k] for k in c.ranked], c.weights[c.ranked])) for c in (theirs, ours)
        )
        if agree(*ranked):
            return ours
    x = ours.quantile(_LEVELS)
    if (
        isinstance(theirs, Absent | Choice)
        or isinstance(ours, Choice)
        or not np.allclose(theirs.quantile(_LEVELS), x, 0, 1e-6 * np.ptp(x))
    ):
        raise ValueError(
            f"input {name!r} is {theirs} in the coarse result, but {ours} here; "
            "learn it for the same distributions"
        )
    return theirs


def counterparts(coarse: Outputs, names: tuple[str, ...]) -> dict[str, str]:
    """The coarse output for each name that has one: that of the same name, or the only one."""
    if len(coarse) == len(names) == 1:
        return {names[0]: coarse.names[0]}
    return {name: name for name in names if name in coarse.names}


def require_same_shapes(coarse: Outputs, outputs: Outputs) -> None:
    for name, other in counterparts(coarse, outputs.names).items():
        ours, theirs = outputs.only(name).members[0], coarse.only(other).members[0]
        if ours.shape != theirs.shape:
            raise ValueError(
                f"the coarse result has {theirs}, but the runs have {ours}; let both models give their "
                "values at the same places"
            )


def digest(coarse: Parts) -> str:
    """Of all that decides its predictions."""
    systems = [(describe(basis)["kind"], basis.size) for basis in coarse.inputs.bases]
    summary = hashlib.sha256(repr((str(coarse.outputs), systems)).encode())
    for array in (*coarse.surrogate.latent.scores, coarse.surrogate.is_log):
        summary.update(array.astype("<c16").tobytes())
    for name, array in coarse.surrogate.describe().items():
        if name not in ("indices", "coefficients", "is_log"):
            summary.update(array_digest(array).encode())
    return summary.hexdigest()[:32]

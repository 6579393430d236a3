"""What the sampling tasks ask of a model, however it is called."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsht.errors import finite_number

if TYPE_CHECKING:
    from dsht.basis import Array
    from dsht.inputs import Inputs, RandomField

# Probabilities spread over (0, 1) by the golden ratio, so that no quantile is a round number.
_SAMPLE_PROBABILITIES = [k * 0.6180339887498949 % 1 for k in range(1, 13)]


class RunFailed(Exception):
    """The model gave no value at this point. The message is stored as the reason.

    If only some outputs are missing, `outputs` holds the others by name.
    """

    def __init__(self, reason: str, outputs: Any = None) -> None:
        super().__init__(reason)
        self.outputs = outputs


class PostFailed(RunFailed):
    """The solver finished, but the command that prepares its outputs did not."""


class Unavailable(Exception):
    """The model could not be run at all: a full disk, a server that is gone, a stop on request.

    The point is not at fault, so the campaign stops and the run stays missing.
    """


@dataclass(frozen=True)
class Setting:
    """What a model needs to know of its campaign."""

    names: tuple[str, ...]
    whole: tuple[bool, ...]  # inputs that take only whole numbers, to be written without a decimal point
    folder: Path  # where run folders go; it need not exist yet
    store: str = ""  # the store's id, which kept run folders are labelled with
    samples: tuple[tuple[float, ...], ...] = ()  # a few typical points, to try templates with
    fractional: bool = False  # whether a discrete input takes values that are not whole numbers
    varying: tuple[str, ...] = ()  # the inputs for which a gradient has an entry
    has_gradients: bool = False  # whether the store holds gradients
    choices: dict[str, dict[float, Any]] = field(default_factory=dict)  # labels, by input and coordinate
    fields: dict[str, RandomField] = field(default_factory=dict)  # `names` has those of their modes
    wholes: dict[str, slice] = field(default_factory=dict)  # where each input is in a point, if there are any

    @classmethod
    def of(cls, inputs: Inputs, folder: Path, store: str) -> Setting:
        import numpy as np  # here, since the fork server imports this module and needs no NumPy

        from dsht.basis import Choice, Fixed

        distinct = {id(basis): basis for basis in inputs.bases}
        quantiles = {key: basis.quantile(np.array(_SAMPLE_PROBABILITIES)) for key, basis in distinct.items()}
        whole, fractional = dict.fromkeys(distinct, False), False
        for key, basis in distinct.items():
            if isinstance(basis, Fixed):
                whole[key] = isinstance(basis.value, int)
            elif isinstance(basis, Choice):
                whole[key] = True
            elif basis.is_discrete:
                # A distribution either lists its values, or has them one apart, like its quantiles.
                listed = basis.describe().get("distribution", {}).get("atoms", [])
                whole[key] = all(float(value).is_integer() for value in (*listed, *quantiles[key]))
                fractional |= not whole[key]
        columns = [np.roll(quantiles[id(basis)], j).tolist() for j, basis in enumerate(inputs.bases)]
        flags, samples = tuple(whole[id(basis)] for basis in inputs.bases), tuple(zip(*columns, strict=True))
        choices = {
            name: dict(zip(choice.coordinates.tolist(), choice.values, strict=True))
            for name, choice in inputs.named_choices.items()
        }
        wholes = inputs.wholes if inputs.fields else {}
        folder, varying = Path(os.path.abspath(folder)), inputs.differentiable
        return cls(
            inputs.names,
            flags,
            folder,
            store,
            samples,
            fractional,
            varying,
            False,
            choices,
            inputs.fields,
            wholes,
        )

    @property
    def fingerprint(self) -> dict[str, str]:
        """dsht 0.1.0 rounded discrete inputs for solvers and servers, so its runs must not be mixed in."""
        return {"rounding of discrete inputs": "none"} if self.fractional else {}

    def values(self, point: Iterable[float]) -> dict[str, Any]:
        """A point by name, with the labels of its choices."""
        values = self.coordinates(point)
        return values | {name: labels[values[name]] for name, labels in self.choices.items()}

    @property
    def arguments(self) -> tuple[str, ...]:
        """The inputs' names as a model knows them, with each random field once."""
        return tuple(self.wholes) or self.names

    def with_fields(self, values: dict[str, Any]) -> dict[str, Any]:
        """Values by name, with each random field's array in place of its modes' coordinates."""
        if not self.fields:
            return values
        import numpy as np

        own = {name: [values[mode] for mode in self.names[self.wholes[name]]] for name in self.fields}
        return {
            name: self.fields[name].values(np.transpose(own[name])) if name in own else values[name]
            for name in self.wholes
        }

    def coordinates(self, point: Iterable[float]) -> dict[str, float]:
        """A point by name, with ints for the whole-number inputs. No value is rounded."""
        triples = zip(self.names, self.whole, map(float, point), strict=True)
        return {name: int(x) if whole and x.is_integer() else x for name, whole, x in triples}


class Model(ABC):
    """A way to get outputs for points. It is sent to workers, and called from many threads at once."""

    vectorized: bool = False
    gradients: bool = False  # whether runs are asked for derivatives too; no part of the fingerprint
    output_names: tuple[str, ...] = ()  # if they are known before any run
    cores: int = 1  # of a worker, for each run
    gpus: int = 0  # on each of a run's nodes
    nodes: int = 1
    shares_state: bool = False  # whether concurrent runs are threads that share Python variables
    certain: bool = True  # whether a changed fingerprint is an error, and not only a warning

    @abstractmethod
    def prepare(self, setting: Setting) -> Model:
        """The model ready for one campaign. Raises ValueError for what can be seen before any run."""

    @abstractmethod
    def __call__(self, x: Array, run: int) -> Any:
        """A number, array or dict of those for the point `x` of run number `run`.

        If `vectorized`, `x` is `(runs, inputs)` and `run` is the first of them. Any exception other than
        `Unavailable` and KeyboardInterrupt is a failed run.
        """

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """A digest for each part that decides the values, under a name that a user knows: "template in.txt".

        The part called "outputs", if any, decides only how values are read from a finished run.
        """

    def reread(self, run: int, point: Array) -> Any:
        """The outputs of a finished run, read from its kept folder as a call would return or raise them.

        Raises LookupError if no folder was kept for this store, run and point.
        """
        raise LookupError(run)

    def at_once(self, threads: int) -> int:
        """How many runs fit on this machine's worker of so many threads."""
        return max(1, threads // self.cores)

    def rank_cores(self) -> int | None:
        """The cores of each rank, if a run is an MPI program of several."""
        return None

    def isolated(self) -> Model:
        """The same model, such that a crash in it does not end the calling process."""
        return self

    def stop(self) -> None:  # noqa: B027
        """End whatever this process started for the model. Runs raise `Unavailable` until `resume`."""

    def resume(self) -> None:  # noqa: B027
        """Take runs again after `stop`."""


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, not {repr(value)[:80]}")
    return value


def as_timeout(value: Any) -> float | None:
    return None if value is None else finite_number("timeout", value, positive=True)

"""What the sampling tasks ask of a model, however it is called."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsht.basis import Array


class RunFailed(Exception):
    """The model gave no value at this point. The message is stored as the reason."""


class Unavailable(Exception):
    """The model could not be run at all: a full disk, a server that is gone, a stop on request.

    That says nothing about the point, so the campaign stops and the run stays missing.
    """


@dataclass(frozen=True)
class Setting:
    """What a model needs to know of its campaign."""

    names: tuple[str, ...]
    whole: tuple[bool, ...]  # inputs that take only whole numbers, to be written without a decimal point
    folder: Path  # where run folders go; it need not exist yet


class Model(ABC):
    """A way to get outputs for points. It is sent to workers, and called from many threads at once."""

    vectorized: bool = False
    cores: int = 1  # of a worker, for each run

    @abstractmethod
    def prepare(self, setting: Setting) -> Model:
        """The model ready for one campaign. Raises ValueError for what can be seen before any run."""

    @abstractmethod
    def __call__(self, x: Array, run: int) -> Any:
        """A number, 1-D array or dict of those for the point `x` of run number `run`.

        If `vectorized`, `x` is `(runs, inputs)` and `run` is the first of them. Any exception other than
        `Unavailable` and KeyboardInterrupt is a failed run.
        """

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """A digest for each part that decides the values, under a name that a user knows: "template in.txt".

        The part called "outputs", if any, decides only how values are read from a finished run.
        """

    @property
    def certain(self) -> bool:
        """Whether another fingerprint surely means another model: then it is refused, not just warned of."""
        return True

    def reread(self, run: int) -> Any:
        """The outputs of a finished run, from its kept folder. Raises LookupError if none was kept."""
        raise LookupError(run)

    def isolated(self) -> Model:
        """The same model, such that a crash in it does not take the calling process along."""
        return self

    def stop(self) -> None:  # noqa: B027
        """End whatever this process started for the model. Runs raise `Unavailable` until `resume`."""

    def resume(self) -> None:  # noqa: B027
        """Take runs again after `stop`."""

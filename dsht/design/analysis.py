"""How to analyse runs, apart from how to make them."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from dsht.basis import Array
from dsht.design.coarse import counterparts, digest
from dsht.errors import listing, suggestion
from dsht.statistics.series import Series
from dsht.surrogate import Outputs, Parts


@dataclass(frozen=True)
class Analysis:
    """The keywords of `learn` and `fit`, and the keys of a campaign file's [analysis], checked."""

    quick: bool = False
    log: Any = False  # true for all outputs, or a sorted list of names
    # As given, a result or its path. A campaign reads that into `Parts`.
    coarse: Any = None
    expand: bool = True

    def __post_init__(self) -> None:
        for key in (key for key in ("quick", "expand") if not isinstance(getattr(self, key), bool)):
            raise TypeError(f"{key} must be true or false, not {getattr(self, key)!r}")
        if not isinstance(self.coarse, Series | Parts | str | PathLike | None):
            raise TypeError(f"coarse must be a result, or the path of one, not {repr(self.coarse)[:80]}")
        if not isinstance(self.log, bool):
            is_several = isinstance(self.log, Iterable) and not isinstance(self.log, str | dict)
            names = list(self.log) if is_several else [self.log]
            if not all(isinstance(name, str) for name in names):
                raise TypeError(f"log must be true, false or names of outputs, not {self.log!r}")
            object.__setattr__(self, "log", sorted(set(names)))

    def describe(self) -> dict[str, Any]:
        """Plain data, without the defaults."""
        plain = vars(self) | {"coarse": self.coarse and digest(self.coarse)}
        return {key: value for key, value in plain.items() if bool(value) != (key == "expand")}

    def is_log(self, outputs: Outputs) -> Array:
        """For each column, whether its logarithm is to be expanded."""
        return np.repeat(
            [self.log is True or name in (self.log or ()) for name in outputs.names], outputs.widths
        )

    def require_outputs(self, names: tuple[str, ...]) -> None:
        if self.coarse and not counterparts(self.coarse.outputs, names):
            raise ValueError(
                f"the coarse result has the outputs {listing(self.coarse.outputs.names)}, and none of "
                f"{listing(names)}; give them the same names"
            )
        for name in () if isinstance(self.log, bool) else self.log:
            if name not in names:
                raise ValueError(
                    f"log names {name!r}, but there is no such output; {suggestion(name, names)}"
                )


def named_options(quick: Any, log: Any, coarse: Any, expand: Any) -> dict[str, Any]:
    """The options that a call names, checked. For those that are `...`, the store's own stay."""
    given = {"quick": quick, "log": log, "coarse": coarse, "expand": expand}
    given = {key: value for key, value in given.items() if value is not ...}
    return {key: value for key, value in vars(Analysis(**given)).items() if key in given}

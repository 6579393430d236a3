"""What users get back: the mathematics of an expansion, with doors to files, plots and frames."""

from dataclasses import dataclass
from os import PathLike

from dsht.expansion import Series


@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Series):
    """A sparse surrogate Σ c_n·T_n(x) of a model. Immutable; several outputs add a last axis."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Zarr store that `dsht.load` opens."""
        from dsht.store import save_result

        save_result(self, path)

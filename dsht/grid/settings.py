"""The settings of the structured design."""

from dataclasses import KW_ONLY, dataclass

from dsht.design.protocol import checked_tolerance
from dsht.errors import finite_number, suggestion, whole_number

PAIRINGS = ("pursuit", "energy")
MAX_RUNS = 10_000_000
_SIZES = ("entry_anchors", "pair_points", "pair_anchors", "estimation_points", "proxies", "rounds")
SET_BY_HAND = ("oversampling", "validation_points", *_SIZES)  # what an adaptive grid finds for itself


@dataclass(frozen=True)
class Settings:
    """The arguments of `Grid`, checked."""

    sparsity: int | None = None
    _: KW_ONLY
    runs: int | None = None
    pairing: str = "pursuit"
    order: int | None = None
    oversampling: float = 1
    seed: int = 0
    entry_anchors: int | None = None
    pair_points: int | None = None
    pair_anchors: int | None = None
    estimation_points: int | None = None
    validation_points: int | None = None
    proxies: int | None = None
    rounds: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.pairing not in PAIRINGS:
            raise ValueError(f"there is no pairing {self.pairing!r}; {suggestion(self.pairing, PAIRINGS)}")
        checked: dict[str, float] = {
            "seed": whole_number("seed", self.seed, 0),
            "oversampling": finite_number("oversampling", self.oversampling, positive=True),
        }
        for name, least in [
            *((name, 1) for name in ("sparsity", "order", *_SIZES)),
            ("validation_points", 10),
        ]:
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), least, 10**12)
        if self.tolerance is not None:
            checked["tolerance"] = finite_number("tolerance", self.tolerance, positive=True)
        if not 1 <= checked["oversampling"] <= 10**6:
            raise ValueError(f"oversampling ({self.oversampling:g}) must be between 1 and 1,000,000")
        if (self.sparsity is None) == (self.runs is None):
            raise ValueError(
                "a grid needs sparsity = ... (the number of terms) or runs = ... (the most that it may spend "
                "to find that number)" + ("" if self.runs is None else ", but not both")
            )
        if self.runs is not None:
            checked["runs"] = whole_number("runs", self.runs, most=MAX_RUNS)
            self._require_adaptive()
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _require_adaptive(self) -> None:
        for name in ("pairing", *SET_BY_HAND):
            if getattr(self, name) != getattr(Settings, name):
                raise ValueError(
                    f"{name} goes with sparsity, not with runs: an adaptive grid chooses that for itself"
                )
        if self.tolerance is not None:
            checked_tolerance(self.tolerance)

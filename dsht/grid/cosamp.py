"""Algorithm 1 of the paper: CoSaMP, with a step that identifies the residual's support without the basis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

from dsht.basis import Array, Product
from dsht.design import Compute, Cost, Steps
from dsht.grid.estimate.coefficients import Estimate, nothing
from dsht.grid.estimate.result import Audited, result_steps
from dsht.grid.layout.blocks import Layout
from dsht.grid.samples import GridSamples
from dsht.grid.settings import Settings

Memo: TypeAlias = dict[Any, Any]  # what is settled from batch to batch; it changes no answer


@dataclass(frozen=True)
class Variant(ABC):
    """One way to run the algorithm: where its runs lie, how it identifies terms, and when it halts."""

    grid: Settings
    bases: Product  # of the inputs that vary

    @abstractmethod
    def cost(self, columns: int) -> Cost:
        """Without drawing a point."""

    @abstractmethod
    def first_batch(self) -> Layout: ...

    @abstractmethod
    def first_steps(self) -> Steps:
        """Those of the first iteration, which end in ("estimate",)."""

    @abstractmethod
    def iteration(
        self, samples: GridSamples, compute: Compute, memo: Memo, estimates: list[Estimate]
    ) -> Estimate:
        """Identify the support of the last estimate's residual, merge it with that one's, estimate, prune."""

    @abstractmethod
    def halts(self, samples: GridSamples, estimates: list[Estimate]) -> bool: ...

    @abstractmethod
    def best(self, estimates: list[Estimate]) -> Estimate: ...

    def weights(self, points: Array) -> Array | None:
        """`(points, 1)`: those of estimation points that do not follow the inputs' distribution."""
        return None

    def iterate(
        self, samples: GridSamples, compute: Compute, memo: Memo, first: Estimate | None = None
    ) -> list[Estimate]:
        """The estimates from zero on. The last may ask for more runs. `first` is that of `first_steps`."""
        estimates = [nothing(samples), first] if first else [nothing(samples)]
        while not estimates[-1].wanted and not self.halts(samples, estimates):
            estimates.append(self.iteration(samples, compute, memo, estimates))
        return estimates

    def recover(
        self, samples: GridSamples, compute: Compute, memo: Memo, first: Estimate | None = None
    ) -> Audited:
        if (key := ("result", samples.layout.total)) not in memo:
            best = self.best(self.iterate(samples, compute, memo, first))
            memo[key] = compute(result_steps(samples.layout, best), ("audited",))
        return memo[key]

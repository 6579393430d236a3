"""What a campaign's runs have shown so far. It follows from the store alone, so a campaign can resume.

This is Algorithm 1 with the regression as its estimate: a sweep identifies terms of the last fit's residual,
and the next fit is offered those. Only a function whose lines are exact is left to the grid as it is, since
a fit's errors would bury what makes it cheap.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from dsht.auto.lines import Line, read_lines
from dsht.auto.progress import Progress
from dsht.auto.sweep_sample import Batch, SweepSample, end_of_lines, is_of_lines
from dsht.basis import Array, Product
from dsht.basis.polynomials import resized
from dsht.design import FEWEST_RUNS, Analysis, Compute, Recovery, Sample, Schedule
from dsht.design.checkpoints import digest
from dsht.grid import Grid
from dsht.grid.adaptive import AdaptiveGrid
from dsht.grid.layout.blocks import GridPoints, Role, varying_bases, varying_inputs
from dsht.grid.samples import GridSamples
from dsht.grid.source import memo_of
from dsht.inputs import Inputs
from dsht.regression.design import regression
from dsht.surrogate import Fitted

HELD_OUT = 300  # runs, which give the error of a quick fit to about a tenth


@dataclass(frozen=True, eq=False)
class History:
    """Of some outputs that have values in the same runs."""

    grid: Grid
    inputs: Inputs
    sample: Sample
    analysis: Analysis
    schedule: Schedule

    @cached_property
    def batches(self) -> list[Batch]:
        return structured_batches(self.sample)

    @cached_property
    def scattered(self) -> Array:
        return scattered_among(self.sample.runs, self.batches)

    @property
    def is_short(self) -> bool:
        """Whether there are too few runs to compare a fit with one to half of them."""
        return len(self.scattered) < 4 * FEWEST_RUNS

    @cached_property
    def sweeps(self) -> list[list[Batch]]:
        """The batches around each anchor, unless the model mostly fails there."""
        groups = [list(some) for _, some in groupby(self.batches, lambda b: b[1].layout.anchors.tobytes())]
        return [some for some in groups if np.isin(_runs_of(some[:1]), self.sample.runs).mean() > 0.5]

    @property
    def current(self) -> list[Batch]:
        """The sweep whose lines steer the next batch. The grid takes its own turns with a polynomial."""
        return self.sweeps[0 if self.is_polynomial else -1] if self.sweeps else []

    def lines(self, sweep: list[Batch]) -> dict[int, Line]:
        """By the number of the input among those that vary."""
        batches = list(filter(is_of_lines, sweep))
        if (key := ("lines", digest(np.intersect1d(_runs_of(batches), self.sample.runs)))) not in self._memo:
            view = self._view(batches, "lines", self.scattered[self.scattered < sweep[0][0]])
            self._memo[key] = read_lines(self.grid.shared(self.bases_of(sweep), view, self.analysis))
        return self._memo[key]

    @cached_property
    def is_polynomial(self) -> bool:
        """As far as the first lines tell."""
        return bool(self.sweeps) and all(line.is_exact for line in self.lines(self.sweeps[0]).values())

    def bases_of(self, sweep: list[Batch]) -> Product:
        """Those that its lines were drawn for."""
        bases, varying = self.inputs.bases, varying_inputs(self.inputs.bases)
        lines = [one for batch in sweep for one in batch[1].layout.blocks if one.role == Role.ENTRY]
        small = grid_sized(bases)
        return bases if any(one.points > small[varying[one.start]].size for one in lines) else small

    def progress(self, before: float = np.inf) -> Progress:
        """As it was before this run was made."""
        return self._progress(before, self.offered(before))

    def interim(self) -> Progress:
        """As it is now, but without the finds of the current sweep, each of which would cost a new fit."""
        return self._progress(np.inf, self.offered(end_of_lines(self.current)))

    def _progress(self, before: float, offered: Array) -> Progress:
        count = int(np.searchsorted(self.scattered, before))
        if self.batches and (first := int(np.searchsorted(self.scattered, self.batches[0][0]))) < count:
            count = first << int(np.log2(count / first + 0.1))  # between batches of a sweep, only if doubled
        fits = (self._quick_fit(self.scattered[:size], offered) for size in (count, count // 2))
        return Progress.of(self.sample.outputs, *fits)

    def offered(self, before: float = np.inf) -> Array:
        """The index vectors that the sweeps up to this run have found."""
        found = [np.zeros((0, len(self.inputs)), int)]
        if not self.is_polynomial:
            found += [self._identified(sweep) for sweep in self.sweeps if end_of_lines(sweep) < before]
        elif end_of_lines(self.current) < before and self.transform:
            found.append(self.transform.fitted.surrogate.latent.terms.indices)
        return np.unique(np.vstack(found), axis=0)

    @cached_property
    def transform(self) -> Recovery | None:
        """The grid's own result for a polynomial, once it has all its lines."""
        if not self.is_polynomial or len(self.lines(self.current)) < len(varying_inputs(self.inputs.bases)):
            return None
        inputs = replace(self.inputs, bases=self.bases_of(self.sweeps[0]))
        view = self._view([batch for sweep in self.sweeps for batch in sweep], "result", self.scattered)
        return self.grid.recover(inputs, view, replace(self.analysis, coarse=None), self.schedule)

    @contextmanager
    def pairing(
        self, purpose: str, sweep: list[Batch]
    ) -> Iterator[tuple[AdaptiveGrid, GridSamples, Compute, Any]]:
        """The grid at work on a sweep; or on all, for a polynomial. Each `purpose` has a memo of its own."""
        bases, analysis = self.bases_of(sweep), self.analysis
        if self.is_polynomial:
            bases = self.bases_of(self.sweeps[0])
            view = self._view([batch for some in self.sweeps for batch in some], purpose, self.scattered)
        else:
            known, analysis = self.progress(end_of_lines(sweep)), Analysis()
            purpose = digest(purpose, known.surrogate.latent.terms, known.columns)
            view = self._view(sweep, purpose, self.scattered).residual_of(known.surrogate, known.columns)
        samples = self.grid.shared(bases, view, analysis)
        with self.schedule(samples, samples.is_light) as compute:
            yield AdaptiveGrid(self.grid, varying_bases(bases)), samples, compute, memo_of(view)

    def _identified(self, sweep: list[Batch]) -> Array:
        """The terms of a sweep that the fit before it lacked."""
        known = self.progress(end_of_lines(sweep)).surrogate.latent.terms
        with self.pairing("result", sweep) as (variant, samples, compute, memo):
            found = variant.iterate(samples, compute, memo)[-1].terms.varying
        indices = np.zeros((len(found.indices), len(self.inputs)), int)
        indices[:, varying_inputs(self.inputs.bases)] = found.indices
        return indices[~np.isin(_as_keys(indices), _as_keys(known.indices))]

    def _view(self, batches: list[Batch], purpose: str, scattered: Array) -> SweepSample:
        memo = self._memo.setdefault((purpose, batches[0][0]), {})
        return SweepSample(self.sample, self.inputs.bases, scattered, batches, memo)

    def _quick_fit(self, runs: Array, offered: Array) -> Fitted:
        if (key := ("fit", digest(runs, offered))) not in self._memo:
            analysis, seed = replace(self.analysis, quick=True), self.grid.seed
            fit = partial(regression, offered=offered, held_out=HELD_OUT)
            self._memo[key] = fit(self.inputs, self.sample, runs, analysis, self.schedule, seed, True).fitted
        return self._memo[key]

    @property
    def _memo(self) -> dict[Any, Any]:
        return self.sample.memo.setdefault(("auto", self.sample.outputs.names), {})


def grid_sized(bases: Product) -> Product:
    """With as many polynomials as a `Grid` gives a distribution, which make far shorter lines."""
    sizes = np.where(bases.is_bounded, *Grid.sizes).tolist()
    made = {id(one): resized(one, min(size, one.size)) for one, size in zip(bases, sizes, strict=True)}
    return Product([made[id(basis)] for basis in bases], bases.copula)


def structured_batches(sample: Sample) -> list[Batch]:
    return [(start, points) for start, points in sample.own_batches() if isinstance(points, GridPoints)]


def scattered_among(runs: Array, batches: list[Batch]) -> Array:
    """All but those around an anchor."""
    anchored = [
        start + np.array(points.layout.runs_of(b))
        for start, points in batches
        for b, block in enumerate(points.layout.blocks)
        if block.role in (Role.ENTRY, Role.PAIRING)
    ]
    return np.setdiff1d(runs, np.concatenate([runs[:0], *anchored]))


def _runs_of(batches: list[Batch]) -> Array:
    return np.concatenate([start + np.arange(points.total) for start, points in batches])


def _as_keys(indices: Array) -> Array:
    return np.ascontiguousarray(indices, np.int64).view(f"V{8 * indices.shape[1]}")[:, 0]

"""Candidates from Gaussian processes, which are expanded once they are stacked.

Solvers often vary along a few oblique directions, or are products. Neither is sparse along the axes, so a
search needs many runs for them, and a Gaussian process few. That is a cheap black box, whose expansion can be
found from as many points as it takes. So the result is still a plain expansion.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import rms_norm
from dsht.design import Tasks
from dsht.inputs.one_hot import OneHot
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.problem import Problem
from dsht.regression.pipeline.reexpansion import reexpand
from dsht.regression.pipeline.stacking import Candidates
from dsht.regression.search.gradient_rows import derivative_scales
from dsht.surrogate import Terms
from dsht.surrogate.gaussian_process import Coordinates, GaussianProcess

FEWEST_SITES, MOST_INPUTS = 16, 200
# By judgement.
PROMISING = 0.9  # of the search's error; a process's leave-one-out error, which is optimistic, must be less
HELPFUL_TREND = 0.7  # the share of the std that a coarse model may leave, for a process to build on it
EXPANSION_SHARE = 0.25  # of the error, which the expansion then raises by 3%
AT_ONCE = 4  # expansions, each of which may take 400 MB
PROBES = 3000  # points from the inputs' distribution, at which a process is compared with its folds
# Folds share most of their outermost runs, so their drift understates the error in unbounded tails. On 18
# test functions it was about half the true error wherever the held-out runs saw nothing.
TAIL_CAUTION = 1.5


class Form(NamedTuple):
    """One way to model a component: ρ·trend + scale·process - offset."""

    values: Array  # (sites,): what the process is fitted to
    gradients: Array | None  # (sites, coordinates), with 0 where they are not known
    is_smooth: bool  # with an analytic kernel, and warped if the values have one sign
    scale: float
    rest: Terms  # ρ·trend - offset


class FittedProcess(NamedTuple):
    form: Form
    whole: GaussianProcess  # from all sites

    @property
    def left_out_error(self) -> float:
        residuals = self.whole.left_out - self.form.values[: len(self.whole.left_out)]
        return self.form.scale * rms_norm(residuals[:, None])


class Places(NamedTuple):
    """What the tasks share, in the processes' coordinates."""

    sites: Array
    tested: Array
    probes: Array
    fold: Array  # of each site
    splits: list[Array]  # of the tested ones


class Processes:
    """The source of Gaussian-process candidates."""

    def __init__(self, problem: Problem, tasks: Tasks) -> None:
        self._bases, self._sites, self._tested = problem.bases, problem.sites, problem.tested
        self._folds, self._map, self._coordinates = problem.folds, tasks.map, Coordinates.of(problem.bases)

    @staticmethod
    def suit(bases: Product, sites: int) -> bool:
        varying = np.array([basis.size > 1 for basis in bases])
        is_small = varying[OneHot.of(bases).inputs].sum() <= MOST_INPUTS
        return bases.dtype.kind != "c" and is_small and sites >= max(FEWEST_SITES, varying.sum() + 2)

    def candidates(
        self, components: list[Band], errors: list[float]
    ) -> list[tuple[list[FittedProcess], Candidates]]:
        """For each component, the processes that may beat the search's error. Only those get folds."""
        folds, probes = self._folds, self._bases.draw(np.random.default_rng(0), PROBES)
        sites, tested, probed = map(self._coordinates, (self._sites, self._tested, probes))
        shared = Places(sites, tested, probed, folds.fold, folds.splits)
        forms = [list(self._forms(component)) for component in components]
        wholes = iter(self._map(_process, shared, [form for some in forms for form in some]))
        chosen = []
        for some, error in zip(forms, errors, strict=True):
            found = [FittedProcess(form, next(wholes)) for form in some]
            bar = min(PROMISING * error, 3 * min(one.left_out_error for one in found))
            chosen.append([one for one in found if one.left_out_error < bar])
        tasks = [(one.form, k) for some in chosen for one in some for k in range(folds.count)]
        trials, caution = (
            iter(self._map(_fold, shared, tasks)),
            1 if self._bases.is_bounded.all() else TAIL_CAUTION,
        )

        def compared(processes: list[FittedProcess]) -> Candidates:
            predicted = np.zeros((len(processes), len(self._tested), 1))
            drift = np.zeros((folds.count, len(processes), PROBES, 1))
            for m, (form, whole) in enumerate(processes):
                predicted[m], probed = self._bases.combine(self._tested, *form.rest), whole(shared.probes)
                size = form.scale * caution / max(probed.std(), 1) / np.sqrt(PROBES)
                for k, (at_sites, at_probes) in enumerate(islice(trials, folds.count)):
                    predicted[m, folds.splits[k], 0] += form.scale * at_sites
                    drift[k, m, :, 0] = size * (at_probes - probed)
            return Candidates(predicted, drift)

        return [(some, compared(some)) for some in chosen]

    def _forms(self, component: Band) -> Iterator[Form]:
        """Of the component with its mean, which shows its sign; and of what a coarse model leaves of that."""
        component = component._replace(scores=component.scores[: len(self._sites)])
        values, gradients = component.scores + component.offset, self._gradients(component)
        rests = [Terms.constant(len(self._bases), -component.offset)]
        if component.trend is not None and (x := self._bases.combine(self._sites, *component.trend)).std():
            rho = np.linalg.lstsq(x - x.mean(), values - values.mean())[0]
            if (values - x @ rho).std() < HELPFUL_TREND * values.std():
                rests.append(rests[0].plus(component.trend.times(rho)))
        for rest in rests:
            own = (component.scores - self._bases.combine(self._sites, *rest))[:, 0]
            for is_smooth in (False, True):
                yield Form(own / (own.std() or 1), gradients, is_smooth, own.std() or 1, rest)

    def _gradients(self, component: Band) -> Array | None:
        """By the coordinates, up to a factor."""
        if component.gradients is None:
            return None
        (sites, points, values), columns = component.gradients, self._coordinates.columns
        given = np.nan_to_num(values[..., 0] / derivative_scales(self._bases, points))[:, columns]
        table = np.zeros((len(self._sites), len(columns)))
        table[sites] = (
            given * self._coordinates.std * np.where(self._coordinates.is_log, points[:, columns], 1)
        )
        return table

    def expanded(self, mixes: list["Mix"]) -> list[tuple[Terms, float]]:
        """The terms of each mix, and the error that expanding adds."""
        groups = (mixes[start : start + AT_ONCE] for start in range(0, len(mixes), AT_ONCE))
        return [
            one for some in groups for one in self._map(_expansion, (self._bases, self._coordinates), some)
        ]


class Mix(NamedTuple):
    """The processes' part of a component's stack."""

    weighted: list[tuple[float, FittedProcess]]
    std: float  # of the component
    likely_error: float  # of the whole stack
    most_terms: int


def _process(places: Places, form: Form, without: int = -1) -> GaussianProcess:
    x, kept = places.sites, places.fold[: len(places.sites)] != without
    has_one_sign = bool((form.values > 0).all() or (form.values < 0).all())
    return GaussianProcess.fit(
        x[kept],
        form.values[kept],
        "inverse multiquadric" if form.is_smooth else "matern",
        warped=form.is_smooth and has_one_sign,
        gradients=None if form.gradients is None else form.gradients[kept],
    )


def _fold(places: Places, task: tuple[Form, int]) -> tuple[Array, Array]:
    """A process without one fold, at that fold's sites and at the probes."""
    process = _process(places, *task)
    return process(places.tested[places.splits[task[1]]]), process(places.probes)


def _expansion(shared: tuple[Product, Coordinates], mix: Mix) -> tuple[Terms, float]:
    """The processes are expanded less their means, which single precision cannot hold."""
    bases, coordinates = shared

    def function(points: Array) -> Array:
        x = coordinates(points)
        parts = [w * form.scale * (whole(x) - form.values.mean()) for w, (form, whole) in mix.weighted]
        return np.sum(parts, axis=0) / mix.std

    terms, error = reexpand(bases, function, EXPANSION_SHARE * mix.likely_error / mix.std, mix.most_terms)
    terms = terms.times(np.array([[mix.std]]))
    for weight, (form, _) in mix.weighted:
        mean = Terms.constant(len(bases), form.scale * form.values.mean(keepdims=True))
        terms = terms.plus(form.rest.plus(mean).times(np.array([[weight]])))
    return terms, error * mix.std

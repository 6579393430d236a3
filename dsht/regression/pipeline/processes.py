"""Candidates from Gaussian processes, which are expanded once they are stacked; and from networks.

Solvers often vary along a few oblique directions, or are products. Neither is sparse along the axes, so a
search needs many runs for them, and a Gaussian process few. That is a cheap black box, whose expansion can be
found from as many points as it takes. So the result is still a plain expansion. Networks serve where an
output has kinks, which no expansion can follow, so only `expand=False` keeps them.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import rms_norm
from dsht.design import Tasks
from dsht.inputs.one_hot import OneHot
from dsht.regression.folds import Folds
from dsht.regression.pipeline.compression import Band
from dsht.regression.pipeline.problem import Component, Problem
from dsht.regression.pipeline.reexpansion import reexpand
from dsht.regression.pipeline.stacking import Candidates, Stack, stack
from dsht.regression.search.gradient_rows import derivative_scales
from dsht.surrogate import Terms
from dsht.surrogate.gaussian_process import Coordinates, GaussianProcess
from dsht.surrogate.network import Networks, Training
from dsht.surrogate.stacked import Learner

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
    training: Training | None = None  # of networks, in place of a process


class FittedProcess(NamedTuple):
    form: Form
    whole: Learner  # from all sites

    @property
    def left_out_error(self) -> float:
        if not isinstance(self.whole, GaussianProcess):
            return np.inf
        residuals = self.whole.left_out - self.form.values[: len(self.whole.left_out)]
        return self.form.scale * rms_norm(residuals[:, None])


class Offer(NamedTuple):
    learners: list[FittedProcess]
    candidates: Candidates

    def beside(self, other: "Offer") -> "Offer":
        return Offer(self.learners + other.learners, self.candidates.beside(other.candidates))

    def stacked(self, component: Component, folds: Folds) -> Stack:
        """With the search's models, whose weights come first."""
        return stack(component.searched.candidates.beside(self.candidates), component.band.scores, folds)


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
        self._folds, self._map, self._coordinates = problem.folds, tasks.map, problem.coordinates
        probes = self._bases.draw(np.random.default_rng(0), PROBES)
        sites, tested, probed = map(self._coordinates, (self._sites, self._tested, probes))
        self._places = Places(sites, tested, probed, self._folds.fold, self._folds.splits)

    @staticmethod
    def suit(bases: Product, sites: int) -> bool:
        varying = np.array([basis.size > 1 for basis in bases])
        is_small = varying[OneHot.of(bases).inputs].sum() <= MOST_INPUTS
        return bases.dtype.kind != "c" and is_small and sites >= max(FEWEST_SITES, varying.sum() + 2)

    def candidates(self, components: list[Band], errors: list[float]) -> list[Offer]:
        """For each component, the processes that may beat the search's error. Only those get folds."""
        chosen = []
        for found, error in zip(
            self._fitted([list(self._forms(one)) for one in components]), errors, strict=True
        ):
            bar = min(PROMISING * error, 3 * min(one.left_out_error for one in found))
            chosen.append([one for one in found if one.left_out_error < bar])
        return self._on_folds(chosen)

    def networks(self, components: list[Band], trainings: tuple[Training, ...]) -> list[Offer]:
        forms = []
        for component in components:
            values = component.scores[: len(self._sites), 0]
            mean, std = values.mean(keepdims=True), values.std() or 1
            rest = Terms.constant(len(self._bases), mean)
            forms.append([Form((values - mean) / std, None, False, std, rest, one) for one in trainings])
        return self._on_folds(self._fitted(forms))

    def _fitted(self, forms: list[list[Form]]) -> list[list[FittedProcess]]:
        wholes = iter(self._map(_process, self._places, [form for some in forms for form in some]))
        return [[FittedProcess(form, next(wholes)) for form in some] for some in forms]

    def _on_folds(self, chosen: list[list[FittedProcess]]) -> list[Offer]:
        folds, shared = self._folds, self._places
        tasks = [(one.form, k) for some in chosen for one in some for k in range(folds.count)]
        trials = iter(self._map(_fold, shared, tasks))
        caution = 1 if self._bases.is_bounded.all() else TAIL_CAUTION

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

        return [Offer(some, compared(some)) for some in chosen]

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


def _process(places: Places, form: Form, without: int = -1) -> Learner:
    x, kept = places.sites, places.fold[: len(places.sites)] != without
    if form.training:
        return Networks.fit(x[kept], form.values[kept], form.training)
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

"""The best stack of the search's models, Gaussian processes and networks, with none of them expanded."""

from dataclasses import replace
from functools import reduce

import numpy as np

from dsht.regression.pipeline.problem import Component, Problem
from dsht.regression.pipeline.processes import Offer, Processes
from dsht.regression.pipeline.stacking import stack
from dsht.statistics.accuracy import ACCURATE, USABLE
from dsht.surrogate import Terms
from dsht.surrogate.network import Training

# Single networks show whether ensembles have a chance. Penalties of 0.003 and of 2 predicted worse.
PILOT = Training(False, 0.03, 1), Training(True, 0.2, 1)
THOROUGH = Training(False, 0.01, 5), Training(False, 0.05, 5), Training(True, 0.05, 5), Training(True, 0.3, 5)
CHANCE = 1.7  # times the best error so far, up to which they have one
FEWEST_SITES = 50


def with_learners(
    problem: Problem,
    source: Processes,
    offers: dict[Component, Offer],
    scales: dict[Component, float],
    *,
    is_wanted: bool,
) -> dict[Component, Component]:
    """The components that gain by it. Unless it `is_wanted`, only poor ones get a trial, to advise on."""
    rough = [one for one in offers if one.error > (ACCURATE if is_wanted else USABLE) * scales[one]]
    offers = offers if is_wanted else {one: offers[one] for one in rough}
    rough = rough if len(problem.sites) >= FEWEST_SITES else []
    networks = dict(zip(rough, source.networks([one.band for one in rough], PILOT), strict=True))
    if is_wanted:
        alone = {one: stack(own.candidates, one.band.scores, problem.folds) for one, own in networks.items()}
        rough = [one for one in rough if alone[one].errors[0] < CHANCE * one.error]
        networks = dict(zip(rough, source.networks([one.band for one in rough], THOROUGH), strict=True))
    found = {}
    for one, processes in offers.items():
        offer = processes.beside(networks[one]) if one in networks else processes
        again = offer.stacked(one, problem.folds)
        pairs = zip(again.weights[len(one.searched.models) :], offer.learners, strict=True)
        if (weighted := [pair for pair in pairs if pair[0]]) and again.errors[0] < one.error:
            rest = reduce(Terms.plus, (form.rest.times(np.array([[w]])) for w, (form, _) in weighted))
            learners = tuple((w * form.scale, whole) for w, (form, whole) in weighted)
            likely = min(one.likely_error, again.errors[0])
            found[one] = replace(
                one, stack=again, likely_error=likely, added=rest, expansion_error=0, learners=learners
            )
    return found

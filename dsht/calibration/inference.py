"""The inputs' posterior, and what the measurements could not do."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.calibration.likelihood import Likelihood
from dsht.calibration.measurements import measurements
from dsht.calibration.tempering import PARTICLES, tempered
from dsht.errors import listing
from dsht.inputs import Inputs
from dsht.statistics.under import beyond_runs
from dsht.surrogate import Parts

# All by judgement.
UNCHANGED = 0.07  # the Kolmogorov distance of a posterior from its prior; chance alone gives up to 0.04
UNLIKELY = 1e-3  # the chance of so poor a fit
LOUD = 0.5  # an inferred noise, over the prior std of what is measured, that leaves little explained
BEYOND = 0.3  # of the posterior, where no run is
LIMITING = 2  # times the posterior's variance, if the surrogate were exact
NEXT_RUNS = 24


class Inferred(NamedTuple):
    inputs: Inputs
    prior: Array  # (draws, inputs)
    points: Array  # the same, of the posterior
    noise: dict[str, Array]  # draws of each output's, if it was inferred
    labels: list[str]  # of the measured places
    measured: Array
    fit: Array  # (3, places): the posterior's mean there, and the ends of a 95% interval for the measurement
    unchanged: list[str]
    warnings: list[str]
    next_points: Array  # empty unless more runs would help


def inferred(parts: Parts, observed: Any, noise: Any, seed: int) -> Inferred:
    inputs, rng = parts.inputs, np.random.default_rng(seed)
    if parts.record.joint is not None:
        raise ValueError(
            "a joint sample has no density to be a prior; calibrate with all measurements at once"
        )
    if not parts.is_real:
        raise ValueError("complex outputs cannot be calibrated; learn their real and imaginary parts")
    size, levels = len(inputs), (np.arange(PARTICLES) + 0.5) / PARTICLES  # in strata, for the prior's moments
    prior = inputs.bases.quantile(rng.permuted(np.tile(levels, (size, 1)), axis=1).T)
    likelihood = Likelihood(parts, measurements(parts.outputs, observed, noise), prior)
    scores, is_mixed = tempered(
        lambda z: likelihood(inputs.bases.at_scores(z[:, :size]), z[:, size:]), size + likelihood.extra, rng
    )
    scores = rng.permutation(scores)
    points, extra = inputs.bases.at_scores(scores[:, :size]), scores[:, size:]
    predicted, noises, std = likelihood.predict(points), likelihood.noises(extra), likelihood.std.copy()
    for block, own in zip(likelihood.blocks, noises, strict=True):
        std[block.columns] *= np.sqrt(np.mean(own**2))
    std = np.sqrt(std**2 + likelihood.covariance.diagonal())
    ends = np.quantile(predicted + std * rng.standard_normal(predicted.shape), [0.025, 0.975], axis=0)
    labels = [label for one in likelihood.measured for label in one.labels]
    worst = np.argsort(-np.abs(predicted.mean(axis=0) - likelihood.values) / std)[:3]
    unchanged = _unchanged(inputs, prior, points)
    needs = list(_needs(parts, likelihood, points, predicted, noises))
    warnings = [
        *(f"{need}; run the model at the next points, add those runs, and calibrate again" for need in needs),
        *_on_fit(likelihood, points, extra, listing(labels[k] for k in worst)),
    ]
    if unchanged:
        warnings.append(f"the measurements leave the distribution of {listing(unchanged, 12)} as it was")
    if not is_mixed:
        warnings.append(
            "the sampler could not explore so narrow a posterior, so its intervals may be too tight"
        )
    by_name = {
        b.inferred.output.name: own for b, own in zip(likelihood.blocks, noises, strict=True) if b.inferred
    }
    chosen = points[np.sort(np.unique(points[:1000], axis=0, return_index=True)[1])]
    chosen = chosen[: max(NEXT_RUNS, 2 * size) if needs else 0]
    fit = np.vstack([predicted.mean(axis=0), ends])
    return Inferred(
        inputs, prior, points, by_name, labels, likelihood.values, fit, unchanged, warnings, chosen
    )


def _unchanged(inputs: Inputs, prior: Array, points: Array) -> list[str]:
    from scipy.stats import ks_2samp

    distances = ks_2samp(prior, points, method="asymp").statistic
    return [
        name
        for name, part in inputs.wholes.items()
        if distances[part].max() < UNCHANGED and name not in inputs.fixed
    ]


def _needs(
    parts: Parts, likelihood: Likelihood, points: Array, predicted: Array, noises: list[Array]
) -> Iterator[str]:
    """The reasons why more runs would help."""
    beyond = beyond_runs(parts, points)
    usual = beyond_runs(parts, parts.inputs.bases.draw(np.random.default_rng(0), 1000)).any(axis=1).mean()
    if (share := beyond.any(axis=1).mean()) > BEYOND + usual:
        by_input = beyond.mean(axis=0)
        names = listing(parts.inputs.names[j] for j in np.flatnonzero(by_input > by_input.max() / 3))
        yield (
            f"{share:.0%} of the posterior lies where no run does, in {names}, so the surrogate is a guess "
            "there"
        )
    exact, whole = 0.0, 1e-300
    for block, noise in zip(likelihood.blocks, noises, strict=True):
        spread, variance = (predicted[:, block.columns] @ block.directions).var(axis=0), np.median(noise) ** 2
        exact, whole = exact + spread.sum() / variance, whole + np.sum(spread / (variance + block.variances))
    if exact > LIMITING * whole and exact > 1:
        yield "the surrogate's error limits the posterior, more than the noise of the measurements does"


def _on_fit(likelihood: Likelihood, points: Array, extra: Array, worst: str) -> Iterator[str]:
    from scipy.stats import chi2

    squares = likelihood.misfits(points, extra)[0] + extra[:, 0] ** 2
    is_poor = chi2.sf(np.median(squares), len(likelihood.values) + 1) < UNLIKELY
    for block, noise in zip(likelihood.blocks, likelihood.noises(extra), strict=True):
        if one := block.inferred:
            repeated = np.sqrt(one.scatter / one.repeats) if one.repeats else 0
            is_poor |= np.quantile(noise, 0.1) > max(LOUD * block.scale, 1.5 * repeated)
            if np.divide(*np.quantile(noise, [0.975, 0.025])) > 100:
                yield (
                    f"the measurements of {one.output.name} are too few to tell their noise; give it, or "
                    "repeat them"
                )
    if is_poor:
        yield (
            f"no input explains the measurements, least of all {worst}. The posterior is then too narrow, "
            "and may be wrong: check their units, their noise, the inputs' ranges and the model"
        )
    for one in (one for one in likelihood.measured if one.repeats and not one.is_inferred):
        if chi2.sf(one.scatter, one.repeats) < UNLIKELY:
            times = np.sqrt(one.scatter / one.repeats)
            yield (
                f"the repeats of {one.output.name} scatter {times:.2g} times as much as the given noise "
                "allows"
            )

"""The mix of a search's contenders that predicts held-out runs best: stacked regression."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import Dictionary
from dsht.scatter.sample import Sum, aligned, squared

CAUTION = 0.7  # the weight of a contender's drift beside its held-out error


class Trial(NamedTuple):
    """One search, and what each of its contenders predicts for the sites that it did not see."""

    contenders: list[Sum]
    sites: Array
    predicted: Array  # (contenders, sites, columns)

    @property
    def is_exact(self) -> bool:
        return len(self.contenders) == 1


class Blend(NamedTuple):
    found: Sum  # from all sites
    predicted: Array  # (sites, columns), where they were held out
    drift: Array  # (columns,): the mean squared distance of the folds' sums from `found`
    hope: float  # how far the error of `found` may be below the held-out one, as a ratio


def blend(dictionary: Dictionary, values: Array, folds: list[Trial], whole: Trial) -> Blend:
    """A fold is predicted with weights from the other folds, so that even this last choice is held out."""
    terms = dictionary.distinct(*(found.terms for trial in [whole, *folds] for found in trial.contenders))
    final = aligned(dictionary, whole.contenders, terms)
    losses = {}
    for k, fold in enumerate(folds):
        if not fold.is_exact:
            miss = _factor(fold.predicted - values[fold.sites]) / np.sqrt(len(fold.sites))
            # A polynomial can fit every run and still be wild where there is none. Held-out runs rarely see
            # that, but the coefficients of two searches show their distance under the whole distribution.
            drift = _factor(aligned(dictionary, fold.contenders, terms) - final)
            losses[k] = np.vstack([miss, CAUTION * drift])
    weights = _weights(whole, list(losses.values()))
    coefficients = np.tensordot(weights, final, 1)
    predicted, errors, drifts = np.zeros(values.shape, final.dtype), [], []
    for k, fold in enumerate(folds):
        # A lone fold is a large one, which a choice among so few cannot flatter.
        others = [loss for other, loss in losses.items() if other != k or len(folds) == 1]
        own = _weights(fold, others)
        predicted[fold.sites] = np.tensordot(own, fold.predicted, 1)
        mix = np.tensordot(own, aligned(dictionary, fold.contenders, terms), 1)
        drifts.append(squared(mix - coefficients).sum(axis=0))
        errors.append(squared(predicted[fold.sites] - values[fold.sites]).mean() + 1e-300)
    hope = 0 if whole.is_exact else np.sqrt(min(1, np.median(errors) / np.mean(errors)))
    return Blend(Sum(terms, coefficients), predicted, np.mean(drifts, axis=0), hope)


def _factor(errors: Array) -> Array:
    """A small real matrix R for which |R·w| is the norm of the contenders' `errors` mixed by w."""
    flat = np.ascontiguousarray(errors.reshape(len(errors), -1)).view(float)
    return np.asarray(np.linalg.qr(flat.T, mode="r"))


def _weights(trial: Trial, losses: list[Array]) -> Array:
    """The weights, none negative and adding up to 1, that make the sum of |loss·w|² least."""
    from scipy.optimize import nnls

    if trial.is_exact or not losses:  # where other searches were exact, the last selection comes closest
        return np.eye(len(trial.contenders))[-1]
    loss = np.vstack(losses)
    sizes = np.linalg.norm(loss, axis=0) + 1e-150
    shares = sizes.min() / sizes
    # Non-negative least squares with a last row for the sum finds the right weights, up to a common factor.
    system = np.vstack([loss / sizes, shares])
    weights = shares * nnls(system, np.append(np.zeros(len(loss)), 1), maxiter=500)[0]
    # A slight share is not worth the terms that it brings.
    weights[weights < 0.05 * weights.max()] = 0
    return weights / weights.sum()

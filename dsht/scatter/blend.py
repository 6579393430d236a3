"""The mix of a search's contenders that predicts held-out runs best: stacked regression."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.scatter.dictionary import Dictionary
from dsht.scatter.sample import Sum


class Trial(NamedTuple):
    """One search, and what each of its contenders predicts for the sites that it did not see."""

    contenders: list[Sum]
    sites: Array
    predicted: Array  # (contenders, sites, columns)


def blend(dictionary: Dictionary, values: Array, folds: list[Trial], whole: Trial) -> tuple[Sum, Array]:
    """The mix of the contenders from all sites, and held-out predictions shaped like `values`.

    A fold is predicted with weights from the other folds, so that even this last choice is held out.
    """
    terms = dictionary.distinct(*(found.terms for trial in [whole, *folds] for found in trial.contenders))
    final = _aligned(dictionary, whole.contenders, terms)
    # A polynomial can fit every run and still be wild where there is none. Held-out runs rarely see that,
    # but the distance between the coefficients of two searches measures it under the whole distribution.
    losses = []
    for fold in folds:
        miss = _factor(fold.predicted - values[fold.sites]) / np.sqrt(len(fold.sites))
        drift = _factor(_aligned(dictionary, fold.contenders, terms) - final)
        losses.append(np.vstack([miss, 0.5 * drift]))
    predicted = np.zeros(values.shape, final.dtype)
    for k, fold in enumerate(folds):
        others = losses[:k] + losses[k + 1 :]
        predicted[fold.sites] = np.tensordot(_weights(np.vstack(others or losses)), fold.predicted, 1)
    weights = _weights(np.vstack(losses))
    return Sum(terms, np.tensordot(weights, final, 1)), predicted


def _aligned(dictionary: Dictionary, sums: list[Sum], terms: Array) -> Array:
    """`(sums, terms, columns)`: coefficients on one list of terms."""
    kind = np.result_type(*(found.coefficients for found in sums))
    table = np.zeros((len(sums), len(terms), sums[0].coefficients.shape[1]), kind)
    for row, found in zip(table, sums, strict=True):
        row[dictionary.find(found.terms, terms)] = found.coefficients
    return table


def _factor(errors: Array) -> Array:
    """A small real matrix R for which |R·w| is the norm of the contenders' `errors` mixed by w."""
    flat = np.ascontiguousarray(errors.reshape(len(errors), -1)).view(float)
    return np.linalg.qr(flat.T, mode="r")


def _weights(loss: Array) -> Array:
    """The weights, none negative and adding up to 1, that make |loss·w| least."""
    from scipy.optimize import nnls

    sizes = np.linalg.norm(loss, axis=0) + 1e-150
    shares = sizes.min() / sizes
    weights = (
        shares * nnls(np.vstack([loss / sizes, shares]), np.append(np.zeros(len(loss)), 1), maxiter=500)[0]
    )
    # A slight share is not worth the terms that it brings.
    weights[weights < 0.05 * weights.max()] = 0
    return weights / weights.sum()

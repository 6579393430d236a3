"""Stacked regression (Breiman, 1996): the mix of several models that does best on held-out runs.

Unlike there, the weights add up to 1, and the loss also holds each model's instability. A polynomial can fit
every run and be far off where there is none. Held-out runs rarely show that, but the distance between its
fits with and without a fold does.
"""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import squared
from dsht.regression.folds import Folds

# Set by hand on the first two seeds of `workflows/benchmarks/scatter_accuracy.py`.
INSTABILITY_WEIGHT = 0.7  # beside a model's held-out error
LEAST_WEIGHT = 0.05  # of the largest; a model with less is not worth the terms that it brings


class Candidates(NamedTuple):
    """What the folds show of several models of the same components. This is all that stacking asks."""

    predicted: Array  # (models, tested sites, components), each site by the fit without its fold
    # (folds, models, any length, components): each fit without a fold less the whole fit, as a vector whose
    # norm is its root mean square over the inputs' distribution.
    drift: Array

    def component(self, k: int) -> "Candidates":
        return Candidates(self.predicted[..., k : k + 1], self.drift[..., k : k + 1])

    def beside(self, other: "Candidates") -> "Candidates":
        """With the models of another source, whose drift is taken as independent."""
        ours = np.pad(self.drift, [(0, 0), (0, 0), (0, other.drift.shape[2]), (0, 0)])
        theirs = np.pad(other.drift, [(0, 0), (0, 0), (self.drift.shape[2], 0), (0, 0)])
        return Candidates(np.vstack([self.predicted, other.predicted]), np.hstack([ours, theirs]))


class Stack(NamedTuple):
    weights: Array  # (models,)
    predicted: Array  # (tested sites, components)
    held_out: Array  # (folds, components): mean squared residuals
    instability: Array  # (components,): the mean squared drift

    def component(self, k: int) -> "Stack":
        return Stack(self.weights, *(table[..., k : k + 1] for table in self[1:]))

    @property
    def errors(self) -> Array:
        """`(components,)`, in their own units."""
        return np.sqrt(np.maximum(self.held_out.mean(axis=0), self.instability))


def stack(candidates: Candidates, values: Array, folds: Folds) -> Stack:
    """A fold is predicted with weights from the other folds, so that this last choice is held out too."""
    sites, values, losses = folds.splits, values[folds.tested], []
    for own, drift in zip(sites, candidates.drift, strict=True):
        residuals = (candidates.predicted[:, own] - values[own]) / np.sqrt(own.sum())
        losses.append(np.vstack([_triangle(residuals), INSTABILITY_WEIGHT * _triangle(drift)]))
    predicted, held_out, instability = np.zeros_like(candidates.predicted[0]), [], []
    for k, (own, drift) in enumerate(zip(sites, candidates.drift, strict=True)):
        # A single fold has 1,000 runs or more, too many for a few weights to overfit.
        weights = _weights(losses[:k] + losses[k + 1 :] or losses)
        predicted[own] = np.tensordot(weights, candidates.predicted[:, own], 1)
        held_out.append(squared(predicted[own] - values[own]).mean(axis=0))
        instability.append(squared(np.tensordot(weights, drift, 1)).sum(axis=0))
    return Stack(_weights(losses), predicted, np.array(held_out), np.mean(instability, axis=0))


def _triangle(vectors: Array) -> Array:
    """A small real matrix R for which |R·w| is the norm of the models' `vectors` mixed by w."""
    flat = np.ascontiguousarray(vectors.reshape(len(vectors), -1)).view(float)
    return np.asarray(np.linalg.qr(flat.T, mode="r"))


def _weights(losses: list[Array]) -> Array:
    """The weights, none negative and adding up to 1, that make |loss·w| least over all `losses`."""
    from scipy.optimize import nnls

    loss = np.vstack(losses)
    sizes = np.linalg.norm(loss, axis=0) + 1e-150
    shares = sizes.min() / sizes
    # Non-negative least squares with a last row for the sum finds the right weights, up to a common factor.
    system = np.vstack([loss / sizes, shares])
    weights = shares * nnls(system, np.append(np.zeros(len(loss)), 1), maxiter=500)[0]
    weights[weights < LEAST_WEIGHT * weights.max()] = 0
    return weights / weights.sum()

"""Sparse Bayesian learning on all runs of a large campaign, with up to half as many terms as runs.

It goes on from the search's fit to a part of the runs. A round scores the neighbours of the large terms,
learns the prior, doubles the terms, and solves by conjugate gradients. Unlike in `search/sparse_bayes.py`, no
matrix is factorised. A term's standard error follows from its own column and the share of the runs that all
terms use up, which is the mean-field approximation.
"""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import conjugate_gradients, largest, rms_norm, squared
from dsht.design import Tasks
from dsht.regression.large.blocks import Blocks, Columns
from dsht.regression.search.dictionary import Sum, joined
from dsht.regression.search.neighbours import EVIDENCE, Children
from dsht.regression.search.prior import CoefficientPrior
from dsht.regression.search.sparse_bayes import first_mixture, learned_variances, repeats_in

# Set by hand on smooth, rough and noisy functions, at 10,000 to 40,000 runs.
RUNS_PER_TERM = 2
CANDIDATES = 2  # that the prior proposes, for each place among the terms
LEAST_KNOWN = 0.2  # the share of a term's prior variance that the runs must remove, for it to stay
MOST_STEPS, STEP_GAIN = 30, 1e-3  # of conjugate gradients; bounded inputs need 10 to 20
PROGRESS = 0.9  # of the held-out error. Two rounds that leave more, and add few terms, end the growth
MOST_ROUNDS, FINAL_ROUNDS = 20, 2
CERTAIN = 30  # a squared normal score beyond which a coefficient keeps its size, whatever the prior


class Runs(NamedTuple):
    blocks: Blocks
    values: Array  # (runs, columns), with a variance near 1

    def residual(self, found: Sum) -> Array:
        return self.values - self.blocks.predict(
            Columns.of(self.blocks.dictionary, found.terms), found.coefficients
        )


class Round(NamedTuple):
    """All that the next round needs."""

    found: Sum
    sizes: Array  # the logarithm of each coefficient's expected square
    effective: float  # number of terms
    prior: Array  # its weights
    mixture: Array
    error: float  # at the held-out runs


def grown(training: Runs, held_out: Runs, start: Sum, goal: float, tasks: Tasks) -> Round:
    """The round that does best on the held-out runs. An error of `goal` is enough."""
    prior, sizes = CoefficientPrior(training.blocks.dictionary), squared(start.coefficients).mean(axis=1)
    error = rms_norm(held_out.residual(start))
    is_large = sizes > error**2 / len(training.values)
    prior.learn_sizes(start.terms[1:][is_large[1:]], np.log(sizes[1:][is_large[1:]]))
    effective = min(float(is_large.sum()), len(training.values) / 4)
    best = last = Round(start, np.log(sizes + 1e-300), effective, prior.weights, first_mixture(), error)
    stalls = 0
    for _ in range(MOST_ROUNDS):
        if best.error <= goal or stalls == 2:
            break
        before, last = last, tasks.kept(_round, (training, held_out), last)
        stalls += last.error > PROGRESS * best.error and len(last.sizes) < 1.2 * len(before.sizes)
        best = min(best, last, key=lambda one: one.error)
    return best


def completed(runs: Runs, last: Round, tasks: Tasks) -> Sum:
    """The same fit, carried on with the held-out runs among the others."""
    for _ in range(FINAL_ROUNDS):
        last = tasks.kept(_round, (runs, None), last)
    return last.found


def _round(runs: tuple[Runs, Runs | None], last: Round) -> Round:
    (training, held_out), count = runs, len(last.sizes)
    blocks, dictionary, residual = training.blocks, training.blocks.dictionary, training.residual(last.found)
    size, free = min(2 * count + 100, len(blocks) // RUNS_PER_TERM), 1 - last.effective / len(blocks)
    prior = CoefficientPrior(dictionary, last.prior)
    children = Children.near(blocks, last.found.terms[largest(last.sizes, max(200, count // 3))])
    likely = dictionary.distinct(
        last.found.terms, dictionary.offered, children.likely(prior, CANDIDATES * size)
    )
    terms = dictionary.distinct(likely, children.matching(residual, count // 8 + 50))
    coefficients = np.pad(last.found.coefficients, [(0, len(terms) - count), (0, 0)])
    along, norms, scatter = blocks.moments(columns := Columns.of(dictionary, terms), residual)

    # What the runs alone say of each term. Residuals are largest where terms are, hence their own scatter.
    norms, scatter = norms + 1e-30, scatter + 1e-150
    estimate = squared(coefficients + along / (free * norms[:, None])).mean(axis=1)
    sampling_variance = scatter / (free * norms) ** 2
    # The best matches among millions would teach the prior what chance looks like, unless they stand out.
    is_evident = estimate > EVIDENCE * np.log(len(children) + 1) * sampling_variance
    own = np.flatnonzero(is_evident | (np.arange(len(terms)) < len(likely)))[1:]
    variances = np.zeros(len(terms))
    variances[own], mixture = learned_variances(
        terms[own], estimate[own], sampling_variance[own], repeats_in(coefficients), prior, last.mixture
    )
    variances = np.append(1, np.maximum(variances, estimate - CERTAIN * sampling_variance)[1:])
    known = np.append(1, (variances / (variances + sampling_variance))[1:])
    kept = np.sort(largest(np.where(known > LEAST_KNOWN, known, -np.inf), size))

    dropped = coefficients.copy()
    dropped[kept] = 0
    ridge = (free * norms * sampling_variance)[kept, None] / variances[kept, None]
    right = (along + blocks.normal(columns, dropped))[kept] - ridge * coefficients[kept]
    terms = joined(terms[kept])
    step = _solved(blocks, Columns.of(dictionary, terms), right, norms[kept, None], ridge)
    found = Sum(terms, coefficients[kept] + step)
    sizes = (known * (known * estimate + sampling_variance))[kept]
    error = rms_norm(held_out.residual(found)) if held_out else 0.0
    return Round(found, np.log(sizes), float(known[kept].sum()), prior.weights, mixture, error)


def _solved(blocks: Blocks, columns: Columns, right: Array, norms: Array, ridge: Array) -> Array:
    """The x with (Aᴴ·A + ridge)·x = `right`."""

    def product(flat: Array) -> Array:
        x = flat.reshape(right.shape)
        return (blocks.normal(columns, x) + ridge * x).ravel()

    diagonal = np.broadcast_to(norms + ridge, right.shape).ravel()
    tolerance = STEP_GAIN * float(squared(right.ravel()) @ (1 / diagonal))
    return conjugate_gradients(product, right.ravel(), diagonal, tolerance, MOST_STEPS).reshape(right.shape)

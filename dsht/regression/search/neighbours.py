"""New terms to try: a known term, the *parent*, times one more factor. The basis is never listed."""

from typing import Protocol, cast

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import largest, row_squares, single, squared
from dsht.regression.search.dictionary import Dictionary, TrainingSet, ordered
from dsht.regression.search.prior import CoefficientPrior

MOST_CHILDREN = 2**22  # parents times factors
MOST_PRODUCTS = 2**23  # parents times runs
FAR_CHILDREN = 2**17
EVIDENCE = 1.75  # set by hand; the largest of n squared normal scores is near 2·log n


class Scorer(Protocol):
    """Runs at which products can be matched with a residual."""

    @property
    def dictionary(self) -> Dictionary: ...

    def matches(self, parents: Array, factors: Array, residual: Array) -> Array: ...


class Children:
    """Every product of a parent and a factor of another input."""

    def __init__(self, sample: Scorer, parents: Array, factors: Array) -> None:
        most = MOST_CHILDREN // max(1, len(factors))
        if isinstance(sample, TrainingSet):  # which holds all parents at once
            most = min(most, MOST_PRODUCTS // len(sample))
        self._sample, self._parents, self._factors = sample, parents[:most], factors

    @classmethod
    def near(cls, sample: Scorer, terms: Array) -> "Children":
        """The neighbours of `terms`, which come most important first.

        Parents are the terms, and each of them less one factor. Every first-degree function is a parent
        too, or a pure interaction such as x7·x99 would be missed.
        """
        dictionary, width = sample.dictionary, terms.shape[1]
        family = ordered((terms[:, None, :] * (1 - np.eye(width + 1, width, -1, int))).reshape(-1, width))
        parents = dictionary.distinct(
            _alone(np.zeros(1, int)), family, _alone(np.flatnonzero(dictionary.level == 1))
        )
        highest = np.zeros(len(dictionary.bases) + 1, int)
        np.maximum.at(highest, dictionary.input[terms], dictionary.level[terms])
        # At least two degrees higher, so that even and odd functions are both reached.
        offered = dictionary.level <= 1.4 * highest[dictionary.input] + 2
        return cls(sample, parents, np.flatnonzero(offered)[1:])

    @classmethod
    def far(cls, sample: TrainingSet, terms: Array) -> "Children":
        """Factors of any degree: alone, times the leading `terms`, and in as many pairs as are cheap."""
        dictionary = sample.dictionary
        lowest = np.argsort(dictionary.level, kind="stable")
        most = max(4, FAR_CHILDREN // len(dictionary))
        parents = dictionary.distinct(_alone(lowest[:1]), terms[: most // 2], _alone(lowest[:most]))
        return cls(sample, parents[:most], np.arange(1, len(dictionary)))

    def __len__(self) -> int:
        return len(self._parents) * len(self._factors)

    def likely(self, prior: CoefficientPrior, count: int) -> Array:
        """The terms that `prior` expects to be largest, largest first."""
        # A term is reached from each of its parents, so some of these coincide.
        return self._terms(largest(prior.of_children(self._parents, self._factors), 2 * count))[:count]

    def matching(self, residual: Array, count: int) -> Array:
        """The terms that correlate best with `residual` `(runs, columns)`, from one matrix product."""
        scores = self._sample.matches(self._parents, self._factors, strongest(residual))
        scores[_clashes(self._sample.dictionary, self._parents, self._factors)] = -np.inf
        return self._terms(largest(scores, 2 * count))[:count]

    def evident(self, residual: Array, count: int) -> Array:
        """Those matching terms that stand out from the best that chance would give among so many."""
        terms = self.matching(residual, count)
        return terms[self._evidence(terms, residual) > EVIDENCE * np.log(len(self) + 1)]

    def see_only_noise(self, residual: Array, prior: CoefficientPrior) -> bool:
        """Whether neither the best match nor the likeliest terms together do better than chance."""
        best, likely = (
            self._evidence(t, residual) for t in (self.matching(residual, 10), self.likely(prior, 400))
        )
        bar = 1 + 4 * np.sqrt(2 / max(len(likely), 1))  # four standard deviations of a mean of χ²
        return bool(best.max(initial=0) < 2 * np.log(len(self) + 1) + 8 and likely.sum() <= bar * len(likely))

    def _evidence(self, terms: Array, residual: Array) -> Array:
        """Squared normal scores, each against the term's own scatter, so that one outlier is no evidence."""
        shares = cast(TrainingSet, self._sample).products(terms) * strongest(residual).conj()
        return squared(shares.sum(axis=1)) / (row_squares(shares) + 1e-300)

    def _terms(self, places: Array) -> Array:
        parent, factor = np.divmod(places, max(1, len(self._factors)))
        terms = ordered(np.column_stack([self._parents[parent], self._factors[factor]]))
        return self._sample.dictionary.with_twins(terms)


def matching_low(sample: TrainingSet, residual: Array, count: int) -> Array:
    """The terms of low total degree that correlate best with `residual`, with a parent or without."""
    terms, rows = sample.low_terms
    return sample.dictionary.with_twins(terms[largest(squared(rows @ strongest(residual).conj()), count)])


def strongest(residual: Array) -> Array:
    """The unit combination of the columns that holds most of their energy, in single precision."""
    if residual.shape[1] > 1:
        residual = residual @ np.linalg.eigh(residual.conj().T @ residual)[1][:, -1:]
    return single(residual[:, 0] / (np.linalg.norm(residual) + 1e-300))


def _alone(factors: Array) -> Array:
    return factors[:, None]


def _clashes(dictionary: Dictionary, parents: Array, factors: Array) -> Array:
    """`(parents, factors)`: whether the parent has a factor of that input already."""
    used = np.zeros((len(parents), len(dictionary.bases) + 1), bool)
    used[np.arange(len(parents))[:, None], dictionary.input[parents]] = True
    return used[:, dictionary.input[factors]]

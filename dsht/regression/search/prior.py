"""The prior variance of each term's coefficient, learned from the runs (empirical Bayes).

Its logarithm is a sum of *effects*: one for each of the term's factors, one for its total degree, one for its
number of inputs, and one for each pair of them. The effects are linear in features such as a factor's degree,
so that what is seen of some terms carries over to others. A term that was offered to the dictionary follows
no such rule, and has one effect of its own instead.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from dsht.basis import Array
from dsht.basis.linalg import conjugate_gradients
from dsht.regression.search.dictionary import Dictionary

TOP_DEGREE = 48  # higher total degrees share its effect
TOP_ORDER = 12
PAIRS = 16_381  # pairs of very many inputs share effects

# The prior standard deviation of each feature's weight. All were set by hand. Halving or doubling any one
# changed the error on eight functions by less than a tenth.
SCALES = {
    # Of a factor, alike for all inputs
    "factor": 2.0,
    "degree": 1.5,
    "log degree": 2.0,
    "log factorial": 0.3,
    "parity": 1.0,
    # Of a factor, for each input
    "input": 2.5,
    "input's degree": 0.5,
    "input's log degree": 1.5,
    "input's parity": 0.7,
    "each factor": 0.7,
    # Of a whole term
    "term": 4.0,
    "total log factorial": 0.3,
    "total parity": 1.0,
    "each total degree": 0.7,
    "each order": 1.5,
    "each pair": 2.0,
    "each offered term": 4.0,
}


class Features(NamedTuple):
    """Of a list of terms: where their effects are, and the sparse matrix `(terms, weights)`."""

    slots: Array
    matrix: Any


class CoefficientPrior:
    def __init__(self, dictionary: Dictionary, weights: Array | None = None) -> None:
        from scipy import sparse

        self._dictionary, self._pairs = dictionary, min(PAIRS, len(dictionary.bases) ** 2)
        blocks = _linear_model(dictionary, self._pairs)
        self._model = sparse.block_diag([sparse.csr_array((1, 0)), *blocks], "csr")  # effect 0 is always 0
        self._degree, self._order, self._pair, self._offered = len(dictionary) + np.cumsum(
            [0, TOP_DEGREE + 1, TOP_ORDER + 1, self._pairs]
        )
        # Before any evidence, the inputs share the variance, and degrees fall off at a moderate rate.
        level, which = dictionary.level[1:], dictionary.input[1:]
        self._start = np.zeros(self._model.shape[0])
        self._start[1 : len(dictionary)] = (
            -np.log(2 * len(np.unique(which)) + 2)
            - 2 * np.log(level)
            - 0.7 * (level - 1) * ~dictionary.bases.is_fourier[which]
        )
        self._start[self._offered :] = -np.log(10 * len(dictionary.offered) + 10)
        self.weights = np.zeros(self._model.shape[1]) if weights is None else weights
        self._effects = self._start + self._model @ self.weights

    def restarted(self) -> "CoefficientPrior":
        """A copy that takes what this one has learned as its belief before any evidence."""
        other = copy(self)
        other._start, other.weights = self._effects, np.zeros_like(self.weights)
        return other

    def __call__(self, terms: Array) -> Array:
        """The logarithm of each term's likely square."""
        return self._effects[self._slots(terms)].sum(axis=1)

    def of_children(self, parents: Array, factors: Array) -> Array:
        """The same for each parent times each factor; -inf where they have an input in common."""
        dictionary, effects = self._dictionary, self._effects
        slots, width = self._regular_slots(parents), parents.shape[1]
        degree = slots[:, width] - self._degree
        slots[:, width] = 0
        slots[:, width + 1] = np.minimum(slots[:, width + 1] + 1, self._order + TOP_ORDER)
        raised = np.minimum(np.arange(TOP_DEGREE + 1)[:, None] + dictionary.level[factors], TOP_DEGREE)
        sizes = (effects[self._degree + raised] + effects[factors])[degree]
        sizes += effects[slots].sum(axis=1)[:, None]
        used, place = np.unique(dictionary.input[parents], return_inverse=True)
        links = effects[self._pair_slots(used[:, None], np.arange(len(dictionary.bases)))]
        links[used >= 0, used[used >= 0]] = -np.inf
        links = links[:, dictionary.input[factors]]
        for column in place.reshape(parents.shape).T:
            sizes += links[column]
        return sizes

    def features(self, terms: Array) -> Features:
        from scipy import sparse

        slots = self._slots(terms)
        starts = np.arange(0, slots.size + 1, slots.shape[1])
        sums = sparse.csr_array((np.ones(slots.size), slots.ravel(), starts), (len(terms), len(self._start)))
        return Features(slots, sums @ self._model)

    def sizes(self, features: Features) -> Array:
        return self._effects[features.slots].sum(axis=1)

    def learn(self, features: Features, slope: Array, curvature: Array) -> None:
        """One Newton step, given the derivatives of the log-likelihood by each term's size."""
        matrix, transposed = features.matrix, features.matrix.T
        # Conjugate gradients, since many inputs have thousands of weights. Each weight is standard normal.
        self.weights = self.weights + conjugate_gradients(
            lambda step: step + transposed @ (curvature * (matrix @ step)),
            transposed @ slope - self.weights,
            1 + transposed.power(2) @ curvature,
            tolerance=0.05,
            steps=25,
        )
        self._effects = self._start + self._model @ self.weights

    def learn_sizes(self, terms: Array, sizes: Array) -> None:
        """From logarithms of squared coefficients, which scatter around the prior by about 2."""
        features, precision = self.features(terms), np.full(len(terms), 1 / 2**2)
        self.learn(features, precision * (sizes - self.sizes(features)), precision)

    def _slots(self, terms: Array) -> Array:
        slots, offered = self._regular_slots(terms), self._dictionary.offered
        if len(offered):
            place = self._dictionary.find(terms, offered)
            slots[place >= 0] = 0
            slots[place >= 0, 0] = self._offered + place[place >= 0]
        return slots

    def _regular_slots(self, terms: Array) -> Array:
        inputs = self._dictionary.input[terms]
        pairs = [self._pair_slots(inputs[:, :k], inputs[:, k, None]) for k in range(1, terms.shape[1])]
        degree = np.minimum(self._dictionary.level[terms].sum(axis=1), TOP_DEGREE)
        order = np.minimum((terms > 0).sum(axis=1), TOP_ORDER)
        return np.column_stack([terms, self._degree + degree, self._order + order, *pairs])

    def _pair_slots(self, one: Array, other: Array) -> Array:
        low, high = np.minimum(one, other), np.maximum(one, other)
        return np.where(low < 0, 0, self._pair + (low * len(self._dictionary.bases) + high) % self._pairs)


def _linear_model(dictionary: Dictionary, pairs: int) -> list[Any]:
    """Effects from weights: for factors, total degrees, numbers and pairs of inputs, and offered terms."""
    from scipy.special import gammaln

    level, which = dictionary.level[1:], dictionary.input[1:]
    polynomial = ~dictionary.bases.is_fourier[which]  # Fourier coefficients fall like a power
    steps, logarithm, odd = (level - 1) * polynomial, np.log(level), level % 2 - 0.5
    own = np.minimum(dictionary.twin, np.arange(len(dictionary)))[1:] - 1
    degrees, shared = np.arange(TOP_DEGREE + 1), 0
    factor = {
        "factor": (shared, 1),
        "degree": (shared, steps),
        "log degree": (shared, logarithm),
        "log factorial": (shared, gammaln(level + 1) * polynomial),
        "parity": (shared, odd),
        "input": (which, 1),
        "input's degree": (which, steps),
        "input's log degree": (which, logarithm),
        "input's parity": (which, odd),
        "each factor": (own, 1),
    }
    degree = {
        "term": (shared, 1),
        "total log factorial": (shared, gammaln(degrees + 1) * polynomial.all()),
        "total parity": (shared, degrees % 2),
        "each total degree": (degrees, 1),
    }
    return [
        _block(len(level), factor),
        _block(len(degrees), degree),
        _block(TOP_ORDER + 1, {"each order": (np.arange(TOP_ORDER + 1), 1)}),
        _block(pairs, {"each pair": (np.arange(pairs), 1)}),
        _block(len(dictionary.offered), {"each offered term": (np.arange(len(dictionary.offered)), 1)}),
    ]


def _block(rows: int, features: dict[str, tuple[Any, Any]]) -> Any:
    """A sparse matrix. Each feature gives every row the number of its weight, and a value."""
    from scipy import sparse

    columns, values, width = np.zeros((rows, len(features)), int), np.zeros((rows, len(features))), 0
    for k, (name, (weight, value)) in enumerate(features.items()):
        columns[:, k], values[:, k] = width + weight, SCALES[name] * value
        width = columns[:, k].max(initial=width) + 1
    starts = np.arange(0, values.size + 1, len(features))
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (rows, width))

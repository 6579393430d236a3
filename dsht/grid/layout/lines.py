"""Where the sparse transform in one variable samples its line. `identify/sparse_transform.py` reads it."""

import math

import numpy as np

from dsht.basis import Array, Basis, Fourier, Trigonometric

PRIMES = 4
BASE = 4  # of the shifts; a phase may be off by a tenth of a turn
_ORIGIN = 0.0137035999  # keeps t apart from -t, which is the same point of a cosine
FEW_ALIASES = 3  # frequencies that share all buckets, which the shifts still tell apart


def planned(basis: Basis, sparsity: int, seed: int = 0) -> tuple[int, int]:
    """The smallest prime and the number of nodes; or 0 and M, where all entries cost little more.

    Frequencies that differ by the product of the primes share all buckets. A few such are told apart by the
    shifts. Where the basis holds many, the primes follow the seed, so that no support is hard for all seeds.
    """
    if isinstance(basis, Trigonometric) and basis.size > 50 * sparsity:
        least = primes(max(17, 2 * sparsity * (1 if isinstance(basis, Fourier) else 2)))
        prime = least[seed % PRIMES if frequency_range(basis)[1] > 2 * math.prod(least) * FEW_ALIASES else 0]
        count = sum(primes(prime)) * len(line_shifts(basis, prime))
        if 2 * count < basis.size:
            return prime, count
    return 0, basis.size


def line_nodes(basis: Trigonometric, prime: int, *, are_distinct: bool) -> Array:
    """As first released, all primes start at one point, which is then run once for each."""
    shifts, offset = line_shifts(basis, prime), _ORIGIN if are_distinct else 0
    turns = [np.add.outer((np.arange(p) + offset) / p, shifts).ravel() for p in primes(prime)]
    return basis.at_turn(_ORIGIN + np.concatenate(turns))


def frequency_range(basis: Basis) -> tuple[int, int]:
    """The lowest, and how many."""
    return (basis.first, basis.size) if isinstance(basis, Fourier) else (1 - basis.size, 2 * basis.size - 1)


def line_shifts(basis: Basis, prime: int) -> Array:
    """Zero, then from a shift that spans all frequencies to one that tells a bucket's apart."""
    span = frequency_range(basis)[1]
    count = 1 + max(1, math.ceil(math.log(span / prime, BASE)))
    return np.concatenate([[0], float(BASE) ** np.arange(count) / (1.5 * span)])


def primes(least: int, count: int = PRIMES) -> list[int]:
    found: list[int] = []
    n = max(least, 2)
    while len(found) < count:
        if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)):
            found.append(n)
        n += 1
    return found

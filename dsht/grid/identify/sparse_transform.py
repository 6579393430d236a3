"""The few entries of one input, from a number of runs that grows with log M (Corollary 1).

Along the input, the model is a sum of a few Fourier modes exp(2πi·n·t); a cosine is two of them. Sampling t
at p even steps sorts the modes into buckets by n mod p. Where a mode is alone in its bucket, shifting t by δ
turns the bucket's phase by n·δ, and ever larger shifts give ever finer digits of n. Modes that share a bucket
for one prime are apart for another, or come free once the others are subtracted.
"""

from collections.abc import Iterator

import numpy as np

from dsht.basis import Array, Basis, Fourier
from dsht.basis.linalg import row_squares
from dsht.basis.trigonometric import fourier_modes
from dsht.grid.identify.greedy import choose_pairs
from dsht.grid.layout.lines import FEW_ALIASES, frequency_range, line_shifts, primes

_PEELINGS = 12  # at most


def sparse_entries(
    basis: Basis, prime: int, x: Array, values: Array, limit: int, floor: float
) -> tuple[Array, Array]:
    """Up to `limit` entries and their coefficients `(entries, columns)`. Rows of NaN are failed runs."""
    usable = np.flatnonzero(~np.isnan(values[:, 0]))
    entries, coefficients = np.zeros(0, int), values[:0]
    residual = np.nan_to_num(values)
    left = np.linalg.norm(residual)
    enough = floor * left
    for _ in range(_PEELINGS):
        tried = np.union1d(entries, _decoded(basis, prime, residual, limit))
        table = basis.evaluate(x[usable], tried)
        sizes = np.linalg.norm(np.linalg.lstsq(table, values[usable])[0], axis=1)
        kept = np.argsort(-sizes)[:limit]
        kept = kept[sizes[kept] > floor * sizes.max(initial=0)]
        entries, coefficients = tried[kept], np.linalg.lstsq(table[:, kept], values[usable])[0]
        residual = residual.astype(coefficients.dtype)
        residual[usable] = values[usable] - table[:, kept] @ coefficients
        left, before = np.linalg.norm(residual), left
        if left <= enough or left > 0.999 * before:
            break
    if left > enough and 0 < len(aliases := _aliases(basis, prime, residual)) * len(usable) <= 10**7:
        tried = np.union1d(entries, aliases)
        table, allowed = basis.evaluate(x[usable], tried), np.ones((len(tried), 1), bool)
        found = choose_pairs(
            table, np.ones((len(usable), 1)), values[usable], allowed, entries[:0], limit, enough
        )
        if found.residual_energy < left**2 / 4:
            return tried[found.pairs], found.coefficients
    return entries, coefficients


def _decoded(basis: Basis, prime: int, values: Array, limit: int) -> Array:
    """The entries that the fullest buckets point to."""
    shifts, (low, span) = line_shifts(basis, prime), frequency_range(basis)
    found = []
    for p, buckets in _buckets(basis, prime, values):
        steps = np.einsum("bkc,bc->bk", buckets, buckets[:, 0].conj())
        n = np.full(p, low + span / 2)
        for shift, step in zip(shifts[1:], steps.T[1:], strict=True):
            n += np.angle(step * fourier_modes(-n * shift)) / (2 * np.pi * shift)
        n = np.arange(p) + p * np.rint((n - np.arange(p)) / p)
        # A lone mode turns exactly as its frequency says; a mixture does not.
        fit = np.abs((steps * fourier_modes(-np.multiply.outer(n, shifts))).sum(axis=1))
        fit[(n < low) | (n >= low + span) | (fit < 0.6 * np.abs(steps).sum(axis=1))] = 0
        best = np.argsort(-fit)[:limit]
        found.append(n[best[fit[best] > 0]].astype(int))
    return np.concatenate(found) if isinstance(basis, Fourier) else np.abs(np.concatenate(found))


def _aliases(basis: Basis, prime: int, values: Array) -> Array:
    """The entries that lie in the fullest buckets of every prime, by the Chinese remainder theorem."""
    (low, span), n, step = frequency_range(basis), np.zeros(1, int), 1
    for p, buckets in _buckets(basis, prime, values):
        sizes = row_squares(buckets.reshape(p, -1))
        fullest = np.argsort(-sizes)[:FEW_ALIASES]
        is_full = np.isin(np.arange(p), fullest[sizes[fullest] > sizes.max() / 4])
        n = np.add.outer(n, step * np.arange(min(p, -(-span // step)))).ravel()
        n, step = n[is_full[(n + low) % p]], step * p
    n = np.add.outer(n, step * np.arange(-(-span // step))).ravel()
    n = low + n[n < span]
    return n if isinstance(basis, Fourier) else np.abs(n)


def _buckets(basis: Basis, prime: int, values: Array) -> Iterator[tuple[int, Array]]:
    """For each prime p, the sums of the modes by n mod p, `(p, shifts, columns)`."""
    sizes, shifts = primes(prime), len(line_shifts(basis, prime))
    for p, part in zip(sizes, np.split(values, np.cumsum(sizes[:-1]) * shifts), strict=True):
        yield p, np.fft.fft(part.reshape(p, shifts, -1), axis=0)

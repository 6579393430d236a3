"""Quadrature in one input for the exponential of a sum of its functions."""

from typing import NamedTuple

import numpy as np

from dsht.basis import Array, Basis, Choice, Polynomials
from dsht.statistics.draws import FARTHEST

STEP, MOST_NODES = 0.02, 2**16  # in the normal score; finer for high degrees
REACH = 16.0  # the normal score up to which an unbounded input is integrated; a lognormal's σ may be up to 5
COVERED = 3.0  # the normal score up to which some hundred runs reach; no tail is cut before it


class Quadrature(NamedTuple):
    """Nodes of one input, in rising order."""

    entries: Array  # the indices of its functions that are in use, rising
    table: Array  # (entries, nodes): their values
    weights: Array
    ends: Array  # the outermost nodes on unbounded sides
    density: Array  # of the normal score, at those


def rule_for(basis: Basis, entries: Array, coefficients: Array, reach: float) -> Quadrature:
    """For exp(2·a), where a has `coefficients` `(entries, columns)`.

    A polynomial that is fitted to runs may rise steeply far beyond them, and then its exponential has no
    finite mean. So an unbounded side ends where the integrand turns upwards, if it does before `reach`.
    """
    from scipy.special import ndtri

    x, weights = nodes_for(basis, int(np.abs(entries).max()))
    scores = np.where(
        np.cumsum(weights) < 0.5,
        ndtri(np.cumsum(weights) - weights / 2),
        -ndtri(np.cumsum(weights[::-1])[::-1] - weights / 2),
    )
    with np.errstate(all="ignore"):
        table = basis.evaluate(x, entries).T
        integrand = 2 * (table.T @ coefficients).real + np.log(weights)[:, None]
    kept, sides = np.isfinite(integrand).all(axis=1), ~np.isfinite(basis.support)
    for sign in np.array([-1, 1])[sides]:
        tail = np.flatnonzero(sign * scores > COVERED)[::sign]
        with np.errstate(invalid="ignore"):
            rises = np.diff(integrand[tail], axis=0)
            turns = ((rises[1:] > 0) & (rises[1:] > rises[:-1])).any(axis=1)
        kept[tail[2:][np.logical_or.accumulate(turns)]] = False
        kept[tail[sign * scores[tail] > reach]] = False
    ends = np.array([0, kept.sum() - 1])[sides]
    density = np.exp(-(scores[kept][ends] ** 2) / 2) / np.sqrt(2 * np.pi)
    return Quadrature(entries, table[:, kept], weights[kept] / weights[kept].sum(), ends, density)


def nodes_for(basis: Basis, highest: int) -> tuple[Array, Array]:
    """The atoms of a discrete input; else the trapezoid rule in the normal score."""
    from scipy.special import ndtr

    if isinstance(basis, Choice):
        return basis.coordinates, basis.weights
    if isinstance(basis, Polynomials) and (atoms := basis.marginal.atoms()):
        return atoms
    low, high = np.where(np.isfinite(basis.support) | (not isinstance(basis, Polynomials)), FARTHEST, REACH)
    step = max(min(STEP, 1 / (4 * highest + 1)), (low + high) / MOST_NODES)
    z = np.arange(-low, high, step)
    x = basis.marginal.at_score(z) if isinstance(basis, Polynomials) else basis.quantile(ndtr(z))
    weights = np.exp(-(z[np.isfinite(x)] ** 2) / 2)
    return x[np.isfinite(x)], weights / weights.sum()

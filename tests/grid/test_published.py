"""Algorithms 1 to 3 against slow, literal versions of the paper's formulas."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from planted import Planted, factor

import dsht
from dsht.basis import Product
from dsht.grid import published
from dsht.grid.layout.blocks import Layout, Role
from dsht.grid.published import Published
from dsht.grid.samples import GridSamples
from dsht.surrogate import Terms

M, D, S = 5, 3, 2
GRID = dsht.Grid(S, pairing="energy", entry_anchors=4, pair_points=9, pair_anchors=3, proxies=5)


@dataclass
class Direct:
    """Values straight from the function."""

    grid: Layout
    function: Planted

    def values(self, runs):
        return self.function(self.grid.points(np.array(runs)))[:, None]


class Literal:
    """The paper's sums, one term at a time."""

    def __init__(self, kind):
        self.kind, self.function = kind, Planted.random(kind, M, D, 7, 0)
        self.function.coefficients *= np.linspace(1, 2, 7)
        bases = Product(self.function.inputs)
        self.layout = Published(GRID, bases).first_batch()
        self.samples = GridSamples(GRID, bases, Direct(self.layout, self.function))

    def term(self, n, x):
        return np.prod([factor(self.kind, np.array([t]), np.array([k])) for k, t in zip(n, x, strict=True)])

    def weight(self, x):
        return np.prod(np.sqrt(np.pi / 2) * (1 - np.square(x)) ** 0.25) if self.kind == "legendre" else 1

    def h(self, a, x):
        value = self.function(np.array([x]))[0] * self.samples.scale[0]
        return value - sum(c * self.term(n, x) for n, c in a.items())

    def quadrature(self):
        if self.kind == "fourier":
            return zip(np.arange(M) / M, np.full(M, 1 / M), strict=True)
        rule = (
            np.polynomial.legendre.leggauss if self.kind == "legendre" else np.polynomial.chebyshev.chebgauss
        )
        return zip(rule(M)[0], rule(M)[1] / rule(M)[1].sum(), strict=True)

    def medians(self, a, j):
        anchors = self.layout.anchors_of(self.layout.with_role(Role.ENTRY)[j])

        def proxy(g, u):
            return sum(
                g[k] * self.h(a, [*z[:j], u, *z[j + 1 :]]) * self.weight(np.delete(z, j))
                for k, z in enumerate(anchors)
            ) / np.sqrt(len(anchors))

        def inner(g, n):
            return abs(sum(w * proxy(g, u) * np.conj(self.term([n], [u])) for u, w in self.quadrature()))

        weights = published.gaussian_weights(self.samples, len(anchors))
        return np.array([np.median([inner(g, n) for g in weights]) for n in range(M)])

    def energy(self, a, prefix):
        b = self.layout.with_role(Role.PAIRING)[len(prefix) - 2]

        def mean(z):
            return np.mean(
                [
                    self.h(a, [*w, *z])
                    * self.weight([*w, *z])
                    * np.conj(self.term(prefix, w) * self.weight(w))
                    for w in self.layout.nodes_of(b)
                ]
            )

        return np.mean([abs(mean(z[len(prefix) :])) ** 2 for z in self.layout.anchors_of(b)])

    def round(self, a):
        medians = [self.medians(a, j) for j in range(D)]
        entries = [[n for n in np.argsort(-m)[: 2 * S].tolist() if m[n] > 1e-12] for m in medians]
        prefixes = [(n,) for n in entries[0]]
        for j in range(1, D):
            longer = [(*prefix, n) for prefix, n in product(prefixes, entries[j])]
            prefixes = sorted(longer, key=lambda prefix: -self.energy(a, prefix))[: 2 * S]
        merged, points = sorted({*prefixes, *a}), self.layout.nodes_of(0)
        matrix = [[self.term(n, x) * self.weight(x) for n in merged] for x in points]
        b = np.linalg.pinv(matrix) @ [self.h({}, x) * self.weight(x) for x in points]
        return {merged[k]: b[k] for k in np.argsort(-np.abs(b))[:S]}


@pytest.fixture(params=["fourier", "chebyshev", "legendre"])
def literal(request):
    return Literal(request.param)


KNOWN = {(1, 0, 3): 0.5, (2, 2, 4): -1.5}
TERMS = Terms(np.array(list(KNOWN)), np.array([list(KNOWN.values())]).T)


def test_entry_identification(literal):
    for j, b in enumerate(literal.layout.with_role(Role.ENTRY)):
        _, medians = published.entry_medians(literal.samples, b, literal.samples.residual(b, TERMS))
        assert medians == pytest.approx(literal.medians(KNOWN, j), abs=1e-12)


def test_pairing_energies_add_up_over_tasks(literal):
    for j, b in enumerate(literal.layout.with_role(Role.PAIRING), 1):
        earlier, entries = np.array([[1, 2], [4, 0]])[:, :j], np.array([0, 3, 4])
        shares = [slice(k, None, 2) for k in range(min(2, literal.layout.blocks[b].anchors))]
        total = sum(
            published.energies(literal.samples, b, s, TERMS, earlier, (entries, False)) for s in shares
        )
        wanted = [[literal.energy(KNOWN, (*prefix, n)) for n in entries] for prefix in earlier]
        assert total == pytest.approx(np.array(wanted))


def test_cosamp_iterates(literal):
    def compute(steps, wanted):
        results = {}
        for key, step in steps.items():
            results[key] = step.function(literal.samples, *step.arguments, *map(results.get, step.after))
        return results[wanted]

    a, variant = {}, Published(replace(GRID, rounds=2), literal.samples.bases)
    _, first, second = variant.iterate(literal.samples, compute, {})
    for estimate in (first, second):
        a = literal.round(a)
        found = zip(
            map(tuple, estimate.terms.indices.tolist()), estimate.terms.coefficients[:, 0], strict=True
        )
        assert dict(found) == pytest.approx(a)


def test_the_halting_rule_holds_only_without_a_residual(literal):
    function, b = literal.function, literal.layout.with_role(Role.ENTRY)[0]
    whole = Terms(function.indices, function.coefficients[:, None] * literal.samples.scale)
    assert published.entries(literal.samples, b, whole)[1]
    assert not published.entries(literal.samples, b, Terms(whole.indices[1:], whole.coefficients[1:]))[1]

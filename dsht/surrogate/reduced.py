"""A field's peak, mean or root mean square, as a surrogate of its own.

A peak has kinks where it moves, so it is fitted poorly. The field under it is smooth, and so is fitted well.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsht.basis import Array, Product
from dsht.basis.linalg import batches
from dsht.surrogate.base import Chaos, Surrogate
from dsht.surrogate.loadings import Block, Loadings
from dsht.surrogate.stacked import Stacked

# Each takes `(runs, entries)`. Stores hold their positions here, so new ones go last.
REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "max": lambda values: values.max(axis=1),
    "min": lambda values: values.min(axis=1),
    "absmax": lambda values: np.abs(values).max(axis=1),
    "mean": lambda values: values.mean(axis=1),
    "rms": lambda values: np.sqrt(np.vecdot(values, values) / values.shape[1]),
}
_PEAKS: dict[str, Callable[[Array], Array]] = {"max": np.asarray, "min": np.negative, "absmax": np.abs}
FEW_ENTRIES = 256  # that are sampled as they are
PROBES = 2048  # from the inputs' distribution, and as many from one that is twice as wide


@dataclass(frozen=True, eq=False)
class Reduced(Surrogate):
    """A column for each output of a `field`. Those that are numbers already stay as they are."""

    field: Surrogate
    how: str
    owners: Array  # for each of the field's columns, the number of its output; or -1 if it is masked

    is_expansion = False

    @property
    def latent(self) -> Chaos:
        return self.field.latent

    @property
    def width(self) -> int:
        return int(self.owners.max()) + 1

    @property
    def used(self) -> Array:
        return self.field.used

    @property
    def work(self) -> int:
        return self.field.work

    def on(self, bases: Product, inputs: Sequence[int] | slice = slice(None)) -> "Reduced":
        return replace(self, field=self.field.on(bases, inputs))

    def _parts(self) -> Iterator[tuple[Surrogate, Array | slice, str]]:
        """For each column: the field that it reduces, the entries that count, and how."""
        for k in range(self.width):
            own = np.flatnonzero(self.owners == k)
            entries = slice(None) if own[-1] - own[0] < len(own) else own - own[0]
            yield self.field.select(slice(own[0], own[-1] + 1)), entries, self.how if len(own) > 1 else "mean"

    def predict(self, points: Array) -> Array:
        values = np.empty((len(points), self.width))
        for k, (field, entries, how) in enumerate(self._parts()):
            for rows, table in _tables(field, points):
                values[rows, k] = REDUCTIONS[how](table[:, entries])
        return values

    def gradient(self, points: Array) -> Array:
        gradients = np.empty((*points.shape, self.width))
        for k, (field, entries, how) in enumerate(self._parts()):
            for rows in batches(len(points), len(points.T) * field.width):
                values = field.predict(points[rows])[:, entries]
                if how in _PEAKS:
                    is_peak = np.arange(values.shape[1]) == _PEAKS[how](values).argmax(axis=1)[:, None]
                    weights = is_peak * (np.sign(values) if how == "absmax" else 1.0)
                elif how == "rms":
                    weights = values / (values.shape[1] * REDUCTIONS[how](values)[:, None] + 1e-300)
                else:
                    weights = np.full(values.shape, 1 / values.shape[1])
                gradients[rows, :, k] = np.vecdot(
                    field.gradient(points[rows])[..., entries], weights[:, None]
                )
        return gradients

    def select(self, columns: slice) -> "Reduced":
        start, stop, _ = columns.indices(self.width)
        if stop - start == self.width:
            return self
        own = np.flatnonzero((start <= self.owners) & (self.owners < stop))
        span = slice(own[0], own[-1] + 1)
        return Reduced(self.field.select(span), self.how, np.maximum(self.owners[span] - start, -1))

    def with_latent(self, latent: Chaos) -> "Reduced":
        return replace(self, field=self.field.with_latent(latent))

    @cached_property
    def for_sampling(self) -> Surrogate:
        """A peak needs only the entries where it ever lies, and a mean square only a triangular factor."""
        if self.width > 1 or (count := np.count_nonzero(self.owners == 0)) <= FEW_ENTRIES:
            return self
        field = self.field if count == len(self.owners) else self.field.take(np.flatnonzero(self.owners == 0))
        if self.how in _PEAKS:
            tables = _tables(field, _probes(self.latent.bases))
            field = field.take(np.unique(np.concatenate([_PEAKS[self.how](t).argmax(1) for _, t in tables])))
            field = field if field.width > 1 else field.take(np.zeros(2, int))  # one would pass for a number
        elif self.how == "rms" and isinstance(field, Chaos) and field.loadings:
            triangle = np.asarray(np.linalg.qr(field.loadings.blocks[0].matrix.T, mode="r"))
            field = replace(
                field, loadings=Loadings((Block(0, triangle.T * (len(triangle) / count) ** 0.5),))
            )
        return Reduced(field, self.how, np.zeros(field.width, int))

    def describe(self) -> dict[str, Array]:
        how = np.array([list(REDUCTIONS).index(self.how)], np.int64)
        return self.field.describe() | {"reduction": how, "reduced_into": self.owners.astype(np.int64)}

    @staticmethod
    def restore(bases: Product, arrays: Mapping[str, Array], is_real: bool) -> Surrogate:
        """Any surrogate that was described."""
        field = Stacked.restore(bases, arrays, is_real)
        if "reduction" not in arrays:
            return field
        return Reduced(field, list(REDUCTIONS)[arrays["reduction"][0]], arrays["reduced_into"])


def _tables(field: Surrogate, points: Array) -> Iterator[tuple[slice, Array]]:
    """A field's values at a few points at a time. Its terms are evaluated at many more."""
    chaos = field.latent
    if not field.is_expansion:
        yield from ((rows, field.predict(points[rows])) for rows in batches(len(points), field.width))
        return
    for many in batches(len(points), chaos.scores.coefficients.shape[1]):
        scores = chaos.bases.combine(points[many], *chaos.scores).real
        for few in batches(len(scores), field.width // 4):
            rows = slice(many.start + few.start, many.start + few.stop)
            yield rows, field.from_latent(chaos.loadings(scores[few]))


def _probes(bases: Product) -> Array:
    from scipy.special import ndtr

    scores = np.random.default_rng(0).standard_normal((PROBES, len(bases)))
    return bases.quantile(ndtr(np.vstack([scores, np.clip(2 * scores, -6, 6)])))

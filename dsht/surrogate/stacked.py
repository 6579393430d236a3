"""A chaos plus Gaussian processes and networks that were kept as they are: what `expand=False` gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dsht.basis import Array, Choice, Product
from dsht.basis.linalg import batches
from dsht.surrogate.base import Chaos, Surrogate
from dsht.surrogate.gaussian_process import Coordinates, GaussianProcess
from dsht.surrogate.network import Networks

Learner: TypeAlias = GaussianProcess | Networks
STEP = 1e-4  # of central differences, in standard deviations; a process's sum has lost half of its digits


@dataclass(frozen=True, eq=False)
class Stacked(Surrogate):
    """On the latent scale of `base`, each learner times its row of `weights` is added to that."""

    base: Surrogate
    coordinates: Coordinates
    learners: tuple[Learner, ...]
    weights: Array  # (learners, columns)

    is_expansion = False

    @classmethod
    def side_by_side(cls, base: Surrogate, parts: Sequence[tuple[Array, Surrogate]]) -> Surrogate:
        """`base` with the learners of all parts, each of which comes with the numbers of its columns."""
        stacked = [(columns, part) for columns, part in parts if isinstance(part, Stacked)]
        if not stacked:
            return base
        tables = [np.zeros((len(part.learners), base.width)) for _, part in stacked]
        for table, (columns, part) in zip(tables, stacked, strict=True):
            table[:, columns] = part.weights
        learners = tuple(one for _, part in stacked for one in part.learners)
        return cls(base, stacked[0][1].coordinates, learners, np.vstack(tables))

    def around(self, base: Surrogate, weights: Array) -> Surrogate:
        """Without the learners that have no weight."""
        used = np.flatnonzero(weights.any(axis=1))
        learners = tuple(self.learners[k] for k in used)
        return Stacked(base, self.coordinates, learners, weights[used]) if learners else base

    @property
    def latent(self) -> Chaos:
        return self.base.latent

    @property
    def is_log(self) -> Array:
        return self.base.is_log

    @property
    def used(self) -> Array:
        return np.union1d(self.base.used, self.coordinates.columns)

    @property
    def work(self) -> int:
        return self.base.work + sum(one.work for one in self.learners)

    def to_latent(self, values: Array) -> Array:
        return self.base.to_latent(values)

    def from_latent(self, values: Array) -> Array:
        return self.base.from_latent(values)

    def _learned(self, x: Array) -> Array:
        return np.column_stack([learner(x) for learner in self.learners])

    def predict_latent(self, points: Array) -> Array:
        return self.latent.predict(points) + self._learned(self.coordinates(points)) @ self.weights

    def predict(self, points: Array) -> Array:
        return self.from_latent(self.predict_latent(points))

    def gradient(self, points: Array) -> Array:
        gradients, own = self.latent.gradient(points), self.coordinates
        for rows in batches(len(points), len(own.columns) + self.width):
            x = own(points[rows])
            for k in np.flatnonzero(~own.one_hot.is_label):
                step, j = STEP * (np.arange(x.shape[1]) == k), own.columns[k]
                change = (self._learned(x + step) - self._learned(x - step)) / (2 * STEP * own.std[k])
                gradients[rows, j] += change / (points[rows, j, None] if own.is_log[k] else 1) @ self.weights
        return gradients * np.where(self.is_log, self.predict(points), 1)[:, None]

    def select(self, columns: slice) -> Surrogate:
        return self.around(self.base.select(columns), self.weights[:, columns])

    def take(self, entries: Array) -> Surrogate:
        return self.around(self.base.take(entries), self.weights[:, entries])

    def with_latent(self, latent: Chaos) -> "Stacked":
        """A label may have another coordinate in the new bases, or none."""
        one_hot, marked = self.coordinates.one_hot, self.coordinates.one_hot.marked.copy()
        for k in np.flatnonzero(np.isfinite(marked)):
            old, new = (chaos.bases[one_hot.inputs[k]] for chaos in (self.latent, latent))
            if isinstance(old, Choice) and isinstance(new, Choice):
                label = old.values[old.positions(marked[k : k + 1])[0]]
                marked[k] = new.coordinates[new.values.index(label)] if label in new.values else np.inf
        coordinates = replace(self.coordinates, one_hot=one_hot._replace(marked=marked))
        return replace(self, base=self.base.with_latent(latent), coordinates=coordinates)

    def on(self, bases: Product, inputs: Sequence[int] | slice = slice(None)) -> "Stacked":
        order, one_hot = np.arange(len(self.latent.bases))[inputs].tolist(), self.coordinates.one_hot
        one_hot = one_hot._replace(inputs=np.array([order.index(j) for j in one_hot.inputs]))
        base = self.base.on(Product([self.latent.bases[j] for j in order]), inputs)
        moved = replace(self, base=base, coordinates=replace(self.coordinates, one_hot=one_hot))
        return moved.with_latent(replace(base.latent, bases=bases))

    def describe(self) -> dict[str, Array]:
        parts = {f"learner{k}": one.describe() for k, one in enumerate(self.learners)}
        parts["coordinates"] = self.coordinates.describe()
        arrays = {f"{part}_{name}": array for part, own in parts.items() for name, array in own.items()}
        return self.base.describe() | arrays | {"learner_weights": self.weights}

    @staticmethod
    def restore(bases: Product, arrays: Mapping[str, Array], is_real: bool) -> Surrogate:
        base = Surrogate.restore(bases, arrays, is_real)
        if (weights := arrays.get("learner_weights")) is None:
            return base

        def part(start: str) -> dict[str, Array]:
            return {name.removeprefix(start): one for name, one in arrays.items() if name.startswith(start)}

        parts = (part(f"learner{k}_") for k in range(len(weights)))
        learners = tuple((Networks if "parameters" in own else GaussianProcess).restore(own) for own in parts)
        return Stacked(base, Coordinates.restore(part("coordinates_")), learners, weights)

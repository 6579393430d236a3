"""The interface of a basis of one variable, and the parts that several bases share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dsht.errors import finite_number, whole_number

Array: TypeAlias = NDArray[Any]

MAX_TABULATED_SIZE = 2000  # a basis without a fast transform needs a matrix of size² values


class Basis(ABC):
    """Functions T_0 = 1, T_1, … of one input, orthonormal under that input's distribution.

    To bring your own, set `size` and implement `evaluate` and `quantile`. The rest has defaults.
    """

    size: int
    first: int = 0  # the lowest index; only frequencies go below 0

    @abstractmethod
    def evaluate(self, x: Array, indices: Array) -> Array:
        """T_n(x), shape `(len(x), len(indices))`."""

    @abstractmethod
    def quantile(self, u: Array) -> Array:
        """The input's inverse distribution function, for `u` in [0, 1] of any shape."""

    @property
    def indices(self) -> Array:
        return np.arange(self.first, self.first + self.size)

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest value of the input; either may be infinite."""
        with np.errstate(all="ignore"):
            low, high = self.quantile(np.array([0.0, 1.0]))
        return float(low), float(high)

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.evaluate(self.quantile(np.array([0.4])), np.array([self.first])))

    @property
    def is_discrete(self) -> bool:
        return False

    def nearest(self, x: Array) -> Array:
        """The nearest values that the input can take, for `x` within the support."""
        return x

    def cdf(self, x: Array) -> Array:
        """The input's distribution function."""
        u = (np.arange(4096) + 0.5) / 4096
        return np.interp(x, self.quantile(u), u)

    def derivative(self, x: Array, indices: Array) -> Array:
        """T_n'(x), shaped like `evaluate`."""
        step = 1e-6 * np.ptp(self.quantile(np.array([0.05, 0.95])))
        below, above = np.clip([x - step, x + step], *self.support)
        return (self.evaluate(above, indices) - self.evaluate(below, indices)) / (above - below)[:, None]

    def nodes(self) -> Array:
        """`size` interpolation nodes. By default they are approximate Fekete points, from a pivoted QR."""
        from scipy.linalg import qr

        count = 16 * self.size
        x = self.quantile((np.arange(count) + 0.5) / count)
        table = self.evaluate(x, self.indices)
        table = table / np.linalg.norm(table, axis=1, keepdims=True)
        return np.sort(x[qr(table.T, mode="r", pivoting=True)[1][: self.size]])

    def transform(self, nodes: Array, values: Array) -> Array:
        """Coefficients `(size, columns)` of the functions that take `values` at what `nodes()` gave."""
        table = self.evaluate(nodes, self.indices)
        norms = np.linalg.norm(table, axis=1, keepdims=True)
        return np.linalg.solve(table / norms, values / norms)

    def describe(self) -> dict[str, Any]:
        """Plain data that identifies the basis in a store. For a user's own: its class and a few values."""
        x = self.quantile(np.array([0.137, 0.462, 0.819]))
        sums = self.evaluate(x, self.indices).sum(axis=1)
        return {
            "kind": "custom",
            "class": type(self).__name__,
            "size": int(self.size),
            "probe": [*x.tolist(), *sums.real.tolist(), *sums.imag.tolist()],
        }


@dataclass(frozen=True)
class Fixed(Basis):
    """An input that does not vary. Its only function is the constant."""

    value: float
    size: int = 1
    is_discrete = True

    def evaluate(self, x: Array, indices: Array) -> Array:
        return np.ones((len(x), len(indices)))

    def quantile(self, u: Array) -> Array:
        return np.full(np.shape(u), float(self.value))

    def derivative(self, x: Array, indices: Array) -> Array:
        return np.zeros((len(x), len(indices)))

    def describe(self) -> dict[str, Any]:
        return {"kind": "fixed", "value": self.value}


@dataclass(frozen=True)
class OnInterval(Basis):
    """A basis on [low, high], by default under the uniform distribution."""

    size: int
    low: float = -1.0
    high: float = 1.0
    is_complex = False
    _max_size = MAX_TABULATED_SIZE

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("size", self.size, most=self._max_size))
        object.__setattr__(self, "low", finite_number("low", self.low))
        object.__setattr__(self, "high", finite_number("high", self.high))
        if not self.low < self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g})")

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def to_unit(self, x: Array) -> Array:
        """[low, high] onto [0, 1]."""
        return (x - self.low) / self.width

    def from_unit(self, t: Array) -> Array:
        return np.clip(self.low + self.width * t, self.low, self.high)

    def centred(self, x: Array) -> Array:
        """[low, high] onto [-1, 1]."""
        return (x - (self.low + self.high) / 2) / (self.width / 2)

    def quantile(self, u: Array) -> Array:
        return self.from_unit(u)

    def cdf(self, x: Array) -> Array:
        return np.clip(self.to_unit(x), 0, 1)

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__.lower(), "size": self.size, "low": self.low, "high": self.high}

"""Fourier, cosine and Chebyshev bases. They are trigonometric in some angle, so they have fast transforms."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsht.basis.base import Array, OnInterval
from dsht.errors import whole_number

MAX_FREQUENCY = 10**9  # beyond this, double precision leaves few digits of the highest mode's phase


class Trigonometric(OnInterval):
    """T_n is exp(2πi·n·t) or √2·cos(2π·n·t) at the point `at_turn(t)`. The angle t is measured in turns."""

    _max_size = MAX_FREQUENCY

    @abstractmethod
    def at_turn(self, t: Array) -> Array:
        """The input's value after `t` full turns of the angle."""


@dataclass(frozen=True, init=False)
class Fourier(Trigonometric):
    """exp(2πi·n·x) on [low, high], for the frequencies `first` … `first + size - 1`."""

    first: int = 0
    is_complex = True

    def __init__(self, size: int, low: float = 0.0, high: float = 1.0, *, first: int | None = None) -> None:
        super().__init__(size, low, high)
        first = -(self.size // 2) if first is None else first
        object.__setattr__(self, "first", whole_number("first", first, -MAX_FREQUENCY, MAX_FREQUENCY))

    def evaluate(self, x: Array, indices: Array) -> Array:
        return fourier_modes(np.multiply.outer(self.to_unit(x), indices))

    def derivative(self, x: Array, indices: Array) -> Array:
        return self.evaluate(x, indices) * (2j * np.pi / self.width * indices)

    def at_turn(self, t: Array) -> Array:
        return self.from_unit(t % 1)

    def nodes(self) -> Array:
        return self.from_unit(np.arange(self.size) / self.size)

    def transform(self, nodes: Array, values: Array) -> Array:
        return np.fft.fft(values, axis=0, norm="forward")[self.indices % self.size]

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "first": self.first}


def fourier_modes(turns: Array) -> Array:
    """exp(2πi·turns). Whole turns are subtracted first, which keeps high frequencies accurate."""
    angle = turns - np.rint(turns)
    angle *= 2 * np.pi
    result = np.empty(angle.shape, complex)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result


class _Cosines(Trigonometric):
    """√2·cos(n·θ) for an angle θ in [0, π]."""

    def nodes(self) -> Array:
        return self.at_turn((np.arange(self.size) + 0.5) / (2 * self.size))

    def transform(self, nodes: Array, values: Array) -> Array:
        from scipy.fft import dct

        return dct(values, axis=0, norm="ortho") / np.sqrt(self.size)


def _norms(indices: Array) -> Array:
    return np.where(indices == 0, 1.0, np.sqrt(2))


@dataclass(frozen=True)
class Cosine(_Cosines):
    """1 and √2·cos(π·n·x) on [low, high], under the uniform distribution."""

    low: float = 0.0
    high: float = 1.0

    def evaluate(self, x: Array, indices: Array) -> Array:
        return np.cos(np.multiply.outer(np.pi * self.to_unit(x), indices)) * _norms(indices)

    def derivative(self, x: Array, indices: Array) -> Array:
        factors = -np.pi / self.width * indices * _norms(indices)
        return np.sin(np.multiply.outer(np.pi * self.to_unit(x), indices)) * factors

    def at_turn(self, t: Array) -> Array:
        return self.from_unit(2 * np.abs(t - np.rint(t)))


@dataclass(frozen=True)
class Chebyshev(_Cosines):
    """1 and √2·cos(n·arccos x) on [low, high], under the arcsine distribution."""

    def _angle(self, x: Array) -> Array:
        t = self.centred(x)
        # Outside the interval the angle is complex, and its cosines are still the polynomials.
        return np.arccos(t + 0j if np.any(np.abs(t) > 1) else t)

    def evaluate(self, x: Array, indices: Array) -> Array:
        return np.cos(np.multiply.outer(self._angle(x), indices)).real * _norms(indices)

    def derivative(self, x: Array, indices: Array) -> Array:
        # n·sin(nθ)/sin θ through sinc, on the half with θ ≤ π/2, so that the ends need no special case.
        left = self.centred(x) < 0
        half_turns = self._angle(np.where(left, self.low + self.high - x, x)) / np.pi
        ratio = (np.sinc(np.multiply.outer(half_turns, indices)) / np.sinc(half_turns)[:, None]).real
        signs = np.where(left[:, None] & (indices % 2 == 0), -1, 1)
        return signs * ratio * (indices**2 * _norms(indices) * 2 / self.width)

    def quantile(self, u: Array) -> Array:
        return self.at_turn((1 - u) / 2)

    def cdf(self, x: Array) -> Array:
        return 1 - np.arccos(np.clip(self.centred(x), -1, 1)) / np.pi

    def at_turn(self, t: Array) -> Array:
        x = (self.low + self.high) / 2 + self.width / 2 * np.cos(2 * np.pi * t)
        return np.clip(x, self.low, self.high)

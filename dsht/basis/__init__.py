"""Orthonormal bases of one variable, and their tensor product over a model's inputs."""

from dsht.basis.base import Array, Basis, Fixed
from dsht.basis.choice import Choice
from dsht.basis.empirical import Empirical
from dsht.basis.polynomials import Legendre, Polynomials
from dsht.basis.product import Product
from dsht.basis.trigonometric import Chebyshev, Cosine, Fourier, Trigonometric

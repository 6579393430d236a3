"""Steady heat flow in a square plate whose conductivity is a random field.

    -∇·(a ∇u) = 1 inside,  u = 0 on the edge,  log a(x) = 0.6·Σ y_j·cos(π·k_j·x₁)·cos(π·m_j·x₂) / √j

The 20 parameters y_j are uniform on [-1, 1], and the modes (k_j, m_j) go from coarse to fine.
"""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri, condense, solve
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

PARAMETERS = 20
AMPLITUDE = 0.6

basis = Basis(MeshTri().refined(5), ElementTriP1())
load = unit_load.assemble(basis)
edge = basis.get_dofs()

x1, x2 = np.asarray(basis.global_coordinates())
waves = [(k, degree - k) for degree in range(6) for k in range(degree + 1)][:PARAMETERS]
modes = np.array([np.cos(np.pi * k * x1) * np.cos(np.pi * m * x2) for k, m in waves])
modes *= AMPLITUDE / np.sqrt(np.arange(1, PARAMETERS + 1))[:, None, None]


@BilinearForm
def conduction(u, v, w):
    return w.a * dot(grad(u), grad(v))


def mean_temperature(y):
    stiffness = conduction.assemble(basis, a=np.exp(np.tensordot(y, modes, 1)))
    return {"temperature": load @ solve(*condense(stiffness, load, D=edge))}

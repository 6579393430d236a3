"""Steady heat flow in a square plate whose conductivity is a random field.

    -∇·(a ∇u) = 1 inside,  u = 0 on the edge,  log a(x) = Σ y_j·sin(π·k_j·x₁)·sin(π·m_j·x₂) / (k_j² + m_j²)

The 20 parameters y_j are uniform on [-1, 1], and the modes (k_j, m_j) go from coarse to fine. The output is
the temperature u at one sensor.
"""

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri, condense, solve
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

PARAMETERS = 20
SENSOR = [[0.3], [0.6]]

basis = Basis(MeshTri().refined(5), ElementTriP1())
load, edge, sensor = unit_load.assemble(basis), basis.get_dofs(), basis.probes(np.array(SENSOR))

x1, x2 = np.asarray(basis.global_coordinates())
waves = [(k, total - k) for total in range(2, 8) for k in range(1, total)][:PARAMETERS]
modes = np.array([np.sin(np.pi * k * x1) * np.sin(np.pi * m * x2) / (k**2 + m**2) for k, m in waves])


@BilinearForm
def conduction(u, v, w):
    return w.a * dot(grad(u), grad(v))


def temperature(y):
    stiffness = conduction.assemble(basis, a=np.exp(np.tensordot(y, modes, 1)))
    return {"temperature": (sensor @ solve(*condense(stiffness, load, D=edge)))[0]}

"""-div(k grad h) = recharge, by linear finite elements. No water crosses the northern and southern sides."""

from pathlib import Path

import meshio
import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri, condense, solve
from skfem.helpers import dot, grad

AQUIFER = meshio.read(Path(__file__).with_name("aquifer.vtu"))
BASIS = Basis(MeshTri(AQUIFER.points[:, :2].T.copy(), AQUIFER.cells[0].data.T.copy()), ElementTriP1())
X = AQUIFER.points[:, 0]
WEST, EAST = np.flatnonzero(X.min() == X), np.flatnonzero(X.max() == X)
AREAS = LinearForm(lambda v, _: v).assemble(BASIS)


def flow(k, drop, recharge):
    """The head at each node in m, and the flux through the eastern side in m³/day. `k` is by cell."""
    matrix = BilinearForm(lambda u, v, _: k[:, None] * dot(grad(u), grad(v))).assemble(BASIS)
    head, source = np.zeros(len(X)), recharge * AREAS
    head[WEST] = drop
    head = solve(*condense(matrix, source, x=head, D=np.concatenate([WEST, EAST])))
    flux = (source - matrix @ head)[EAST].sum()
    return {"head": meshio.Mesh(AQUIFER.points, AQUIFER.cells, {"head": head}), "flux": flux}

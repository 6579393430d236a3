"""Meshes and grids, values on them, and the files that hold both."""

from dsht.mesh.mesh import Geometry, LabelledGrid, Mesh, OnMesh, restore_geometry

"""A case's mesh as a Firedrake mesh, for the caller's Functions and forms. The solve itself needs none."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from thermo_fd.fem.parallel import Comm
from thermo_fd.model.geometry.mesh import Mesh, find_rows

FiredrakeMesh: TypeAlias = Any


def boundary_marker(mesh: Mesh, name: str) -> int:
    """The marker of a named boundary. Those of the walls are far below it."""
    return 100_000 + list(mesh.boundaries).index(name)


def firedrake_mesh(mesh: Mesh, walls: Sequence[np.ndarray], comm: Comm) -> FiredrakeMesh:
    """Rank 0 builds the mesh, and marks wall k with k + 1 and each named boundary. Firedrake then distributes it."""
    mine = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(
        mesh.cells_anticlockwise if comm.rank == 0 else np.empty((0, mesh.corners)), PETSc.IntType
    )
    plex = PETSc.DMPlex().createFromCellList(mesh.dimension, cells, mesh.points[mine], comm=comm)
    plex.createLabel("Face Sets")
    first_vertex = plex.getDepthStratum(0)[0]
    marked = {label: mesh.exterior[0][facets] for label, facets in enumerate(walls, 1)}
    for name, facets in mesh.boundaries.items():
        marked[boundary_marker(mesh, name)] = facets[find_rows(mesh.exterior[0], facets) >= 0]
    for label, facets in marked.items():
        for corners in (facets[mine] + first_vertex).tolist():
            plex.setLabelValue("Face Sets", corners[0] if mesh.dimension == 1 else plex.getFullJoin(corners)[0], label)
    return fd.Mesh(plex, comm=comm, reorder=mesh.dimension > 1)

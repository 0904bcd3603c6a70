"""Each cell's own matrix of a UFL form, assembled by Firedrake on a discontinuous space."""

from functools import cached_property
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np

from thermo_fd.fem.space import FiredrakeMesh, Space, firedrake_mesh
from thermo_fd.fem.terms import Form
from thermo_fd.model.geometry.mesh import Mesh, find_rows, unique_rows

# The form, its wall, and the axis of its coefficient if that is a vector.
Key = tuple[Form, int | None, int | None]


def _assembled(mesh: FiredrakeMesh, broken: Any, key: Key, chosen: np.ndarray) -> np.ndarray:
    """Over (cell, row, column). A vector coefficient is one at the `chosen` corners of each cell, and else zero."""
    (form, wall, axis), nodes = key, broken.cell_node_map().values
    coefficient: Any = 1.0
    if axis is not None:
        coefficient = fd.Function(fd.VectorFunctionSpace(mesh, broken.ufl_element()))
        coefficient.dat.data.reshape(-1, mesh.geometric_dimension)[nodes[chosen], axis] = 1
    measure = fd.dx(domain=mesh, degree=4) if wall is None else fd.ds(wall + 1, domain=mesh, degree=4)
    arguments = fd.TrialFunction(broken), fd.TestFunction(broken)
    matrix = fd.assemble(form(coefficient, *arguments, measure), mat_type="aij").petscmat
    starts, columns, entries = matrix.getValuesCSR()
    columns = columns - matrix.getOwnershipRange()[0]
    matrix.destroy()
    # The matrix is block diagonal, so a node's position in `nodes` gives its cell and its corner.
    position, corners = np.argsort(nodes.ravel()), nodes.shape[1]
    result = np.zeros(nodes.size * corners)
    result[np.repeat(position, np.diff(starts)) * corners + position[columns] % corners] = entries
    return result.reshape(-1, corners, corners)


class _Sample:
    """One cell of each kind in a lattice, set apart from the others. A kind is a shape, with the walls that it lies on.

    `kinds` has the sample's cell for each of the lattice's, and `corners` that cell's corner for each of its own.
    """

    def __init__(self, space: Space) -> None:
        whole, (facets, owners) = space.whole, space.whole.exterior
        size = whole.cells.shape[1]
        opposite = (whole.cells[owners, :, None] != facets[:, None]).all(axis=2).argmax(axis=1)
        labels = np.zeros(whole.cells.shape, dtype=int)
        for number, wall in enumerate(space.walls, 1):
            labels[owners[wall], opposite[wall]] = number
        # The cells of a built-in mesh come block by block, each block with the same shapes in the same order.
        shapes = np.arange(len(labels)) % (len(labels) // np.prod(whole.divisions or 1))
        distinct, kinds = unique_rows(np.column_stack([shapes, labels]))
        points = whole.points[whole.cells[np.unique(kinds, return_index=True)[1]]]
        points = points - points[:, :1] + 3 * np.ptp(points[0], axis=0) * np.arange(len(points))[:, None, None]
        apart = Mesh(points.reshape(-1, whole.dimension), np.arange(points.shape[0] * size).reshape(-1, size))
        sides, cells = apart.exterior
        on = distinct[cells, 1 + apart.cells[cells].sum(axis=1) - sides.sum(axis=1) - size * cells]
        self.mesh = firedrake_mesh(apart, [np.flatnonzero(on == k + 1) for k in range(len(space.walls))], space.comm)

        coordinates = self.mesh.coordinates
        found = find_rows(apart.points, coordinates.dat.data_ro.reshape(-1, whole.dimension))
        vertices = found[coordinates.function_space().cell_node_map().values]
        self.kinds, self.corners = np.argsort(vertices[:, 0])[kinds], np.argsort(vertices, axis=1)


class CellMatrices:
    def __init__(self, space: Space) -> None:
        self._space = space

    @cached_property
    def _sample(self) -> _Sample | None:
        return _Sample(self._space) if self._space.is_lattice else None

    @cached_property
    def _mesh_and_space(self) -> tuple[FiredrakeMesh, Any]:
        mesh = (self._sample or self._space).mesh
        return mesh, fd.FunctionSpace(mesh, finat.ufl.BrokenElement(fd.FunctionSpace(mesh, "CG", 1).ufl_element()))

    def __call__(self, key: Key, corner: int | None = None) -> np.ndarray:
        """For each local cell, with a coefficient of one or of one corner's shape function."""
        mesh, broken = self._mesh_and_space
        count, size = broken.cell_node_map().values.shape
        corners = self._sample.corners if self._sample else np.tile(np.arange(size), (count, 1))
        chosen = np.ones(corners.shape, dtype=bool) if corner is None else np.arange(size) == corners[:, [corner]]
        matrices = _assembled(mesh, broken, key, chosen)
        if self._sample is None:
            return matrices
        return matrices[np.arange(count)[:, None, None], corners[:, :, None], corners[:, None, :]][self._sample.kinds]

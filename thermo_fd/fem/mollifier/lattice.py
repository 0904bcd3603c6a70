"""Spreading a field onto the grid from a large box, axis by axis, with no matrix to build or to store."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from thermo_fd.fem.mollifier.splines import Splines
from thermo_fd.fem.quadrature import reference_rule, weights_in_cells
from thermo_fd.fem.space import Space
from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.geometry.mesh import Mesh

# On a smaller box, stored windows are quick to make and take little memory.
_LEAST_CELLS = 20_000


class LatticeSpreading:
    """Each quadrature point of the first block repeats in all the others, and a spline is a product over the axes.

    `splines` gives, for an axis and coordinates along it, the value of each spline there.
    """

    @staticmethod
    def suits(space: Space) -> bool:
        mesh, comm = space.whole, space.comm
        is_large_box = mesh.is_regular and mesh.dimension == 3 and mesh.cell_count >= _LEAST_CELLS
        return is_large_box and isinstance(mesh, Lattice) and mesh.box_of(comm.rank, comm.size) is not None

    def __init__(
        self, space: Space, degree: int, grid: Splines, splines: Callable[[int, np.ndarray], np.ndarray]
    ) -> None:
        self._grid = grid
        mesh, self._order = space.local, np.argsort(space.numbers)
        axes = [np.unique(axis) for axis in mesh.points.T]
        self._blocks, self._shape = tuple(len(axis) - 1 for axis in axes), tuple(map(len, axes))
        block = Mesh(mesh.points, mesh.cells[: mesh.cell_count // math.prod(self._blocks)])
        shapes = block.shape_values(reference_rule(block, degree)[0])
        sampling = block.sampling(
            np.arange(block.cell_count).repeat(len(shapes)), np.tile(shapes, (block.cell_count, 1))
        )
        offsets = np.array(list(itertools.product((0, 1), repeat=3)))
        corners = self._order[np.ravel_multi_index(tuple(offsets.T), self._shape)]
        self._weights = weights_in_cells(block, degree).reshape(-1, 1) * sampling[:, corners].toarray()
        self._corners = [tuple(map(slice, offset, offset + self._blocks)) for offset in offsets]
        strides, points = [axis[1] - axis[0] for axis in axes], sampling @ mesh.points

        def along(axis: int, start: float) -> np.ndarray:
            return splines(axis, start + axes[axis][:-1] - axes[axis][0])

        # Points with the same x are summed first, as the product along x is the dearest.
        _, firsts, groups = np.unique(np.round(points[:, 0] / strides[0], 12), return_index=True, return_inverse=True)
        self._along_x = np.concatenate([along(0, x) for x in points[firsts, 0]])
        self._members = [np.flatnonzero(groups == group) for group in range(len(firsts))]
        self._along_y = [np.concatenate([along(1, y) for y in points[members, 1]]) for members in self._members]
        self._along_z = np.array([along(2, z) for z in points[:, 2]])

    def apply(self, fields: np.ndarray) -> np.ndarray:
        grids = self._grid.empty_grids(len(fields))
        grids[:, : self._grid.nodes] = list(map(self._spread, fields))
        return grids

    def transpose(self, grids: np.ndarray) -> np.ndarray:
        return np.array([self._gather(grid[: self._grid.nodes]) for grid in grids])

    def _spread(self, field: np.ndarray) -> np.ndarray:
        field = field[self._order].reshape(self._shape)
        corners = np.array([field[corner] for corner in self._corners])
        planes = []
        for members, along_y in zip(self._members, self._along_y, strict=True):
            values = np.tensordot(self._weights[members], corners, 1).reshape(len(members), -1, self._blocks[2])
            lines = (values @ self._along_z[members]).reshape(len(members), *self._blocks[:2], -1)
            planes.append(along_y.T @ np.concatenate(lines, axis=1))
        return (self._along_x.T @ np.concatenate(planes).reshape(len(self._along_x), -1)).ravel()

    def _gather(self, grid: np.ndarray) -> np.ndarray:
        planes = np.split(self._along_x @ grid.reshape(self._along_x.shape[1], -1), len(self._members))
        corners, field = np.zeros((len(self._corners), *self._blocks)), np.zeros(self._shape)
        for members, along_y, plane in zip(self._members, self._along_y, planes, strict=True):
            lines = np.split(along_y @ plane.reshape(len(plane), along_y.shape[1], -1), len(members), axis=1)
            values = [line @ along_z.T for line, along_z in zip(lines, self._along_z[members], strict=True)]
            corners += np.tensordot(self._weights[members].T, np.array(values), 1)
        for corner, part in zip(self._corners, corners, strict=True):
            field[corner] += part
        result = np.empty(field.size)
        result[self._order] = field.ravel()
        return result
